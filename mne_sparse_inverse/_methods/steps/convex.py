"""The steps that `mxne`, `tf_mxne` and `sts` share."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..._adapter.prepare import Problem
from ..._solvers.group_lasso.debiasing import amplitude_factors
from ..._solvers.group_lasso.penalties import SparseGroup
from ..._solvers.group_lasso.regression import Design
from ..._solvers.group_lasso.reweighting import reweight
from ..._solvers.group_lasso.screening import critical_level, likely_level
from ..._solvers.group_lasso.solver import group_lasso
from ..._solvers.solution import Solution, Stopping
from ..._utils.typing import Floats
from .alpha import auto_alpha


def choose_alpha(
    alpha: float | str,
    design: Design,
    penalty: SparseGroup,
    problem: Problem,
    view: Callable[[Floats], Floats] = np.asarray,
) -> tuple[float, SparseGroup, Floats]:
    """Return alpha as a percentage, the penalty at that level, and the data to fit.

    ``view`` takes whitened samples to what the design predicts.
    """
    data = view(problem.data)
    critical = critical_level(design, penalty, data)
    if isinstance(alpha, str):
        # The more the l21 term counts, the better a source's norm predicts its level.
        share = float(1 - penalty.source[0] / penalty.radius[0]) ** 2

        def level_of(part: Floats) -> float:
            return likely_level(design, penalty, view(part), share)

        alpha = auto_alpha(problem, level_of, critical)
    return float(alpha), penalty * ((critical or 1.0) * alpha / 100), data


def solve_reweighted(
    design: Design, penalty: SparseGroup, data: Floats, stop: Stopping, n_rounds: int
) -> Solution:
    convex = group_lasso(design, penalty, data, stop)
    return reweight(design, penalty, data, stop, convex, n_rounds)


def debiased(design: Design, solution: Solution, data: Floats) -> Solution:
    courses = design.frame.synthesis(solution.coefs)
    factors = amplitude_factors(design[solution.support].gain, courses, data)
    return replace(solution, coefs=solution.coefs * factors)
