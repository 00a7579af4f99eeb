"""What a cap's stated positions are worth: their unit, their axes, and their names."""

from dataclasses import dataclass, field, replace
from typing import Self

import mne
import numpy as np
from mne.io.constants import FIFF

from .._anatomy import scalp
from .._io.sensors import canonical_name
from .._utils.linalg import unit
from .._utils.messages import abbreviate
from .._utils.typing import Floats
from . import geometry, systems
from .geometry import Similarity, lengths
from .systems import ElectrodePositions

_FEWEST = 5  # named electrodes, to tell a cap's axes from
TURNED = 30  # degrees; labs differ by up to 15 in how they tilt the axes
_ASTRAY = 0.03  # m from a name's place; a well-worn cap stays within 20 mm


@dataclass(frozen=True)
class Digitisation:
    """Electrodes, fiducials and head shape; and what had to be mended, or is in doubt.

    A remark's first line is for the record, and any second one is advice.
    """

    electrodes: ElectrodePositions
    fiducials: ElectrodePositions
    shape: Floats
    remarks: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, info: mne.Info, electrodes: ElectrodePositions) -> Self:
        dig = [
            p for p in info["dig"] or [] if p["coord_frame"] == FIFF.FIFFV_COORD_HEAD
        ]
        shape = [p["r"] for p in dig if p["kind"] == FIFF.FIFFV_POINT_EXTRA]
        marks = scalp.fiducials_among(dig)
        # For a file without fiducials, MNE makes some up: on the axes, all equally far.
        if (
            marks
            and np.ptp(sizes := lengths(np.array([*marks.values()]))) < 1e-5 * sizes[0]
        ):
            marks = {}
        return cls(electrodes, marks, np.reshape(shape, (-1, 3)))

    @property
    def points(self) -> Floats:
        return np.reshape([*self.electrodes.values()], (-1, 3))

    def remark(self, text: str) -> Self:
        return replace(self, remarks=[*self.remarks, text])

    def moved(self, points: Floats) -> Self:
        return replace(self, electrodes=dict(zip(self.electrodes, points, strict=True)))

    def without_fiducials(self, why: str) -> Self:
        bare = replace(self, fiducials={}, shape=self.shape[:0])
        return (
            bare.remark(f"The fiducials {why}, and were not used.")
            if self.fiducials
            else bare
        )

    def in_metres(self) -> Self:
        """Scale each kind of point by the power of ten that gives it a head's size."""
        result, marks = self, np.reshape([*self.fiducials.values()], (-1, 3))
        factors = {
            what: _unit_of(what, points)
            for what, points in [
                ("electrodes", self.points),
                ("head's points", self.shape),
            ]
            if len(points)
        }
        for what, factor in factors.items():
            if factor != 1:
                known = {1000: "millimetres", 100: "centimetres", 10: "head radii"}
                name = known.get(round(factor), f"units of {1 / factor:g} m")
                result = result.remark(
                    f"The {what} were in {name}, and were converted to metres."
                )
        factor = next(iter(factors.values()), None) or _unit_of("fiducials", marks)
        return replace(
            result.moved(self.points / factor),
            fiducials={name: mark / factor for name, mark in self.fiducials.items()},
            shape=self.shape / factors.get("head's points", 1),
        )

    def with_likely_fiducials(self) -> Self:
        """Drop fiducials that are not on the head which the other points show."""
        points = np.vstack([self.points, self.shape])
        if not (self.fiducials and len(points) > _FEWEST):
            return self
        centre, radius = geometry.sphere_of(points)
        ratios = lengths(np.array([*self.fiducials.values()]) - centre) / radius
        if ((ratios > 0.6) & (ratios < 1.7)).all():
            return self
        lost = self.without_fiducials(
            f"lay {ratios.mean():.3g} times as far out as the head"
        )
        return replace(lost, shape=self.shape)


def _unit_of(what: str, points: Floats) -> float:
    """Return how many of the points' units make a metre."""
    size = geometry.sphere_of(points)[1] if len(points) else 0.1
    factor = float(10.0 ** np.round(np.log10(size / 0.1 + 1e-30)))
    if not (0.04 < size / factor < 0.2 or geometry.is_spherical(points)):
        raise ValueError(
            f"The {what} lie about {size:.2g} from the middle of the head, which is no "
            "head's size in m, cm or mm. Scale them to metres, or remove them with "
            "set_montage(None) to place the electrodes by name."
        )
    return factor


def recognise(electrodes: ElectrodePositions) -> tuple[str | None, bool]:
    """Return the cap whose names and layout these have, if any; and if they are its copy."""
    errors = {}
    for cap in systems.caps():
        layout = systems.layout(cap)
        shared = {
            n: layout[canonical_name(n)]
            for n in electrodes
            if canonical_name(n) in layout
        }
        if len(shared) >= max(_FEWEST, 0.8 * len(electrodes)):
            errors[cap] = min(fit.error for fit in _fits(electrodes, shared))
    best = min(errors, key=errors.__getitem__, default=None)
    if best is None or errors[best] > _ASTRAY / 2:
        return None, False
    return best, errors[best] < 3e-4


def _fits(
    electrodes: ElectrodePositions, targets: ElectrodePositions
) -> tuple[Similarity, Similarity]:
    """Return the best fit to some targets, and the best of the mirror image."""
    points, ends = (np.array([x[n] for n in targets]) for x in (electrodes, targets))
    return Similarity.fit(points, ends), Similarity.fit(points, ends, mirror=True)


def match_names(
    electrodes: ElectrodePositions, named: ElectrodePositions
) -> Similarity | None:
    """Return the map from positions to their names' places; None if too few have names."""
    if len(named) < _FEWEST:
        return None
    proper, mirrored = _fits(electrodes, named)
    remedy = (
        "Either the names or the positions are wrong. If it is the positions, correct "
        "them, or remove them with set_montage(None) to place the electrodes by name."
    )
    # Electrodes in one plane fit both ways, but one of those is upside down.
    upside_down = proper.rotation[2, 2] < 0 < mirrored.rotation[2, 2]
    if mirrored.error < min(_ASTRAY, proper.error * (1.2 if upside_down else 0.5)):
        raise ValueError(
            "The cap is mirrored: its positions are the mirror image of where their names "
            f"belong, so left and right may be swapped. {remedy}"
        )
    if proper.error > _ASTRAY:
        raise ValueError(
            "The positions do not match the electrodes' names: however they are turned, "
            f"the median one is {1e3 * proper.error:.0f} mm from its name's place. {remedy}"
        )
    return proper


def without_strays(
    dig: Digitisation, named: ElectrodePositions, match: Similarity
) -> Digitisation:
    """Drop the positions of electrodes that are not where their names belong.

    An affine map takes up the shape of the head, and of the cap on it.
    """
    names, targets = list(named), np.array([*named.values()])
    points = match(np.array([dig.electrodes[name] for name in names]))
    if len(names) > 3 * _FEWEST:
        design = np.c_[points, np.ones(len(points))]
        points = design @ geometry.regress(design, targets, match.errors)
    apart = lengths(points[:, None] - targets)
    errors, nearest = np.diag(apart), apart.argmin(axis=1)
    usual = np.median(errors)
    pairs = [
        (i, j)
        for i, j in enumerate(nearest)
        if i < j and nearest[j] == i and min(errors[i], errors[j]) > 2 * apart[i, j]
    ]
    swapped = {k for pair in pairs for k in pair}
    far = [
        k for k in np.flatnonzero(errors > max(_ASTRAY, 4 * usual)) if k not in swapped
    ]
    faults = [f"{names[i]} and {names[j]} are swapped" for i, j in pairs]
    faults += [f"{names[k]} is {1e3 * errors[k]:.0f} mm astray" for k in far]
    if not faults:
        return dig
    astray = {names[k] for k in (*swapped, *far)}
    kept = {name: place for name, place in dig.electrodes.items() if name not in astray}
    return replace(dig, electrodes=kept).remark(
        f"By their positions, {abbreviate(faults)}. They were placed by name.\nIf it is the "
        "names that are wrong, mark them bad."
    )


def fiducials_agree(fiducials: ElectrodePositions, match: Similarity) -> bool:
    """Tell whether they give the axes and the origin that the named electrodes do."""
    if not fiducials:
        return False
    frame = _frame_of({name: match(mark) for name, mark in fiducials.items()})
    shift = lengths(frame[:3, 3])
    return bool(geometry.degrees(frame[:3, :3]) < TURNED and shift < 1.5 * _ASTRAY)


def _frame_of(fiducials: ElectrodePositions) -> Floats:
    """Return the transform to the head coordinates that they define."""
    marks = (fiducials[name] for name in ("nasion", "lpa", "rpa"))
    return mne.transforms.get_ras_to_neuromag_trans(*marks)


def check_shape(dig: Digitisation, spherical: bool) -> Digitisation:
    """Check a cap without known names: it is upright, and longer than wide."""
    checkable = len(dig.points) > 3 * _FEWEST
    if dig.fiducials and checkable and not spherical:
        frame = _frame_of(dig.fiducials)
        if _misshapen(mne.transforms.apply_trans(frame, dig.points), False, True):
            dig = dig.without_fiducials("did not suit the cap's shape")
    unframed = spherical or not dig.fiducials
    if checkable and unframed and (fault := _misshapen(dig.points, spherical, False)):
        raise ValueError(
            f"The positions {fault}, and the electrodes' names say nothing of where they "
            "belong. Name the cap with eeg= after set_montage(None), or give set_montage "
            "true positions: with fiducials, or with x to the right, y to the nose and z up."
        )
    relied = "the file's axes" if unframed else "the fiducials"
    return dig.remark(
        "Too few electrodes have known names, so it could not be checked whether the cap is "
        f"mirrored, is back to front or has swapped electrodes: that rests on {relied}.\n"
        "Look at head.plot(), or name the cap with eeg=."
    )


def _misshapen(points: Floats, spherical: bool, framed: bool) -> str | None:
    rays = unit(points - geometry.sphere_of(points)[0])
    if not framed and unit(rays.mean(axis=0))[2] < 0.5:
        return "do not have the top of the head at the top"
    whole = np.quantile(rays[:, 2], 0.1) < 0.5  # it reaches 60° from the vertex
    if spherical and not whole:
        return "cover only the crown of a sphere, as a flat drawing of a cap does"
    if whole and not spherical and geometry.elongation(points) < 0.93:
        return "make a head that is wider than long, so they seem turned by 90°"
    return None
