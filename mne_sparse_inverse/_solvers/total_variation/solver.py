"""Solve VB-SCCD and SVB-SCCD (Becker et al. 2014, Eqs. 3 and 4) over all sources.

Most sources end at zero. So ADMM runs on a working set of sources, and flows along the
edges show whether the others may stay at zero. `fused` defines the symbols and the flows.
"""

from collections.abc import Callable
from dataclasses import replace
from itertools import islice

import numpy as np
from scipy import sparse

from ..._utils.linalg import GainDirections, apply, correlate, momentum, norms, predict
from ..._utils.typing import Floats, Indices
from ..solution import Solution, Stopping
from ..working_set import grow, solve
from .fused import FusedPenalty, fused_admm
from .plateaus import sum_of_plateaus


def total_variation(
    gain: Floats,
    penalty: FusedPenalty,
    data: Floats,
    stop: Stopping,
    start: Solution | None = None,
    *,
    may_truncate: bool = True,
) -> Solution:
    """Minimise ``|M - G X|^2 / 2 + penalty(X)``, which is Eq. 4, or Eq. 3 without node weights.

    Parameters
    ----------
    gain : shape (n_sources, n_orient, n_channels)
        The gain ``G``.
    penalty
        The penalty, whose weights include lambda.
    data : shape (n_channels, n_times)
        The whitened data ``M``.
    stop
        The limits on the iterations, and on the gap relative to ``|M|^2``.
    start
        A solution to start from. The L1 norm with fixed orientations makes no use of it.
    may_truncate
        Whether long data may be solved within their `_visible_time_courses`, if the penalty
        is pooled. That is faster, but the gap then ignores the time courses left out.

    Returns
    -------
    solution
        The active sources and their time courses. All other sources are exactly zero.
    """
    if _uses_plateaus(gain, penalty.pooled):
        return sum_of_plateaus(gain, penalty, data, stop)
    basis = None
    if penalty.pooled and may_truncate:
        basis = _visible_time_courses(gain, penalty, data)
    if basis is None:
        return solve(_TotalVariation(gain, penalty, data, start), stop)

    reduced = data @ basis
    stop = replace(stop, tol=stop.tol * np.vdot(data, data) / np.vdot(reduced, reduced))
    if start is not None:
        start = replace(start, coefs=correlate(start.coefs, basis))
    solution = solve(_TotalVariation(gain, penalty, reduced, start), stop)
    return replace(solution, coefs=correlate(solution.coefs, basis.T))


def _visible_time_courses(
    gain: Floats, penalty: FusedPenalty, data: Floats
) -> Floats | None:
    """Return an orthonormal basis, (n_times, n), of the time courses that sources can explain.

    The pooled norm does not change under a rotation in time, so the minimiser lies in the row
    space of ``G' M``. The basis approximates that space from the directions that hold 99.9%
    of the gain. None is returned unless it more than halves 100 or more samples.
    """
    if data.shape[1] < 100 or not data.any():
        return None
    directions = GainDirections.of(gain / penalty.unit[:, None, None]).holding_share(
        0.999
    )
    if 2 * directions.shape[1] >= data.shape[1]:
        return None
    return np.linalg.qr(data.T @ directions)[0]


def copies_kept(gain: Floats, pooled: bool) -> int:
    """Return about how many arrays of the size of ``X`` `total_variation` holds at once."""
    return 4 if _uses_plateaus(gain, pooled) else 30


def _uses_plateaus(gain: Floats, pooled: bool) -> bool:
    """Return whether the problem has the L1 norm and fixed orientations."""
    return not pooled and gain.shape[1] == 1


def disc_critical_penalty(
    gain: Floats, penalty: FusedPenalty, discs: sparse.csr_array
) -> Callable[[Floats], float]:
    """Return a function that computes the reference penalty of any data.

    The reference penalty is the smallest multiple of ``penalty`` at which no single disc of
    uniform current would lower the objective. It stands in for the critical penalty, which has
    no closed form here. ``discs`` has shape (n_discs, n_sources), with ones inside each disc.
    """
    costs = (
        abs(discs @ penalty.difference.T) @ penalty.on_edges + discs @ penalty.on_nodes
    )
    fields = apply(discs, gain) / np.where(costs > 0, costs, np.inf)[:, None, None]
    return lambda data: float(penalty.sizes(correlate(fields, data)).max())


class _TotalVariation:
    """The state of a solve, as a model for `working_set.solve`.

    Sources may stay at zero if flows along their edges can spread their correlations with the
    residual until none is left with more than its node weight. Where an excess remains, the
    working set should grow.

    Attributes
    ----------
    courses : shape (n_sources, n_orient, n_times)
        The current estimate.
    flows : shape (n_edges, n_orient, n_times)
        The edges' dual variables.
    best_gap
        The smallest relative gap so far.
    working, working_edges
        The indices of the sources and of the edges that ADMM last solved for.
    """

    criterion = "estimated gap"

    def __init__(
        self, gain: Floats, penalty: FusedPenalty, data: Floats, start: Solution | None
    ) -> None:
        self.gain, self.penalty, self.data = gain, penalty, data
        self.courses = np.zeros((*gain.shape[:2], data.shape[1]))
        self.flows = np.zeros((len(penalty.edges), *self.courses.shape[1:]))
        if start:
            self.courses[start.support] = start.coefs
        self.best_gap = np.inf
        self.working = np.zeros(0, int)
        self.working_edges = np.zeros(0, int)

    def survey(self, tol: float) -> tuple[float, Indices]:
        """Return the estimated gap relative to the data's energy, and the next working set."""
        penalty = self.penalty
        energy = np.vdot(self.data, self.data) or 1.0
        support, courses = self.result()
        residual = self.data - predict(self.gain[support], courses)
        correlations = correlate(self.gain, residual)
        if not penalty.on_nodes.any():
            # Nothing favours zero over any other uniform current, so all sources take part.
            gap = penalty.estimated_gap(self.courses, correlations, self.flows) / energy
            return gap, np.arange(len(correlations))

        last_gap = np.inf
        while True:
            excess = self._improve_flows(correlations)
            gap = penalty.estimated_gap(self.courses, correlations, self.flows) / energy
            if gap <= tol or gap > 0.7 * last_gap:
                break
            last_gap = gap
        # Dropping the sources at zero keeps the working set small, but can cycle. So they are
        # dropped only while the gap keeps halving.
        kept = support if gap < 0.5 * self.best_gap else self.working
        self.best_gap = min(self.best_gap, gap)
        grown = grow(kept, norms(excess) / penalty.unit, at_least=150)
        active_or_new = np.union1d(support, np.setdiff1d(grown, kept))
        neighbours = penalty.edges[np.isin(penalty.edges, active_or_new).any(axis=1)]
        return gap, np.union1d(grown, neighbours)

    def _improve_flows(self, correlations: Floats) -> Floats:
        """Improve the flows between the sources at zero, and return those sources' excess.

        The excess is the part of the ``correlations`` that neither the flows nor the node
        weights balance. It has their shape, and is zero at the active sources.
        """
        penalty, difference = self.penalty, self.penalty.difference
        # An edge outside the working set whose ends differ carries its full weight.
        jumps = apply(difference, self.courses)
        sizes = penalty.sizes(jumps)
        outside = np.ones(len(jumps), bool)
        outside[self.working_edges] = False
        saturated = penalty.on_edges[:, None, None] * jumps / np.where(sizes, sizes, 1)
        flows = np.where(outside[:, None, None] & (sizes > 0), saturated, self.flows)

        # The flows between two sources at zero minimise |excess / unit|^2, by accelerated
        # projected gradient descent with step sizes from Gershgorin's bound.
        at_zero = penalty.sizes(self.courses) == 0
        free = at_zero[penalty.edges[:, 0]] & at_zero[penalty.edges[:, 1]]
        weight = 1 / penalty.unit**2
        degrees = weight * np.bincount(penalty.edges.ravel(), minlength=len(weight))
        rates = (free / degrees[penalty.edges].sum(axis=1)[:, None, None]).astype("f")
        to_edges = sparse.csr_array(difference * weight, dtype="f")
        to_nodes = sparse.csr_array(difference.T)
        correlations = correlations.astype("f")
        current = extrapolated = flows.astype("f")
        for inertia in islice(momentum(), 15):
            excess = correlations - apply(to_nodes, extrapolated)
            excess *= penalty.shrinkage(excess, penalty.on_nodes)
            previous = current
            current = apply(to_edges, excess)  # The remaining steps work in place.
            current *= rates
            current += extrapolated
            current *= 1 - penalty.shrinkage(current, penalty.on_edges)
            extrapolated = np.subtract(current, previous, out=previous)
            extrapolated *= inertia
            extrapolated += current
        self.flows = np.where(free, current, flows)
        return excess * at_zero

    def improve(self, working: Indices, stop: Stopping) -> int:
        """Run ADMM on the ``working`` sources, and return the number of iterations."""
        penalty, edges = self.penalty.restrict(working)
        self.working, self.working_edges = working, edges
        self.courses[working], self.flows[edges], n_iter = fused_admm(
            self.gain[working],
            penalty,
            self.data,
            self.courses[working],
            self.flows[edges],
            stop,
        )
        return n_iter

    def result(self) -> tuple[Indices, Floats]:
        """Return the indices of the active sources, and their time courses."""
        support = np.flatnonzero(norms(self.courses))
        return support, self.courses[support]
