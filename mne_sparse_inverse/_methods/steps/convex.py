"""The steps that `mxne`, `tf_mxne` and `sts` share."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..._detection.guidance import Guidance
from ..._solvers.group_lasso.bias import amplitude_factors, reweight
from ..._solvers.group_lasso.penalties import SparseGroup
from ..._solvers.group_lasso.regression import (
    Design,
    critical_penalty,
    estimate_critical_penalty,
)
from ..._solvers.group_lasso.solver import group_lasso
from ..._solvers.solution import Solution, Stopping
from ..._utils.typing import Floats
from .alpha import automatic_alpha


def choose_alpha(
    alpha: float | str,
    design: Design,
    penalty: SparseGroup,
    data: Floats,
    guidance: Guidance | None,
    view: Callable[[Floats], Floats] = np.asarray,
) -> tuple[float, SparseGroup]:
    """Return alpha as a percentage, and the penalty scaled to that percentage.

    ``view`` takes whitened samples to what the design predicts, as ``data`` already are.
    """
    critical = critical_penalty(design, penalty, data)
    if isinstance(alpha, str):
        assert guidance is not None  # An automatic penalty always runs the detector.
        # The more the l21 term counts, the better a source's norm predicts its level.
        share = float(1 - penalty.source[0] / penalty.radius[0]) ** 2

        def critical_penalty_of(part: Floats) -> float:
            return estimate_critical_penalty(design, penalty, view(part), share)

        alpha = automatic_alpha(guidance, critical_penalty_of, critical)
    return float(alpha), penalty * ((critical or 1.0) * alpha / 100)


def solve_reweighted(
    design: Design, penalty: SparseGroup, data: Floats, stop: Stopping, n_rounds: int
) -> Solution:
    convex = group_lasso(design, penalty, data, stop)
    return reweight(design, penalty, data, stop, convex, n_rounds)


def debiased(design: Design, solution: Solution, data: Floats) -> Solution:
    courses = design.frame.synthesis(solution.coefs)
    factors = amplitude_factors(design[solution.support].gain, courses, data)
    return replace(solution, coefs=solution.coefs * factors)
