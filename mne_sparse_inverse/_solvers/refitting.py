"""Refit groups of sources to the data, keeping the spatial pattern within each group."""

import numpy as np
from scipy.optimize import nnls

from .._utils.linalg import correlate, predict
from .._utils.typing import Floats, Indices


def group_factors(
    gain: Floats, courses: Floats, groups: Indices, data: Floats
) -> Floats:
    """Return the factors, from one to ten, by which groups of sources best fit the data.

    Parameters
    ----------
    gain : shape (n_sources, n_orient, n_channels)
        The whitened gain of the active sources.
    courses : shape (n_sources, n_orient, n_times)
        The estimated time courses.
    groups : shape (n_sources,)
        The group of each source, numbered from zero.
    data : shape (n_channels, n_times)
        The whitened data.

    Returns
    -------
    factors : shape (n_sources, 1, 1)
        The factor of each source's group, shaped to multiply ``courses``.
    """
    members = [groups == group for group in range(groups.max() + 1)]
    fields = np.array([predict(gain[m], courses[m]).ravel() for m in members])
    extra = nnls(fields.T, data.ravel() - fields.sum(axis=0))[0]
    return np.minimum(1 + extra, 10)[groups, None, None]


def refit_operator(
    gain: Floats, courses: Floats, groups: Indices, data: Floats, ridge: float
) -> Floats:
    """Return the linear operator that refits an estimate to any whitened data.

    Each group of sources keeps its spatial patterns, and gets new time courses by
    regularised least squares.

    Parameters
    ----------
    gain, courses, groups, data
        The estimate and the data that it was fitted to, as for `group_factors`.
    ridge
        The regularisation. A pattern is damped substantially only if its field has less
        than ``ridge`` times the mean energy of one channel of the residual.

    Returns
    -------
    operator : shape (n_sources, n_orient, n_channels)
        The map from whitened channels to the sources' time courses.
    """
    n_sources, n_orient, n_channels = gain.shape
    # The cross-covariance of each source with the field of its own group.
    cross = np.zeros((n_sources, n_orient, n_channels))
    for group in np.unique(groups):
        members = np.flatnonzero(groups == group)
        field = predict(gain[members], courses[members])
        cross[members] = correlate(courses[members], field.T)
    residual = data - predict(gain, courses)
    noise = ridge * np.sum(residual**2) / n_channels + 1e-9 * np.sum(data**2)
    covariance = predict(gain, cross) + (noise or 1.0) * np.eye(n_channels)
    return correlate(cross, np.linalg.inv(covariance))
