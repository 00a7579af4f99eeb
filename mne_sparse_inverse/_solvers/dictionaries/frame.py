"""What the solvers ask of a dictionary in time."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..._utils.linalg import stack
from ..._utils.typing import Floats, Indices


class Frame(Protocol):
    """A dictionary for which synthesis after analysis is a diagonal matrix.

    Time courses have shape (n_sources, n_orient, n_times). Coefficients have shape
    (n_sources, n_orient * n_parts, n_atoms): the parts of an atom (real and
    imaginary, say) share an axis with the orientations, as they vanish together.
    """

    @property
    def bounds(self) -> Floats:
        """The diagonal of synthesis after analysis; one, for a tight frame."""

    @property
    def atom_weights(self) -> Floats:
        """The weight of each atom in an l1 norm, shape (n_atoms,)."""

    def analysis(self, courses: Floats) -> Floats:
        """Return the inner products of time courses with the atoms."""

    def synthesis(self, coefs: Floats) -> Floats:
        """Return the weighted sums of atoms: the adjoint of `analysis`."""

    def part(self, wanted: Indices) -> tuple["Frame", Indices | slice]:
        """Return a frame with at least the marked atoms, and which ones it has.

        It is this one, unless leaving the others out is faster. It keeps `bounds`.
        """


@dataclass(frozen=True)
class Samples:
    """The frame whose atoms are the samples themselves."""

    n_times: int

    @property
    def bounds(self) -> Floats:
        return np.ones(1)

    @property
    def atom_weights(self) -> Floats:
        return np.ones(self.n_times)

    def analysis(self, courses: Floats) -> Floats:
        return courses.copy()

    def synthesis(self, coefs: Floats) -> Floats:
        return coefs.copy()

    def part(self, wanted: Indices) -> tuple[Frame, slice]:
        return self, slice(None)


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
