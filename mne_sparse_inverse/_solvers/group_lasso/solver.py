"""The solver of sparse-group regression: ADMM on a working set of sources.

`group_lasso` is the entry point. `_GroupLasso` screens all sources to choose the working
set, which is the active set strategy of Bekhti et al. (2016, Section II-B), and `admm`
solves the problem on that set. ADMM stands in for the papers' own algorithms: FISTA
(Strohmeier et al. 2011, Algorithm 1), block coordinate descent (Bekhti et al. 2016,
Eq. 4 to 9) and EM (Bolstad et al. 2009, Eq. 16). The problem is convex, so they all
reach the same minimum.
"""

from dataclasses import replace

import numpy as np

from ..._utils.linalg import (
    magnitudes,
    norms,
)
from ..._utils.typing import Floats, Indices
from ..solution import Solution, Stopping
from ..working_set import grow, solve
from .admm import Iterate, solve_working_set
from .penalties import SparseGroup
from .regression import Design, bound_excess, duality_gap

# The error of single precision, relative to a source's threshold.
_ROUNDING = 1e-5
# The number of sources, beyond the support, that an early survey scores.
_EARLY_SOURCES = 96
# Once the gap is this small, a survey covers all sources.
_FULL_SURVEY_GAP = 1e-3
# Below this share of the sources, scoring each one is cheap enough.
_FEW_SUSPECTS = 0.1


def group_lasso(
    design: Design,
    penalty: SparseGroup,
    data: Floats,
    stop: Stopping,
    start: Solution | None = None,
) -> Solution:
    """Minimise ``|M - G synthesis(Z)|^2 / 2 + penalty(Z)`` over the coefficients ``Z``.

    This is Eq. 2 of Strohmeier et al. (2011), and half of Eq. 8 of Bolstad et al. (2009).

    Parameters
    ----------
    design
        The gain ``G`` and the dictionary in time.
    penalty
        The penalty, whose weights include the factor ``lambda``.
    data : shape (n_channels, n_times)
        The whitened data ``M``.
    stop
        The duality gap to reach, relative to the energy of the data, and the largest
        number of ADMM iterations.
    start
        A solution to start from, such as the one at a nearby penalty. None starts at zero.

    Returns
    -------
    solution
        The active sources, and their coefficients in the dictionary.
    """
    model = _GroupLasso(design, penalty, data, start)
    solution = solve(model, stop)
    return replace(solution, dual_fit=model.dual_fit)


class _GroupLasso:
    """The state of a sparse-group solve, as a `Model` for the working-set loop.

    A source's *score* is an upper bound on its `SparseGroup.excess`, relative to its
    threshold. Only a source with a positive score can improve the solution. Two bounds spare
    most sources their transform. The excess is at most the norm of the source's correlations
    with the residual, less its threshold. And since the last survey of all sources, it has
    risen by no more than the norm of the correlations with the change in the residual.

    Attributes
    ----------
    support, coefs, residual
        The active sources, their coefficients, and what they leave of the data.
    dual_fit
        ADMM's `Iterate.dual_fit`.
    atoms : bool, shape (n_atoms,)
        The atoms that ADMM solves for. All the others are zero.
    last_survey
        The residual and the scores at the last survey of all sources, if there was one.
    """

    criterion = "duality gap"

    def __init__(
        self, design: Design, penalty: SparseGroup, data: Floats, start: Solution | None
    ) -> None:
        self.design, self.penalty, self.data = design, penalty, data
        self.support = start.support if start else np.zeros(0, int)
        self.coefs = start.coefs if start else design[self.support].adjoint(data)
        self.dual_fit = design[self.support].predict(self.coefs)
        self.residual = data - self.dual_fit
        if start and start.dual_fit is not None:
            self.dual_fit = start.dual_fit
        self.atoms = np.full(self.coefs.shape[2], not penalty.atom.any())
        self.atoms |= self.coefs.any(axis=(0, 1))
        self.last_survey: tuple[Floats, Floats] | None = None

    def survey(self, tol: float) -> tuple[float, Indices]:
        """Return the duality gap and the next working set.

        While the solution is far from the optimum, only the most promising sources are scored.
        """
        scores = np.zeros(len(self.design.gain))
        if self.last_survey is None:
            count = _EARLY_SOURCES + len(self.support)
            likely = self.design.strongest(self.residual, count, rough=True)
            sources = np.union1d(likely, self.support)
            scores[sources] = self._scores(sources, likely=True)
            gap, working = self._gap_and_working_set(scores)
            if gap > max(tol, _FULL_SURVEY_GAP) or len(sources) == len(scores):
                return gap, working

        scores = self._bounds()
        suspects = np.flatnonzero(scores > 0)
        scores[suspects] = self._scores(suspects, likely=False)
        self.last_survey = self.residual, scores
        return self._gap_and_working_set(scores)

    def _bounds(self) -> Floats:
        """Return an upper bound on every source's score, without transforming any source."""
        design, radius = self.design, self.penalty.radius
        if self.last_survey is None:
            return design.rough_correlation_bound(self.residual) / radius - 1
        last_residual, last_scores = self.last_survey
        drift = self.residual - last_residual
        scores = last_scores + design.crude_correlation_bound(drift) / radius
        if np.mean(scores > 0) < _FEW_SUSPECTS:
            return scores
        scores = last_scores + design.rough_correlation_bound(drift) / radius
        if np.mean(scores > 0) < _FEW_SUSPECTS:
            return scores
        return np.minimum(
            scores, design.rough_correlation_bound(self.residual) / radius - 1
        )

    def _scores(self, sources: Indices, likely: bool) -> Floats:
        """Return the scores of some sources. ``likely`` is passed to `bound_excess`."""
        excess = bound_excess(self.design, self.penalty, sources, self.residual, likely)
        return excess / self.penalty.radius[sources] + _ROUNDING

    def _gap_and_working_set(self, scores: Floats) -> tuple[float, Indices]:
        """Return the duality gap and the next working set, from all sources' scores."""
        dual_norm = 1 + scores.max()
        violators = np.flatnonzero(scores > 0)
        working = grow(self.support, scores, at_least=12)
        # If no source outside the working set clearly exceeds its threshold, the slack in
        # the scores could be all that keeps the gap open. The exact dual norm is then used.
        if violators.size and np.all(np.delete(scores, working) < 2 * _ROUNDING):
            adjoint = self.design[violators].adjoint(self.residual)
            dual_norm = self.penalty[violators].dual_norm(adjoint)
        cost = self.penalty[self.support].value(self.coefs)
        return duality_gap(self.data, self.residual, cost, dual_norm), working

    def improve(self, working: Indices, stop: Stopping) -> int:
        """Solve on the ``working`` sources alone, and return the number of iterations."""
        design, penalty = self.design[working], self.penalty[working]
        self._admit_atoms(design, penalty)
        frame, atoms = design.frame.part(self.atoms)
        self.atoms[atoms] = True  # The frame may have more atoms than were asked for.
        design = Design(design.gain, frame)
        previous = self.coefs[:, :, atoms]
        coefs = np.zeros((len(working), *previous.shape[1:]))
        coefs[np.searchsorted(working, self.support)] = previous
        start = Iterate(coefs, self.dual_fit)
        end = solve_working_set(design, penalty.on(atoms), self.data, start, stop)
        coefs, self.dual_fit = end.coefs, end.dual_fit

        self.residual = self.data - design.predict(coefs)
        active = norms(coefs) > 0
        self.support = working[active]
        self.coefs = np.zeros((len(self.support), *self.coefs.shape[1:]))
        self.coefs[:, :, atoms] = coefs[active]
        return end.n_iter

    def _admit_atoms(self, design: Design, penalty: SparseGroup) -> None:
        """Add to `atoms` every atom that exceeds its threshold in some source of ``design``.

        No atom is ever removed, because the solver could otherwise cycle.
        """
        if not self.atoms.all():
            coarse = Design(design.coarse_gain, design.frame)
            correlations = coarse.adjoint(self.residual)
            self.atoms |= np.any(magnitudes(correlations) > penalty.atom, axis=0)

    def result(self) -> tuple[Indices, Floats]:
        """Return the active sources and their coefficients."""
        return self.support, self.coefs
