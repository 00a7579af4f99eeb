"""MNE's mixed-norm problems and its SURE, on our solver."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .._methods.steps.convex import debiased
from .._solvers.group_lasso.bias import Reference, reweight
from .._solvers.group_lasso.penalties import SparseGroup
from .._solvers.group_lasso.regression import Design, critical_penalty
from .._solvers.group_lasso.solver import group_lasso
from .._solvers.solution import Solution, Stopping
from .._utils.messages import logger, progress
from .._utils.typing import Floats


class MixedNorm:
    """A mixed-norm problem in MNE's units, in which the critical alpha is 100."""

    def __init__(
        self,
        design: Design,
        l1_ratio: float,
        data: Floats,
        stop: Stopping,
        n_rounds: int,
        debias: bool,
    ) -> None:
        self.design, self.data, self.stop = design, data, stop
        self.n_rounds, self.debias = n_rounds, debias
        penalty = SparseGroup.mixed(
            len(design.gain), design.frame.atom_weights, l1_ratio
        )
        percent = (critical_penalty(design, penalty, data) or 1.0) / 100
        self.unit = penalty * percent
        # MNE weights by 1 / (2 sqrt(x)), where x is our amplitude times `percent`.
        amplitude = 1 / (4 * percent)
        settled = stop.tol * float(np.sum(data**2)) / percent
        self.reference = Reference(amplitude, amplitude, settled)

    def solve(self, alpha: float) -> Solution:
        convex = group_lasso(self.design, self.unit * alpha, self.data, self.stop)
        return self._finish(convex, alpha, self.data, self.n_rounds)

    def _finish(self, start: Solution, alpha: float, data: Floats, n: int) -> Solution:
        penalty = self.unit * alpha
        solution = reweight(
            self.design, penalty, data, self.stop, start, n, self.reference
        )
        return debiased(self.design, solution, data) if self.debias else solution

    def _path(self, grid: Floats, data: Floats) -> Iterator[tuple[Solution, Floats]]:
        """Yield the solution and the prediction at each alpha."""
        convex = None
        for alpha in grid:
            convex = group_lasso(
                self.design, self.unit * alpha, data, self.stop, convex
            )
            first = self._finish(convex, alpha, data, 0)
            last = self._finish(first, alpha, data, self.n_rounds)
            # MNE's risk still counts the sources that reweighting has dropped.
            coefs = first.coefs.copy()
            coefs[np.searchsorted(first.support, last.support)] = last.coefs
            yield last, self.design[first.support].predict(coefs)

    def least_risk(self, grid: Floats, rng: Any) -> Solution:
        """Minimise Stein's unbiased risk estimate, with one finite-difference probe.

        That is the misfit plus twice the degrees of freedom, which grow as alpha falls. So
        once they alone exceed the least risk, no smaller alpha need be tried.
        """
        grid, step = np.sort(grid)[::-1], 2 / len(self.data) ** 0.3
        probe = rng.standard_normal(self.data.shape)
        paths = (
            self._path(grid, data) for data in (self.data, self.data + step * probe)
        )
        risks, solutions = [], []
        for (solution, fitted), (_, moved) in progress(
            "SURE", zip(*paths, strict=True), len(grid)
        ):
            freedom = np.vdot(moved - fitted, probe) / step
            risks.append(np.sum((self.data - fitted) ** 2) + 2 * freedom)
            solutions.append(solution)
            if 2 * freedom > min(risks):
                break
        best = int(np.argmin(risks))
        logger.info("Selected alpha: %s", grid[best])
        return solutions[best]
