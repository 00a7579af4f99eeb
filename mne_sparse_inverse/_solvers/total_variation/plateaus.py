"""The l1 forms for fixed orientations: each sample is a sum of a few plateaus.

A map is the sum of its level sets, and the penalty is the sum of theirs. So the problem is a
lasso whose atoms are the connected sets of sources, each with a uniform current. They are
too many to list, but a minimum cut finds those that the residual calls for. What one
sample finds mostly serves the others too.
"""

import numpy as np
from scipy import sparse
from scipy.linalg import orth
from scipy.optimize import nnls
from scipy.sparse.csgraph import connected_components

from ..._utils.linalg import symmetric
from ..._utils.messages import progress
from ..._utils.typing import Floats, Indices
from ..solution import Convergence, Solution, Stopping
from .fused import FusedPenalty


def sum_of_plateaus(
    gain: Floats, penalty: FusedPenalty, data: Floats, stop: Stopping
) -> Solution:
    """Minimise ``|M - G X|^2 / 2 + penalty(X)`` to a duality gap; one orientation only."""
    pool, sizes = _Pool(gain[:, 0], penalty), np.linalg.norm(data, axis=0)
    energy = sizes @ sizes or 1.0
    allowed = 0.99 * stop.tol * energy * sizes / (sizes.sum() or 1.0)
    courses, gap, n_iter = np.zeros((len(gain), len(sizes))), 0.0, 0
    for sample in progress("Solving", np.argsort(-sizes)[: np.count_nonzero(sizes)]):
        courses[:, sample], left, rounds = pool.fit(
            data[:, sample], allowed[sample], stop.max_iter
        )
        gap, n_iter = gap + float(left / energy), max(n_iter, rounds)
    record = Convergence("duality gap", (gap,), n_iter, gap <= stop.tol, gap)
    support = np.flatnonzero(courses.any(axis=1))
    return Solution(support, courses[support, None], record)


class _Pool:
    """The plateaus found so far, and their fields, at the height that costs one."""

    def __init__(self, gain: Floats, penalty: FusedPenalty) -> None:
        from .cuts import Cuts

        self.gain, self.on_nodes = gain, penalty.on_nodes
        self.edges = symmetric(penalty.edges, penalty.on_edges, len(gain))
        self.cuts = Cuts(self.edges)
        # Without node weights, a level over a whole piece of the graph costs nothing.
        pieces = _indicators(self.edges, np.arange(len(gain)))
        self.levels = pieces[pieces @ self.on_nodes == 0]
        self.level_fields = (self.levels @ gain).T
        self.free = orth(self.level_fields)
        self.maps: list[tuple[Indices, float]] = []
        self.fields = np.zeros((0, gain.shape[1]))

    def fit(
        self, data: Floats, allowed: float, max_iter: int
    ) -> tuple[Floats, float, int]:
        """Return one sample's map, its duality gap, and the rounds of cuts that it took."""
        target, active = self._beside_levels(data), np.zeros(0, int)
        for n_iter in range(1, max_iter + 1):  # noqa: B007
            active, weights = _lasso(self.fields, target, active)
            residual, cost = target - weights @ self.fields[active], weights.sum()
            # The residual less this share of it is a dual point with the allowed gap,
            # cost * share + misfit * share^2 / 2, unless it still calls for a plateau.
            misfit = residual @ residual
            reach = (cost + np.sqrt(cost**2 + 2 * misfit * allowed)) / 2
            share = allowed / max(reach, allowed)
            dual = (1 - share) * residual
            if not self._add_plateaus(dual):
                break
        else:
            dual = 0 * residual  # is always feasible
        gap = misfit / 2 + cost - dual @ (target - dual / 2)
        return self._map(active, weights, data), max(gap, 0.0), n_iter

    def _beside_levels(self, rows: Floats) -> Floats:
        return rows - rows @ self.free @ self.free.T

    def _add_plateaus(self, dual: Floats) -> bool:
        """Add those that would gain more than they cost; tell whether there are any."""
        pull, known = self.gain @ dual, len(self.maps)
        # A hollow in a free level is a plateau on all the rest.
        for sign in (1, -1) if self.on_nodes.any() else (1,):
            profits = sign * pull - self.on_nodes
            inside = self.cuts.best_set(profits) if profits.max() > 0 else profits > 0
            if not inside.any():
                continue
            sets = _indicators(self.edges, np.flatnonzero(inside))
            costs = sets @ (self.edges @ ~inside + self.on_nodes)
            for index in np.flatnonzero((sign * (sets @ pull) > costs) & (costs > 0)):
                one, height = sets[[index]], 1 / costs[index]
                field = self._beside_levels(one @ self.gain) * height
                self.maps += [(one.indices, height), (one.indices, -height)]
                self.fields = np.vstack([self.fields, field, -field])
        return len(self.maps) > known

    def _map(self, active: Indices, weights: Floats, data: Floats) -> Floats:
        currents = np.zeros(len(self.gain))
        for index, weight in zip(active, weights, strict=True):
            members, height = self.maps[index]
            currents[members] += weight * height
        if self.free.size:
            rest = data - currents @ self.gain
            currents += np.linalg.lstsq(self.level_fields, rest)[0] @ self.levels
        return currents


def _indicators(edges: sparse.csr_array, sources: Indices) -> sparse.csr_array:
    """Return a row of ones for each connected piece of some sources."""
    count, pieces = connected_components(edges[sources][:, sources], directed=False)
    entries = np.ones(len(sources)), (pieces, sources)
    return sparse.csr_array(entries, shape=(count, edges.shape[0]))


def _lasso(fields: Floats, target: Floats, active: Indices) -> tuple[Indices, Floats]:
    """Minimise ``|target - w F|^2 / 2 + sum(w)`` over ``w >= 0``; return those above zero.

    The residual is the point nearest the target with ``F r <= 1``, which non-negative
    least squares finds (Lawson and Hanson's least-distance programming).
    """
    size, tried = np.linalg.norm(target), active
    weights, last = np.zeros(0), np.eye(len(target) + 1)[-1]
    while True:
        if tried.size:
            system = np.vstack([size * fields[tried].T, fields[tried] @ target - 1])
            solved = nnls(system, last, maxiter=100 * len(system))[0]
            weights = size**2 * solved / (1 - system[-1] @ solved)
        pulls = fields @ (target - weights @ fields[tried])
        wanted = np.setdiff1d(np.flatnonzero(pulls > 1), tried)
        if not wanted.size:
            return tried[weights > 0], weights[weights > 0]
        tried = np.union1d(tried, wanted)
