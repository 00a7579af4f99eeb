"""Sparse-group regression over all sources, by a screened working set."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..._utils.linalg import (
    RELAXATION,
    correlate,
    frobenius_norm,
    magnitudes,
    norms,
    predict,
    rebalance,
    singular,
    stack,
)
from ..._utils.typing import Floats, Indices
from ..dictionaries.frame import Samples
from ..solution import Solution, Stopping
from ..working_set import grow, solve
from .penalties import SparseGroup
from .regression import Design, bound_excess, duality_gap

_ROUNDING = 1e-5  # of single precision, relative to a source's threshold


def group_lasso(
    design: Design,
    penalty: SparseGroup,
    data: Floats,
    stop: Stopping,
    start: Solution | None = None,
) -> Solution:
    """Minimise ``|M - G synthesis(Z)|^2 / 2 + penalty(Z)`` to a duality gap."""
    return solve(_GroupLasso(design, penalty, data, start), stop)


class _GroupLasso:
    """The iterate, and what the last full survey proved about every source.

    A source's `SparseGroup.excess` is at most the norm of its correlation with the
    residual, less its threshold. It also rises by no more than its correlation with
    the change in the residual. Only sources that neither bound clears are transformed.
    """

    criterion = "duality gap"

    def __init__(
        self, design: Design, penalty: SparseGroup, data: Floats, start: Solution | None
    ) -> None:
        self.design, self.penalty, self.data = design, penalty, data
        self.support = start.support if start else np.zeros(0, int)
        self.coefs = start.coefs if start else design[self.support].adjoint(data)
        self.residual = data - design[self.support].predict(self.coefs)
        self.atoms = np.full(self.coefs.shape[2], not penalty.atom.any())  # to solve on
        self.atoms |= self.coefs.any(axis=(0, 1))
        self.proof: tuple[Floats, Floats] | None = None  # a residual, its scores

    def survey(self, tol: float) -> tuple[float, Indices]:
        scores = np.zeros(len(self.design.gain))
        glance = 96  # sources that an early survey looks at
        nearly = 1e-3  # the gap from which a survey looks at all
        if self.proof is None:
            count = glance + len(self.support)
            likely = self.design.strongest(self.residual, count, rough=True)
            sources = np.union1d(likely, self.support)
            scores[sources] = self._scores(sources, likely=True)
            gap, working = self._verdict(scores)
            if gap > max(tol, nearly) or len(sources) == len(scores):
                return gap, working

        scores = self._bounds()
        suspects = np.flatnonzero(scores > 0)
        scores[suspects] = self._scores(suspects, likely=False)
        self.proof = self.residual, scores
        return self._verdict(scores)

    def _bounds(self) -> Floats:
        """Bound every source's score without transforming any."""
        design, radius = self.design, self.penalty.radius
        if self.proof is None:
            return design.rough_reach(self.residual) / radius - 1
        drift, known = self.residual - self.proof[0], self.proof[1]
        scores = known + design.crude_reach(drift) / radius
        if np.mean(scores > 0) < 0.1:  # few enough to try one by one
            return scores
        scores = known + design.rough_reach(drift) / radius
        if np.mean(scores > 0) < 0.1:
            return scores
        return np.minimum(scores, design.rough_reach(self.residual) / radius - 1)

    def _scores(self, sources: Indices, likely: bool) -> Floats:
        """Bound the sources' excess, relative to their thresholds."""
        excess = bound_excess(self.design, self.penalty, sources, self.residual, likely)
        return excess / self.penalty.radius[sources] + _ROUNDING

    def _verdict(self, scores: Floats) -> tuple[float, Indices]:
        """Return the duality gap, and the next working set."""
        dual_norm, violators = 1 + scores.max(), np.flatnonzero(scores > 0)
        working = grow(self.support, scores, at_least=12)
        # Once none is left waiting, the scores' slack could be all that keeps the gap open.
        if violators.size and np.all(np.delete(scores, working) < 2 * _ROUNDING):
            adjoint = self.design[violators].adjoint(self.residual)
            dual_norm = self.penalty[violators].dual_norm(adjoint)
        cost = self.penalty[self.support].value(self.coefs)
        return duality_gap(self.data, self.residual, cost, dual_norm), working

    def improve(self, working: Indices, stop: Stopping) -> int:
        design, penalty = self.design[working], self.penalty[working]
        self._admit_atoms(design, penalty)
        frame, atoms = design.frame.part(self.atoms)
        self.atoms[atoms] = True  # it may have given more than was asked for
        design, known = Design(design.gain, frame), self.coefs[:, :, atoms]
        coefs = np.zeros((len(working), *known.shape[1:]))
        coefs[np.searchsorted(working, self.support)] = known
        coefs, n_iter = _solve_few(design, penalty.on(atoms), self.data, coefs, stop)

        self.residual = self.data - design.predict(coefs)
        active = norms(coefs) > 0
        self.support = working[active]
        self.coefs = np.zeros((len(self.support), *self.coefs.shape[1:]))
        self.coefs[:, :, atoms] = coefs[active]
        return n_iter

    def _admit_atoms(self, design: Design, penalty: SparseGroup) -> None:
        """Add those over their threshold in some source. None leaves, lest they cycle."""
        if not self.atoms.all():
            pulls = Design(design.coarse_gain, design.frame).adjoint(self.residual)
            self.atoms |= np.any(magnitudes(pulls) > penalty.atom, axis=0)

    def result(self) -> tuple[Indices, Floats]:
        return self.support, self.coefs


def _solve_few(
    design: Design, penalty: SparseGroup, data: Floats, coefs: Floats, stop: Stopping
) -> tuple[Floats, int]:
    """Run `admm`; for MxNE, in only as many samples as the gain has rows.

    The l21 norm does not see a rotation in time, and the answer lies within G'M's rows.
    """
    gain = stack(design.gain)
    plain = isinstance(design.frame, Samples) and not penalty.atom.any()
    if not (plain and 2 * len(gain) < data.shape[1]):
        return admm(design, penalty, data, coefs, stop)
    basis = singular((gain @ data).T)[1]
    within, rank = data @ basis, basis.shape[1]
    if not rank:
        return np.zeros(coefs.shape), 1
    tol = stop.tol * np.vdot(data, data) / (np.vdot(within, within) or 1.0)
    coefs, n_iter = admm(
        Design(design.gain, Samples(rank)), penalty.on(slice(rank)),
        within, correlate(coefs, basis), replace(stop, tol=tol),
    )  # fmt: skip
    return correlate(coefs, basis.T), n_iter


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
                frobenius_norm(duals - before[0]),
                frobenius_norm(echoes - before[1]) / bounds.max() ** 0.5,
            )
            factor = rebalance(change, frobenius_norm(coefs - last))
            rho *= factor
            point, shadow = coefs + duals / factor, courses + echoes / factor
    return coefs.astype(float), n_iter
