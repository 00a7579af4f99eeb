"""The sensors that the template gets a forward for: standard ones, or a chain's electrodes."""

import mne
import numpy as np
from scipy.optimize import minimize
from scipy.spatial import KDTree

from .._anatomy.scalp import fiducials, scalp
from .._io.sensors import add_average_reference, bipolar_pairs, canonical_name, rows_of
from .._utils.typing import Floats
from .systems import places_of


def standard_sensors(meg: str | None, eeg: str | None, sfreq: float) -> mne.Info:
    coils = mne.channels.read_meg_canonical_info(meg)["chs"] if meg else []
    montage = mne.channels.make_standard_montage(eeg) if eeg else None
    electrodes = montage.ch_names if montage else []
    names = [coil["ch_name"] for coil in coils] + electrodes
    info = mne.create_info(
        names, sfreq, ["mag"] * len(coils) + ["eeg"] * len(electrodes)
    )
    for channel, coil in zip(info["chs"], coils, strict=False):
        channel.update(coil)
    if coils:
        centres = np.array([coil["loc"][:3] for coil in coils])
        info["dev_head_t"] = _seat_in_helmet(centres)
    if montage:
        places = places_of(electrodes, eeg)
        info.set_montage(
            mne.channels.make_dig_montage(places, coord_frame="head", **fiducials())
        )
    return with_average_reference(info)


def with_electrodes(info: mne.Info) -> mne.Info:
    """Put the electrodes that they join in place of bipolar channels; those go by name."""
    pairs, others = bipolar_pairs(info)
    if not (pairs or others):
        return info
    left = [name for name in info.ch_names if name not in (pairs or others)]
    ends = {canonical_name(end): end for pair in pairs.values() for end in pair}
    new = [ends[key] for key in ends if key not in map(canonical_name, left)]
    parts = [mne.pick_info(info, rows_of(left, info.ch_names))] if left else []
    parts += [mne.create_info(new, info["sfreq"], "eeg")] if new else []
    first, *rest = (mne.io.RawArray(np.zeros((x["nchan"], 1)), x) for x in parts)
    return first.add_channels(rest, force_update_info=True).info


def with_average_reference(info: mne.Info) -> mne.Info:
    blank = mne.EvokedArray(np.zeros((info["nchan"], 1)), info, verbose=False)
    return add_average_reference(blank).info


def _seat_in_helmet(coils: Floats) -> mne.Transform:
    """Return the shift and nod that bring the coils close, but no closer than 18 mm."""
    tree = KDTree(scalp()["rr"])

    def pose(state: Floats) -> Floats:
        nod = mne.transforms.rotation(x=state[2] / 100)
        return mne.transforms.translation(0, state[0] / 1e3, state[1] / 1e3) @ nod

    def cost(state: Floats) -> float:
        gaps = tree.query(mne.transforms.apply_trans(pose(state), coils))[0]
        return float(gaps.mean() + 10 * np.maximum(0.018 - gaps, 0).mean())

    start = np.array([0.0, 60.0, 0.0])
    simplex = start + np.vstack([np.zeros(3), 10 * np.eye(3)])
    best = minimize(
        cost, start, method="Nelder-Mead", options={"initial_simplex": simplex}
    )
    return mne.Transform("meg", "head", pose(np.round(best.x)))
