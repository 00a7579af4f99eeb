"""The steps that `mxne`, `tf_mxne` and `sts` share: choosing alpha, solving, debiasing."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.spatial.distance import cdist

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
from .alpha import admitting_alphas, automatic_alpha


def choose_alpha(
    alpha: float | str,
    design: Design,
    penalty: SparseGroup,
    data: Floats,
    guidance: Guidance | None,
    view: Callable[[Floats], Floats] = np.asarray,
    positions: Floats | None = None,
) -> tuple[float, SparseGroup]:
    """Return alpha as a percentage of the critical penalty, and the penalty at that alpha.

    Parameters
    ----------
    alpha
        A percentage, or ``"auto"`` to derive it from the detector's guidance.
    design
        The gain and the dictionary in time.
    penalty
        The penalty, at any scale.
    data : shape (rank, n_times)
        The data that the solver will fit.
    guidance
        The detector's guidance. It may be None only if ``alpha`` is a number.
    view
        The function that made ``data`` from the whitened samples, such as a taper. It is
        applied in the same way to the signal's parts of the data and to their residual.
    positions : shape (n_sources, 3)
        The positions of the sources. With them, a guided fit that must also hold a dipole that
        is not significant lowers the penalty only around each dipole that needs it. A penalty
        that low everywhere would fit the noise, and take a hundred times as long.
    """
    critical = critical_penalty(design, penalty, data)
    # The more the l21 term counts, the better the norm of a source's correlations
    # predicts its critical penalty, and the fewer sources need to be examined.
    share = float(1 - penalty.source[0] / penalty.radius[0]) ** 2

    def critical_penalty_of(part: Floats) -> float:
        return estimate_critical_penalty(design, penalty, view(part), share)

    limits = None
    if (
        guidance
        and guidance.guided
        and guidance.has_forced_source
        and critical
        and positions is not None
    ):
        nearest = cdist(guidance.detection.dipoles.centres, positions).argmin(axis=0)
        limits = admitting_alphas(guidance, critical_penalty_of, critical)[nearest]
    if isinstance(alpha, str):
        assert guidance is not None  # An automatic penalty always runs the detector.
        alpha = automatic_alpha(guidance, critical_penalty_of, critical, limits is None)
    alphas = alpha if limits is None else np.minimum(alpha, limits)
    return float(alpha), penalty * ((critical or 1.0) * alphas / 100)


def solve_reweighted(
    design: Design, penalty: SparseGroup, data: Floats, stop: Stopping, n_rounds: int
) -> Solution:
    """Solve the convex problem, and then reweight it (Bekhti et al. 2016, Section II-B).

    Parameters
    ----------
    design, penalty, data, stop
        As for `group_lasso`.
    n_rounds
        The largest number of rounds of reweighting. Zero returns the convex solution.
    """
    convex = group_lasso(design, penalty, data, stop)
    return reweight(design, penalty, data, stop, convex, n_rounds)


def debiased(design: Design, solution: Solution, data: Floats) -> Solution:
    """Return the solution with each source scaled up to fit ``data`` best.

    ``design`` covers all sources. The factors are those of `amplitude_factors`.
    """
    courses = design.frame.synthesis(solution.coefs)
    factors = amplitude_factors(design[solution.support].gain, courses, data)
    return replace(solution, coefs=solution.coefs * factors)
