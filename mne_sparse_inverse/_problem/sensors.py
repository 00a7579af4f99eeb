"""Channels by name: their rows, types and projectors."""

from collections.abc import Sequence

import mne
import numpy as np
from scipy.linalg import orth

from .._utils.typing import Floats, Indices

SCALINGS = {"mag": 1e-15, "grad": 1e-13, "eeg": 1e-6}  # as in MNE


def rows_of(names: Sequence[str], among: Sequence[str]) -> list[int]:
    place = {name: row for row, name in enumerate(among)}
    return [place[name] for name in names]


def kinds_of(info: mne.Info, names: Sequence[str]) -> Indices:
    """Return the types of some MEG or EEG channels; MNE's picking by name is slow."""
    rows = rows_of(names, info.ch_names)
    return np.array([mne.channel_type(info, row) for row in rows])


def projected_out(projs: Sequence[mne.Projection], names: Sequence[str]) -> Floats:
    """Return an orthonormal basis, (n_channels, n), of what projectors remove."""
    vectors = [np.zeros(len(names))]
    for proj in projs:
        for row in proj["data"]["data"]:
            weight = dict(zip(proj["data"]["col_names"], row, strict=True))
            vector = np.array([weight.get(name, 0.0) for name in names], float)
            vectors.append(vector / (np.linalg.norm(vector) or 1.0))
    return orth(np.transpose(vectors), rcond=1e-2)  # MNE's threshold for redundancy


def unshared(info: mne.Info) -> mne.Info:
    """Give a copy's projectors their own names, as MNE renames those of all copies at once."""
    for proj in info["projs"]:
        proj["data"]["col_names"] = [*proj["data"]["col_names"]]
    return info
