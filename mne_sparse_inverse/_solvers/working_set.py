"""The driver that owns growth, stopping and progress for the working-set solvers."""

from typing import Protocol

import numpy as np

from .._utils.messages import progress
from .._utils.typing import Floats, Indices
from .solution import Convergence, Solution, Stopping


class Model(Protocol):
    """A sparse problem in the course of being solved."""

    criterion: str

    def survey(self, tol: float) -> tuple[float, Indices]:
        """Return the criterion and the next working set.

        The criterion may overlook sources, but only if it exceeds ``tol`` without them.
        """

    def improve(self, working: Indices, stop: Stopping) -> int:
        """Solve on the working set alone; return the number of iterations."""

    def result(self) -> tuple[Indices, Floats]:
        """Return the support and its coefficients."""


def solve(model: Model, stop: Stopping) -> Solution:
    """Alternate between surveying all sources and solving on a few.

    Each subproblem is solved only to a fraction of the best criterion so far:
    precision is wasted while sources are still missing.
    """
    history: list[float] = []
    n_iter = 0
    with progress("Solving") as bar:
        while True:
            value, working = model.survey(stop.tol)
            history.append(value)
            if value <= stop.tol or n_iter >= stop.max_iter:
                break
            tol = max(0.04 * min(history), 0.7 * stop.tol)
            steps = model.improve(working, Stopping(tol, stop.max_iter - n_iter))
            n_iter += steps
            bar.set_postfix({model.criterion: value}, refresh=False)
            bar.update(steps)
    done = value <= stop.tol
    record = Convergence(model.criterion, tuple(history), n_iter, done, value)
    return Solution(*model.result(), record)


def grow(support: Indices, scores: Floats, at_least: int) -> Indices:
    """Double the support with the best of the sources that have a positive score."""
    rest = np.setdiff1d(np.flatnonzero(scores > 0), support)
    best = rest[np.argsort(-scores[rest])[: max(len(support), at_least)]]
    return np.union1d(support, best)
