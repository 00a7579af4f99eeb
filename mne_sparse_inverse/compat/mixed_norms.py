"""MNE's mixed-norm problems and its SURE, on our solver."""

from typing import Any

import numpy as np

from .._methods.steps.convex import debiased
from .._solvers.group_lasso.model import group_lasso
from .._solvers.group_lasso.penalties import SparseGroup
from .._solvers.group_lasso.regression import Design
from .._solvers.group_lasso.reweighting import Reference, reweight
from .._solvers.group_lasso.screening import critical_level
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
        percent = (critical_level(design, penalty, data) or 1.0) / 100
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

    def _path(self, grid: Floats, data: Floats) -> list[tuple[Solution, Floats]]:
        """Return the solution and the prediction at each alpha."""
        path, convex = [], None
        for alpha in progress("SURE", grid):
            convex = group_lasso(
                self.design, self.unit * alpha, data, self.stop, convex
            )
            first = self._finish(convex, alpha, data, 0)
            last = self._finish(first, alpha, data, self.n_rounds)
            # MNE's risk still counts the sources that reweighting has dropped.
            coefs = first.coefs.copy()
            coefs[np.searchsorted(first.support, last.support)] = last.coefs
            path.append((last, self.design[first.support].predict(coefs)))
        return path

    def least_risk(self, grid: Floats, rng: Any) -> Solution:
        """Minimise Stein's unbiased risk estimate, with one finite-difference probe."""
        step = 2 / len(self.data) ** 0.3
        probe = rng.standard_normal(self.data.shape)
        path = self._path(grid, self.data)
        risks = [
            np.sum((self.data - fitted) ** 2)
            + 2 * np.vdot(moved - fitted, probe) / step
            for (_, fitted), (_, moved) in zip(
                path, self._path(grid, self.data + step * probe), strict=True
            )
        ]
        best = int(np.argmin(risks))
        logger.info("Selected alpha: %s", grid[best])
        return path[best][0]
