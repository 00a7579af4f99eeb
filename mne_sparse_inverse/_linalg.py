"""Small pieces of linear algebra that several layers need.

The solvers keep to NumPy's LAPACK. SciPy's wheels bring a second thread pool, whose
idle threads spin and halve the speed of NumPy's next matrix product.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from ._typing import Floats


def norms(blocks: Floats) -> Floats:
    """Return the Frobenius norm of each ``blocks[j]``."""
    return np.sqrt(np.einsum("jmk,jmk->j", blocks, blocks))


def stack(blocks: Floats) -> Floats:
    """Merge the source and orientation axes: (n, n_orient, k) to (n * n_orient, k)."""
    return blocks.reshape(blocks.shape[0] * blocks.shape[1], blocks.shape[2])


def correlate(gain: Floats, data: Floats) -> Floats:
    """Return ``G_j' M`` for each source, shape (n_sources, n_orient, n_times)."""
    product = stack(gain) @ data.astype(gain.dtype, copy=False)
    return product.reshape(*gain.shape[:2], data.shape[1])


def predict(gain: Floats, courses: Floats) -> Floats:
    """Return ``G X``, shape (n_channels, n_times)."""
    return stack(gain).T @ stack(courses)


def apply(matrix: sparse.sparray, blocks: Floats) -> Floats:
    """Apply a sparse matrix along the first axis."""
    size = blocks.shape[1] * blocks.shape[2]
    return (matrix @ blocks.reshape(-1, size)).reshape(-1, *blocks.shape[1:])


def square_root(data: Floats) -> Floats:
    """Return ``L`` with ``L L' = M M'`` and no more columns than rows."""
    if data.shape[1] <= len(data):
        return data
    return np.transpose(np.linalg.qr(data.T, mode="r"))


def leading_directions(gain: Floats, share: float | None = None) -> Floats:
    """Return a sample of the gain's directions in sensor space, strongest first.

    With ``share``, only as many as hold that share of its energy.
    """
    sample = stack(gain[:: len(gain) // 700 + 1])
    energies, directions = np.linalg.eigh(sample.T @ sample)
    energies, directions = np.maximum(energies[::-1], 0), directions[:, ::-1].copy()
    if share is None:
        return directions
    n_kept = np.searchsorted(np.cumsum(energies), share * energies.sum()) + 1
    return directions[:, :n_kept]


def momentum() -> Iterator[float]:
    """Yield Nesterov's extrapolation weights, which rise from zero towards one."""
    pace = 1.0
    while True:
        last, pace = pace, (1 + (1 + 4 * pace**2) ** 0.5) / 2
        yield (last - 1) / pace
