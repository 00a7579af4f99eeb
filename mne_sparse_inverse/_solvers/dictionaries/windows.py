"""Overlapping time windows, each with an orthonormal basis: the temporal bases of STS.

A window's basis is ``T_j`` in Eq. 4 of Bolstad et al. (2009).
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from ..._utils.typing import Floats, Indices
from .frame import Frame

# The low-pass filter of Daubechies' least asymmetric wavelet with 8 vanishing moments.
SYMLET = np.array([
    0.0018899503327594609, -0.0003029205147213668, -0.01495225833704823, 0.003808752013890615,
    0.049137179673607506, -0.027219029917056003, -0.05194583810770904, 0.3644418948353314,
    0.7771857517005235, 0.4813596512583722, -0.061273359067658524, -0.1432942383508097,
    0.007607487324917605, 0.03169508781149298, -0.0005421323317911481, -0.0033824159510061256,
])  # fmt: skip


class WindowFrame:
    """The `Frame` whose atoms are time windows. An atom's parts are the window's basis.

    Its time courses are not samples but coordinates in ``span``. Multiply data by ``span``
    to get these coordinates, and use `to_samples` for the way back.

    Parameters
    ----------
    span : shape (n_times, n_coordinates)
        An orthonormal basis, sparse or dense, of everything that the windows can express.
        It must be chosen so that synthesis after analysis is diagonal.
    windows : each of shape (n_coordinates, n_bases)
        The basis of each window, in those coordinates.

    Attributes
    ----------
    counts : shape (n_windows,)
        The number of basis functions in each window.
    atom_weights : shape (n_windows,)
        The square root of each count over the largest (Bolstad et al. 2009, Section 4).
    """

    def __init__(self, span: Any, windows: Sequence[Any]) -> None:
        self.span, self.windows = span, windows
        self.counts = np.array([window.shape[1] for window in windows])
        self.atom_weights: Floats = np.sqrt(self.counts / self.counts.max())
        self._n_parts = int(self.counts.max())
        atoms = sparse.hstack([sparse.coo_array(window) for window in windows]).tocoo()
        window = np.repeat(np.arange(len(windows)), self.counts)
        part = np.concatenate([np.arange(count) for count in self.counts])
        columns = (part * len(windows) + window)[atoms.col]
        shape = (span.shape[1], self._n_parts * len(windows))
        matrix = sparse.csr_array((atoms.data, (atoms.row, columns)), shape=shape)
        self.bounds: Floats = (matrix**2).sum(axis=1)
        if 300 * matrix.nnz > np.prod(shape):  # Only a very sparse matrix stays sparse.
            matrix = matrix.toarray()
        self._matrix = {kind: matrix.astype(kind) for kind in "fd"}

    def analysis(self, courses: Floats) -> Floats:
        n_sources, n_orient, size = courses.shape
        coefs = courses.reshape(-1, size) @ self._matrix[courses.dtype.char]
        return coefs.reshape(n_sources, n_orient * self._n_parts, len(self.windows))

    def synthesis(self, coefs: Floats) -> Floats:
        matrix = self._matrix[coefs.dtype.char]
        courses = coefs.reshape(-1, matrix.shape[1]) @ matrix.T
        return courses.reshape(
            len(coefs), coefs.shape[1] // self._n_parts, len(self.bounds)
        )

    def part(self, wanted: Indices) -> tuple[Frame, slice]:
        return self, slice(None)

    def to_samples(self, courses: Floats) -> Floats:
        """Return time courses as samples, from coordinates in `span` on their last axis."""
        rows = courses.reshape(-1, courses.shape[2]) @ self.span.T
        return rows.reshape(*courses.shape[:2], self.span.shape[0])

    def envelope(self, window: int) -> Floats:
        """Return the energy of one window's basis at each sample, shape (n_times,)."""
        return np.asarray(((self.span @ self.windows[window]) ** 2).sum(axis=1))


def _low_pass_basis(n_times: int, n_octaves: int) -> sparse.csr_array:
    """Return an orthonormal basis of the lowest ``1 / 2**n_octaves`` of the frequencies.

    Its columns are the translates of the symlet's scaling function, each of ``n_times``.
    """
    if n_octaves == 0:
        return sparse.eye_array(n_times, format="csr")
    step = 2**n_octaves
    scaling = np.ones(1)
    for _ in range(n_octaves):  # The cascade algorithm builds the scaling function.
        scaling = np.convolve(np.kron(scaling, [1, 0])[:-1], SYMLET)
    lead = round(np.arange(len(scaling)) @ scaling**2 - (step - 1) / 2)
    column, tap = np.indices((round(n_times / step), len(scaling)))
    sample = step * column + tap - lead
    inside = (sample >= 0) & (sample < n_times)
    entries = scaling[tap[inside]], (sample[inside], column[inside])
    basis = sparse.csc_array(entries, shape=(n_times, len(column)))

    # The translates that the ends cut short stay orthogonal to the rest, but not to each
    # other. The inverse square root of their Gram matrix makes them orthonormal again.
    cut = np.flatnonzero(~inside.all(axis=1))
    values, vectors = np.linalg.eigh((basis[:, cut].T @ basis[:, cut]).toarray())
    correction = sparse.eye_array(len(column), format="lil")
    correction[np.ix_(cut, cut)] = vectors / np.sqrt(values) @ vectors.T
    return sparse.csr_array(basis @ correction)


def wavelet_windows(lengths: Sequence[int], n_windows: int, band: float) -> WindowFrame:
    """Return band-limited windows that overlap by half (Bolstad et al. 2009, Section 3.3).

    ``lengths`` is the number of samples in each recording. A window covers the same fraction
    of every recording, so that they all share their events. ``band`` is the highest frequency
    to keep over the Nyquist frequency, and is rounded up to a power of two. Very short
    recordings get a wider band, and then fewer windows than ``n_windows``.
    """
    n_octaves = max(int(np.log2(min(1 / band, min(lengths) / (n_windows + 1)))), 0)
    bases = [_low_pass_basis(n_times, n_octaves) for n_times in lengths]
    sizes = [basis.shape[1] for basis in bases]
    n_windows = max(min(n_windows, min(sizes) - 1), 1)
    halves = np.concatenate([np.arange(n) * (n_windows + 1) // n for n in sizes])
    identity = sparse.eye_array(len(halves), format="csc")
    windows = [
        identity[:, np.flatnonzero((halves == index) | (halves == index + 1))]
        for index in range(n_windows)
    ]
    return WindowFrame(sparse.csr_array(sparse.block_diag(bases)), windows)


def given_windows(lengths: Sequence[int], bases: Sequence[Any]) -> WindowFrame:
    """Return the windows that the user's ``bases`` span, each made orthonormal.

    Each basis has shape (n_times, n_bases). ``lengths`` is the number of samples in each
    recording, and all of them must equal ``n_times``.
    """
    arrays = [np.asarray(basis, float) for basis in bases]
    usable = [
        a.ndim == 2 and {len(a)} == set(lengths) and np.isfinite(a).all() and a.any()
        for a in arrays
    ]
    if not (usable and all(usable)):
        raise ValueError(
            "temporal_bases must be a list of finite, non-zero arrays of shape "
            f"(n_times, n_bases), where the fitted span has n_times={list(lengths)}."
        )
    windows = [np.kron(np.eye(len(lengths)), _column_space(array)) for array in arrays]
    # In the singular vectors of all windows, synthesis after analysis is diagonal.
    span = _column_space(np.hstack(windows))
    return WindowFrame(span, [span.T @ window for window in windows])


def _column_space(matrix: Floats) -> Floats:
    """Return an orthonormal basis of a matrix's columns: its left singular vectors."""
    left, values, _ = np.linalg.svd(matrix, full_matrices=False)
    return left[:, values > 1e-8 * values[0]]
