"""From what stands out in the data to the penalty at which a method admits a source."""

from collections.abc import Callable

import numpy as np

from .._common.typing import Floats
from ..noise.detection import MARGIN
from ..problem.prepare import Problem

_CLEARANCE = 70.0  # % of a source's own level, to survive shrinkage and reweighting
_LOWEST = 4.0  # %
_QUIETEST = 0.4


def auto_alpha(
    problem: Problem, level_of: Callable[[Floats], float], critical: float, floor: float
) -> tuple[float, Floats]:
    """Return the percentage that keeps the residual out, and the whitened data to fit.

    ``level_of`` gives the penalty at which some data would give an empty estimate, and
    ``critical`` is the whole data's. Differences between a dipole and a true source grow
    with the signal; hence the ``floor``, also a percentage, which yields only to a weaker
    source that stands out.

    The data are the problem's, unless the residual would drown a source that does stand
    out, as a drift may drown a brief spike. Then it is turned down, except for what it has
    in step with the sources, which may be theirs.
    """
    detection, residual = problem.detection, problem.detection.residual
    if not (detection.found and critical):
        return 100.0, problem.data
    needed = 100 * MARGIN * level_of(residual) / critical
    if needed <= floor and len(detection.fields) == 1:
        return floor, problem.data
    faintest = np.argsort(np.sum(detection.courses**2, axis=1))[:2]
    parts = (np.outer(detection.fields[i], detection.courses[i]) for i in faintest)
    weakest = min(critical, *map(level_of, parts))
    allowed = max(_CLEARANCE * weakest / critical, _LOWEST)
    floor = min(floor, allowed)
    if needed <= allowed:
        return max(needed, floor), problem.data

    courses, filters = detection.courses, problem.subspace.filters
    in_step = residual @ filters @ np.linalg.pinv(courses @ filters) @ courses
    quieter = in_step + max(allowed / needed, _QUIETEST) * (residual - in_step)
    needed = 100 * MARGIN * level_of(quieter) / critical
    return float(np.clip(needed, floor, allowed)), problem.data - residual + quieter
