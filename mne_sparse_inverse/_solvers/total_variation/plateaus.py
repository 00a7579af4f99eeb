"""Eqs. 3 and 4 of Becker et al. (2014), with the L1 norm and fixed orientations.

These problems separate into one for each sample. A *plateau* is a connected set of sources
with one uniform current. Any map is a sum of plateaus, one for each part of its level sets,
and its penalty is the sum of their penalties. So each sample is a lasso whose atoms are the
plateaus. They are too many to list, but a minimum cut finds those that correlate with the
residual by more than their penalty. The plateaus that are found for one sample are kept,
because they mostly serve the other samples too.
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
    """Return the minimiser of ``|M - G X|^2 / 2 + penalty(X)``, one sample at a time.

    Parameters
    ----------
    gain : shape (n_sources, 1, n_channels)
        The gain ``G``, with one orientation for each source.
    penalty
        The penalty, which must not be pooled over time.
    data : shape (n_channels, n_times)
        The whitened data ``M``.
    stop
        The limits on each sample's rounds of cuts, and on the total duality gap relative
        to ``|M|^2``. The samples share that gap in proportion to their norms.
    """
    plateaus = _Plateaus(gain[:, 0], penalty)
    sizes = np.linalg.norm(data, axis=0)
    energy = sizes @ sizes or 1.0
    allowed_gaps = 0.99 * stop.tol * energy * sizes / (sizes.sum() or 1.0)
    courses = np.zeros((len(gain), len(sizes)))
    gap = 0.0
    n_iter = 0
    for sample in progress("Solving", np.argsort(-sizes)[: np.count_nonzero(sizes)]):
        courses[:, sample], sample_gap, n_rounds = plateaus.fit(
            data[:, sample], allowed_gaps[sample], stop.max_iter
        )
        gap += float(sample_gap / energy)
        n_iter = max(n_iter, n_rounds)
    convergence = Convergence("duality gap", (gap,), n_iter, gap <= stop.tol, gap)
    support = np.flatnonzero(courses.any(axis=1))
    return Solution(support, courses[support, None], convergence)


class _Plateaus:
    """The plateaus found so far, each with the current at which its penalty is one.

    Without node weights, a uniform *offset* over a whole connected part of the graph has no
    penalty. The offsets' fields are projected out of the lasso, and fitted afterwards.

    Attributes
    ----------
    offsets : shape (n_offsets, n_sources)
        A row of ones on each part of the graph whose offset has no penalty.
    atoms
        The sources and the current of each plateau. Each is listed with both signs.
    fields : shape (n_atoms, n_channels)
        The atoms' fields, with those of the offsets projected out.
    """

    def __init__(self, gain: Floats, penalty: FusedPenalty) -> None:
        from .cuts import Cuts

        self.gain = gain
        self.on_nodes = penalty.on_nodes
        self.edges = symmetric(penalty.edges, penalty.on_edges, len(gain))
        self.cuts = Cuts(self.edges)
        parts = _connected_parts(self.edges, np.arange(len(gain)))
        self.offsets = parts[parts @ self.on_nodes == 0]
        self.offset_fields = (self.offsets @ gain).T
        self.offset_basis = orth(self.offset_fields)
        self.atoms: list[tuple[Indices, float]] = []
        self.fields = np.zeros((0, gain.shape[1]))

    def fit(
        self, data: Floats, allowed_gap: float, max_iter: int
    ) -> tuple[Floats, float, int]:
        """Return one sample's currents, its duality gap, and the number of rounds of cuts."""
        target = self._without_offsets(data)
        active = np.zeros(0, int)
        for n_iter in range(1, max_iter + 1):  # noqa: B007
            active, weights = _lasso(self.fields, target, active)
            residual = target - weights @ self.fields[active]
            cost = weights.sum()
            # Shortening the residual by a share gives a dual point with the gap
            # cost * share + misfit * share^2 / 2. Choose the share that gives the allowed
            # gap. That point is feasible unless a cut finds a plateau to add.
            misfit = residual @ residual
            gap_per_share = (cost + np.sqrt(cost**2 + 2 * misfit * allowed_gap)) / 2
            share = allowed_gap / max(gap_per_share, allowed_gap)
            dual = (1 - share) * residual
            if not self._add_plateaus(dual):
                break
        else:
            dual = 0 * residual  # Zero is always a feasible dual point.
        gap = misfit / 2 + cost - dual @ (target - dual / 2)
        return self._currents(active, weights, data), max(gap, 0.0), n_iter

    def _without_offsets(self, fields: Floats) -> Floats:
        """Project the offsets' fields out of some fields, given as rows."""
        return fields - fields @ self.offset_basis @ self.offset_basis.T

    def _add_plateaus(self, dual: Floats) -> bool:
        """Add plateaus that correlate with ``dual`` by more than their penalty.

        Returns whether there were any.
        """
        correlations = self.gain @ dual
        n_known = len(self.atoms)
        # With free offsets one sign is enough, because a negative plateau is then equivalent
        # to a positive one on all the other sources.
        signs = (1, -1) if self.on_nodes.any() else (1,)
        for sign in signs:
            profits = sign * correlations - self.on_nodes
            inside = self.cuts.best_set(profits) if profits.max() > 0 else profits > 0
            if not inside.any():
                continue
            parts = _connected_parts(self.edges, np.flatnonzero(inside))
            costs = parts @ (self.edges @ ~inside + self.on_nodes)
            useful = (sign * (parts @ correlations) > costs) & (costs > 0)
            for index in np.flatnonzero(useful):
                part = parts[[index]]
                current = 1 / costs[index]
                field = self._without_offsets(part @ self.gain) * current
                self.atoms += [(part.indices, current), (part.indices, -current)]
                self.fields = np.vstack([self.fields, field, -field])
        return len(self.atoms) > n_known

    def _currents(self, active: Indices, weights: Floats, data: Floats) -> Floats:
        """Return each source's current: the weighted atoms plus least-squares offsets."""
        currents = np.zeros(len(self.gain))
        for index, weight in zip(active, weights, strict=True):
            members, current = self.atoms[index]
            currents[members] += weight * current
        if self.offset_basis.size:
            residual = data - currents @ self.gain
            currents += np.linalg.lstsq(self.offset_fields, residual)[0] @ self.offsets
        return currents


def _connected_parts(edges: sparse.csr_array, sources: Indices) -> sparse.csr_array:
    """Return a row of ones on each connected part of a set, shape (n_parts, n_sources)."""
    count, parts = connected_components(edges[sources][:, sources], directed=False)
    entries = np.ones(len(sources)), (parts, sources)
    return sparse.csr_array(entries, shape=(count, edges.shape[0]))


def _lasso(fields: Floats, target: Floats, active: Indices) -> tuple[Indices, Floats]:
    """Minimise ``|target - w F|^2 / 2 + sum(w)`` over ``w >= 0``, where ``F`` is ``fields``.

    The search starts with the ``active`` rows of ``F``. The residual ``r`` is the point
    nearest to the target with ``F r <= 1``, which non-negative least squares finds (Lawson
    and Hanson's least-distance programming). Returns the indices and the values of the
    positive weights.
    """
    size = np.linalg.norm(target)
    tried = active
    weights = np.zeros(0)
    last_axis = np.eye(len(target) + 1)[-1]
    while True:
        if tried.size:
            system = np.vstack([size * fields[tried].T, fields[tried] @ target - 1])
            solved = nnls(system, last_axis, maxiter=100 * len(system))[0]
            weights = size**2 * solved / (1 - system[-1] @ solved)
        correlations = fields @ (target - weights @ fields[tried])
        violating = np.setdiff1d(np.flatnonzero(correlations > 1), tried)
        if not violating.size:
            return tried[weights > 0], weights[weights > 0]
        tried = np.union1d(tried, violating)
