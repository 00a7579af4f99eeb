"""From the dipoles to the penalty at which a method admits them, and no noise."""

from collections.abc import Callable

import numpy as np

from .._common.typing import Floats
from ..detection.likelihood import HEAD_ERROR
from ..problem.prepare import Problem

MARGIN = 1.25  # over the residual's pull, as a shrunk source leaves some of its own
CLEARANCE = 0.7  # of a source's own level, to survive shrinkage and reweighting


def auto_alpha(
    problem: Problem, level_of: Callable[[Floats], float], critical: float
) -> float:
    """Return the percentage that keeps out the noise and the head's error, but no dipole.

    ``level_of`` gives the penalty at which some data would give an empty estimate, and
    ``critical`` is the whole data's.
    """
    split = problem.split
    if not (split.parts and critical):
        return 100.0
    # An error that is spread over many directions pulls on no one place with all its size.
    needed = max(MARGIN * level_of(split.residual) / critical, HEAD_ERROR / 2)
    weakest = min(critical, *map(level_of, split.parts)) / critical
    return 100 * float(np.clip(needed, 1e-3, CLEARANCE * weakest))
