"""The fields of sources outside the brain: the eyes, distant sources, and the scalp.

MNE's conductor models allow no source outside the skull, so these models are simpler and less
exact than a forward solution. They serve to tell artefacts from the brain, not to locate them.
"""

from collections.abc import Callable
from functools import partial
from itertools import product

import mne
import numpy as np
from mne.io.constants import FIFF
from scipy.spatial.distance import cdist

from .._io.sensors import rows_of, sensor_positions
from .._utils.linalg import unit
from .._utils.typing import Floats

# The standard deviations, in m, of the potentials that a source in the scalp spreads.
_SCALP_WIDTHS = (0.015, 0.03)
# Axial gradiometers subtract the field at a second coil, about this far out, in m.
_AXIAL_BASELINE = 0.05
_AXIAL_COILS = (
    FIFF.FIFFV_COIL_CTF_GRAD,
    FIFF.FIFFV_COIL_KIT_GRAD,
    FIFF.FIFFV_COIL_MAGNES_GRAD,
    FIFF.FIFFV_COIL_ARTEMIS123_GRAD,
)


def body_fields(forward: mne.Forward, names: list[str]) -> Floats:
    """Return the fields of magnetic dipoles near the head, (n_positions, 3, n_channels).

    They stand for the heart and for magnetic objects, in the chest and all around the helmet.
    """
    coils = sensor_positions(forward["info"], names, FIFF.FIFFV_MEG_CH)
    if not coils:
        return np.zeros((0, 3, len(names)))
    chest = [*product((-0.08, 0, 0.08), (-0.08, 0, 0.08), (-0.22, -0.32))]
    directions = unit(
        np.array([way for way in product((-1.0, 0, 1), repeat=3) if any(way)])
    )
    dipoles = np.vstack([chest, 0.4 * directions, 0.8 * directions])
    fields = np.zeros((len(dipoles), 3, len(names)))
    fields[:, :, rows_of([*coils], names)] = _coil_fields(
        partial(_magnetic_dipoles, dipoles),
        np.array([*coils.values()]),
        forward["info"],
        [*coils],
    )
    return fields


def distant_fields(forward: mne.Forward, names: list[str]) -> Floats:
    """Return fields that span those of very distant sources, shape (n, n_channels).

    In the MEG they are the external harmonics up to the second order, as in homogeneous field
    correction. In the EEG they are the three linear gradients across the head, which is
    also what the heart gives there.
    """
    info = forward["info"]
    rows = [np.zeros((0, len(names)))]
    if electrodes := sensor_positions(info, names, FIFF.FIFFV_EEG_CH):
        positions = np.array([*electrodes.values()])
        rows.append(np.zeros((3, len(names))))
        rows[-1][:, rows_of([*electrodes], names)] = (
            positions - positions.mean(axis=0)
        ).T
    if coils := sensor_positions(info, names, FIFF.FIFFV_MEG_CH):
        points = np.array([*coils.values()])
        rows.append(np.zeros((8, len(names))))
        rows[-1][:, rows_of([*coils], names)] = _coil_fields(
            _harmonics, points, info, [*coils]
        )
    return np.vstack(rows)


def scalp_fields(forward: mne.Forward, names: list[str]) -> Floats:
    """Return fields that span those of a source in the scalp, (n_electrodes, 6, n_channels).

    The source may be an electrode itself, a muscle or an implant. For each electrode the fields
    are that electrode alone, a narrow and a wide bump around it, and the slopes of a bump.
    """
    electrodes = sensor_positions(forward["info"], names, FIFF.FIFFV_EEG_CH)
    if not electrodes:
        return np.zeros((0, 6, len(names)))
    positions = np.array([*electrodes.values()])
    squares = cdist(positions, positions, "sqeuclidean")
    narrow, wide = (np.exp(-squares / (2 * width**2)) for width in _SCALP_WIDTHS)
    offsets = (positions - positions[:, None]).transpose(2, 0, 1) / _SCALP_WIDTHS[1]
    shapes = [np.eye(len(positions)), narrow, wide, *(offsets * np.sqrt(narrow * wide))]
    fields = np.zeros((len(positions), len(shapes), len(names)))
    fields[:, :, rows_of([*electrodes], names)] = np.stack(shapes, axis=1)
    return fields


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
    """Return the fields of a free dipole in each eye, shape (n_positions, 6, n_channels).

    The eyes are put at their expected position, which comes first, and at eight others
    around it. The EEG is computed for an infinite medium, and the MEG for a sphere with point
    sensors. Each is scaled to match the gain of ``forward`` at the sources nearest to the eyes.
    """
    info = forward["info"]
    expected = eye_positions(forward["source_rr"])
    shifts = np.array([*product([0], (0, -0.015, 0.015), (0, -0.02, 0.02))])
    eyes = (shifts[:, None] + expected).reshape(-1, 3)
    distances = np.linalg.norm(forward["source_rr"] - expected.mean(axis=0), axis=1)
    near = np.argsort(distances)[:50]
    gain = forward["sol"]["data"].reshape(forward["nchan"], forward["nsource"], -1)
    gain = gain[:, near]
    rows = {name: row for row, name in enumerate(forward["sol"]["row_names"])}
    fields = np.zeros((len(shifts), 6, len(names)))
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
            modelled = _coil_fields(
                partial(_sarvas, dipoles), points, info, list(positions)
            )
        of_eyes, of_brain = np.split(modelled, [len(eyes)])
        scale = np.sqrt(np.mean(brain_gain.astype(float) ** 2) / np.mean(of_brain**2))
        fields[:, :, rows_of([*positions], names)] = scale * of_eyes.reshape(
            len(shifts), 6, -1
        )
    return fields


def _potentials(dipoles: Floats, points: Floats) -> Floats:
    """Return potentials in an infinite medium, up to a factor: (n_dipoles, 3, n_points)."""
    offsets = points.T - dipoles[:, :, None]
    return offsets / (np.linalg.norm(offsets, axis=1, keepdims=True) + 1e-6) ** 3


def _coil_fields(
    field_at: Callable[[Floats, Floats], Floats],
    points: Floats,
    info: mne.Info,
    names: list[str],
) -> Floats:
    """Return what MEG sensors at ``points`` measure, shape (..., n_channels).

    ``field_at`` takes points and normals, and returns the magnetic field along those.
    """
    channels = {channel["ch_name"]: channel for channel in info["chs"]}
    axes = np.array([channels[name]["loc"][3:12].reshape(3, 3) for name in names])
    across, _, normals = (axes @ info["dev_head_t"]["trans"][:3, :3].T).swapaxes(0, 1)
    planar = [channels[name]["unit"] == FIFF.FIFF_UNIT_T_M for name in names]
    # The upper bits of a coil's type hold its grade of compensation.
    axial = np.isin(
        [channels[name]["coil_type"] & 0xFFFF for name in names], _AXIAL_COILS
    )
    # Each coil is two points, 10 mm apart. A planar gradiometer takes their difference.
    first, second = (
        field_at(points + step * across, normals) for step in (0.005, -0.005)
    )
    fields = np.where(planar, (first - second) / 0.01, (first + second) / 2)
    if axial.any():
        fields -= axial * field_at(points + _AXIAL_BASELINE * normals, normals)
    return fields


def _harmonics(points: Floats, normals: Floats) -> Floats:
    """Return three uniform fields and five uniform gradients along the normals, (8, n_points).

    The gradient of a field without sources is a symmetric matrix with a trace of zero.
    """
    (x, y, z), (u, v, w) = points.T, normals.T
    gradients = [
        x * v + y * u,
        x * w + z * u,
        y * w + z * v,
        x * u - y * v,
        y * v - z * w,
    ]
    return np.array([u, v, w, *gradients])


def _magnetic_dipoles(dipoles: Floats, points: Floats, normals: Floats) -> Floats:
    """Return the field of magnetic dipoles along the normals, up to a factor."""
    offsets = points - dipoles[:, None]
    distances = np.linalg.norm(offsets, axis=2, keepdims=True)
    along = np.sum(offsets * normals, axis=2, keepdims=True) / distances**2
    return ((3 * along * offsets - normals) / distances**3).swapaxes(1, 2)


def _sarvas(dipoles: Floats, points: Floats, normals: Floats) -> Floats:
    """Return the magnetic field outside a sphere along the normals (Sarvas 1987, Eq. 25)."""
    # The centre of the conducting sphere, in head coordinates.
    sphere = np.array([0.0, 0.0, 0.04])
    dipoles, points = dipoles - sphere, points - sphere
    offsets = points - dipoles[:, None]
    a, r = (np.linalg.norm(x, axis=-1, keepdims=True) for x in (offsets, points))
    along = np.sum(offsets * points, axis=2, keepdims=True) / a
    f = a * a * (r + along)
    slope = (a * a / r + along + 2 * a + 2 * r) * points
    slope -= (a + 2 * r + along) * dipoles[:, None]
    weights = f * normals - np.sum(slope * normals, axis=2, keepdims=True) * points
    return np.cross(dipoles[:, None], weights / f**2).swapaxes(1, 2)
