"""What the solvers ask of a dictionary in time."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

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
