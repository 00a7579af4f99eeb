"""Spectral graph wavelets (Hammond et al. 2011), applied by Chebyshev recursion.

A wavelet is an impulse at one vertex, filtered by a *kernel*: a function of the eigenvalues of
the graph Laplacian, which act as squared spatial frequencies. Approximating each kernel by a
polynomial avoids an eigendecomposition. Equation numbers are those of Mokhtari et al.
"""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import Chebyshev
from scipy import sparse
from scipy.sparse.csgraph import laplacian
from scipy.sparse.linalg import eigsh

from ..._utils.typing import Floats

Kernel = Callable[[Floats], Floats]


def band_pass(x: Floats) -> Floats:
    """Return the kernel g of Eq. 5: x^2 up to 1, 4 / x^2 from 2, and a cubic in between."""
    cubic = ((x - 6) * x + 11) * x - 5
    return np.where(x < 1, x**2, np.where(x <= 2, cubic, 4 / np.maximum(x, 2) ** 2))


def hammond_kernels(
    max_eigenvalue: float, cutoff: float, n_scales: int
) -> list[Kernel]:
    """Return the kernels of Eq. 5: the low-pass h, then each dilation of g from coarse to fine.

    The low-pass cuts off at ``max_eigenvalue / cutoff``, and ``n_scales`` kernels follow it.
    This is the design of section 8.1 of Hammond et al., which Mokhtari et al. adopt in their
    section IV-A.
    """
    cutoff_eigenvalue = max_eigenvalue / cutoff
    peak = band_pass(np.array(2 - 3**-0.5))

    def low_pass(x: Floats) -> Floats:
        return peak * np.exp(-((x / (0.6 * cutoff_eigenvalue)) ** 4))

    def dilated(scale: float) -> Kernel:
        return lambda x: band_pass(scale * x)

    scales = np.geomspace(2 / cutoff_eigenvalue, 1 / max_eigenvalue, n_scales)
    return [low_pass, *map(dilated, scales)]


def spectral_radius(adjacency: sparse.csr_array) -> float:
    """Return the Laplacian's largest eigenvalue, or one for a graph with no edges."""
    if not adjacency.nnz:
        return 1.0
    matrix = laplacian(adjacency)
    if adjacency.shape[0] < 50:
        return float(np.linalg.eigvalsh(matrix.toarray())[-1])
    start = np.random.default_rng(0).standard_normal(matrix.shape[0])
    return float(eigsh(matrix, 1, v0=start, tol=1e-4, return_eigenvectors=False)[0])


class GraphWavelets:
    """The frame W of Eq. 6: one scaling function and ``n_scales`` wavelets at every vertex.

    Parameters
    ----------
    adjacency : shape (n_vertices, n_vertices)
        The symmetric adjacency matrix of the graph.
    max_eigenvalue
        The graph's `spectral_radius`.
    cutoff
        The paper's K, which is ``max_eigenvalue`` over the cutoff of the low-pass.
    n_scales
        The number of band-pass kernels.

    Attributes
    ----------
    series : shape (n_scales + 1, degree + 1)
        The Chebyshev coefficients of each kernel.
    """

    def __init__(
        self,
        adjacency: sparse.csr_array,
        max_eigenvalue: float,
        cutoff: float,
        n_scales: int,
    ) -> None:
        upper = 1.01 * max_eigenvalue  # The eigenvalue is only an estimate.
        degree = int(max(24, 11 * np.sqrt(cutoff)))
        self.series = np.array(
            [
                Chebyshev.interpolate(kernel, degree, (0, upper)).coef
                for kernel in hammond_kernels(max_eigenvalue, cutoff, n_scales)
            ]
        )
        identity = sparse.eye_array(adjacency.shape[0])
        # The recursions use twice the Laplacian, after mapping its spectrum onto [-1, 1].
        self._doubled = sparse.csr_array(
            4 / upper * laplacian(adjacency) - 2 * identity
        )

    def analysis(self, signal: Floats) -> Floats:
        """Return the coefficients ``W signal``, shape (n_scales + 1, n_vertices, n_columns).

        ``signal`` has shape (n_vertices, n_columns), and its precision is kept.
        """
        doubled = self._doubled.astype(signal.dtype)
        series = self.series.astype(signal.dtype)
        coefs = np.empty((len(series), *signal.shape), signal.dtype)
        # Every term of the recursion is stored, so only a few columns are taken at once.
        for start in range(0, signal.shape[1], 16):
            columns = slice(start, start + 16)
            terms = np.empty((series.shape[1], *signal[:, columns].shape), signal.dtype)
            terms[0] = signal[:, columns]
            terms[1] = doubled @ terms[0] / 2
            for order in range(2, len(terms)):
                np.subtract(doubled @ terms[order - 1], terms[order - 2], terms[order])
            coefs[:, :, columns] = np.tensordot(series, terms, 1)
        return coefs

    def synthesis(self, coefs: Floats) -> Floats:
        """Return the signal ``W' coefs``, shape (n_vertices, n_columns).

        This is the adjoint of `analysis`, and is computed by Clenshaw's recursion.
        """
        doubled = self._doubled.astype(coefs.dtype)
        series = self.series.astype(coefs.dtype)
        current = previous = np.zeros(coefs.shape[1:], coefs.dtype)
        for weights in series.T[:0:-1]:
            following = np.tensordot(weights, coefs, 1) + doubled @ current - previous
            previous, current = current, following
        return np.tensordot(series[:, 0], coefs, 1) + doubled @ current / 2 - previous
