"""The loop that the solvers share: check all sources, then solve on a few of them.

A sparse solution has few active sources, so it is much faster to solve on a small
*working set*, and to add sources to it until none of the others would improve the fit.
The loop decides when to stop, and shows the progress.
"""

from typing import Protocol

import numpy as np

from .._utils.messages import progress
from .._utils.typing import Floats, Indices
from .solution import Convergence, Solution, Stopping


class Model(Protocol):
    """A sparse problem and its current solution, as `solve` needs them.

    Attributes
    ----------
    criterion
        The name of the quantity that measures convergence, such as ``"duality gap"``.
    """

    criterion: str

    def survey(self, tol: float) -> tuple[float, Indices]:
        """Return the value of the criterion, and the indices of the next working set.

        The value may leave out some sources, but only if it exceeds ``tol`` without them.
        """

    def improve(self, working: Indices, stop: Stopping) -> int:
        """Solve on the ``working`` set until ``stop``; return the number of iterations."""

    def result(self) -> tuple[Indices, Floats]:
        """Return the ``support`` and the ``coefs`` of a `Solution`."""


def solve(model: Model, stop: Stopping) -> Solution:
    """Solve a ``model`` until ``stop``, by surveying all sources and solving on a few in turn.

    Each working set is solved only to a fraction of the best criterion so far, because
    more precision is wasted while sources are still missing.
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
    """Return the sorted indices of the next working set: the ``support`` and the best others.

    ``scores`` has a value for every source, and only sources with a positive score are added.
    As many are added as the support has, or ``at_least`` if that is more.
    """
    rest = np.setdiff1d(np.flatnonzero(scores > 0), support)
    best = rest[np.argsort(-scores[rest])[: max(len(support), at_least)]]
    return np.union1d(support, best)
