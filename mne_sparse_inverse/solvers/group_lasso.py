"""Sparse-group regression over all sources, by a screened working set."""

import numpy as np

from .._linalg import norms
from .._typing import Floats, Indices
from .admm import admm
from .penalties import SparseGroup
from .regression import Design, duality_gap
from .screening import batches, bound_excess
from .solution import Solution, Stopping
from .working_set import grow, solve

_GROWTH = 10
_PATIENCE = 8  # batches, after which a survey is worth finishing and keeping
_ROUNDING = 1e-5  # of single precision, relative to a source's threshold


def group_lasso(
    design: Design,
    penalty: SparseGroup,
    data: Floats,
    stop: Stopping,
    start: Solution | None = None,
) -> Solution:
    """Minimise ``|M - G synthesis(Z)|^2 / 2 + penalty(Z)`` to a duality gap."""
    return solve(_GroupLasso(design, penalty, data, start), stop)


class _GroupLasso:
    """The iterate, and what the last full survey proved about every source.

    A source's `SparseGroup.excess` is at most the norm of its correlation with the
    residual, less its threshold. It also rises by no more than its correlation with
    the change in the residual. Only sources that neither bound clears are transformed.
    """

    criterion = "duality gap"

    def __init__(
        self, design: Design, penalty: SparseGroup, data: Floats, start: Solution | None
    ) -> None:
        self.design, self.penalty, self.data = design, penalty, data
        self.support = start.support if start else np.zeros(0, int)
        self.coefs = start.coefs if start else design[self.support].adjoint(data)
        self.residual = data - design[self.support].predict(self.coefs)
        self.proof: tuple[Floats, Floats] | None = None  # a residual, its bounds

    def survey(self, tol: float) -> tuple[float, Indices]:
        design, radius = self.design, self.penalty.radius
        bounds = design.reach(self.residual) - radius
        if self.proof:
            residual, known = self.proof
            bounds = np.minimum(bounds, known + design.reach(self.residual - residual))
        suspects = np.setdiff1d(np.flatnonzero(bounds > 0), self.support)
        suspects = suspects[np.argsort(-(bounds / radius)[suspects])]

        cost = self.penalty[self.support].value(self.coefs)
        coarse, scores = self.residual.astype(np.float32), np.zeros(len(radius))
        dual_norm, n_violators = 1.0, 0
        groups = [self.support, *batches(design, suspects, coarse)]
        for n_done, batch in enumerate(groups):
            excess = bound_excess(design, self.penalty, batch, coarse, n_done < 2)
            bounds[batch] = excess + _ROUNDING * radius[batch]
            scores[batch] = bounds[batch] / radius[batch]
            violators = batch[scores[batch] > 0]
            n_violators += len(violators)
            if violators.size:
                dual_norm = self._dual_norm(violators, scores, dual_norm)
            gap = duality_gap(self.data, self.residual, cost, dual_norm)
            # Only a claim of convergence needs every suspect to be cleared.
            plenty = n_violators > 4 * (len(self.support) + _GROWTH)
            if gap > tol and 0 < n_done < _PATIENCE and (plenty or not violators.size):
                break
        if n_done >= _PATIENCE:
            self.proof = self.residual, bounds
        return gap, grow(self.support, scores, _GROWTH)

    def _dual_norm(self, violators: Indices, scores: Floats, at_least: float) -> float:
        """Bound the dual norm by the scores, or compute it where those are too coarse."""
        worst = float(scores[violators].max())
        if worst > 1e-3:
            return max(at_least, 1 + worst)
        adjoint = self.design[violators].adjoint(self.residual)
        return self.penalty[violators].dual_norm(adjoint, at_least)

    def improve(self, working: Indices, stop: Stopping) -> int:
        design = self.design[working]
        coefs = np.zeros((len(working), *self.coefs.shape[1:]))
        coefs[np.searchsorted(working, self.support)] = self.coefs
        coefs, n_iter = admm(design, self.penalty[working], self.data, coefs, stop)

        self.residual = self.data - design.predict(coefs)
        active = norms(coefs) > 0
        self.support, self.coefs = working[active], coefs[active]
        return n_iter

    def result(self) -> tuple[Indices, Floats]:
        return self.support, self.coefs
