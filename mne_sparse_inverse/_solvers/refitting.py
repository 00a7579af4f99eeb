"""Refit groups of sources to the data, keeping their spatial patterns."""

import numpy as np
from scipy.optimize import nnls

from .._utils.linalg import correlate, predict
from .._utils.typing import Floats, Indices


def group_factors(
    gain: Floats, courses: Floats, groups: Indices, data: Floats
) -> Floats:
    """Return one factor, from one to ten, for each group; shaped to multiply sources."""
    members = [groups == group for group in range(groups.max() + 1)]
    fields = np.array([predict(gain[m], courses[m]).ravel() for m in members])
    extra = nnls(fields.T, data.ravel() - fields.sum(axis=0))[0]
    return np.minimum(1 + extra, 10)[groups, None, None]


def refit_operator(
    gain: Floats, courses: Floats, groups: Indices, data: Floats, ridge: float
) -> Floats:
    """Return the linear map, shaped like the gain, that refits an estimate to any data.

    Each group of sources keeps its spatial patterns and gets new time courses, by
    least squares. A pattern is held back only if its field has less than ``ridge``
    times the energy of one channel of the residual.
    """
    n_sources, n_orient, n_channels = gain.shape
    cross = np.zeros((n_sources, n_orient, n_channels))  # of sources with sensors
    for group in np.unique(groups):
        members = np.flatnonzero(groups == group)
        field = predict(gain[members], courses[members])
        cross[members] = correlate(courses[members], field.T)
    residual = data - predict(gain, courses)
    noise = ridge * np.sum(residual**2) / n_channels + 1e-9 * np.sum(data**2)
    covariance = predict(gain, cross) + (noise or 1.0) * np.eye(n_channels)
    return correlate(cross, np.linalg.inv(covariance))
