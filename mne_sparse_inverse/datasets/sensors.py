"""The sensors of the template's forward: standard arrays, or a bipolar montage's electrodes."""

import mne
import numpy as np
from scipy.optimize import minimize
from scipy.spatial import KDTree

from .._anatomy.scalp import fiducials, scalp
from .._io.sensors import add_average_reference, bipolar_pairs, canonical_name, rows_of
from .._utils.typing import Floats
from .systems import positions_by_name


def standard_sensors(meg: str | None, eeg: str | None, sfreq: float) -> mne.Info:
    """Return the info of standard sensors on the template, with any EEG average-referenced.

    ``meg`` is the name of a MEG system and ``eeg`` that of one of MNE's montages; either may
    be None. ``sfreq`` is the sampling rate, in Hz.
    """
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
        positions = positions_by_name(electrodes, eeg)
        info.set_montage(
            mne.channels.make_dig_montage(positions, coord_frame="head", **fiducials())
        )
    return with_average_reference(info)


def with_electrodes(info: mne.Info) -> mne.Info:
    """Return ``info`` with its bipolar channels replaced by the electrodes that they join.

    The new electrodes have no positions, and are later placed by their names. If the
    recording is mostly referential, its bipolar channels are dropped instead.
    """
    pairs, others = bipolar_pairs(info)
    if not (pairs or others):
        return info
    kept = [name for name in info.ch_names if name not in (pairs or others)]
    electrodes = {
        canonical_name(name): name for pair in pairs.values() for name in pair
    }
    present = {canonical_name(name) for name in kept}
    added = [name for key, name in electrodes.items() if key not in present]
    parts = []
    if kept:
        parts.append(mne.pick_info(info, rows_of(kept, info.ch_names)))
    if added:
        parts.append(mne.create_info(added, info["sfreq"], "eeg"))
    # The infos are joined by way of blank recordings.
    first, *rest = (
        mne.io.RawArray(np.zeros((part["nchan"], 1)), part) for part in parts
    )
    return first.add_channels(rest, force_update_info=True).info


def with_average_reference(info: mne.Info) -> mne.Info:
    """Return a copy of ``info`` in which the EEG, if any, has an average reference."""
    blank = mne.EvokedArray(np.zeros((info["nchan"], 1)), info, verbose=False)
    return add_average_reference(blank).info


def _seat_in_helmet(coils: Floats) -> mne.Transform:
    """Return a ``dev_head_t`` that seats the template's head in a MEG helmet.

    The helmet is shifted along y and z and pitched about x, to bring the ``coils`` (their
    centres in device coordinates, in m) close to the scalp. Coming within 18 mm is penalised.
    """
    tree = KDTree(scalp()["rr"])

    # The parameters are the shifts along y and z in mm, and the pitch in 0.01 rad.
    def device_to_head(parameters: Floats) -> Floats:
        pitch = mne.transforms.rotation(x=parameters[2] / 100)
        return (
            mne.transforms.translation(0, parameters[0] / 1e3, parameters[1] / 1e3)
            @ pitch
        )

    def cost(parameters: Floats) -> float:
        distances = tree.query(
            mne.transforms.apply_trans(device_to_head(parameters), coils)
        )[0]
        return float(distances.mean() + 10 * np.maximum(0.018 - distances, 0).mean())

    start = np.array([0.0, 60.0, 0.0])
    simplex = start + np.vstack([np.zeros(3), 10 * np.eye(3)])
    best = minimize(
        cost, start, method="Nelder-Mead", options={"initial_simplex": simplex}
    )
    return mne.Transform("meg", "head", device_to_head(np.round(best.x)))
