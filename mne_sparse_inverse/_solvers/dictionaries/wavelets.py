"""Spectral graph wavelets (Hammond et al. 2011), applied by Chebyshev recursion."""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import Chebyshev
from scipy import sparse
from scipy.sparse.csgraph import laplacian
from scipy.sparse.linalg import eigsh

from ..._utils.typing import Floats

Kernel = Callable[[Floats], Floats]


def band_pass(x: Floats) -> Floats:
    """Return Hammond's kernel: x^2 up to 1, 4 / x^2 from 2, and a cubic between."""
    cubic = ((x - 6) * x + 11) * x - 5
    return np.where(x < 1, x**2, np.where(x <= 2, cubic, 4 / np.maximum(x, 2) ** 2))


def hammond_kernels(top: float, cutoff: float, n_scales: int) -> list[Kernel]:
    """Return a low-pass below ``top / cutoff``, then band-passes from coarse to fine."""
    bottom, peak = top / cutoff, band_pass(np.array(2 - 3**-0.5))

    def dilated(scale: float) -> Kernel:
        return lambda x: band_pass(scale * x)

    scales = np.geomspace(2 / bottom, 1 / top, n_scales)
    return [
        lambda x: peak * np.exp(-((x / (0.6 * bottom)) ** 4)),
        *map(dilated, scales),
    ]


def spectral_radius(adjacency: sparse.csr_array) -> float:
    """Return the Laplacian's largest eigenvalue, or one for a graph with no edges."""
    matrix = laplacian(adjacency)
    if not adjacency.nnz or adjacency.shape[0] < 50:
        return float(np.linalg.eigvalsh(matrix.toarray())[-1]) if adjacency.nnz else 1.0
    start = np.random.default_rng(0).standard_normal(matrix.shape[0])
    return float(eigsh(matrix, 1, v0=start, tol=1e-4, return_eigenvectors=False)[0])


class GraphWavelets:
    """A frame of one scaling function and ``n_scales`` wavelets at every vertex.

    Signals have shape (n_vertices, n_columns), and coefficients one more axis in
    front, for the kernels. ``top`` is the `spectral_radius`.
    """

    def __init__(
        self, adjacency: sparse.csr_array, top: float, cutoff: float, n_scales: int
    ) -> None:
        reach, degree = 1.01 * top, int(max(24, 11 * np.sqrt(cutoff)))
        self.series = np.array(
            [
                Chebyshev.interpolate(kernel, degree, (0, reach)).coef
                for kernel in hammond_kernels(top, cutoff, n_scales)
            ]
        )
        identity = sparse.eye_array(adjacency.shape[0])
        # Twice the Laplacian mapped onto [-1, 1], as the recursions use it.
        self._doubled = sparse.csr_array(
            4 / reach * laplacian(adjacency) - 2 * identity
        )

    def analysis(self, signal: Floats) -> Floats:
        doubled, series = (
            part.astype(signal.dtype) for part in (self._doubled, self.series)
        )
        coefs = np.empty((len(series), *signal.shape), signal.dtype)
        for start in range(0, signal.shape[1], 16):  # few columns, to keep every term
            columns = slice(start, start + 16)
            terms = np.empty((series.shape[1], *signal[:, columns].shape), signal.dtype)
            terms[0] = signal[:, columns]
            terms[1] = doubled @ terms[0] / 2
            for order in range(2, len(terms)):
                np.subtract(doubled @ terms[order - 1], terms[order - 2], terms[order])
            coefs[:, :, columns] = np.tensordot(series, terms, 1)
        return coefs

    def synthesis(self, coefs: Floats) -> Floats:
        """Return the adjoint of `analysis`, by Clenshaw's recursion."""
        doubled, series = (
            part.astype(coefs.dtype) for part in (self._doubled, self.series)
        )
        near = far = np.zeros(coefs.shape[1:], coefs.dtype)
        for weights in series.T[:0:-1]:
            near, far = np.tensordot(weights, coefs, 1) + doubled @ near - far, near
        return np.tensordot(series[:, 0], coefs, 1) + doubled @ near / 2 - far
