"""What the two ADMM solvers share."""

import numpy as np

from .._utils.typing import Floats

RELAXATION = 1.8


def shrinkage(sizes: Floats, thresholds: Floats | float) -> Floats:
    """Return the factors by which soft thresholding scales groups of these sizes."""
    return np.maximum(sizes - thresholds, 0) / np.maximum(sizes, 1e-30)


def rebalance(primal_change: float, dual_change: float) -> float:
    """Return the factor on rho that evens out ADMM's two relative residuals."""
    if not (primal_change > 0 and dual_change > 0):
        return 1.0
    factor = np.sqrt(primal_change / dual_change)
    return 1.0 if 0.5 < factor < 2 else float(np.clip(factor, 0.2, 5))


def length(array: Floats) -> float:
    return float(np.sqrt(np.vdot(array, array)))
