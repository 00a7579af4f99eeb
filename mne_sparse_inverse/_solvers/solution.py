"""The stopping rule that every solver takes, and the solution that it returns."""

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
    """The record of how a solve, or a sequence of solves, converged.

    Attributes
    ----------
    criterion
        The name of the quantity that was compared with the tolerance.
    history
        The value of the criterion at each check.
    n_iter
        The total number of iterations.
    converged
        Whether every solve reached its tolerance.
    reached
        The largest final value of the criterion among the solves.
    """

    criterion: str
    history: tuple[float, ...]
    n_iter: int
    converged: bool
    reached: float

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
    """The non-zero part of a solution. Indexing it selects among the active sources.

    Attributes
    ----------
    support : shape (n_active,)
        The indices of the active sources or atoms, in ascending order.
    coefs : shape (n_active, n_rows, n_columns)
        Their coefficients. For time courses, rows are orientations and columns are samples.
    convergence
        The record of how the solver converged.
    dual_fit : shape (n_channels, n_times) | None
        The data less the solver's dual variable, if it has one. It speeds up a warm start.
    """

    support: Indices
    coefs: Floats
    convergence: Convergence
    dual_fit: Floats | None = None

    def __getitem__(self, kept: Indices) -> Self:
        return replace(self, support=self.support[kept], coefs=self.coefs[kept])

    def without_weak_sources(self, gain: Floats, share: float) -> Self:
        """Return the solution without the sources whose norm is at most ``share`` of the peak.

        The weak sources are kept if together they give more than 30% of the norm of the
        predicted field. ``gain`` covers all sources, shape (n_sources, n_orient, n_channels).
        """
        sizes = norms(self.coefs)
        gain = gain[self.support]
        large = sizes > share * sizes.max(initial=0)
        small = np.flatnonzero(~large & (sizes > 0))
        lost = predict(gain[small], self.coefs[small])
        whole = lost + predict(gain[large], self.coefs[large])
        needed = np.linalg.norm(lost) > 0.3 * np.linalg.norm(whole)
        return self[sizes > 0 if needed else large]

    @classmethod
    def empty(cls, gain: Floats, criterion: str) -> Self:
        """Return a converged solution with no sources, and the orientations of ``gain``."""
        record = Convergence(criterion, (0.0,), 0, converged=True, reached=0.0)
        return cls(np.zeros(0, int), np.zeros((0, gain.shape[1], 1)), record)
