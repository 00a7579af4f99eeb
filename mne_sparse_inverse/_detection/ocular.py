"""A model of the eyes as sources outside the brain, and the evidence of EOG channels."""

from collections.abc import Sequence

import mne
import numpy as np
from mne.io.constants import FIFF

from .._io.sensors import physiological_type, rows_of, sensor_positions
from .._utils.typing import Floats


def eye_positions(sources: Floats) -> Floats:
    """Return the centres of the two eyes, shape (2, 3), in head coordinates, in m.

    They are 64 mm apart, behind the nasion and under the frontal pole, which is found from
    the positions of the ``sources``, shape (n_sources, 3).
    """
    front = sources[:, 1].max()
    floor = sources[sources[:, 1] > front - 0.04, 2].min()
    y = np.clip(front - 0.017, 0.055, 0.09)
    z = min(floor - 0.02, -0.008)
    return np.array([[-0.032, y, z], [0.032, y, z]])


def eye_fields(forward: mne.Forward, names: list[str]) -> Floats:
    """Return the fields of a free dipole in each eye, shape (6, n_channels).

    MNE's conductor models allow no source outside the skull. So the EEG is computed for an
    infinite medium, and the MEG for a sphere with point sensors. Each is scaled to match
    the gain of ``forward`` at the sources nearest to the eyes. The columns are the
    channels in ``names``.
    """
    info = forward["info"]
    eyes = eye_positions(forward["source_rr"])
    distances = np.linalg.norm(forward["source_rr"] - eyes.mean(axis=0), axis=1)
    near = np.argsort(distances)[:50]
    gain = forward["sol"]["data"].reshape(forward["nchan"], forward["nsource"], -1)
    gain = gain[:, near]
    rows = {name: row for row, name in enumerate(forward["sol"]["row_names"])}
    fields = np.zeros((6, len(names)))
    dipoles = np.vstack([eyes, forward["source_rr"][near]])
    for kind in (FIFF.FIFFV_EEG_CH, FIFF.FIFFV_MEG_CH):
        if not (positions := sensor_positions(info, names, kind)):
            continue
        points = np.array([*positions.values()])
        brain_gain = gain[[rows[name] for name in positions]]
        if kind == FIFF.FIFFV_EEG_CH:
            modelled = _potentials(dipoles, points)
            brain_gain = brain_gain - brain_gain.mean(axis=0)
            modelled -= modelled.mean(axis=2, keepdims=True)
        else:
            modelled = _coil_fields(dipoles, points, info, list(positions))
        scale = np.sqrt(
            np.mean(brain_gain.astype(float) ** 2) / np.mean(modelled[2:] ** 2)
        )
        fields[:, rows_of([*positions], names)] = scale * modelled[:2].reshape(6, -1)
    return fields


def _potentials(dipoles: Floats, points: Floats) -> Floats:
    """Return potentials in an infinite medium, up to a factor: (n_dipoles, 3, n_points)."""
    offsets = points.T - dipoles[:, :, None]
    return offsets / (np.linalg.norm(offsets, axis=1, keepdims=True) + 1e-6) ** 3


def _coil_fields(
    dipoles: Floats, points: Floats, info: mne.Info, names: list[str]
) -> Floats:
    """Return the fields at MEG sensors, up to a factor: (n_dipoles, 3, n_channels)."""
    channels = {channel["ch_name"]: channel for channel in info["chs"]}
    axes = np.array([channels[name]["loc"][3:12].reshape(3, 3) for name in names])
    across, _, normals = (axes @ info["dev_head_t"]["trans"][:3, :3].T).swapaxes(0, 1)
    planar = [channels[name]["unit"] == FIFF.FIFF_UNIT_T_M for name in names]
    # The centre of the conducting sphere, in head coordinates.
    sphere = np.array([0.0, 0.0, 0.04])
    # Each coil is two points, 10 mm apart. A planar gradiometer takes their difference.
    first_point, second_point = (
        _sarvas(dipoles - sphere, points - sphere + step * across, normals)
        for step in (0.005, -0.005)
    )
    return np.where(
        planar, (first_point - second_point) / 0.01, (first_point + second_point) / 2
    )


def _sarvas(dipoles: Floats, points: Floats, normals: Floats) -> Floats:
    """Return the magnetic field outside a sphere along the normals (Sarvas 1987, Eq. 25)."""
    offsets = points - dipoles[:, None]
    a, r = (np.linalg.norm(x, axis=-1, keepdims=True) for x in (offsets, points))
    along = np.sum(offsets * points, axis=2, keepdims=True) / a
    f = a * a * (r + along)
    slope = (a * a / r + along + 2 * a + 2 * r) * points
    slope -= (a + 2 * r + along) * dipoles[:, None]
    weights = f * normals - np.sum(slope * normals, axis=2, keepdims=True) * points
    return np.cross(dipoles[:, None], weights / f**2).swapaxes(1, 2)


def _is_eog(name: str, kind: str, fitted: list[str]) -> bool:
    """Return whether a channel is EOG by its type, or by its name if it is not fitted."""
    return kind == "eog" or (name not in fitted and physiological_type(name) == "eog")


class EOG:
    """The EOG channels of some recordings, as evidence on whether a response is ocular.

    Parameters
    ----------
    evokeds
        The recordings, which are joined end to end.
    names
        The names of the channels that are fitted.

    Attributes
    ----------
    eog : shape (n_eog, n_times)
        The EOG channels that are good in all recordings, in V.
    eeg : shape (n_eeg, n_times)
        The fitted EEG channels, in V.
    """

    def __init__(self, evokeds: Sequence[mne.Evoked], names: list[str]) -> None:
        first = evokeds[0]
        kinds = dict(zip(first.ch_names, first.get_channel_types(), strict=True))
        good = [set(evoked.ch_names) - set(evoked.info["bads"]) for evoked in evokeds]
        shared = sorted(
            name
            for name in set.intersection(*good)
            if _is_eog(name, kinds[name], names)
        )
        self.eog, self.eeg = (
            np.hstack(
                [evoked.data[rows_of(picks, evoked.ch_names)] for evoked in evokeds]
            )
            for picks in (shared, [name for name in names if kinds[name] == "eeg"])
        )
        self.eog = self.eog[np.ptp(self.eog, axis=1) > 0]  # Drop flat and NaN channels.

    def verdict(self, temporal_filter: Floats) -> int:
        """Return 1 if the EOG shows a response, -1 if it rules the eyes out, and else 0.

        ``temporal_filter``, shape (n_times,), extracts the response. The EOG shows it if
        it is larger there than anywhere on the scalp, and rules the eyes out if it is
        under a third of that. One EOG channel cannot rule them out, as it may be
        insensitive to the direction of their movement.
        """
        if not len(self.eog):
            return 0
        matched = (
            temporal_filter * abs(temporal_filter).max() / np.sum(temporal_filter**2)
        )
        peak = abs(self.eog @ matched).max()
        scalp = self.eeg @ matched
        # Without EEG to compare with, the limit is a voltage that the brain seldom gives
        # an EOG channel.
        default_limit = 10e-6
        limit = abs(scalp - scalp.mean()).max() if scalp.size else default_limit
        if peak > limit:
            return 1
        if len(self.eog) > 1 and peak < limit / 3:
            return -1
        return 0
