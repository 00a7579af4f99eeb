"""Over-relaxed ADMM for a sparse-group regression on a few sources."""

import numpy as np

from .._linalg import stack
from .._typing import Floats
from .penalties import SparseGroup
from .regression import Design, duality_gap
from .solution import Stopping

RELAXATION = 1.8
_FIRST_RHO = 0.3  # relative to a source's squared gain
_CHECK_EVERY = 5
_SINGLE_PRECISION = 2e-6  # coarser gaps are within reach of single precision
_SINGLE_PATIENCE = 300  # iterations, after which the driver should take stock


def rebalance(primal_change: float, dual_change: float) -> float:
    """Return the factor on rho that evens out ADMM's two relative residuals."""
    if not (primal_change > 0 and dual_change > 0):
        return 1.0
    factor = np.sqrt(primal_change / dual_change)
    return 1.0 if 0.5 < factor < 2 else float(np.clip(factor, 0.2, 5))


def _length(array: Floats) -> float:
    return float(np.sqrt(np.vdot(array, array)))


def admm(
    design: Design, penalty: SparseGroup, data: Floats, coefs: Floats, stop: Stopping
) -> tuple[Floats, int]:
    """Minimise ``|M - G synthesis(Z)|^2 / 2 + penalty(Z)`` from a starting point.

    As synthesis after analysis is a diagonal ``d``, the quadratic step is closed
    form in the eigenvectors of the Gram matrix, for any rho:
    ``Z = A + analysis((G'G d + rho)^-1 G'(M - G synthesis(A)))``.

    Returns the coefficients and the number of iterations.
    """
    precision = np.float32 if stop.tol > _SINGLE_PRECISION else np.float64
    design = Design(design.gain.astype(precision, copy=False), design.frame)
    data, coefs = data.astype(precision), coefs.astype(precision)
    frame, gain = design.frame, stack(design.gain)
    values, basis = np.linalg.eigh(gain.astype(float) @ gain.T.astype(float))
    basis = basis[:, -min(gain.shape) :].astype(precision)
    values = values[-min(gain.shape) :, None].astype(precision)
    target = basis.T @ gain @ data
    curvature = values * frame.bounds.astype(precision)
    shape = (*design.gain.shape[:2], data.shape[1])
    rho = _FIRST_RHO * float(values.sum()) / len(coefs)

    # The iteration's whole state is `point`: coefs is its prox, the rest is the dual.
    point = coefs + design.adjoint(data - design.predict(coefs)) / rho
    coefs = penalty.prox(point, 1 / rho)
    for n_iter in range(1, stop.max_iter + 1):
        step = coefs - point
        pull = target - values * (basis.T @ stack(frame.synthesis(coefs + step)))
        step += frame.analysis((basis @ (pull / (curvature + rho))).reshape(shape))
        step *= RELAXATION
        point += step
        previous, coefs = coefs, penalty.prox(point, 1 / rho)
        if n_iter % _CHECK_EVERY:
            continue

        residual = data - design.predict(coefs)
        dual_norm = penalty.dual_norm(design.adjoint(residual), at_least=1.0)
        if duality_gap(data, residual, penalty.value(coefs), dual_norm) <= stop.tol:
            break
        if n_iter % (4 * _CHECK_EVERY) == 0:
            moved = coefs - previous
            factor = rebalance(_length(step - moved), _length(moved))
            rho, point = rho * factor, coefs + (point - coefs) / factor
        if precision is np.float32 and n_iter == _SINGLE_PATIENCE:
            break
    return coefs.astype(float), n_iter
