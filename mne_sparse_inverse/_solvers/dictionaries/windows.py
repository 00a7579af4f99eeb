"""Overlapping time windows, each with an orthonormal basis."""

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
    """The frame whose atoms are windows, and whose parts are a window's basis.

    It works on coordinates in ``span``, an orthonormal basis of all that the windows
    can express, chosen so that synthesis after analysis is diagonal.

    Parameters
    ----------
    span : shape (n_times, n_coordinates)
        Sparse or dense.
    windows : each of shape (n_coordinates, n_bases)
        Each window's basis, in those coordinates.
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
        matrix = matrix.toarray() if 300 * matrix.nnz > np.prod(shape) else matrix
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
        """Turn coordinates in the span into samples."""
        rows = courses.reshape(-1, courses.shape[2]) @ self.span.T
        return rows.reshape(*courses.shape[:2], self.span.shape[0])

    def envelope(self, window: int) -> Floats:
        """Return a window's energy at each sample."""
        return np.asarray(((self.span @ self.windows[window]) ** 2).sum(axis=1))


def _low_pass_basis(n_times: int, level: int) -> sparse.csr_array:
    """Return the translates of a scaling function, which span the bands below it."""
    if level == 0:
        return sparse.eye_array(n_times, format="csr")
    shape, step = np.ones(1), 2**level
    for _ in range(level):  # the cascade algorithm
        shape = np.convolve(np.kron(shape, [1, 0])[:-1], SYMLET)
    lead = round(np.arange(len(shape)) @ shape**2 - (step - 1) / 2)
    atom, tap = np.indices((round(n_times / step), len(shape)))
    sample = step * atom + tap - lead
    inside = (sample >= 0) & (sample < n_times)
    entries = shape[tap[inside]], (sample[inside], atom[inside])
    basis = sparse.csc_array(entries, shape=(n_times, len(atom)))

    # Those that the ends cut short stay orthogonal to the rest, but not to each other.
    cut = np.flatnonzero(~inside.all(axis=1))
    values, vectors = np.linalg.eigh((basis[:, cut].T @ basis[:, cut]).toarray())
    mend = sparse.eye_array(len(atom), format="lil")
    mend[np.ix_(cut, cut)] = vectors / np.sqrt(values) @ vectors.T
    return sparse.csr_array(basis @ mend)


def wavelet_windows(lengths: Sequence[int], n_windows: int, band: float) -> WindowFrame:
    """Return windows that overlap by half, and pass ``band`` of the Nyquist frequency.

    The band is rounded up to a power of two. A window takes in the same fraction of
    each recording, so that all share their events.
    """
    level = max(int(np.log2(min(1 / band, min(lengths) / (n_windows + 1)))), 0)
    bases = [_low_pass_basis(n_times, level) for n_times in lengths]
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
    """Return windows from arrays of shape (n_times, n_bases), made orthonormal."""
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
    windows = [np.kron(np.eye(len(lengths)), _range(array)) for array in arrays]
    span = _range(np.hstack(windows))
    return WindowFrame(span, [span.T @ window for window in windows])


def _range(matrix: Floats) -> Floats:
    left, values, _ = np.linalg.svd(matrix, full_matrices=False)
    return left[:, values > 1e-8 * values[0]]
