"""The eyes as sources outside the brain, and what EOG channels say of them."""

from collections.abc import Sequence

import mne
import numpy as np
from mne.io.constants import FIFF

from .._io.sensors import physiological_type, rows_of, sensor_positions
from .._utils.typing import Floats


def eye_positions(sources: Floats) -> Floats:
    """Return the eyes' centres: 64 mm apart, behind the nasion, under the frontal pole."""
    front = sources[:, 1].max()
    floor = sources[sources[:, 1] > front - 0.04, 2].min()
    y, z = np.clip(front - 0.017, 0.055, 0.09), min(floor - 0.02, -0.008)
    return np.array([[-0.032, y, z], [0.032, y, z]])


def eye_fields(forward: mne.Forward, names: list[str]) -> Floats:
    """Return the fields of a free dipole in each eye, shape (6, n_channels).

    MNE's conductors hold no source outside the skull. So EEG has an infinite medium, and
    MEG a sphere with point sensors; each is scaled to the forward's own sources nearby.
    """
    info, eyes = forward["info"], eye_positions(forward["source_rr"])
    near = np.argsort(np.linalg.norm(forward["source_rr"] - eyes.mean(axis=0), axis=1))[
        :50
    ]
    gain = forward["sol"]["data"].reshape(forward["nchan"], forward["nsource"], -1)[
        :, near
    ]
    rows = {name: row for row, name in enumerate(forward["sol"]["row_names"])}
    fields = np.zeros((6, len(names)))
    dipoles = np.vstack([eyes, forward["source_rr"][near]])
    for kind in (FIFF.FIFFV_EEG_CH, FIFF.FIFFV_MEG_CH):
        if not (places := sensor_positions(info, names, kind)):
            continue
        points = np.array([*places.values()])
        own = gain[[rows[name] for name in places]]
        if kind == FIFF.FIFFV_EEG_CH:
            model, own = _potentials(dipoles, points), own - own.mean(axis=0)
            model -= model.mean(axis=2, keepdims=True)
        else:
            model = _coil_fields(dipoles, points, info, list(places))
        scale = np.sqrt(np.mean(own.astype(float) ** 2) / np.mean(model[2:] ** 2))
        fields[:, rows_of([*places], names)] = scale * model[:2].reshape(6, -1)
    return fields


def _potentials(dipoles: Floats, points: Floats) -> Floats:
    offsets = points.T - dipoles[:, :, None]
    return offsets / (np.linalg.norm(offsets, axis=1, keepdims=True) + 1e-6) ** 3


def _coil_fields(
    dipoles: Floats, points: Floats, info: mne.Info, names: list[str]
) -> Floats:
    """Return what magnetometers and planar gradiometers measure, (n_dipoles, 3, n)."""
    channels = {channel["ch_name"]: channel for channel in info["chs"]}
    axes = np.array([channels[name]["loc"][3:12].reshape(3, 3) for name in names])
    across, _, normals = (axes @ info["dev_head_t"]["trans"][:3, :3].T).swapaxes(0, 1)
    planar = [channels[name]["unit"] == FIFF.FIFF_UNIT_T_M for name in names]
    # The centre of a head, for MEG's volume currents.
    sphere = np.array([0.0, 0.0, 0.04])
    one, other = (
        _sarvas(dipoles - sphere, points - sphere + step * across, normals)
        for step in (0.005, -0.005)
    )
    return np.where(planar, (one - other) / 0.01, (one + other) / 2)


def _sarvas(dipoles: Floats, points: Floats, normals: Floats) -> Floats:
    """Return the field along some normals outside a sphere (Sarvas 1987, Eq. 25)."""
    offsets = points - dipoles[:, None]
    a, r = (np.linalg.norm(x, axis=-1, keepdims=True) for x in (offsets, points))
    along = np.sum(offsets * points, axis=2, keepdims=True) / a
    f = a * a * (r + along)
    slope = (a * a / r + along + 2 * a + 2 * r) * points
    slope -= (a + 2 * r + along) * dipoles[:, None]
    weights = f * normals - np.sum(slope * normals, axis=2, keepdims=True) * points
    return np.cross(dipoles[:, None], weights / f**2).swapaxes(1, 2)


def _is_eog(name: str, kind: str, fitted: list[str]) -> bool:
    """Tell an eye channel by its type, or by its name if a file typed it otherwise."""
    return kind == "eog" or (name not in fitted and physiological_type(name) == "eog")


class EOG:
    """The good EOG channels that some recordings share, and their EEG, end to end."""

    def __init__(self, evokeds: Sequence[mne.Evoked], names: list[str]) -> None:
        first = evokeds[0]
        kinds = dict(zip(first.ch_names, first.get_channel_types(), strict=True))
        good = [set(e.ch_names) - set(e.info["bads"]) for e in evokeds]
        shared = sorted(
            n for n in set.intersection(*good) if _is_eog(n, kinds[n], names)
        )
        self.eog, self.eeg = (
            np.hstack([e.data[rows_of(some, e.ch_names)] for e in evokeds])
            for some in (shared, [name for name in names if kinds[name] == "eeg"])
        )
        self.eog = self.eog[np.ptp(self.eog, axis=1) > 0]  # flat, or NaN

    def verdict(self, temporal_filter: Floats) -> int:
        """Return 1 if a response is largest at the eyes, -1 if it spares them, else 0.

        One channel cannot clear the eyes, as it may be blind to their direction.
        """
        if not len(self.eog):
            return 0
        matched = (
            temporal_filter * abs(temporal_filter).max() / np.sum(temporal_filter**2)
        )
        peak, scalp = abs(self.eog @ matched).max(), self.eeg @ matched
        plain = 10e-6  # V; the brain seldom gives an EOG channel as much
        largest = abs(scalp - scalp.mean()).max() if scalp.size else plain
        if peak > largest:
            return 1
        return -int(len(self.eog) > 1 and peak < largest / 3)
