"""Undo the shrinkage that a penalty causes."""

from itertools import islice

import numpy as np
from scipy.optimize import nnls
from scipy.sparse.linalg import LinearOperator, cg

from .._linalg import correlate, momentum, predict, stack
from .._typing import Floats, Indices
from .penalties import magnitudes
from .regression import Design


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


def ridge_on_events(
    design: Design, coefs: Floats, data: Floats, noise: Floats
) -> Floats:
    """Refit the non-zero atoms with a ridge in place of the penalty (Bolstad, Eq. 21).

    The ridge is the ratio of a coefficient's energy in ``noise`` to that in the data,
    plus a little for the errors of the model, in units of the mean squared gain.
    """
    active = np.broadcast_to((magnitudes(coefs) > 0)[:, None], coefs.shape)
    if not active.any():
        return coefs

    def normal(flat: Floats) -> Floats:
        full = np.zeros(coefs.shape)
        full[active] = flat
        return design.adjoint(design.predict(full))[active] + ridge * flat

    target = design.adjoint(data)[active]
    share = np.sum(design.adjoint(noise)[active] ** 2) / np.sum(target**2)
    ridge = (share + 0.02) * np.sum(design.gain**2) / len(stack(design.gain))
    operator = LinearOperator((len(target),) * 2, normal, dtype=float)
    refitted = np.zeros(coefs.shape)
    refitted[active] = cg(operator, target, coefs[active], rtol=1e-6)[0]
    return refitted
