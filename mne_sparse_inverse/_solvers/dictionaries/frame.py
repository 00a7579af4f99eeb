"""The interface of a dictionary in time, and two general implementations of it.

`Frame` is what the sparse-group solver needs of a dictionary. `Samples` is the identity,
which MxNE uses. `SubFrame` holds a few atoms of a larger dictionary as dense matrices, so
that the solver need not transform the atoms that are zero.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..._utils.linalg import stack
from ..._utils.typing import Floats, Indices


class Frame(Protocol):
    """A dictionary in time for which synthesis after analysis is a diagonal matrix.

    With the atoms as the columns of ``Phi``, analysis is ``X Phi`` and synthesis is
    ``Z Phi^H`` (Bekhti et al. 2016, Eq. 6 and 9).

    Time courses have shape (n_sources, n_orient, n_times). Coefficients have shape
    (n_sources, n_orient * n_parts, n_atoms). The *parts* of an atom are the real numbers that
    make up its coefficient, such as the real and the imaginary part. They share an axis with
    the orientations, because the penalty sets all of them to zero together.
    """

    @property
    def bounds(self) -> Floats:
        """The diagonal of synthesis after analysis, shape (n_times,), or [1] if tight."""

    @property
    def atom_weights(self) -> Floats:
        """The weight of each atom in an l1 norm, shape (n_atoms,)."""

    def analysis(self, courses: Floats) -> Floats:
        """Return the inner products of time courses with the atoms, as coefficients."""

    def synthesis(self, coefs: Floats) -> Floats:
        """Return the time courses of some coefficients. This is the adjoint of `analysis`."""

    def part(self, wanted: Indices) -> tuple["Frame", Indices | slice]:
        """Return a frame with at least the ``wanted`` atoms, and the indices of its atoms.

        ``wanted`` is a boolean mask of shape (n_atoms,). The result is this frame itself,
        unless leaving out the other atoms is faster. Either way it has this frame's `bounds`.
        """


@dataclass(frozen=True)
class Samples:
    """The `Frame` whose atoms are the ``n_times`` samples themselves: the identity."""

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
    """A `Frame` of some atoms of a tight frame, stored as dense blocks of nearby atoms.

    Its `bounds` are those of the whole frame, as `Frame.part` requires.

    Parameters
    ----------
    n_times
        The number of samples in a time course.
    starts : shape (n_atoms,)
        The sample at which each atom begins, in ascending order. It may be negative.
    waves : shape (n_parts, n_atoms, width)
        Each atom's samples from its start on. They are zero outside the time course.
    atom_weights : shape (n_atoms,)
        The weight of each atom in an l1 norm.
    """

    def __init__(
        self, n_times: int, starts: Indices, waves: Floats, atom_weights: Floats
    ) -> None:
        self.n_times, self.atom_weights = n_times, atom_weights
        self.bounds: Floats = np.ones(1)
        self._n_parts, _, width = waves.shape
        self._blocks = []
        # With fewer samples than this, a matrix product costs more to call than to compute.
        shortest_block = 64
        groups = (starts - starts[0]) // max(width, shortest_block)
        for group in np.unique(groups):
            atoms = slice(*np.searchsorted(groups, [group, group + 1]))
            first, last = starts[atoms][[0, -1]]
            columns = starts[atoms, None] - first + np.arange(width)
            matrix = np.zeros((self._n_parts, len(columns), last - first + width))
            matrix[:, np.arange(len(columns))[:, None], columns] = waves[:, atoms]
            span = slice(max(first, 0), min(last + width, n_times))
            matrix = stack(matrix[:, :, span.start - first : span.stop - first])
            by_precision = {kind: matrix.astype(kind) for kind in "fd"}
            self._blocks.append((atoms, span, by_precision))

    def analysis(self, courses: Floats) -> Floats:
        rows = courses.reshape(-1, self.n_times)
        n_atoms = len(self.atom_weights)
        coefs = np.empty((len(rows), self._n_parts, n_atoms), rows.dtype)
        for atoms, span, matrices in self._blocks:
            part = coefs[:, :, atoms]
            part[:] = (rows[:, span] @ matrices[rows.dtype.char].T).reshape(part.shape)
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
