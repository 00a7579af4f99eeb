"""MNE's mixed-norm problems, and its choice of alpha by SURE, on this package's solver."""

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
    """A mixed-norm problem in MNE's units, in which the critical alpha is 100.

    Parameters
    ----------
    design
        The gain, and the dictionary in time.
    l1_ratio
        The share of the penalty that acts on single atoms. It is 0 for MxNE.
    data : shape (rank, n_times)
        The whitened data.
    stop
        The stopping rule of each solve.
    n_rounds
        The number of reweighted solves after the first, convex one.
    debias
        Whether to correct the amplitudes for the penalty's shrinkage.
    """

    def __init__(
        self,
        design: Design,
        l1_ratio: float,
        data: Floats,
        stop: Stopping,
        n_rounds: int,
        debias: bool,
    ) -> None:
        self.design = design
        self.data = data
        self.stop = stop
        self.n_rounds = n_rounds
        self.debias = debias
        penalty = SparseGroup.mixed(
            len(design.gain), design.frame.atom_weights, l1_ratio
        )
        percent = (critical_penalty(design, penalty, data) or 1.0) / 100
        self.unit_penalty = penalty * percent
        # MNE weights by 1 / (2 sqrt(x)), where x is our amplitude times `percent`.
        amplitude = 1 / (4 * percent)
        settled = stop.tol * float(np.sum(data**2)) / percent
        self.reference = Reference(amplitude, amplitude, settled)

    def solve(self, alpha: float) -> Solution:
        """Return the solution for ``alpha``, a percentage of the critical penalty."""
        convex = group_lasso(
            self.design, self.unit_penalty * alpha, self.data, self.stop
        )
        return self._reweight_and_debias(convex, alpha, self.data, self.n_rounds)

    def _reweight_and_debias(
        self, start: Solution, alpha: float, data: Floats, n_rounds: int
    ) -> Solution:
        """Reweight ``start`` up to ``n_rounds`` times, and debias it if that was asked for."""
        penalty = self.unit_penalty * alpha
        solution = reweight(
            self.design, penalty, data, self.stop, start, n_rounds, self.reference
        )
        return debiased(self.design, solution, data) if self.debias else solution

    def _path(self, grid: Floats, data: Floats) -> Iterator[tuple[Solution, Floats]]:
        """Yield the solution and the predicted data at each alpha, with warm starts."""
        convex = None
        for alpha in grid:
            convex = group_lasso(
                self.design, self.unit_penalty * alpha, data, self.stop, convex
            )
            first = self._reweight_and_debias(convex, alpha, data, 0)
            last = self._reweight_and_debias(first, alpha, data, self.n_rounds)
            # MNE's risk still counts the sources that reweighting has dropped.
            coefs = first.coefs.copy()
            coefs[np.searchsorted(first.support, last.support)] = last.coefs
            yield last, self.design[first.support].predict(coefs)

    def least_risk(self, grid: Floats, rng: Any) -> Solution:
        """Return the solution at the alpha in ``grid`` that minimises Stein's unbiased risk.

        The risk estimate (SURE) is the misfit plus twice the degrees of freedom. Those are
        estimated by a finite difference along one random perturbation of the data, drawn from
        ``rng``. They grow as alpha falls, so once their term alone exceeds the least risk so
        far, no smaller alpha is tried.
        """
        grid = np.sort(grid)[::-1]
        step = 2 / len(self.data) ** 0.3
        perturbation = rng.standard_normal(self.data.shape)
        paths = (
            self._path(grid, data)
            for data in (self.data, self.data + step * perturbation)
        )
        risks = []
        solutions = []
        for (solution, fitted), (_, perturbed_fit) in progress(
            "SURE", zip(*paths, strict=True), len(grid)
        ):
            degrees_of_freedom = np.vdot(perturbed_fit - fitted, perturbation) / step
            risks.append(np.sum((self.data - fitted) ** 2) + 2 * degrees_of_freedom)
            solutions.append(solution)
            if 2 * degrees_of_freedom > min(risks):
                break
        best = int(np.argmin(risks))
        logger.info("Selected alpha: %s", grid[best])
        return solutions[best]
