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
    size = blocks.shape[1] * blocks.shape[2]
    if size < 64 or not blocks.flags.c_contiguous:
        return np.sqrt(np.einsum("jmk,jmk->j", blocks, blocks))
    rows = blocks.reshape(len(blocks), size)  # BLAS is faster on long rows
    return np.sqrt(np.vecdot(rows, rows))


def magnitudes(coefs: Floats) -> Floats:
    """Return the norm of each atom of each source, shape (n_sources, n_atoms)."""
    squares = np.einsum("jmk,jmk->jk", coefs, coefs)
    return np.sqrt(squares, out=squares)


def unit(vectors: Floats) -> Floats:
    """Scale vectors along the last axis to a norm of one; zero ones stay zero."""
    sizes = np.linalg.norm(vectors, axis=-1, keepdims=True)
    return vectors / np.where(sizes > 0, sizes, 1)


def outside(blocks: Floats, basis: Floats) -> Floats:
    """Project some orthonormal rows out of the last axis."""
    return blocks - correlate(correlate(blocks, basis.T), basis)


def complement(columns: Floats) -> Floats:
    """Return an orthonormal basis, as columns, of all that is orthogonal to some."""
    return np.linalg.qr(columns, mode="complete")[0][:, columns.shape[1] :]


def geometric_median(points: Floats, axis: int = 0) -> Floats:
    """Return the point nearest to all along an axis, by Weiszfeld's iteration.

    A median of each coordinate would depend on their basis, which rounding may choose.
    """
    centre = points.mean(axis=axis, keepdims=True)
    for _ in range(10):
        distances = np.linalg.norm(points - centre, axis=-1, keepdims=True)
        weights = 1 / (distances + 1e-6 * distances.max() + 1e-30)
        weights /= weights.sum(axis=axis, keepdims=True)
        centre = np.sum(weights * points, axis=axis, keepdims=True)
    return centre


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


def spectral_bound(matrix: Floats) -> float:
    """Bound the largest singular value by the Schatten 32-norm, which needs only products."""
    size = float(np.linalg.norm(matrix))
    rows = matrix if len(matrix) <= matrix.shape[1] else matrix.T
    rows = (rows / (size or 1.0)).astype(np.float32)
    for power in (2, 4, 8, 16):
        rows = rows @ rows.T
        length = float(np.linalg.norm(rows))
        rows, size = rows / (length or 1.0), size * length ** (1 / power)
    return size * (1 + 1e-5)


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


def leading(matrix: Floats, count: int) -> tuple[Floats, Floats, Floats]:
    """Return the first terms of an SVD whose values fall fast, by subspace iteration."""
    size = count + 12
    if min(matrix.shape) > 2 * size:
        basis = np.random.default_rng(0).standard_normal((len(matrix), size))
        for _ in range(3):
            basis = np.linalg.qr(matrix @ (matrix.T @ basis))[0]
        left, values, right = np.linalg.svd(basis.T @ matrix, full_matrices=False)
        left = basis @ left
    else:
        left, values, right = np.linalg.svd(matrix, full_matrices=False)
    return left[:, :count], values[:count], right[:count]


def whitening(covariance: Floats, ridge: float, least: float = -np.inf) -> Floats:
    """Return, as columns, the whitener of a covariance with a mean variance of one.

    The ``ridge`` is added to each variance. Those under ``least`` are left out.
    """
    variances, axes = np.linalg.eigh(covariance.astype(float))
    kept = variances > least * variances.mean()
    variances = np.maximum(variances[kept], 0)
    return axes[:, kept] / np.sqrt(variances / (variances.mean() or 1.0) + ridge)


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


def quadratic_forms(grams: Floats, vectors: Floats) -> Floats:
    """Return ``v' G^-1 v`` for many tiny systems, whose own axes come first."""
    total = np.zeros((), vectors.dtype)
    while len(vectors):  # Gauss's elimination
        row = grams[0, 1:] / grams[0, 0]
        total = total + vectors[0] ** 2 / grams[0, 0]
        vectors = vectors[1:] - row * vectors[0]
        grams = grams[1:, 1:] - row[:, None] * grams[0, 1:]
    return total


@dataclass(frozen=True)
class GainDirections:
    """The directions in sensor space that a gain spans, strongest first."""

    vectors: Floats
    energies: Floats

    @classmethod
    def of(cls, gain: Floats) -> Self:
        """Find them all, from a sample of the sources."""
        rows = stack(sample(gain))
        energies, vectors = np.linalg.eigh((rows.T @ rows).astype(float))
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


RELAXATION = 1.8


def shrinkage_factors(sizes: Floats, thresholds: Floats | float) -> Floats:
    """Return the factors by which soft thresholding scales groups of these sizes."""
    return np.maximum(sizes - thresholds, 0) / np.maximum(sizes, 1e-30)


def rebalance(primal_change: float, dual_change: float) -> float:
    """Return the factor on rho that evens out ADMM's two relative residuals."""
    if not (primal_change > 0 and dual_change > 0):
        return 1.0
    factor = np.sqrt(primal_change / dual_change)
    return 1.0 if 0.5 < factor < 2 else float(np.clip(factor, 0.2, 5))


def frobenius_norm(array: Floats) -> float:
    return float(np.sqrt(np.vdot(array, array)))
