"""What every solver is told, and what it returns."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .._utils.linalg import norms, predict
from .._utils.typing import Floats, Indices


@dataclass(frozen=True)
class Stopping:
    """Stop once the criterion is at most ``tol``, or after ``max_iter`` iterations."""

    tol: float
    max_iter: int


@dataclass(frozen=True)
class Convergence:
    """How a solver ended: its criterion's name, and its value at each check."""

    criterion: str
    history: tuple[float, ...]
    n_iter: int
    converged: bool
    reached: float  # the worst final value among the solves

    def then(self, later: Self) -> Self:
        """Return the record of this solve followed by a later one."""
        return replace(
            later,
            history=self.history + later.history,
            n_iter=self.n_iter + later.n_iter,
            reached=max(self.reached, later.reached),
            converged=self.converged and later.converged,
        )


@dataclass(frozen=True)
class Solution:
    """The non-zero part of a solution.

    Attributes
    ----------
    support : shape (n_active,)
        The active sources or atoms, in ascending order.
    coefs : shape (n_active, n_rows, n_columns)
        Their coefficients.
    convergence
        How the solver ended.
    """

    support: Indices
    coefs: Floats
    convergence: Convergence

    def __getitem__(self, kept: Indices) -> Self:
        return replace(self, support=self.support[kept], coefs=self.coefs[kept])

    def without_ripples(self, gain: Floats, share: float) -> Self:
        """Drop the sources under a share of the peak, unless their field is over 30% of all."""
        sizes, gain = norms(self.coefs), gain[self.support]
        large = sizes > share * sizes.max(initial=0)
        small = np.flatnonzero(~large & (sizes > 0))
        lost = predict(gain[small], self.coefs[small])
        whole = lost + predict(gain[large], self.coefs[large])
        needed = np.linalg.norm(lost) > 0.3 * np.linalg.norm(whole)
        return self[sizes > 0 if needed else large]

    @classmethod
    def empty(cls, gain: Floats, criterion: str) -> Self:
        """Return the solution when there is nothing to solve for."""
        record = Convergence(criterion, (0.0,), 0, converged=True, reached=0.0)
        return cls(np.zeros(0, int), np.zeros((0, gain.shape[1], 1)), record)
