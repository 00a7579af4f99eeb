"""Solve a sparse-group problem on a few sources, by ADMM."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._utils.linalg import (
    RELAXATION,
    correlate,
    frobenius_norm,
    norms,
    predict,
    rebalance,
    squared_singular,
    stack,
)
from ..._utils.typing import Floats
from ..dictionaries.frame import Samples
from ..solution import Stopping
from .penalties import SparseGroup
from .regression import Design, duality_gap

# ADMM's initial step parameter, relative to a source's mean squared gain.
_FIRST_RHO = 0.3
# The number of iterations between checks of the duality gap.
_CHECK_EVERY = 5
# The number of iterations between adjustments of the step parameter.
_TUNE_EVERY = 21
# Single precision can usually reach a gap that is larger than this.
_SINGLE_PRECISION = 2e-6
# After so many iterations, rounding may be what keeps the gap open, so precision is doubled.
_SINGLE_PATIENCE = 300


@dataclass(frozen=True)
class Iterate:
    """A point that ADMM has reached, and from which it can go on.

    Attributes
    ----------
    coefs : shape (n_sources, n_orient * n_parts, n_atoms)
        The coefficients.
    dual_fit : shape (n_channels, n_times)
        The data less the dual variable. At the optimum this is what ``coefs`` predict. Before
        that, taking the dual variable from the residual would magnify its error by the
        condition of the problem, and undo much of a warm start.
    n_iter
        The number of iterations that led here.
    """

    coefs: Floats
    dual_fit: Floats
    n_iter: int = 0


def solve_working_set(
    design: Design, penalty: SparseGroup, data: Floats, start: Iterate, stop: Stopping
) -> Iterate:
    """Run `admm`, on fewer samples if the problem is MxNE and the data are long.

    The l21 norm does not change under a rotation in time, and the solution lies in the row
    space of ``G'M``. So MxNE needs no more samples than the working set has columns of gain.

    Parameters
    ----------
    design, penalty
        The gain and the penalty of the sources in the working set.
    data : shape (n_channels, n_times)
        The whitened data.
    start
        The iterate to start from, such as the result of an earlier solve.
    stop
        The tolerance and the largest number of iterations.
    """
    gain = stack(design.gain)
    is_mxne = isinstance(design.frame, Samples) and not penalty.atom.any()
    if not (is_mxne and 2 * len(gain) < data.shape[1]):
        return admm(design, penalty, data, start, stop)
    basis = squared_singular((gain @ data).T)[1]
    within = data @ basis
    rank = basis.shape[1]
    if not rank:
        return Iterate(np.zeros(start.coefs.shape), np.zeros(data.shape), 1)
    tol = stop.tol * np.vdot(data, data) / (np.vdot(within, within) or 1.0)
    end = admm(
        Design(design.gain, Samples(rank)),
        penalty.on(slice(rank)),
        within,
        Iterate(correlate(start.coefs, basis), start.dual_fit @ basis),
        replace(stop, tol=tol),
    )
    return Iterate(correlate(end.coefs, basis.T), end.dual_fit @ basis.T, end.n_iter)


def admm(
    design: Design, penalty: SparseGroup, data: Floats, start: Iterate, stop: Stopping
) -> Iterate:
    """Minimise ``|M - G synthesis(Z)|^2 / 2 + penalty(Z)`` on a few sources, by ADMM.

    Synthesis after analysis is a diagonal matrix ``d``. For any step parameter ``rho``, the
    quadratic step from a point ``A`` therefore has a closed form in the eigenvectors of
    ``G'G``: ``Z = A + analysis((G'G d + rho)^-1 G'(M - G synthesis(A)))``. This ``rho`` is
    ADMM's, and has nothing to do with the ``rho`` of TF-MxNE's penalty.

    Parameters
    ----------
    design, penalty, data, stop
        As for `group_lasso`.
    start
        The point to start from.
    """
    if stop.tol <= _SINGLE_PRECISION:
        return _iterate(design, penalty, data, start, stop, np.float64)
    patience = replace(stop, max_iter=min(stop.max_iter, _SINGLE_PATIENCE))
    end = _iterate(design, penalty, data, start, patience, np.float32)
    if patience.max_iter == end.n_iter < stop.max_iter:
        end = _iterate(design, penalty, data, end, stop, np.float64)
    return end


def _first_rho(data_curvature: float, penalty: SparseGroup, coefs: Floats) -> float:
    """Return ADMM's first step parameter, given a source's mean squared gain.

    ADMM is fastest if this lies between the curvatures of its two terms. That of the penalty is
    its value over the squared norm of a source, and is far smaller after reweighting.
    """
    sizes = norms(coefs)
    if not (active := np.flatnonzero(sizes)).size:
        return _FIRST_RHO * data_curvature
    curvatures = penalty[active].values(coefs[active]) / sizes[active] ** 2
    ratio = float(np.median(curvatures)) / data_curvature
    return _FIRST_RHO * data_curvature * min(ratio, 10.0) ** 0.5


def _iterate(
    design: Design,
    penalty: SparseGroup,
    data: Floats,
    start: Iterate,
    stop: Stopping,
    precision: Any,
) -> Iterate:
    """Run the iterations of `admm` in one ``precision``, which is a NumPy type."""
    design = Design(design.gain.astype(precision, copy=False), design.frame)
    data, coefs = data.astype(precision), start.coefs.astype(precision)
    frame, gain = design.frame, stack(design.gain)
    values, basis = (
        part.astype(precision) for part in squared_singular(gain.astype(float))
    )
    values = values[:, None]
    target = basis.T @ gain @ data
    bounds = frame.bounds.astype(precision)
    rho = _first_rho(float(values.sum()) / len(coefs), penalty, coefs)

    # ADMM's whole state is one array. Its proximal point is the coefficients, and the
    # remainder is the scaled dual variable. The synthesis of the state is updated beside
    # it. That saves passes over the atoms, and it is all that the iteration needs to know
    # of the atoms that `Frame.part` has left out.
    # It starts from one proximal gradient step. A longer step, of 1 / rho, would magnify the
    # error of a warm start.
    safe = max(rho, float(values.max() * bounds.max()))
    correlations = correlate(design.gain, data - start.dual_fit) / safe
    state = coefs + frame.analysis(correlations)
    state_courses = frame.synthesis(coefs) + bounds * correlations
    coefs = state * penalty.prox_factors(state, 1 / safe)
    courses = frame.synthesis(coefs)
    state = coefs + (state - coefs) * (safe / rho)
    state_courses = courses + (state_courses - courses) * (safe / rho)
    quadratic_courses = courses
    for n_iter in range(start.n_iter, stop.max_iter + 1):
        # The proximal step: Strohmeier's Eq. 4, Bekhti's Eq. 7 and 8, Bolstad's Eq. 15.
        factors = penalty.prox_factors(state, 1 / rho)
        coefs = state * factors
        courses = frame.synthesis(coefs)
        if n_iter == stop.max_iter:
            break
        if n_iter > start.n_iter and n_iter % _CHECK_EVERY == 0:
            residual = data - predict(design.gain, courses)
            dual_norm = penalty.dual_norm(design.adjoint(residual), at_least=1.0)
            if duality_gap(data, residual, penalty.value(coefs), dual_norm) <= stop.tol:
                break

        # The quadratic step, with over-relaxation.
        reflected = 2 * courses - state_courses
        descent = target - values * (basis.T @ stack(reflected))
        update = (basis @ (descent / (values * bounds + rho))).reshape(courses.shape)
        quadratic_courses = reflected + bounds * update
        tuning = n_iter % _TUNE_EVERY == _TUNE_EVERY - 1
        before = (state - coefs, state_courses - courses) if tuning else None
        state *= 1 + RELAXATION * (factors - 1)
        state += frame.analysis(RELAXATION * update)
        state_courses += RELAXATION * (quadratic_courses - courses)
        if before is not None:  # Balance the changes in the duals and the coefficients.
            previous = coefs
            coefs = state * penalty.prox_factors(state, 1 / rho)
            courses = frame.synthesis(coefs)
            duals = state - coefs
            dual_courses = state_courses - courses
            # The duals of the atoms that were left out show only in the time courses.
            change = max(
                frobenius_norm(duals - before[0]),
                frobenius_norm(dual_courses - before[1]) / bounds.max() ** 0.5,
            )
            factor = rebalance(change, frobenius_norm(coefs - previous))
            rho *= factor
            state = coefs + duals / factor
            state_courses = courses + dual_courses / factor
    return Iterate(coefs.astype(float), predict(design.gain, quadratic_courses), n_iter)
