"""Small pieces of linear algebra that several layers need.

The solvers keep to NumPy's LAPACK. SciPy's wheels bring a second thread pool, whose
idle threads spin and halve the speed of NumPy's next matrix product.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse

from .typing import Floats, Indices


def norms(blocks: Floats) -> Floats:
    """Return the Frobenius norm of each ``blocks[j]``."""
    return np.sqrt(np.einsum("jmk,jmk->j", blocks, blocks))


def magnitudes(coefs: Floats) -> Floats:
    """Return the norm of each atom of each source, shape (n_sources, n_atoms)."""
    squares = np.einsum("jmk,jmk->jk", coefs, coefs)
    return np.sqrt(squares, out=squares)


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


def symmetric(edges: Indices, values: Floats | float, size: int) -> sparse.csr_array:
    """Return the matrix that has each edge's value at both (i, j) and (j, i)."""
    entries = np.broadcast_to(values, len(edges)), tuple(edges.T.astype(np.int32))
    half = sparse.csr_array(entries, shape=(size, size))
    return half + half.T


def sample(gain: Floats) -> Floats:
    """Return evenly spread sources, enough to show all directions of the gain."""
    return gain[:: len(gain) // 700 + 1]


def square_root(data: Floats) -> Floats:
    """Return ``L`` with ``L L' = M M'`` and no more columns than rows."""
    if data.shape[1] <= len(data):
        return data
    return np.transpose(np.linalg.qr(data.T, mode="r"))


def singular(rows: Floats, count: int | None = None) -> tuple[Floats, Floats]:
    """Return the squared singular values, rising, and the left vectors; none of rounding.

    With a ``count``, only so many of the largest.
    """
    wide = len(rows) <= rows.shape[1]
    values, vectors = np.linalg.eigh(rows @ rows.T if wide else rows.T @ rows)
    keep = values > 1e-13 * values[-1]
    if count is not None:
        keep &= np.arange(len(values)) >= len(values) - count
    values, vectors = values[keep], vectors[:, keep]
    return values, vectors if wide else rows @ vectors / np.sqrt(values)


def inverses(grams: Floats) -> Floats:
    """Invert many tiny positive definite matrices, far faster than LAPACK does each."""
    work = np.moveaxis(grams, 0, -1).copy()
    for index in range(len(work)):  # Gauss and Jordan's elimination, in place
        column = work[:, index].copy()
        work[:, index], work[index, index] = 0, 1
        row = work[index] / column[index]
        work -= column[:, None] * row
        work[index] = row
    return np.moveaxis(work, -1, 0)


@dataclass(frozen=True)
class Directions:
    """The directions in sensor space that a gain spans, strongest first."""

    vectors: Floats
    energies: Floats

    @classmethod
    def of(cls, gain: Floats) -> Self:
        """Find them from a sample of the sources."""
        rows = stack(sample(gain))
        energies, vectors = np.linalg.eigh(rows.T @ rows)
        return cls(vectors[:, ::-1].copy(), np.maximum(energies[::-1], 0))

    def holding(self, share: float) -> Floats:
        """Return, as columns, as many as hold a share of the gain's energy."""
        total = share * self.energies.sum()
        return self.vectors[:, : np.searchsorted(np.cumsum(self.energies), total) + 1]


def momentum() -> Iterator[float]:
    """Yield Nesterov's extrapolation weights, which rise from zero towards one."""
    pace = 1.0
    while True:
        last, pace = pace, (1 + (1 + 4 * pace**2) ** 0.5) / 2
        yield (last - 1) / pace
