"""Check recorded electrode positions: their unit, their axes, and their fit to their names."""

from dataclasses import dataclass, field, replace
from typing import Self

import mne
import numpy as np
from mne.io.constants import FIFF

from .._anatomy import scalp
from .._io.sensors import canonical_name
from .._utils.linalg import unit
from .._utils.messages import Remedy, abbreviate, with_remedies
from .._utils.typing import Floats
from . import geometry, systems
from .geometry import Similarity, lengths
from .systems import ElectrodePositions

# The fewest electrodes with known names from which a cap's axes are inferred.
_MIN_NAMED = 5
# The largest rotation, in degrees, between a cap and the standard positions of its names
# that is not an error. Labs differ by up to 15° in how they tilt the axes.
MAX_ROTATION = 30
# How far, in m, an electrode may be from the standard position of its name. On a cap that
# is worn properly, the electrodes stay within 20 mm.
_MAX_DISTANCE = 0.03


@dataclass(frozen=True)
class Notice:
    """Something about the electrodes that was corrected, or that could not be checked.

    Attributes
    ----------
    fact
        What happened. It is given as a warning, and kept in the cap's description.
    advice
        What the user can do about it, if anything. It appears only in the warning.
    remedies
        The remedies that the advice names.
    """

    fact: str
    advice: str = ""
    remedies: tuple[Remedy, ...] = ()

    @property
    def message(self) -> str:
        """The text of the warning."""
        return f"{self.fact} {self.advice}" if self.advice else self.fact


@dataclass(frozen=True)
class Digitisation:
    """The digitised points of a head, and notices of what was corrected or is in doubt.

    Attributes
    ----------
    electrodes
        The position of each electrode, by its name.
    fiducials
        The "lpa", "nasion" and "rpa". It is empty unless all three can be used.
    head_shape : shape (n_points, 3)
        The extra points that were digitised on the scalp.
    notices
        What the user is to be warned of.
    """

    electrodes: ElectrodePositions
    fiducials: ElectrodePositions
    head_shape: Floats
    notices: list[Notice] = field(default_factory=list)

    @classmethod
    def of(cls, info: mne.Info, electrodes: ElectrodePositions) -> Self:
        """Combine ``electrodes`` with the fiducials and the head shape that ``info`` holds."""
        dig = [
            p for p in info["dig"] or [] if p["coord_frame"] == FIFF.FIFFV_COORD_HEAD
        ]
        head_shape = [p["r"] for p in dig if p["kind"] == FIFF.FIFFV_POINT_EXTRA]
        landmarks = scalp.fiducials_among(dig)
        if landmarks:
            # For a file without fiducials, MNE makes some up. They lie on the axes, and
            # are recognised by being equally far from the origin.
            distances = lengths(np.array([*landmarks.values()]))
            if np.ptp(distances) < 1e-5 * distances[0]:
                landmarks = {}
        return cls(electrodes, landmarks, np.reshape(head_shape, (-1, 3)))

    @property
    def points(self) -> Floats:
        """The positions of the electrodes, shape (n_electrodes, 3)."""
        return np.reshape([*self.electrodes.values()], (-1, 3))

    def with_notice(self, fact: str, advice: str = "", *remedies: Remedy) -> Self:
        """Return a copy with one more `Notice`, whose attributes the arguments are."""
        return replace(self, notices=[*self.notices, Notice(fact, advice, remedies)])

    def with_points(self, points: Floats) -> Self:
        """Return a copy with the electrodes at ``points``, of shape (n_electrodes, 3)."""
        return replace(self, electrodes=dict(zip(self.electrodes, points, strict=True)))

    def without_fiducials(self, reason: str) -> Self:
        """Return a copy without the fiducials and the head shape.

        If there were fiducials, a notice is added, in which ``reason`` follows the words
        "The fiducials".
        """
        electrodes_only = replace(self, fiducials={}, head_shape=self.head_shape[:0])
        if not self.fiducials:
            return electrodes_only
        return electrodes_only.with_notice(
            f"The fiducials {reason}, and were not used."
        )

    def in_metres(self) -> Self:
        """Convert to m, by the power of ten that gives each kind of point a head's size."""
        result = self
        landmarks = np.reshape([*self.fiducials.values()], (-1, 3))
        factors = {
            what: _units_per_metre(what, points)
            for what, points in [
                ("electrodes", self.points),
                ("head's points", self.head_shape),
            ]
            if len(points)
        }
        for what, factor in factors.items():
            if factor != 1:
                known = {1000: "millimetres", 100: "centimetres", 10: "head radii"}
                name = known.get(round(factor), f"units of {1 / factor:g} m")
                result = result.with_notice(
                    f"The {what} were in {name}, and were converted to metres."
                )
        # The fiducials share the unit of the electrodes, or else of the head shape.
        factor = next(iter(factors.values()), None) or _units_per_metre(
            "fiducials", landmarks
        )
        return replace(
            result.with_points(self.points / factor),
            fiducials={
                name: landmark / factor for name, landmark in self.fiducials.items()
            },
            head_shape=self.head_shape / factors.get("head's points", 1),
        )

    def with_plausible_fiducials(self) -> Self:
        """Drop the fiducials if they are far off the sphere that fits the other points."""
        points = np.vstack([self.points, self.head_shape])
        if not (self.fiducials and len(points) > _MIN_NAMED):
            return self
        centre, radius = geometry.sphere_of(points)
        ratios = lengths(np.array([*self.fiducials.values()]) - centre) / radius
        if ((ratios > 0.6) & (ratios < 1.7)).all():
            return self
        reduced = self.without_fiducials(
            f"lay {ratios.mean():.3g} times as far out as the head"
        )
        return replace(reduced, head_shape=self.head_shape)


def _units_per_metre(what: str, points: Floats) -> float:
    """Return how many of the points' units make a metre. ``what`` names them in an error.

    The result is the power of ten that brings the head's radius closest to 0.1 m.
    """
    size = geometry.sphere_of(points)[1] if len(points) else 0.1
    factor = float(10.0 ** np.round(np.log10(size / 0.1 + 1e-30)))
    if not (0.04 < size / factor < 0.2 or geometry.is_spherical(points)):
        error = ValueError(
            f"The {what} lie about {size:.2g} from the middle of the head, which is no "
            "head's size in m, cm or mm. Scale them to metres, or remove them with "
            "set_montage(None) to place the electrodes by name."
        )
        raise with_remedies(error, Remedy.POSITIONS_BY_NAME)
    return factor


def recognise_cap(electrodes: ElectrodePositions) -> tuple[str | None, bool]:
    """Find the built-in cap whose names and layout the ``electrodes`` have.

    Returns
    -------
    cap
        The cap that fits best, mirrored or not. It is None if no cap has 80% of the names
        and fits to a median error of 15 mm.
    is_copy
        Whether the positions were copied from that cap, as they fit to within 0.3 mm.
    """
    errors = {}
    for cap in systems.caps():
        layout = systems.layout(cap)
        shared = {
            n: layout[canonical_name(n)]
            for n in electrodes
            if canonical_name(n) in layout
        }
        if len(shared) >= max(_MIN_NAMED, 0.8 * len(electrodes)):
            errors[cap] = min(
                fit.error for fit in _proper_and_mirrored_fits(electrodes, shared)
            )
    best = min(errors, key=errors.__getitem__, default=None)
    if best is None or errors[best] > _MAX_DISTANCE / 2:
        return None, False
    return best, errors[best] < 3e-4


def _proper_and_mirrored_fits(
    electrodes: ElectrodePositions, targets: ElectrodePositions
) -> tuple[Similarity, Similarity]:
    """Return the best fits to the ``targets`` of the electrodes and of their mirror image."""
    points = np.array([electrodes[name] for name in targets])
    target_points = np.array([*targets.values()])
    proper = Similarity.fit(points, target_points)
    mirrored = Similarity.fit(points, target_points, mirror=True)
    return proper, mirrored


def match_names(
    electrodes: ElectrodePositions, standard: ElectrodePositions
) -> Similarity | None:
    """Return the transform from the ``electrodes`` to their ``standard`` positions.

    ``standard`` holds those electrodes whose names are known. If they are too few, the result
    is None. A ValueError is raised if the cap is mirrored, or if the positions do not match
    the names however they are rotated.
    """
    if len(standard) < _MIN_NAMED:
        return None
    proper, mirrored = _proper_and_mirrored_fits(electrodes, standard)
    advice = (
        "Either the names or the positions are wrong. If it is the positions, correct "
        "them, or remove them with set_montage(None) to place the electrodes by name."
    )
    # Electrodes in one plane fit their mirror image equally well, but one of the two fits
    # turns the cap upside down.
    upside_down = proper.rotation[2, 2] < 0 < mirrored.rotation[2, 2]
    if mirrored.error < min(
        _MAX_DISTANCE, proper.error * (1.2 if upside_down else 0.5)
    ):
        error = ValueError(
            "The cap is mirrored: its positions are the mirror image of where their names "
            f"belong, so left and right may be swapped. {advice}"
        )
        raise with_remedies(error, Remedy.POSITIONS_BY_NAME)
    if proper.error > _MAX_DISTANCE:
        error = ValueError(
            "The positions do not match the electrodes' names: however they are turned, "
            f"the median one is {1e3 * proper.error:.0f} mm from its name's place. {advice}"
        )
        raise with_remedies(error, Remedy.POSITIONS_BY_NAME)
    return proper


def without_misplaced(
    dig: Digitisation, standard: ElectrodePositions, match: Similarity
) -> Digitisation:
    """Return ``dig`` without the electrodes that are swapped or far from where they belong.

    ``match`` maps the electrodes to the ``standard`` positions of their names. If there are
    enough electrodes, a further affine fit allows for the shape of the head and for how the
    cap sits on it. A notice names the electrodes that were dropped.
    """
    names = list(standard)
    targets = np.array([*standard.values()])
    points = match(np.array([dig.electrodes[name] for name in names]))
    if len(names) > 3 * _MIN_NAMED:
        design = np.c_[points, np.ones(len(points))]
        points = design @ geometry.regress(design, targets, match.errors)
    distances = lengths(points[:, None] - targets)
    errors = np.diag(distances)
    nearest = distances.argmin(axis=1)
    median_error = np.median(errors)
    # Two electrodes are swapped if each lies nearest to the other's standard position.
    pairs = [
        (i, j)
        for i, j in enumerate(nearest)
        if i < j and nearest[j] == i and min(errors[i], errors[j]) > 2 * distances[i, j]
    ]
    swapped = {k for pair in pairs for k in pair}
    far = [
        k
        for k in np.flatnonzero(errors > max(_MAX_DISTANCE, 4 * median_error))
        if k not in swapped
    ]
    faults = [f"{names[i]} and {names[j]} are swapped" for i, j in pairs]
    faults += [f"{names[k]} is {1e3 * errors[k]:.0f} mm astray" for k in far]
    if not faults:
        return dig
    misplaced = {names[k] for k in (*swapped, *far)}
    kept = {
        name: position
        for name, position in dig.electrodes.items()
        if name not in misplaced
    }
    return replace(dig, electrodes=kept).with_notice(
        f"By their positions, {abbreviate(faults)}. They were placed by name.",
        "If it is the names that are wrong, mark them bad.",
        Remedy.MARK_BAD_CHANNEL,
    )


def fiducials_agree(fiducials: ElectrodePositions, match: Similarity) -> bool:
    """Return whether the fiducials imply the same axes and origin as the electrodes' names.

    ``match`` is the result of `match_names`. Without fiducials, the result is False.
    """
    if not fiducials:
        return False
    frame = _frame_of({name: match(landmark) for name, landmark in fiducials.items()})
    shift = lengths(frame[:3, 3])
    return bool(
        geometry.degrees(frame[:3, :3]) < MAX_ROTATION and shift < 1.5 * _MAX_DISTANCE
    )


def _frame_of(fiducials: ElectrodePositions) -> Floats:
    """Return the transform to the head coordinates that the fiducials define, shape (4, 4)."""
    landmarks = (fiducials[name] for name in ("nasion", "lpa", "rpa"))
    return mne.transforms.get_ras_to_neuromag_trans(*landmarks)


def check_shape(dig: Digitisation, spherical: bool) -> Digitisation:
    """Check that a cap with too few known names is upright, and longer than it is wide.

    ``spherical`` says whether the positions lie on a sphere. Fiducials that contradict the
    shape are dropped. If the file's own axes must be used and contradict it, a ValueError is
    raised. Returns ``dig`` with a notice of what could not be checked.
    """
    checkable = len(dig.points) > 3 * _MIN_NAMED
    if dig.fiducials and checkable and not spherical:
        frame = _frame_of(dig.fiducials)
        if _shape_fault(
            mne.transforms.apply_trans(frame, dig.points),
            spherical=False,
            axes_known=True,
        ):
            dig = dig.without_fiducials("did not suit the cap's shape")
    uses_file_axes = spherical or not dig.fiducials
    if (
        checkable
        and uses_file_axes
        and (fault := _shape_fault(dig.points, spherical, axes_known=False))
    ):
        error = ValueError(
            f"The positions {fault}, and the electrodes' names say nothing of where they "
            "belong. Name the cap with eeg= after set_montage(None), or give set_montage "
            "true positions: with fiducials, or with x to the right, y to the nose and z up."
        )
        raise with_remedies(
            error, Remedy.POSITIONS_BY_NAME, Remedy.NAME_THE_CAP, Remedy.GIVE_POSITIONS
        )
    basis = "the file's axes" if uses_file_axes else "the fiducials"
    return dig.with_notice(
        "Too few electrodes have known names, so it could not be checked whether the cap is "
        f"mirrored, is back to front or has swapped electrodes: that rests on {basis}.",
        "Look at head.plot(), or name the cap with eeg=.",
        Remedy.LOOK_AT_ELECTRODES,
        Remedy.NAME_THE_CAP,
    )


def _shape_fault(points: Floats, spherical: bool, axes_known: bool) -> str | None:
    """Return what is wrong with a cap's shape, as the end of a sentence, or None.

    If ``axes_known``, the axes come from fiducials, and the cap is taken to be upright.
    """
    rays = unit(points - geometry.sphere_of(points)[0])
    if not axes_known and unit(rays.mean(axis=0))[2] < 0.5:
        return "do not have the top of the head at the top"
    # A cap covers the head if a tenth of its electrodes lie over 60° from the vertex.
    covers_head = np.quantile(rays[:, 2], 0.1) < 0.5
    if spherical and not covers_head:
        return "cover only the crown of a sphere, as a flat drawing of a cap does"
    if covers_head and not spherical and geometry.elongation(points) < 0.93:
        return "make a head that is wider than long, so they seem turned by 90°"
    return None
