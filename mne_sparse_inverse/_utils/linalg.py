"""Linear algebra that several layers share: norms, products, factorisations and solver steps.

Many functions take *blocks*: an array of shape (n_sources, n_orient, k) with one small matrix
for each source, such as a gain ``G`` or time courses ``X``. ``M`` stands for the data.

The solvers keep to NumPy's LAPACK. SciPy's wheels bring a second thread pool, whose
idle threads spin and halve the speed of NumPy's next matrix product.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse

from .typing import Floats, Indices

# The over-relaxation factor of the ADMM solvers. 1 would be plain ADMM.
RELAXATION = 1.8
# So many evenly spread sources are enough to show all the directions of a gain.
_MAX_SAMPLED_SOURCES = 700


def frobenius_norm(array: Floats) -> float:
    """Return the square root of the sum of squares of all the entries of an array."""
    return float(np.sqrt(np.vdot(array, array)))


def norms(blocks: Floats) -> Floats:
    """Return the Frobenius norm of each ``blocks[j]``, shape (n_sources,)."""
    size = blocks.shape[1] * blocks.shape[2]
    if size < 64 or not blocks.flags.c_contiguous:
        return np.sqrt(np.einsum("jmk,jmk->j", blocks, blocks))
    rows = blocks.reshape(len(blocks), size)  # BLAS is faster on long rows.
    return np.sqrt(np.vecdot(rows, rows))


def magnitudes(coefs: Floats) -> Floats:
    """Return the norm over orientations of each coefficient, shape (n_sources, n_atoms)."""
    squares = np.einsum("jmk,jmk->jk", coefs, coefs)
    return np.sqrt(squares, out=squares)


def unit(vectors: Floats) -> Floats:
    """Scale vectors along the last axis to a norm of one. Zero vectors stay zero."""
    sizes = np.linalg.norm(vectors, axis=-1, keepdims=True)
    return vectors / np.where(sizes > 0, sizes, 1)


def geometric_median(points: Floats, axis: int = 0) -> Floats:
    """Return the point with the least summed distance to ``points``, by Weiszfeld's iteration.

    The points lie along ``axis``, which is kept with length one, and their coordinates along
    the last axis. Unlike the median of each coordinate, the result does not depend on the
    basis, which rounding errors may have chosen.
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


def sample_sources(gain: Floats) -> Floats:
    """Return the blocks of evenly spread sources, enough to show all directions of a gain."""
    return gain[:: len(gain) // _MAX_SAMPLED_SOURCES + 1]


def correlate(gain: Floats, data: Floats) -> Floats:
    """Return ``G_j' M`` for each source ``j``, shape (n_sources, n_orient, n_times).

    This multiplies the last axis of any blocks by a matrix, in the precision of the blocks.
    """
    product = stack(gain) @ data.astype(gain.dtype, copy=False)
    return product.reshape(*gain.shape[:2], data.shape[1])


def predict(gain: Floats, courses: Floats) -> Floats:
    """Return the data ``G X`` that time courses give, shape (n_channels, n_times)."""
    return stack(gain).T @ stack(courses)


def apply(matrix: sparse.sparray, blocks: Floats) -> Floats:
    """Return the product of a sparse matrix with blocks, along their first axis."""
    size = blocks.shape[1] * blocks.shape[2]
    return (matrix @ blocks.reshape(-1, size)).reshape(-1, *blocks.shape[1:])


def symmetric(edges: Indices, values: Floats | float, size: int) -> sparse.csr_array:
    """Return the sparse matrix, (size, size), with each edge's value at (i, j) and (j, i)."""
    entries = np.broadcast_to(values, len(edges)), tuple(edges.T.astype(np.int32))
    half = sparse.csr_array(entries, shape=(size, size))
    return half + half.T


def project_out_rows(blocks: Floats, basis: Floats) -> Floats:
    """Return blocks with the orthonormal rows of ``basis`` projected out of their last axis."""
    return blocks - correlate(correlate(blocks, basis.T), basis)


def complement(columns: Floats) -> Floats:
    """Return an orthonormal basis, (n, n - k), of the complement of ``columns``, (n, k)."""
    return np.linalg.qr(columns, mode="complete")[0][:, columns.shape[1] :]


def square_root(data: Floats) -> Floats:
    """Return a matrix ``L`` with ``L L' = M M'`` and no more columns than rows."""
    if data.shape[1] <= len(data):
        return data
    return np.transpose(np.linalg.qr(data.T, mode="r"))


def spectral_bound(matrix: Floats) -> float:
    """Return an upper bound on the largest singular value of a matrix.

    The bound is the Schatten 32-norm, which needs only matrix products.
    """
    size = float(np.linalg.norm(matrix))
    rows = matrix if len(matrix) <= matrix.shape[1] else matrix.T
    rows = (rows / (size or 1.0)).astype(np.float32)
    for power in (2, 4, 8, 16):
        rows = rows @ rows.T
        length = float(np.linalg.norm(rows))
        rows = rows / (length or 1.0)
        size = size * length ** (1 / power)
    return size * (1 + 1e-5)


def squared_singular(rows: Floats, count: int | None = None) -> tuple[Floats, Floats]:
    """Return a matrix's squared singular values, ascending, and its left singular vectors.

    The vectors are columns. Values at the level of rounding errors are left out. With a
    ``count``, at most so many of the largest are returned.
    """
    wide = len(rows) <= rows.shape[1]
    values, vectors = np.linalg.eigh(rows @ rows.T if wide else rows.T @ rows)
    keep = values > 1e-13 * values[-1]
    if count is not None:
        keep &= np.arange(len(values)) >= len(values) - count
    values, vectors = values[keep], vectors[:, keep]
    return values, vectors if wide else rows @ vectors / np.sqrt(values)


def truncated_svd(matrix: Floats, count: int) -> tuple[Floats, Floats, Floats]:
    """Return the first ``count`` terms of an SVD, in the form that `numpy.linalg.svd` does.

    A large matrix is reduced by subspace iteration, which is accurate only if its singular
    values fall quickly.
    """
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
    """Return the transposed whitener of a covariance, shape (n_channels, n_kept).

    Eigenvalues that are not above ``least`` times their mean are left out. The others are
    scaled to a mean of one, and ``ridge`` is added to each.
    """
    variances, axes = np.linalg.eigh(covariance.astype(float))
    kept = variances > least * variances.mean()
    variances = np.maximum(variances[kept], 0)
    return axes[:, kept] / np.sqrt(variances / (variances.mean() or 1.0) + ridge)


def inverses(grams: Floats) -> Floats:
    """Return the inverses of many tiny positive definite matrices, shape (n, k, k).

    Working on all the matrices at once is far faster than calling LAPACK for each.
    """
    work = np.moveaxis(grams, 0, -1).copy()
    for index in range(len(work)):  # Gauss-Jordan elimination, in place
        column = work[:, index].copy()
        work[:, index] = 0
        work[index, index] = 1
        row = work[index] / column[index]
        work -= column[:, None] * row
        work[index] = row
    return np.moveaxis(work, -1, 0)


def quadratic_forms(grams: Floats, vectors: Floats) -> Floats:
    """Return ``v' A^-1 v`` for many tiny positive definite matrices ``A`` and vectors ``v``.

    ``grams`` has shape (k, k, ...) and ``vectors`` has shape (k, ...). The trailing axes are
    broadcast against each other, and give the shape of the result.
    """
    total = np.zeros((), vectors.dtype)
    while len(vectors):  # Gaussian elimination
        row = grams[0, 1:] / grams[0, 0]
        total = total + vectors[0] ** 2 / grams[0, 0]
        vectors = vectors[1:] - row * vectors[0]
        grams = grams[1:, 1:] - row[:, None] * grams[0, 1:]
    return total


@dataclass(frozen=True)
class GainDirections:
    """The principal directions of a gain in sensor space, strongest first.

    Attributes
    ----------
    vectors : shape (n_channels, n_channels)
        The directions, as orthonormal columns.
    energies : shape (n_channels,)
        The energy of the sampled sources' gain along each direction.
    """

    vectors: Floats
    energies: Floats

    @classmethod
    def of(cls, gain: Floats) -> Self:
        """Return the directions of a gain, computed from a sample of its sources."""
        rows = stack(sample_sources(gain))
        energies, vectors = np.linalg.eigh((rows.T @ rows).astype(float))
        return cls(vectors[:, ::-1].copy(), np.maximum(energies[::-1], 0))

    def holding_share(self, share: float) -> Floats:
        """Return, as columns, the fewest directions that hold a ``share`` of the energy."""
        total = share * self.energies.sum()
        return self.vectors[:, : np.searchsorted(np.cumsum(self.energies), total) + 1]


def momentum() -> Iterator[float]:
    """Yield Nesterov's extrapolation weights, which rise from zero towards one."""
    current = 1.0
    while True:
        previous = current
        current = (1 + (1 + 4 * current**2) ** 0.5) / 2
        yield (previous - 1) / current


def shrinkage_factors(sizes: Floats, thresholds: Floats | float) -> Floats:
    """Return the factors by which soft thresholding scales groups whose norms are ``sizes``."""
    return np.maximum(sizes - thresholds, 0) / np.maximum(sizes, 1e-30)


def rebalance(primal_change: float, dual_change: float) -> float:
    """Return the factor on ADMM's penalty parameter, rho, that balances its two residuals.

    The arguments are the relative primal and dual residuals. The factor is 1 while they are
    within a factor of four of each other.
    """
    if not (primal_change > 0 and dual_change > 0):
        return 1.0
    factor = np.sqrt(primal_change / dual_change)
    return 1.0 if 0.5 < factor < 2 else float(np.clip(factor, 0.2, 5))


def main_lobe(times: Floats, course: Floats, peak: int) -> tuple[float, float]:
    """Return the first and last time at which a course stays above half of one of its peaks.

    ``peak`` is the index of that peak, which may be negative or positive in value.
    """
    below = np.flatnonzero(course * np.sign(course[peak]) < abs(course[peak]) / 2)
    first = below[below < peak].max(initial=-1) + 1
    last = below[below > peak].min(initial=len(course)) - 1
    return float(times[first]), float(times[last])
