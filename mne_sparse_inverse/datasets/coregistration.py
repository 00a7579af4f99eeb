"""Coregister the user's own sensors with the template head.

Digitised electrodes are aligned with the template and moved onto its scalp. Electrodes with
no position, an idealised one or a wrong one take the standard position of their name. MEG
sensors keep their ``dev_head_t``. The template is centred on the digitised head, and scaled to
its size.
"""

from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import mne
import numpy as np
from mne.io.constants import FIFF
from scipy.spatial import KDTree

from .._adapter.channels import CapPlacement, fittable_channels, unknown_head_position
from .._anatomy.scalp import CENTRE, fiducials, on_scalp, scalp
from .._io.sensors import has_position, physiological_type, sensor_positions
from .._utils.messages import Remedy, abbreviate, warn, with_remedies
from .._utils.typing import Floats
from . import geometry, positions, systems
from .alignment import align, check_helmet, head_to_mri, resized
from .geometry import Similarity
from .positions import Digitisation, Notice
from .sensors import with_electrodes
from .systems import ElectrodePositions

# The template's size follows the digitised head in steps of this much, which leaves the cortex
# at most 2 mm off. People of one size can then share the files of a scaled template.
_SIZE_STEP = 0.05


@dataclass(frozen=True)
class Coregistration:
    """Sensors in the user's head coordinates, and the transform to the template's MRI.

    Attributes
    ----------
    info
        The sensors to hand back to the user. Digitised electrodes keep their positions if
        those were used in their own frame, were in metres, and had no implausible fiducials.
        Otherwise this is the same as ``modelled``.
    modelled
        The sensors to compute the forward for, with every electrode on the template's scalp.
    trans
        The transform from the user's head coordinates to the template's MRI coordinates.
    cap
        The record of how the electrodes were placed. It is None for standard sensors.
    size
        The factor by which the template is scaled. ``modelled`` and ``trans`` refer to the
        scaled template.
    """

    info: mne.Info
    modelled: mne.Info
    trans: mne.Transform
    cap: CapPlacement | None = None
    size: float = 1.0

    @classmethod
    def of_standard(cls, info: mne.Info, size: float) -> Self:
        """Fit sensors that were made for the template to the template at some ``size``."""
        electrodes = sensor_positions(info, info.ch_names, FIFF.FIFFV_EEG_CH)
        check_helmet(info, resized(scalp()["rr"], size), size)
        if electrodes and size != 1:
            moved = {name: resized(xyz, size) for name, xyz in electrodes.items()}
            info = _with_positions(info, moved, keep_digitisation=False)
        return cls(info, info, head_to_mri(np.eye(4), size), size=size)


@dataclass(frozen=True)
class _Placement:
    """The electrodes that were put on the template by their recorded positions.

    Attributes
    ----------
    dig
        The digitised points after all checks, with the notices that those gave.
    cap
        The cap in which to look up the other electrodes' names; None for the 10-05 system.
    placed
        The positions on the template's scalp, in its head coordinates, in m.
    description
        A sentence that says how the electrodes were placed.
    to_template : shape (4, 4)
        The rigid transform from the user's head coordinates to the template's. It is None
        if the electrodes' positions were not taken to be in the user's head coordinates.
    size
        The size of the head relative to the template, if there is a ``to_template``.
    digitised
        Whether the positions were measured on the person.
    """

    dig: Digitisation
    cap: str | None
    placed: ElectrodePositions
    description: str = ""
    to_template: Floats | None = None
    size: float = 1.0
    digitised: bool = False


def coregister(
    info: mne.Info, cap: str | None, subjects_dir: Path, size: float | None = None
) -> Coregistration:
    """Place the sensors on the template, and warn of all that was corrected or left out.

    Parameters
    ----------
    info
        The user's sensors, which are not changed.
    cap
        The built-in montage that the electrodes' names belong to; None for the 10-05 system.
    subjects_dir
        The folder that holds the template.
    size
        The factor to scale the template by. None follows the digitised head, if there is one.
    """
    if reason := unknown_head_position(info, [*fittable_channels(info)]):
        raise with_remedies(ValueError(reason), Remedy.GIVE_MARKER_COILS)
    # Only compensation needs reference sensors, and MNE cannot model KIT's.
    references = bool(info["comps"])
    picks = mne.pick_types(info, meg=True, eeg=True, ref_meg=references, exclude=[])
    info = with_electrodes(mne.pick_info(info, picks))
    eeg = [info.ch_names[k] for k in mne.pick_types(info, eeg=True, exclude=[])]
    has_meg = len(eeg) < info["nchan"]
    names = [name for name in eeg if not physiological_type(name)]
    recorded = _recorded_positions(info, names)
    if cap and len(recorded) < len(names) / 2:
        systems.check_cap(names, cap)

    # Place the good electrodes that have positions, and align the head with the template.
    good = {name: xyz for name, xyz in recorded.items() if name not in info["bads"]}
    dig = Digitisation.of(info, good)
    if good or has_meg:
        dig = dig.in_metres().with_plausible_fiducials()
    if good:
        placement = _place_by_positions(dig, names, cap, subjects_dir)
    else:
        placement = _Placement(dig, cap, {})
    if placement.to_template is not None:
        to_template, measured = placement.to_template, placement.size
    elif has_meg:
        to_template, measured = align(replace(dig, electrodes={}), subjects_dir)
    else:
        to_template, measured = np.eye(4), 1.0
    size = size or round(_SIZE_STEP * round(measured / _SIZE_STEP), 2)

    def to_head(points: Floats) -> Floats:
        return mne.transforms.apply_trans(
            np.linalg.inv(to_template), resized(points, size)
        )

    check_helmet(info, to_head(scalp()["rr"]), size)

    # Place the other electrodes by their names or, failing that, as the good ones were.
    by_name = {
        name: position
        for name, position in systems.positions_by_name(names, placement.cap).items()
        if name not in placement.placed
    }
    placed = by_name | placement.placed
    bad = {name: xyz for name, xyz in recorded.items() if name not in good | placed}
    placed |= _place_bad_electrodes(bad, good, placed)

    left_out = [name for name in eeg if name not in placed]
    notices = placement.dig.notices + _check_left_out(
        info, left_out, len(placed), placement.cap
    )
    unrecorded = [name for name in by_name if name not in recorded]
    if placement.placed and unrecorded:
        fact = (
            "These electrodes have no position, and are placed by name: "
            f"{abbreviate(unrecorded)}."
        )
        notices.append(Notice(fact))
    for notice in notices:
        warn(notice.message, *notice.remedies)

    # Write the positions into the infos, in the user's head coordinates.
    kept = [k for k, name in enumerate(info.ch_names) if name not in left_out]
    info = mne.pick_info(info, kept)
    in_head = {name: to_head(position) for name, position in placed.items()}
    keep_digitisation = has_meg or placement.to_template is not None
    modelled = _with_positions(info, in_head, keep_digitisation)
    if placement.to_template is None or dig.notices:
        info = modelled.copy()
    else:
        named_in_head = {name: in_head[name] for name in by_name}
        info = _with_positions(info, named_in_head, keep_digitisation=True)

    description = [notice.fact for notice in notices]
    if placed:
        system = placement.cap or "the 10-05 system"
        by_default = f"The electrodes were placed by their names, in {system}."
        description.insert(0, placement.description or by_default)
    if size != 1:
        description.append(f"The template was scaled to {size:.0%} of its size.")
    summary = CapPlacement(
        {name: position.tolist() for name, position in placed.items()},
        {name: position.tolist() for name, position in recorded.items()},
        list(by_name),
        left_out,
        description,
        placement.digitised,
    )
    return Coregistration(info, modelled, head_to_mri(to_template, size), summary, size)


def _recorded_positions(info: mne.Info, names: list[str]) -> ElectrodePositions:
    """Return the positions that ``info`` has for the named electrodes, in whatever unit.

    A position that three or more channels share is a file's placeholder, and is left out.
    """
    found = {
        c["ch_name"]: np.array(c["loc"][:3], float)
        for c in info["chs"]
        if c["ch_name"] in names and has_position(c)
    }
    counts = Counter(tuple(position) for position in found.values())
    return {
        name: position
        for name, position in found.items()
        if counts[tuple(position)] < 3
    }


def _place_bad_electrodes(
    bad: ElectrodePositions, good: ElectrodePositions, placed: ElectrodePositions
) -> ElectrodePositions:
    """Return positions on the scalp for ``bad`` electrodes, whose own were not checked.

    They get the transform that best maps the recorded positions of the ``good`` electrodes to
    where those were ``placed``. With fewer than three good electrodes, the result is empty.
    """
    shared = [name for name in good if name in placed]
    if not bad or len(shared) < 3:
        return {}
    points = np.array([good[name] for name in shared])
    targets = np.array([placed[name] for name in shared])
    match = Similarity.fit(points, targets)
    return dict(zip(bad, on_scalp(match(np.array([*bad.values()]))), strict=True))


def _place_by_positions(
    dig: Digitisation, names: list[str], user_cap: str | None, subjects_dir: Path
) -> _Placement:
    """Check the recorded positions against the names, and choose how to place the electrodes.

    Idealised positions, on a sphere or copied from a built-in cap, give way to the names.
    Digitised positions are aligned by their names if the cap is rotated, or if the names are
    known and there are no fiducials that agree with them. Otherwise they are aligned by the
    fiducials and the scalp. ``names`` lists all scalp electrodes, with a position or not.
    """
    similar_cap, is_copy = positions.recognise_cap(dig.electrodes)
    cap = user_cap or (similar_cap if is_copy else None)
    spherical = geometry.is_spherical(dig.points)
    standard = _standard_positions(dig.electrodes, names, cap)
    match = positions.match_names(dig.electrodes, standard)
    has_known_names = match is not None
    if match:
        dig = positions.without_misplaced(dig, standard, match)
    elif similar_cap:
        # A cap that is merely similar gives the axes, but cannot overrule a position.
        match = positions.match_names(
            dig.electrodes, _standard_positions(dig.electrodes, names, similar_cap)
        )
    elif not (spherical and len(standard) == len(dig.electrodes)):
        dig = positions.check_shape(dig, spherical)

    agree = match is None or positions.fiducials_agree(dig.fiducials, match)
    rotated = match is not None and not agree and match.degrees > positions.MAX_ROTATION
    if match and rotated:
        dig = dig.with_notice(
            f"The cap's positions were turned by {match.degrees:.0f}° from where their "
            "names belong, and were turned back."
        )
    if spherical or is_copy:
        return _place_idealised(dig, cap, standard, match, spherical)
    if not (agree or rotated):
        dig = dig.without_fiducials("did not agree with the electrodes' names")
    if user_cap:
        dig = dig.with_notice(
            f"The electrodes have digitised positions, so eeg={user_cap!r} only "
            "checked them.",
            "To place them by name instead, remove those with set_montage(None).",
            Remedy.POSITIONS_BY_NAME,
            Remedy.NAME_THE_CAP,
        )
    if match and not agree and (rotated or has_known_names):
        description = (
            "The digitised electrodes were aligned by their names, and moved onto the "
            "scalp."
        )
        placed = dig.with_points(on_scalp(match(dig.points))).electrodes
        return _Placement(dig, cap, placed, description, digitised=True)
    return _place_by_fiducials(dig, cap, subjects_dir)


def _standard_positions(
    electrodes: ElectrodePositions, names: list[str], cap: str | None
) -> ElectrodePositions:
    """Return the standard positions of those ``electrodes`` whose names are known.

    All the recording's ``names`` are needed to tell socket numbers from 10-05 names.
    """
    known = systems.positions_by_name(names, cap)
    return {name: known[name] for name in electrodes if name in known}


def _place_idealised(
    dig: Digitisation,
    cap: str | None,
    standard: ElectrodePositions,
    match: Similarity | None,
    spherical: bool,
) -> _Placement:
    """Place the electrodes of an idealised layout whose names have no ``standard`` position.

    The other electrodes are left to be placed by name. ``match`` aligns the layout with the
    standard positions, if enough names are known.
    """
    aligned = dig.with_points(match(dig.points)) if match else dig
    if spherical:
        # The fit to the names would tilt an upright sphere, so it only undoes a rotation
        # that is too large to be right.
        upright = aligned if match and match.degrees > positions.MAX_ROTATION else dig
        placed = systems.from_sphere(upright.electrodes, standard)
    else:
        placed = dig.with_points(on_scalp(aligned.points)).electrodes
    placed = {
        name: position for name, position in placed.items() if name not in standard
    }
    description = (
        "The electrodes' positions were idealised, not digitised, so they were placed as "
        f"in {cap or 'the 10-05 system'}: {len(standard)} by name, and {len(placed)} by angle."
    )
    return _Placement(dig, cap, placed, description)


def _place_by_fiducials(
    dig: Digitisation, cap: str | None, subjects_dir: Path
) -> _Placement:
    """Align digitised electrodes by their fiducials, and fit them to the template's scalp.

    Without fiducials, a cap of more than 15 electrodes starts centred on the template's head.
    Electrodes that end up more than 35 mm from the scalp are not placed.
    """
    centre, radius = geometry.sphere_of(dig.points)
    has_many = len(dig.points) > 15
    shift = CENTRE - centre if has_many and not dig.fiducials else np.zeros(3)
    # Electrodes far outside the sphere through the others are left out of the fit.
    inliers = {
        name: position + shift
        for name, position in dig.electrodes.items()
        if not has_many or geometry.lengths(position - centre) < 1.6 * radius
    }
    to_template, scale = align(
        replace(dig, electrodes=inliers, head_shape=dig.head_shape + shift),
        subjects_dir,
    )
    to_template = to_template @ mne.transforms.translation(*shift)
    points = (
        CENTRE + (mne.transforms.apply_trans(to_template, dig.points) - CENTRE) / scale
    )
    distances = KDTree(scalp()["rr"]).query(points)[0]
    off_head = [
        name
        for name, distance in zip(dig.electrodes, distances, strict=True)
        if distance > 0.035
    ]
    if off_head:
        dig = dig.with_notice(
            f"The positions of {abbreviate(off_head)} are off the head, and were not used."
        )
    placed = dig.with_points(on_scalp(points)).electrodes
    alignment = (
        "aligned by the fiducials"
        if dig.fiducials
        else "taken to be in head coordinates"
    )
    description = (
        f"The digitised electrodes were {alignment}, fitted to the scalp and moved "
        "onto it."
    )
    placed = {name: xyz for name, xyz in placed.items() if name not in off_head}
    return _Placement(dig, cap, placed, description, to_template, scale, digitised=True)


def _check_left_out(
    info: mne.Info, names: list[str], n_placed: int, cap: str | None
) -> list[Notice]:
    """Return a notice that lists the good channels among ``names``, which have no position.

    If these channels seem to be the cap itself, and not a few extra leads, a ValueError is
    raised instead. ``n_placed`` is the number of electrodes that did get a position.
    """
    good = [name for name in names if name not in info["bads"]]
    unknown = [name for name in good if not physiological_type(name)]
    overlaps = systems.name_overlaps(unknown)
    likely_caps = [name for name, overlap in overlaps.items() if overlap > 0.7]
    no_sensors_left = not n_placed and len(names) == info["nchan"]
    mostly_unknown = len(unknown) >= max(n_placed, 1)
    if no_sensors_left or (mostly_unknown and (likely_caps or n_placed < 16)):
        guess = ""
        if likely_caps:
            guess = f" The names are those of {' or '.join(likely_caps[:3])}."
        error = ValueError(
            f"These EEG channels cannot be placed: {abbreviate(good or names)}. They have no "
            f"position, and {cap or 'the 10-05 system'} lacks their names.{guess} Name the "
            "cap with eeg=, or give them positions with set_montage. Give any that are no "
            "scalp electrodes their type with set_channel_types, or mark them bad."
        )
        raise with_remedies(
            error,
            Remedy.NAME_THE_CAP,
            Remedy.GIVE_POSITIONS,
            Remedy.SET_CHANNEL_TYPE,
            Remedy.MARK_BAD_CHANNEL,
        )
    if not good:
        return []
    fact = (
        "Left out, as they are typed as EEG but have no place on the scalp: "
        f"{abbreviate(good)}."
    )
    return [Notice(fact)]


def _with_positions(
    info: mne.Info, placed: ElectrodePositions, keep_digitisation: bool
) -> mne.Info:
    """Return a copy of ``info`` with the ``placed`` electrodes at their new positions.

    Unless ``keep_digitisation``, the digitised points are replaced by these electrodes and
    the template's fiducials.
    """
    info = info.copy()
    if not keep_digitisation:
        info.set_montage(
            mne.channels.make_dig_montage(placed, coord_frame="head", **fiducials())
        )
    for channel in info["chs"]:
        if channel["ch_name"] in placed:
            channel["loc"] = np.r_[placed[channel["ch_name"]], np.zeros(9)]
    return info
