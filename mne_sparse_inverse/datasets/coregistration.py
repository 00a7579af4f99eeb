"""A user's own sensors on the template."""

from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path

import mne
import numpy as np
from mne.io.constants import FIFF
from scipy.spatial import KDTree

from .._adapter.channels import CapPlacement, fittable_channels, unknown_position
from .._anatomy.scalp import CENTRE, fiducials, on_scalp, scalp, template_trans
from .._io.sensors import has_position, physiological_type, sensor_positions
from .._utils.messages import abbreviate, warn
from .._utils.typing import Floats
from . import geometry, positions, systems
from .anatomy import SUBJECT
from .geometry import Similarity
from .positions import Digitisation
from .sensors import with_electrodes
from .systems import ElectrodePositions


@dataclass(frozen=True)
class Coregistration:
    """Sensors in the user's head coordinates, and the transform to the template's MRI.

    ``modelled`` has every electrode on the template's scalp. ``info`` differs in keeping
    the digitised positions, if nothing was amiss with them.
    """

    info: mne.Info
    modelled: mne.Info
    trans: mne.Transform
    cap: CapPlacement | None = None


@dataclass(frozen=True)
class _Fitted:
    """Electrodes on the template by their positions; the rest go by the names of ``cap``."""

    dig: Digitisation
    cap: str | None
    places: ElectrodePositions
    how: str = ""
    to_template: Floats | None = None  # if the electrodes share the head's frame


def coregister(info: mne.Info, cap: str | None, subjects_dir: Path) -> Coregistration:
    """Place the sensors, and warn of all that was mended or left out."""
    if reason := unknown_position(info, [*fittable_channels(info)]):
        raise ValueError(reason)
    # Only compensation needs reference sensors, and MNE cannot model KIT's.
    references = bool(info["comps"])
    picks = mne.pick_types(info, meg=True, eeg=True, ref_meg=references, exclude=[])
    info = with_electrodes(mne.pick_info(info, picks))
    eeg = [info.ch_names[k] for k in mne.pick_types(info, eeg=True, exclude=[])]
    names = [name for name in eeg if not physiological_type(name)]
    stated, has_meg = _stated(info, names), len(eeg) < info["nchan"]
    if cap and len(stated) < len(names) / 2:
        systems.check_cap(names, cap)

    good = {name: place for name, place in stated.items() if name not in info["bads"]}
    dig = Digitisation.of(info, good)
    if good or has_meg:
        dig = dig.in_metres().with_likely_fiducials()
    fitted = (
        _by_positions(dig, names, cap, subjects_dir) if good else _Fitted(dig, cap, {})
    )
    rigid = fitted.to_template
    if rigid is None:
        alone = replace(dig, electrodes={})
        rigid = _align(alone, subjects_dir)[0] if has_meg else np.eye(4)
    back = np.linalg.inv(rigid)
    _check_helmet(info, mne.transforms.apply_trans(back, scalp()["rr"]))

    by_name = systems.places_of(names, fitted.cap)
    by_name = {n: place for n, place in by_name.items() if n not in fitted.places}
    places = by_name | fitted.places
    places |= _like_the_rest(
        {n: p for n, p in stated.items() if n not in good | places}, good, places
    )
    left_out = [name for name in eeg if name not in places]
    remarks = fitted.dig.remarks + _left_out(info, left_out, len(places), fitted.cap)
    if fitted.places and (bare := [n for n in by_name if n not in stated]):
        remarks += [
            f"These electrodes have no position, and are placed by name: {abbreviate(bare)}."
        ]
    for remark in remarks:
        warn(remark.replace("\n", " "))
    remarks = [remark.partition("\n")[0] for remark in remarks]

    kept = [k for k, name in enumerate(info.ch_names) if name not in left_out]
    info = mne.pick_info(info, kept)
    in_head = {
        n: mne.transforms.apply_trans(back, place) for n, place in places.items()
    }
    modelled = _with_places(info, in_head, has_meg or fitted.to_template is not None)
    if fitted.to_template is None or dig.remarks:
        info = modelled.copy()
    else:
        info = _with_places(info, {name: in_head[name] for name in by_name}, True)
    system = fitted.cap or "the 10-05 system"
    how = fitted.how or f"The electrodes were placed by their names, in {system}."
    summary = CapPlacement(
        {name: place.tolist() for name, place in places.items()},
        {name: place.tolist() for name, place in stated.items()},
        list(by_name), left_out, [how, *remarks] if places else remarks,
    )  # fmt: skip
    trans = mne.Transform("head", "mri", template_trans()["trans"] @ rigid)
    return Coregistration(info, modelled, trans, summary)


def _stated(info: mne.Info, names: list[str]) -> ElectrodePositions:
    """Return the positions. One that many channels share is a file's word for none."""
    found = {
        c["ch_name"]: np.array(c["loc"][:3], float)
        for c in info["chs"]
        if c["ch_name"] in names and has_position(c)
    }
    counts = Counter(tuple(place) for place in found.values())
    return {name: place for name, place in found.items() if counts[tuple(place)] < 3}


def _like_the_rest(
    bad: ElectrodePositions, good: ElectrodePositions, places: ElectrodePositions
) -> ElectrodePositions:
    """Place bad electrodes as the good ones were, since their positions went unchecked."""
    shared = [name for name in good if name in places]
    if not bad or len(shared) < 3:
        return {}
    points, targets = (np.array([x[name] for name in shared]) for x in (good, places))
    match = Similarity.fit(points, targets)
    return dict(zip(bad, on_scalp(match(np.array([*bad.values()]))), strict=True))


def _by_positions(
    dig: Digitisation, names: list[str], given: str | None, subjects_dir: Path
) -> _Fitted:
    """Check positions against names, and take the best route that they leave."""
    alike, is_copy = positions.recognise(dig.electrodes)
    cap = given or (alike if is_copy else None)
    spherical = geometry.is_spherical(dig.points)
    named = _places_among(dig.electrodes, names, cap)
    match = positions.match_names(dig.electrodes, named)
    by_names = match is not None
    if match:
        dig = positions.without_strays(dig, named, match)
    elif alike:  # a likeness tells the axes, but cannot overrule a position
        match = positions.match_names(
            dig.electrodes, _places_among(dig.electrodes, names, alike)
        )
    elif not (spherical and len(named) == len(dig.electrodes)):
        dig = positions.check_shape(dig, spherical)

    agree = match is None or positions.fiducials_agree(dig.fiducials, match)
    turned = match is not None and not agree and match.degrees > positions.TURNED
    if match and turned:
        dig = dig.remark(
            f"The cap's positions were turned by {match.degrees:.0f}° from where their "
            "names belong, and were turned back."
        )
    if spherical or is_copy:
        return _idealised(dig, cap, named, match, spherical)
    if not (agree or turned):
        dig = dig.without_fiducials("did not agree with the electrodes' names")
    if given:
        dig = dig.remark(
            f"The electrodes have digitised positions, so eeg={given!r} only checked them.\n"
            "To place them by name instead, remove those with set_montage(None)."
        )
    if match and not agree and (turned or by_names):
        how = "The digitised electrodes were aligned by their names, and moved onto the scalp."
        return _Fitted(dig, cap, dig.moved(on_scalp(match(dig.points))).electrodes, how)
    return _by_fiducials(dig, cap, subjects_dir)


def _places_among(
    electrodes: ElectrodePositions, names: list[str], cap: str | None
) -> ElectrodePositions:
    known = systems.places_of(names, cap)
    return {name: known[name] for name in electrodes if name in known}


def _idealised(
    dig: Digitisation,
    cap: str | None,
    named: ElectrodePositions,
    match: Similarity | None,
    spherical: bool,
) -> _Fitted:
    """Place only the electrodes without a known name: the others go by theirs."""
    moved = dig.moved(match(dig.points)) if match else dig
    if spherical:  # a fit to names would tilt a sphere that is upright
        upright = moved if match and match.degrees > positions.TURNED else dig
        places = systems.from_sphere(upright.electrodes, named)
    else:
        places = dig.moved(on_scalp(moved.points)).electrodes
    places = {name: place for name, place in places.items() if name not in named}
    how = (
        "The electrodes' positions were idealised, not digitised, so they were placed as "
        f"in {cap or 'the 10-05 system'}: {len(named)} by name, and {len(places)} by angle."
    )
    return _Fitted(dig, cap, places, how)


def _by_fiducials(dig: Digitisation, cap: str | None, subjects_dir: Path) -> _Fitted:
    """Fit digitised points to the scalp; without fiducials, from the middle of the head."""
    centre, radius = geometry.sphere_of(dig.points)
    whole = len(dig.points) > 15
    shift = (CENTRE - centre) * (whole and not dig.fiducials)
    near = {
        name: place + shift
        for name, place in dig.electrodes.items()
        if not whole or geometry.lengths(place - centre) < 1.6 * radius
    }
    rigid, scale = _align(
        replace(dig, electrodes=near, shape=dig.shape + shift), subjects_dir
    )
    rigid = rigid @ mne.transforms.translation(*shift)
    points = CENTRE + (mne.transforms.apply_trans(rigid, dig.points) - CENTRE) / scale
    gaps = KDTree(scalp()["rr"]).query(points)[0]
    off = [name for name, gap in zip(dig.electrodes, gaps, strict=True) if gap > 0.035]
    if off:
        dig = dig.remark(
            f"The positions of {abbreviate(off)} are off the head, and were not used."
        )
    places = dig.moved(on_scalp(points)).electrodes
    by = (
        "aligned by the fiducials"
        if dig.fiducials
        else "taken to be in head coordinates"
    )
    how = f"The digitised electrodes were {by}, fitted to the scalp and moved onto it."
    return _Fitted(
        dig, cap, {n: p for n, p in places.items() if n not in off}, how, rigid
    )


def _left_out(
    info: mne.Info, names: list[str], n_placed: int, cap: str | None
) -> list[str]:
    """Return a remark on channels without a place, unless they are the cap itself."""
    good = [name for name in names if name not in info["bads"]]
    unknown = [name for name in good if not physiological_type(name)]
    likely = [cap for cap, index in systems.likeness(unknown).items() if index > 0.7]
    nothing = not n_placed and len(names) == info["nchan"]
    if nothing or (len(unknown) >= max(n_placed, 1) and (likely or n_placed < 16)):
        guess = f" The names are those of {' or '.join(likely[:3])}." * bool(likely)
        raise ValueError(
            f"These EEG channels cannot be placed: {abbreviate(good or names)}. They have no "
            f"position, and {cap or 'the 10-05 system'} lacks their names.{guess} Name the "
            "cap with eeg=, or give them positions with set_montage. Give any that are no "
            "scalp electrodes their type with set_channel_types, or mark them bad."
        )
    text = f"Left out, as they are typed as EEG but have no place on the scalp: {abbreviate(good)}."
    return [text] * bool(good)


def _with_places(
    info: mne.Info, places: ElectrodePositions, keep_points: bool
) -> mne.Info:
    info = info.copy()
    if not keep_points:
        info.set_montage(
            mne.channels.make_dig_montage(places, coord_frame="head", **fiducials())
        )
    for channel in info["chs"]:
        if channel["ch_name"] in places:
            channel["loc"] = np.r_[places[channel["ch_name"]], np.zeros(9)]
    return info


def _align(dig: Digitisation, subjects_dir: Path) -> tuple[Floats, float]:
    """Return the motion that centres a head on the template, and its size relative to that."""
    names, trans = [*dig.electrodes], template_trans()
    montage = mne.channels.make_dig_montage(
        dig.electrodes, hsp=dig.shape if len(dig.shape) else None, coord_frame="head",
        **(dig.fiducials or fiducials()),
    )  # fmt: skip
    points = mne.create_info(names or 1, 1.0, "eeg" if names else "misc")
    fit = mne.coreg.Coregistration(points.set_montage(montage), SUBJECT, subjects_dir)
    fit.set_scale_mode("uniform").set_fid_match("matched").fit_fiducials()
    if len(names) + len(dig.shape) >= 8:
        _fit_to_scalp(fit, bool(dig.fiducials))
    # MNE scales the MRI about its origin; here the head keeps its size, about its centre.
    scale, rigid = float(fit.scale[0]), fit.trans["trans"].copy()
    rigid[:3, 3] -= (scale - 1) * mne.transforms.apply_trans(trans, CENTRE)
    return np.linalg.inv(trans["trans"]) @ rigid, scale


def _fit_to_scalp(fit: mne.coreg.Coregistration, has_fiducials: bool) -> None:
    """Keep the size that fiducials give, if the median point then is within 8 mm.

    Points on top of a head tell its size from its height less well than they do.
    """
    for mode in [None, "uniform"] if has_fiducials else ["uniform"]:
        fit.set_scale_mode(mode).fit_icp(nasion_weight=2.0)
        if (gap := np.median(fit.compute_dig_mri_distances())) < 0.008:
            return
    if gap > 0.015:
        raise ValueError(
            f"The positions do not lie on a head: they stay {1e3 * gap:.0f} mm from the "
            "template's scalp. Correct their axes and fiducials; or remove them with "
            "set_montage(None), to place electrodes by name."
        )


def _check_helmet(info: mne.Info, skin: Floats) -> None:
    picks = mne.pick_types(info, meg=True, ref_meg=False, exclude=[])
    coils = sensor_positions(info, [info.ch_names[k] for k in picks], FIFF.FIFFV_MEG_CH)
    if len(coils) < len(picks):
        raise ValueError(
            "MEG needs info['dev_head_t'], the head's position in the helmet, and its coils' "
            "positions. Use the info of a recording with a head position, or pick the EEG."
        )
    if np.array_equal(info["dev_head_t"]["trans"] if coils else 0, np.eye(4)):
        warn(
            "info['dev_head_t'] is the identity, which readers give where the head's position "
            "was not measured. If so, the sources may be several cm off."
        )
    if coils:
        gaps, nearest = KDTree(skin).query([*coils.values()])
        outside = np.linalg.norm([*coils.values()] - CENTRE, axis=1)
        n_inside = np.sum(outside < np.linalg.norm(skin[nearest] - CENTRE, axis=1))
        if n_inside or np.median(gaps) > 0.06:
            raise ValueError(
                f"info['dev_head_t'] puts {n_inside} MEG sensors inside the template's "
                f"head, and the median one {1e3 * np.median(gaps):.0f} mm from it. Check "
                "that head position and its unit. Sensors on the scalp need the subject's "
                "own MRI."
            )
