"""A few short atoms of a frame, as dense blocks along the time axis."""

import numpy as np

from ..._utils.linalg import stack
from ..._utils.typing import Floats, Indices
from .frame import Frame


class SubFrame:
    """Some atoms of a tight frame, whose `bounds` it keeps.

    Parameters
    ----------
    starts : shape (n_atoms,)
        The sample at which each atom begins, in ascending order.
    waves : shape (n_parts, n_atoms, width)
        Their samples from there on; zero before the first sample, or after the last.
    """

    def __init__(
        self, n_times: int, starts: Indices, waves: Floats, atom_weights: Floats
    ) -> None:
        self.n_times, self.atom_weights = n_times, atom_weights
        self.bounds: Floats = np.ones(1)
        self._n_parts, _, width = waves.shape
        self._blocks = []
        # In samples; products any smaller cost more to call than to do.
        shortest_block = 64
        groups = (starts - starts[0]) // max(width, shortest_block)
        for group in np.unique(groups):
            atoms = slice(*np.searchsorted(groups, [group, group + 1]))
            first, last = starts[atoms][[0, -1]]
            places = starts[atoms, None] - first + np.arange(width)
            matrix = np.zeros((self._n_parts, len(places), last - first + width))
            matrix[:, np.arange(len(places))[:, None], places] = waves[:, atoms]
            span = slice(max(first, 0), min(last + width, n_times))
            matrix = stack(matrix[:, :, span.start - first : span.stop - first])
            self._blocks.append((atoms, span, {k: matrix.astype(k) for k in "fd"}))

    def analysis(self, courses: Floats) -> Floats:
        rows, n_atoms = courses.reshape(-1, self.n_times), len(self.atom_weights)
        coefs = np.empty((len(rows), self._n_parts, n_atoms), rows.dtype)
        for atoms, span, matrix in self._blocks:
            part = coefs[:, :, atoms]
            part[:] = (rows[:, span] @ matrix[rows.dtype.char].T).reshape(part.shape)
        return coefs.reshape(len(courses), courses.shape[1] * self._n_parts, n_atoms)

    def synthesis(self, coefs: Floats) -> Floats:
        parts = coefs.reshape(-1, self._n_parts, coefs.shape[2])
        rows = np.zeros((len(parts), self.n_times), coefs.dtype)
        for atoms, span, matrices in self._blocks:
            matrix = matrices[coefs.dtype.char]
            rows[:, span] += parts[:, :, atoms].reshape(-1, len(matrix)) @ matrix
        return rows.reshape(len(coefs), coefs.shape[1] // self._n_parts, self.n_times)

    def part(self, wanted: Indices) -> tuple[Frame, slice]:
        return self, slice(None)
