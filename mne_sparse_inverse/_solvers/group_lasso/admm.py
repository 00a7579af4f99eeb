"""Over-relaxed ADMM for a sparse-group regression on a few sources."""

from typing import Any

import numpy as np

from ..._utils.linalg import correlate, predict, singular, stack
from ..._utils.typing import Floats
from ..solution import Stopping
from ..splitting import RELAXATION, length, rebalance
from .penalties import SparseGroup
from .regression import Design, duality_gap

_FIRST_RHO = 0.3  # relative to a source's squared gain
_CHECK_EVERY = 5
_TUNE_EVERY = 21
_SINGLE_PRECISION = 2e-6  # coarser gaps are within reach of single precision
_SINGLE_PATIENCE = 300  # iterations, after which the driver should take stock


def admm(
    design: Design, penalty: SparseGroup, data: Floats, coefs: Floats, stop: Stopping
) -> tuple[Floats, int]:
    """Minimise ``|M - G synthesis(Z)|^2 / 2 + penalty(Z)`` from a starting point.

    Returns the coefficients and the number of iterations.

    As synthesis after analysis is a diagonal ``d``, the quadratic step is closed
    form in the eigenvectors of the Gram matrix, for any rho:
    ``Z = A + analysis((G'G d + rho)^-1 G'(M - G synthesis(A)))``.
    """
    precision: Any = np.float32 if stop.tol > _SINGLE_PRECISION else np.float64
    limit = min(stop.max_iter, _SINGLE_PATIENCE if precision is np.float32 else 10**9)
    design = Design(design.gain.astype(precision, copy=False), design.frame)
    data, coefs = data.astype(precision), coefs.astype(precision)
    frame, gain = design.frame, stack(design.gain)
    values, basis = (part.astype(precision) for part in singular(gain.astype(float)))
    values = values[:, None]
    target = basis.T @ gain @ data
    bounds = frame.bounds.astype(precision)
    rho = _FIRST_RHO * float(values.sum()) / len(coefs)

    # The whole state is `point`: coefs is its prox, and the rest is the scaled dual.
    # Its synthesis, `shadow`, is updated alongside. That saves passes over the atoms, and
    # is all that is needed of those that a `Frame.part` leaves out.
    courses = frame.synthesis(coefs)
    pulls = correlate(design.gain, data - predict(design.gain, courses)) / rho
    point, shadow = coefs + frame.analysis(pulls), courses + bounds * pulls
    for n_iter in range(limit + 1):
        factors = penalty.prox_factors(point, 1 / rho)
        coefs = point * factors
        courses = frame.synthesis(coefs)
        if n_iter == limit:
            break
        if n_iter and n_iter % _CHECK_EVERY == 0:
            residual = data - predict(design.gain, courses)
            dual_norm = penalty.dual_norm(design.adjoint(residual), at_least=1.0)
            if duality_gap(data, residual, penalty.value(coefs), dual_norm) <= stop.tol:
                break

        pull = target - values * (basis.T @ stack(2 * courses - shadow))
        update = (basis @ (pull / (values * bounds + rho))).reshape(courses.shape)
        tuning = n_iter % _TUNE_EVERY == _TUNE_EVERY - 1
        before = (point - coefs, shadow - courses) if tuning else None
        point *= 1 + RELAXATION * (factors - 1)
        point += frame.analysis(RELAXATION * update)
        shadow += RELAXATION * (courses - shadow + bounds * update)
        if before is not None:
            last, coefs = coefs, point * penalty.prox_factors(point, 1 / rho)
            courses = frame.synthesis(coefs)
            duals, echoes = point - coefs, shadow - courses
            # The duals of atoms that are left out show in the shadow alone.
            change = max(
                length(duals - before[0]),
                length(echoes - before[1]) / bounds.max() ** 0.5,
            )
            factor = rebalance(change, length(coefs - last))
            rho *= factor
            point, shadow = coefs + duals / factor, courses + echoes / factor
    return coefs.astype(float), n_iter
