"""From the detected sources to the penalty at which a method admits them."""

from collections.abc import Callable

import numpy as np

from .._common.typing import Floats
from ..problem.prepare import Problem

MARGIN = 1.25  # over the residual's pull, as a shrunk source leaves some of its own
CLEARANCE = 0.7  # of a source's own level, to survive shrinkage and reweighting


def auto_alpha(
    problem: Problem, level_of: Callable[[Floats], float], critical: float, floor: float
) -> float:
    """Return the percentage that keeps the residual out, but admits every source.

    ``level_of`` gives the penalty at which some data would give an empty estimate, and
    ``critical`` is the whole data's. Differences between a dipole and a true source grow
    with the signal; hence the ``floor``, also a percentage.
    """
    split = problem.split
    if not (split.found and critical):
        return 100.0
    needed = 100 * MARGIN * level_of(split.residual) / critical
    weakest = min(critical, *map(level_of, split.parts()))
    return float(np.clip(max(needed, floor), 0.1, 100 * CLEARANCE * weakest / critical))
