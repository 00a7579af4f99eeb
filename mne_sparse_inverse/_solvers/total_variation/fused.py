"""The sparse total-variation penalty on a graph, and ADMM for it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ..._utils.linalg import (
    RELAXATION,
    apply,
    correlate,
    frobenius_norm,
    magnitudes,
    norms,
    predict,
    rebalance,
    shrinkage_factors,
    stack,
)
from ..._utils.typing import Floats, Indices
from ..solution import Stopping
from .banded import inverse_of

_SINGLE_PRECISION = 2e-5  # coarser gaps are within its reach


@dataclass(frozen=True)
class FusedPenalty:
    """The penalty ``sum_e u_e |X_i - X_j| + sum_i v_i |X_i|`` (Becker et al., Eq. 4).

    Attributes
    ----------
    edges : shape (n_edges, 2)
        The pairs ``(i, j)``.
    on_edges, on_nodes
        The weights ``u`` and ``v``.
    unit : shape (n_sources,)
        The natural size of each source's weights, which scales the solver's steps.
    pooled
        Whether ``|.|`` is the norm over orientations and time (their L1,2), or the
        sum over time of the norm over orientations.
    """

    edges: Indices
    on_edges: Floats
    on_nodes: Floats
    unit: Floats
    pooled: bool

    def __mul__(self, level: float) -> "FusedPenalty":
        on_edges, on_nodes = self.on_edges * level, self.on_nodes * level
        return FusedPenalty(self.edges, on_edges, on_nodes, self.unit, self.pooled)

    @cached_property
    def difference(self) -> sparse.csr_array:
        n_edges = len(self.edges)
        places = np.repeat(np.arange(n_edges), 2), self.edges.ravel()
        entries = np.tile(np.array([1, -1], np.float32), n_edges), places
        return sparse.csr_array(entries, shape=(n_edges, len(self.unit)))

    def sizes(self, blocks: Floats) -> Floats:
        """Return the norm of each group, shaped to multiply the blocks."""
        return (
            norms(blocks)[:, None, None] if self.pooled else magnitudes(blocks)[:, None]
        )

    def shrinkage(self, blocks: Floats, bounds: Floats) -> Floats:
        """Return the factors of soft thresholding, shaped to multiply the blocks."""
        bounds = bounds.astype(blocks.dtype, copy=False)[:, None, None]
        return shrinkage_factors(self.sizes(blocks), bounds)

    def clip(self, blocks: Floats, bounds: Floats) -> Floats:
        """Project each group onto the ball that its weight allows a dual variable."""
        return blocks * (1 - self.shrinkage(blocks, bounds))

    def value(self, courses: Floats) -> float:
        steps = self.sizes(apply(self.difference, courses)).sum(axis=(1, 2))
        heights = self.sizes(courses).sum(axis=(1, 2))
        return float(self.on_edges @ steps + self.on_nodes @ heights)

    def restrict(self, sources: Indices) -> tuple["FusedPenalty", Indices]:
        """Return the penalty when all other sources are zero, and the edges it keeps."""
        number = np.full(len(self.unit), -1)
        number[sources] = np.arange(len(sources))
        ends = number[self.edges]
        inner = ends.min(axis=1) >= 0
        rim = np.bincount(
            ends.max(axis=1) + 1, self.on_edges * ~inner, len(sources) + 1
        )
        on_nodes, unit = self.on_nodes[sources] + rim[1:], self.unit[sources]
        kept = np.flatnonzero(inner)
        return FusedPenalty(
            ends[kept], self.on_edges[kept], on_nodes, unit, self.pooled
        ), kept

    def estimated_gap(self, courses: Floats, pull: Floats, flows: Floats) -> float:
        """Estimate how far the objective is above its minimum.

        ``pull`` is ``G' residual``, and ``flows`` are feasible duals of the edges. With
        ``e`` the part of the pull that the duals leave unbalanced, the excess is at
        most ``penalty(X) - <X, pull - e> + |e| |X - X*|``. The last factor is taken as
        ``|X|``. Unlike a true duality gap, this is finite when ``v`` is zero.
        """
        spread = apply(self.difference.T, flows)
        balanced = spread + self.clip(pull - spread, self.on_nodes)
        unit = self.unit[:, None, None]
        left = frobenius_norm((pull - balanced) / unit)
        slack = self.value(courses) - np.vdot(courses, balanced)
        return float(slack + left * max(frobenius_norm(courses * unit), left))


def fused_admm(
    gain: Floats,
    penalty: FusedPenalty,
    data: Floats,
    courses: Floats,
    flows: Floats,
    stop: Stopping,
) -> tuple[Floats, Floats, int]:
    """Minimise ``|M - G X|^2 / 2 + penalty(X)`` from given time courses and edge duals.

    This is the paper's splitting with rows scaled by their weights. One
    factorisation and one small eigendecomposition serve every rho. Returns the time
    courses, the edge duals and the number of iterations.
    """
    n_edges, energy = len(flows), np.vdot(data, data)
    precision = "f" if stop.tol > _SINGLE_PRECISION else "d"
    gain, data = gain.astype(precision), data.astype(precision)
    # Of the sources' constraints against the edges'; fastest in trials.
    node_scale = 0.4
    scale = np.concatenate(
        [penalty.unit[penalty.edges].mean(axis=1), node_scale * penalty.unit]
    )
    split = sparse.vstack([penalty.difference, sparse.eye_array(len(gain))])
    split = sparse.csr_array(sparse.diags_array(scale) @ split, dtype=precision)
    merge = sparse.csr_array(split.T)
    bounds = np.concatenate([penalty.on_edges, penalty.on_nodes]) / scale
    scale = scale[:, None, None].astype(precision)
    inverse = inverse_of(merge @ split, courses[0].size)

    def smooth(blocks: Floats) -> Floats:
        return inverse(blocks.reshape(len(gain), -1)).reshape(blocks.shape)

    smoothed = smooth(gain)
    gram = stack(gain).T.astype(float) @ stack(smoothed)
    values, basis = (part.astype(precision) for part in np.linalg.eigh(gram))
    smoothed, values = correlate(smoothed, basis), np.maximum(values, 0)[:, None]
    target = basis.T @ data
    rho = 2 * float(values.sum()) / len(gain)

    pull = correlate(gain, data - predict(gain, courses))
    duals = np.concatenate([flows, pull - apply(penalty.difference.T, flows)]) / scale
    point = apply(split, courses) + penalty.clip(duals, bounds) / rho
    point = point.astype(precision)
    # Ever rarer, or rho may never settle.
    tune_at = {int(12 * 1.6**k) for k in range(20)}
    for n_iter in range(stop.max_iter + 1):
        duals = penalty.clip(point, bounds / rho)
        parts = point - duals
        if n_iter == stop.max_iter or (n_iter and n_iter % 10 == 0):
            courses = parts[n_edges:] / scale[n_edges:]
            flows = rho * duals[:n_edges] * scale[:n_edges]
            pull = correlate(gain, data - predict(gain, courses))
            if penalty.estimated_gap(courses, pull, flows) <= stop.tol * energy:
                break
        wanted = apply(merge, parts - duals)
        weights = (target - predict(smoothed, wanted)) / (values + rho)
        step = apply(split, smooth(wanted) + correlate(smoothed, weights))
        step -= parts
        step *= RELAXATION
        point += step
        if n_iter in tune_at:
            duals = penalty.clip(point, bounds / rho)
            moved = point - duals - parts
            tilt = 1 + 6 * np.exp(-n_iter / 60)  # a high rho settles the zeros sooner
            change = rebalance(
                tilt * frobenius_norm(step - moved), frobenius_norm(moved)
            )
            rho, point = rho * change, point + duals * (1 / change - 1)
    return courses, flows, n_iter
