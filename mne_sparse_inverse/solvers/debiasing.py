"""Undo the shrinkage that a penalty causes."""

from itertools import islice

import numpy as np

from .._linalg import correlate, momentum, stack
from .._typing import Floats


def amplitude_factors(gain: Floats, courses: Floats, data: Floats) -> Floats:
    """Return the factor, at least one, by which each source best fits the data.

    Time courses and orientations keep their shape. The result has shape
    (n_sources, 1, 1), ready to multiply them.

    The exact optimum would blow up sources that barely entered the support. A limited
    number of accelerated gradient steps, as many as MNE takes, leaves those small.
    """
    n_sources, n_orient, _ = gain.shape
    if not n_sources:
        return np.ones((0, 1, 1))
    spatial, temporal = (stack(blocks) @ stack(blocks).T for blocks in (gain, courses))
    curvature = np.linalg.eigvalsh(spatial)[-1] * np.linalg.eigvalsh(temporal)[-1]
    step, products = 1 / (1.1 * n_orient * curvature), spatial * temporal
    gram = products.reshape(n_sources, n_orient, n_sources, n_orient).sum(axis=(1, 3))
    target = np.sum(correlate(gain, data) * courses, axis=(1, 2))

    factors = ahead = np.ones(n_sources)
    for push in islice(momentum(), 1000):
        change = np.maximum(ahead + step * (target - gram @ ahead), 1) - factors
        factors = factors + change
        ahead = factors + push * change
        if np.abs(change).max() < 1e-6:
            break
    return factors[:, None, None]
