"""A user's own sensors on the template."""

from pathlib import Path
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF
from scipy.spatial import KDTree

from .._common.messages import warn
from .._common.names import plain, some
from .._common.typing import Floats
from ..problem.channels import check_common_reference, is_placed, sensor_places
from .anatomy import SUBJECT
from .sensors import (
    CENTRE,
    fiducials,
    fiducials_among,
    montage_on_scalp,
    on_scalp,
    read_scalp,
)

# The first has the best places on this head, and the others also the ears and mastoids.
_BY_NAME = ("fsaverage_1005", "colin27_1005", "standard_1005")
_UNITS = {1000: "millimetres", 100: "centimetres", 10: "units of the head's radius"}
_ON_SCALP, _OFF_SCALP = 0.008, 0.015  # m, for the median point after the fit
_OFF_HEAD = 0.06  # m, for the median coil
_FEWEST = 8  # points, for a fit to the scalp


def coregister(
    info: mne.Info, montage: str | None, trans: mne.Transform, subjects_dir: Path
) -> tuple[mne.Info, mne.Info, mne.Transform]:
    """Return the sensors as stated, the same on the template, and their head-to-MRI transform.

    ``trans`` is the template's own. Electrodes that have only names are stated as placed.
    """
    picks = mne.pick_types(info, meg=True, eeg=True, ref_meg=True, exclude=[])
    if not len(picks):
        raise ValueError(
            "info has no MEG or EEG channel. Set their types with set_channel_types."
        )
    stated = mne.pick_info(info, picks)
    check_common_reference(
        stated, [n for n in stated.ch_names if n not in stated["bads"]]
    )
    electrodes = {
        c["ch_name"]: c for c in stated["chs"] if c["kind"] == FIFF.FIFFV_EEG_CH
    }
    digitised = {name: c["loc"][:3] for name, c in electrodes.items() if is_placed(c)}
    scalp = read_scalp(subjects_dir, trans)

    # From the user's head coordinates to the template's, with and without their sizes.
    rigid, scale = _align(stated, digitised, trans, subjects_dir)
    back = np.linalg.inv(rigid)
    places = _by_name(
        stated, [n for n in electrodes if n not in digitised], montage, scalp
    )
    if digitised:
        turned = mne.transforms.apply_trans(rigid, np.array([*digitised.values()]))
        fitted = on_scalp(CENTRE + (turned - CENTRE) / scale, scalp)
        if places:
            warn(
                f"These electrodes have no position, and are placed by name: {some(places)}."
            )
        places |= dict(zip(digitised, fitted, strict=True))
    _check_helmet(stated, mne.transforms.apply_trans(back, scalp["rr"]))

    placed = stated.copy()
    for channel in placed["chs"]:
        if (name := channel["ch_name"]) in places:
            channel["loc"] = np.r_[
                mne.transforms.apply_trans(back, places[name]), np.zeros(9)
            ]
            if name not in digitised:
                electrodes[name]["loc"] = channel["loc"].copy()
    known = [
        i
        for i, name in enumerate(stated.ch_names)
        if name in places or name not in electrodes
    ]
    to_mri = mne.Transform("head", "mri", trans["trans"] @ rigid)
    return mne.pick_info(stated, known), mne.pick_info(placed, known), to_mri


def _by_name(
    info: mne.Info, names: list[str], montage: str | None, scalp: dict[str, Any]
) -> dict[str, Floats]:
    """Return the places of some electrodes. Only bad ones may be unknown."""
    builtin = mne.channels.get_builtin_montages()
    known: dict[str, Floats] = {}
    for kind in (
        [montage] if montage else [kind for kind in _BY_NAME if kind in builtin]
    ):
        places = montage_on_scalp(mne.channels.make_standard_montage(kind), scalp)
        known = {plain(name): place for name, place in reversed(places.items())} | known
    if unknown := [n for n in names if plain(n) not in known and n not in info["bads"]]:
        raise ValueError(
            f"These EEG channels cannot be placed: {some(unknown)}. They have no position, "
            f"and {montage or 'the 10-05 system'} lacks their names. Set a montage on the "
            "data, or name the cap with eeg=. Give any that are no scalp electrodes their "
            "type with set_channel_types, or mark them bad."
        )
    return {name: known[plain(name)] for name in names if plain(name) in known}


def _align(
    info: mne.Info,
    electrodes: dict[str, Floats],
    trans: mne.Transform,
    subjects_dir: Path,
) -> tuple[Floats, float]:
    """Return the motion that centres a head on the template, and its size relative to that."""
    dig = [
        point
        for point in info["dig"] or []
        if point["coord_frame"] == FIFF.FIFFV_COORD_HEAD
    ]
    shape = [point["r"] for point in dig if point["kind"] == FIFF.FIFFV_POINT_EXTRA]
    marks = fiducials_among(dig)
    if not (electrodes or len(mne.pick_types(info, meg=True))):
        return np.eye(4), 1.0
    for what, points in [
        ("electrodes", electrodes.values()),
        ("fiducials", marks.values()),
        ("head's points", shape),
    ]:
        _check_unit(what, np.reshape([*points], (-1, 3)))
    good = {
        name: place for name, place in electrodes.items() if name not in info["bads"]
    }
    montage = mne.channels.make_dig_montage(
        good, hsp=np.array(shape) if shape else None, coord_frame="head",
        **(marks if len(marks) == 3 else fiducials()),
    )  # fmt: skip
    points = mne.create_info([*good] or 1, 1.0, "eeg" if good else "misc").set_montage(
        montage
    )
    fit = mne.coreg.Coregistration(points, SUBJECT, subjects_dir).set_scale_mode(
        "uniform"
    )
    fit.set_fid_match("matched").fit_fiducials()
    if len(good) + len(shape) >= _FEWEST:
        _fit_to_scalp(fit, len(marks) == 3)
    # MNE scales the MRI about its origin; here the head keeps its size, about its centre.
    scale, rigid = float(fit.scale[0]), fit.trans["trans"].copy()
    rigid[:3, 3] -= (scale - 1) * mne.transforms.apply_trans(trans, CENTRE)
    return np.linalg.inv(trans["trans"]) @ rigid, scale


def _fit_to_scalp(fit: mne.coreg.Coregistration, has_fiducials: bool) -> None:
    """Keep the size that fiducials give, if the points agree.

    Points on top of a head tell its size from its height less well than they do.
    """
    for mode in [None, "uniform"] if has_fiducials else ["uniform"]:
        fit.set_scale_mode(mode).fit_icp(nasion_weight=2.0)
        if (gap := np.median(fit.compute_dig_mri_distances())) < _ON_SCALP:
            return
    if gap > _OFF_SCALP:
        raise ValueError(
            f"The positions do not lie on a head: they stay {1e3 * gap:.0f} mm from the "
            "template's scalp. Check their axes and fiducials with plot_sensors; or remove "
            "them with set_montage(None), to place electrodes by name."
        )


def _check_unit(what: str, points: Floats) -> None:
    size = np.median(np.linalg.norm(points, axis=1)) if len(points) else 0.1
    if not 0.035 < size < 0.2:
        unit = _UNITS.get(10 ** round(np.log10(size / 0.1 + 1e-12)), "the wrong unit")
        raise ValueError(
            f"The {what} lie about {size:.2g} m from the middle of the head, so they seem to "
            f"be in {unit}. MNE needs metres: scale the positions, and set the montage again."
        )


def _check_helmet(info: mne.Info, scalp: Floats) -> None:
    names = [
        info.ch_names[pick]
        for pick in mne.pick_types(info, meg=True, ref_meg=False, exclude=[])
    ]
    coils = sensor_places(info, names, FIFF.FIFFV_MEG_CH)
    if len(coils) < len(names):
        raise ValueError(
            "MEG needs info['dev_head_t'], the head's position in the helmet, and its coils' "
            "positions. Use the info of a recording with a head position, or pick the EEG."
        )
    if coils:
        gaps, nearest = KDTree(scalp).query([*coils.values()])
        outside = np.linalg.norm([*coils.values()] - CENTRE, axis=1)
        n_inside = np.sum(outside < np.linalg.norm(scalp[nearest] - CENTRE, axis=1))
        if n_inside or np.median(gaps) > _OFF_HEAD:
            raise ValueError(
                f"info['dev_head_t'] puts {n_inside} MEG sensors inside the template's "
                f"head, and the median one {1e3 * np.median(gaps):.0f} mm from it. Check "
                "that head position and its unit. Sensors on the scalp need the subject's "
                "own MRI."
            )
