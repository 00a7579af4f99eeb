"""SVB-SCCD over all sources, by a working set of vertices."""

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
) -> Solution:
    """Minimise ``|M - G X|^2 / 2 + penalty(X)``. Off the support, X is exactly zero.

    A sum of plateaus makes no use of ``start``.
    """
    if _by_plateaus(gain, penalty.pooled):
        return sum_of_plateaus(gain, penalty, data, stop)
    if not penalty.pooled or (basis := _seen_in_time(gain, penalty, data)) is None:
        return solve(_TotalVariation(gain, penalty, data, start), stop)
    within = data @ basis
    stop = replace(stop, tol=stop.tol * np.vdot(data, data) / np.vdot(within, within))
    start = start and replace(start, coefs=correlate(start.coefs, basis))
    solution = solve(_TotalVariation(gain, penalty, within, start), stop)
    return replace(solution, coefs=correlate(solution.coefs, basis.T))


def _seen_in_time(gain: Floats, penalty: FusedPenalty, data: Floats) -> Floats | None:
    """Return a basis of the time courses that sources see, if they are far fewer than all.

    The pooled norm does not see a rotation in time, and the answer lies within G'M's rows.
    """
    if data.shape[1] < 100 or not data.any():
        return None
    space = GainDirections.of(gain / penalty.unit[:, None, None]).holding(0.999)
    few = 2 * space.shape[1] < data.shape[1]
    return np.linalg.qr(data.T @ space)[0] if few else None


def copies_kept(gain: Floats, pooled: bool) -> int:
    """Return about how many arrays the size of X `total_variation` holds at once."""
    return 4 if _by_plateaus(gain, pooled) else 30


def _by_plateaus(gain: Floats, pooled: bool) -> bool:
    return not pooled and gain.shape[1] == 1


def disc_critical_penalty(
    gain: Floats, penalty: FusedPenalty, discs: sparse.csr_array
) -> Callable[[Floats], float]:
    """Return the function of the data that gives the reference level.

    That is the smallest multiple of the penalty at which no disc of uniform current
    would lower the objective. ``discs`` has a row of ones for each.
    """
    costs = (
        abs(discs @ penalty.difference.T) @ penalty.on_edges + discs @ penalty.on_nodes
    )
    fields = apply(discs, gain) / np.where(costs > 0, costs, np.inf)[:, None, None]
    return lambda data: float(penalty.sizes(correlate(fields, data)).max())


class _TotalVariation:
    """The iterate, and a dual flow on every edge.

    Sources may rest at zero if flows along their edges can spread the residual's pull
    until no source is left with more than its own weight. What is left marks where
    the support should grow.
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
        self.best, self.working = np.inf, np.zeros(0, int)
        self.solved = np.zeros(0, int)  # the edges whose flows come from ADMM

    def survey(self, tol: float) -> tuple[float, Indices]:
        penalty, energy = self.penalty, np.vdot(self.data, self.data) or 1.0
        support, courses = self.result()
        pull = correlate(self.gain, self.data - predict(self.gain[support], courses))
        if not penalty.on_nodes.any():  # nothing then favours zero over any other level
            gap = penalty.estimated_gap(self.courses, pull, self.flows) / energy
            return gap, np.arange(len(pull))

        last = np.inf
        while True:
            left = self._spread(pull)
            gap = penalty.estimated_gap(self.courses, pull, self.flows) / energy
            if gap <= tol or gap > 0.7 * last:
                break
            last = gap
        # Dropping zero sources keeps the set small, but can cycle; so only while it pays.
        kept = support if gap < 0.5 * self.best else self.working
        self.best = min(self.best, gap)
        scores = norms(left) / penalty.unit
        core = grow(kept, scores, at_least=150)
        fresh = np.union1d(support, np.setdiff1d(core, kept))
        rim = penalty.edges[np.isin(penalty.edges, fresh).any(axis=1)]
        return gap, np.union1d(core, rim)

    def _spread(self, pull: Floats) -> Floats:
        """Improve the flows between zero sources; return what they leave of the pull."""
        penalty, difference = self.penalty, self.penalty.difference
        steps = apply(difference, self.courses)
        sizes = penalty.sizes(steps)
        held = np.ones(len(steps), bool)
        held[self.solved] = False
        saturated = penalty.on_edges[:, None, None] * steps / np.where(sizes, sizes, 1)
        flows = np.where(held[:, None, None] & (sizes > 0), saturated, self.flows)

        resting = penalty.sizes(self.courses) == 0
        free = resting[penalty.edges[:, 0]] & resting[penalty.edges[:, 1]]
        # Projected gradient on |left / unit|^2, with steps from Gershgorin's bound.
        weight = 1 / penalty.unit**2
        load = weight * np.bincount(penalty.edges.ravel(), minlength=len(weight))
        rates = (free / load[penalty.edges].sum(axis=1)[:, None, None]).astype("f")
        gather = sparse.csr_array(difference * weight, dtype="f")
        scatter, pull = sparse.csr_array(difference.T), pull.astype("f")
        moving = ahead = flows.astype("f")
        for push in islice(momentum(), 15):
            left = pull - apply(scatter, ahead)
            left *= penalty.shrinkage(left, penalty.on_nodes)
            last, moving = moving, apply(gather, left)  # in place from here on
            moving *= rates
            moving += ahead
            moving *= 1 - penalty.shrinkage(moving, penalty.on_edges)
            ahead = np.subtract(moving, last, out=last)
            ahead *= push
            ahead += moving
        self.flows = np.where(free, moving, flows)
        return left * resting

    def improve(self, working: Indices, stop: Stopping) -> int:
        self.working = working
        penalty, self.solved = self.penalty.restrict(working)
        self.courses[working], self.flows[self.solved], n_iter = fused_admm(
            self.gain[working], penalty, self.data,
            self.courses[working], self.flows[self.solved], stop,
        )  # fmt: skip
        return n_iter

    def result(self) -> tuple[Indices, Floats]:
        support = np.flatnonzero(norms(self.courses))
        return support, self.courses[support]
