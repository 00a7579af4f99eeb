"""The gain as the solvers see it: whitened, oriented and weighted."""

from typing import Any

import mne
import numpy as np

from .._utils.linalg import stack
from .._utils.typing import Floats, Indices
from . import orientation
from .memory import FEWER_SOURCES, check_memory
from .noise import NoiseModel


def contents(forward: mne.Forward) -> list[Any]:
    """Return all of a forward that the gain and the graph are made from."""
    geometry = "type rr nn vertno tris use_tris nearest patch_inds src_mri_t"
    return [
        [forward["sol"][key] for key in ("row_names", "data")],
        [
            forward[key]
            for key in (
                "source_ori",
                "surf_ori",
                "source_rr",
                "source_nn",
                "mri_head_t",
            )
        ],
        [[space.get(key) for key in geometry.split()] for space in forward["src"]],
    ]


def weighted_gain(
    forward: mne.Forward,
    noise: NoiseModel,
    normals: Floats,
    prior: Floats,
    looseness: Floats,
    comparable: bool,
    depth: float | None,
    precision: str,
) -> tuple[Floats, Floats, Indices, Floats, Floats]:
    """Return `Problem`'s gain, scale, kept, axes and normals."""
    kept = np.flatnonzero(prior)
    axes = orientation.source_axes(forward, kept, looseness, normals[kept], comparable)
    check_memory({FEWER_SOURCES: 2 * axes[..., 0].size * len(noise.whitener)})
    gain = whitened_gain(forward, noise, kept, axes, precision)

    # MNE's sparse solvers weight by the Frobenius norm of the whitened gain, unlimited.
    energies = np.vecdot(gain, gain).astype(float)
    check_gain(energies)
    strength = np.sqrt(energies[:, :3].sum(axis=1))
    strength = np.maximum(strength / strength.max(), 1e-6)
    scale = orientation.spreads(looseness[kept], gain.shape[1])
    scale *= (prior[kept] / strength ** (depth or 0.0))[:, None]
    scale /= np.sqrt(np.vdot(scale**2, energies) / len(gain))
    gain *= scale[:, :, None].astype(precision)
    return gain, scale, kept, axes, normals[kept]


def rotation_to(forward: mne.Forward, sources: Indices, axes: Floats) -> Floats:
    """Return the matrices that turn the forward's columns into those along ``axes``."""
    if mne.forward.is_fixed_orient(forward):
        return np.ones((len(sources), 1, 1))
    return axes @ orientation.forward_axes(forward)[sources].swapaxes(1, 2)


def whitened_gain(
    forward: mne.Forward,
    noise: NoiseModel,
    kept: Indices,
    axes: Floats,
    precision: str = "d",
) -> Floats:
    """Return some sources' along their ``axes``, shape (n_kept, n_axes, rank)."""
    columns = orientation.forward_columns(forward)
    # A forward from a file is in single precision, and a product in double adds nothing.
    working = min(columns.dtype, np.dtype(precision))
    rotation = rotation_to(forward, kept, axes).astype(working)
    # Zeros in the whitener pick channels much faster than indexing the gain does.
    whitener = np.zeros((columns.shape[2], len(noise.whitener)), working)
    whitener[noise.rows(forward["sol"]["row_names"])] = noise.whitener.T
    bands = _bands(whitener)
    gain = np.empty((*axes.shape[:2], len(noise.whitener)), precision)
    for start in range(0, len(kept), 256):  # in blocks that stay in cache
        block = slice(start, start + 256)
        own = kept[block]
        in_a_row = own[-1] - own[0] == len(own) - 1  # those need no copy
        fields = columns[own[0] : own[-1] + 1] if in_a_row else columns[own]
        fields = stack(fields).astype(working, copy=False)
        white = np.empty((len(fields), whitener.shape[1]), working)
        for channels, directions in bands:
            np.matmul(
                fields[:, channels],
                whitener[channels, directions],
                white[:, directions],
            )
        gain[block] = rotation[block] @ white.reshape(len(own), columns.shape[1], -1)
    return gain


def _bands(matrix: Floats) -> list[tuple[slice, slice]]:
    """Cover what is not zero, by the rows that each 80 columns use; alike ones are joined."""
    bands: list[tuple[slice, slice]] = []
    for start in range(0, matrix.shape[1], 80):
        used = np.flatnonzero(matrix[:, start : start + 80].any(axis=1))
        rows = slice(used[0], used[-1] + 1)
        first = bands.pop()[1].start if bands and bands[-1][0] == rows else start
        bands.append((rows, slice(first, start + 80)))
    return bands


def check_gain(gain: Floats) -> None:
    if not (gain.any() and np.isfinite(gain.sum())):
        raise ValueError(
            "The forward's gain is all zero, or holds NaN or infinite values, on the "
            "fitted channels. Check the sensor positions and recompute it."
        )
