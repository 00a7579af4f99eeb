"""The sparse total-variation penalty on a graph, and ADMM for it.

Equation numbers are those of Becker et al. (2014). Here ``M`` is the data, ``G`` the gain
and ``X`` the sources' time courses, which the paper calls X, G and S.

A *flow* is the dual variable of an edge. ``X`` is optimal if the flows can carry the
correlations ``G' (M - G X)`` between neighbours so that what remains at each source is a
subgradient of that source's penalty.
"""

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
from .banded import factorised_solver

# Single precision can reach any relative gap above this.
_SINGLE_PRECISION_TOL = 2e-5
# The weight of the sources' constraints relative to the edges', which was fastest in trials.
_NODE_SCALE = 0.4
# The iterations at which rho is adapted. They grow ever rarer, or rho might never settle.
_ADAPT_RHO_AT = frozenset(int(12 * 1.6**k) for k in range(20))


@dataclass(frozen=True)
class FusedPenalty:
    """The penalty ``sum_e u_e |X_i - X_j| + sum_i v_i |X_i|``, over edges ``e = (i, j)``.

    This is the penalty of Eq. 4 with a weight for each edge and source, or that of Eq. 3 if
    ``v`` is zero. Multiplying it by a number multiplies both sets of weights.

    Attributes
    ----------
    edges : shape (n_edges, 2)
        The pairs ``(i, j)`` of neighbouring sources.
    on_edges : shape (n_edges,)
        The weights ``u``.
    on_nodes : shape (n_sources,)
        The weights ``v``.
    unit : shape (n_sources,)
        The relative size of the weights at each source. It scales the solver's steps, and
        does not affect the minimiser.
    pooled
        If True, ``|.|`` is the Euclidean norm over orientations and time, which gives the
        L1,2 norm of section 3.3. If False, it is the sum over time of the norm over
        orientations, which gives the L1 norm.
    """

    edges: Indices
    on_edges: Floats
    on_nodes: Floats
    unit: Floats
    pooled: bool

    def __mul__(self, factor: float) -> "FusedPenalty":
        on_edges, on_nodes = self.on_edges * factor, self.on_nodes * factor
        return FusedPenalty(self.edges, on_edges, on_nodes, self.unit, self.pooled)

    @cached_property
    def difference(self) -> sparse.csr_array:
        """The matrix ``V`` of differences along edges (Eq. 2), shape (n_edges, n_sources)."""
        n_edges = len(self.edges)
        indices = np.repeat(np.arange(n_edges), 2), self.edges.ravel()
        entries = np.tile(np.array([1, -1], np.float32), n_edges), indices
        return sparse.csr_array(entries, shape=(n_edges, len(self.unit)))

    def sizes(self, blocks: Floats) -> Floats:
        """Return the Euclidean norms that the penalty sums.

        ``blocks`` has shape (n, n_orient, n_times), with a block for each source or edge.
        The result has shape (n, 1, 1) if `pooled`, and (n, 1, n_times) if not.
        """
        if self.pooled:
            return norms(blocks)[:, None, None]
        return magnitudes(blocks)[:, None]

    def shrinkage(self, blocks: Floats, bounds: Floats) -> Floats:
        """Return the factors by which soft thresholding scales blocks, shaped like `sizes`.

        This is the proximity operator of Eq. 6. ``bounds`` has each block's threshold.
        """
        bounds = bounds.astype(blocks.dtype, copy=False)[:, None, None]
        return shrinkage_factors(self.sizes(blocks), bounds)

    def clip(self, blocks: Floats, bounds: Floats) -> Floats:
        """Return the nearest feasible dual variables: those with `sizes` within ``bounds``."""
        return blocks * (1 - self.shrinkage(blocks, bounds))

    def value(self, courses: Floats) -> float:
        """Return the penalty of time courses of shape (n_sources, n_orient, n_times)."""
        variations = self.sizes(apply(self.difference, courses)).sum(axis=(1, 2))
        amplitudes = self.sizes(courses).sum(axis=(1, 2))
        return float(self.on_edges @ variations + self.on_nodes @ amplitudes)

    def restrict(self, sources: Indices) -> tuple["FusedPenalty", Indices]:
        """Return the penalty on some sources when all others are zero, and its edges' indices.

        An edge to a source at zero adds its weight to the weight of its other end.
        """
        new_indices = np.full(len(self.unit), -1)
        new_indices[sources] = np.arange(len(sources))
        ends = new_indices[self.edges]
        inner = ends.min(axis=1) >= 0
        boundary_weights = np.bincount(
            ends.max(axis=1) + 1, self.on_edges * ~inner, len(sources) + 1
        )
        on_nodes = self.on_nodes[sources] + boundary_weights[1:]
        kept = np.flatnonzero(inner)
        penalty = FusedPenalty(
            ends[kept], self.on_edges[kept], on_nodes, self.unit[sources], self.pooled
        )
        return penalty, kept

    def estimated_gap(
        self, courses: Floats, correlations: Floats, flows: Floats
    ) -> float:
        """Estimate how far the objective is above its minimum.

        Let ``c`` be the ``correlations`` of the gain with the residual, and ``e`` the part of
        them that the feasible ``flows`` and the sources' dual variables leave unbalanced. The
        excess is at most ``penalty(X) - <X, c - e> + |e| |X - X*|``. The distance to the
        minimiser ``X*`` is unknown, and is replaced by ``|X|``, or by ``|e|`` if that is
        larger. Unlike a true duality gap, this estimate is finite when ``v`` is zero.
        """
        carried = apply(self.difference.T, flows)
        balanced = carried + self.clip(correlations - carried, self.on_nodes)
        unit = self.unit[:, None, None]
        unbalanced = frobenius_norm((correlations - balanced) / unit)
        slack = self.value(courses) - np.vdot(courses, balanced)
        distance = max(frobenius_norm(courses * unit), unbalanced)
        return float(slack + unbalanced * distance)


def fused_admm(
    gain: Floats,
    penalty: FusedPenalty,
    data: Floats,
    courses: Floats,
    flows: Floats,
    stop: Stopping,
) -> tuple[Floats, Floats, int]:
    """Minimise ``|M - G X|^2 / 2 + penalty(X)`` by ADMM, with the splitting of Eq. 5.

    The latent variables are the differences ``Y = V X`` and a copy ``Z = X``. The updates
    are those of section 3.4, with three changes for speed: each constraint is scaled by its
    weight, the steps are over-relaxed, and rho is adapted. By the matrix inversion lemma, one
    sparse factorisation and one small eigendecomposition serve every rho. The paper prints
    the threshold of ``Z`` as lambda / rho, but Eq. 5 makes it lambda alpha / rho.

    Parameters
    ----------
    gain : shape (n_sources, n_orient, n_channels)
        The gain ``G``.
    penalty
        The penalty, whose weights include lambda.
    data : shape (n_channels, n_times)
        The whitened data ``M``.
    courses : shape (n_sources, n_orient, n_times)
        The time courses to start from.
    flows : shape (n_edges, n_orient, n_times)
        The edges' dual variables to start from.
    stop
        The limits on the iterations, and on the estimated gap relative to ``|M|^2``.

    Returns
    -------
    courses, flows
        Their final values. The time courses are ``Z``, so they contain exact zeros.
    n_iter
        The number of iterations.
    """
    n_edges = len(flows)
    energy = np.vdot(data, data)
    precision = "f" if stop.tol > _SINGLE_PRECISION_TOL else "d"
    gain, data = gain.astype(precision), data.astype(precision)

    # `split` maps X to the scaled Y and Z, one above the other, and `merge` is its adjoint.
    scale = np.concatenate(
        [penalty.unit[penalty.edges].mean(axis=1), _NODE_SCALE * penalty.unit]
    )
    split = sparse.vstack([penalty.difference, sparse.eye_array(len(gain))])
    split = sparse.csr_array(sparse.diags_array(scale) @ split, dtype=precision)
    merge = sparse.csr_array(split.T)
    bounds = np.concatenate([penalty.on_edges, penalty.on_nodes]) / scale
    scale = scale[:, None, None].astype(precision)
    inverse = factorised_solver(merge @ split, courses[0].size)

    def smooth(blocks: Floats) -> Floats:
        """Apply the inverse of the scaled ``V' V + I``, which smooths along the graph."""
        return inverse(blocks.reshape(len(gain), -1)).reshape(blocks.shape)

    # The update of X is diagonal in the eigenvectors of G (V' V + I)^-1 G'.
    smoothed = smooth(gain)
    gram = stack(gain).T.astype(float) @ stack(smoothed)
    eigenvalues, basis = (part.astype(precision) for part in np.linalg.eigh(gram))
    eigenvalues = np.maximum(eigenvalues, 0)[:, None]
    smoothed = correlate(smoothed, basis)
    rotated_data = basis.T @ data
    rho = 2 * float(eigenvalues.sum()) / len(gain)

    # `state` is the sum of the latent variables and their scaled multipliers. Thresholding
    # it (Eq. 6) separates the two again.
    correlations = correlate(gain, data - predict(gain, courses))
    node_duals = correlations - apply(penalty.difference.T, flows)
    duals = np.concatenate([flows, node_duals]) / scale
    state = apply(split, courses) + penalty.clip(duals, bounds) / rho
    state = state.astype(precision)
    for n_iter in range(stop.max_iter + 1):
        duals = penalty.clip(state, bounds / rho)
        latent = state - duals
        if n_iter == stop.max_iter or (n_iter and n_iter % 10 == 0):
            courses = latent[n_edges:] / scale[n_edges:]
            flows = rho * duals[:n_edges] * scale[:n_edges]
            correlations = correlate(gain, data - predict(gain, courses))
            if penalty.estimated_gap(courses, correlations, flows) <= stop.tol * energy:
                break
        merged = apply(merge, latent - duals)
        weights = (rotated_data - predict(smoothed, merged)) / (eigenvalues + rho)
        step = apply(split, smooth(merged) + correlate(smoothed, weights))
        step -= latent
        step *= RELAXATION
        state += step
        if n_iter in _ADAPT_RHO_AT:
            duals = penalty.clip(state, bounds / rho)
            moved = state - duals - latent
            # Early iterations prefer a high rho, which settles the zeros sooner.
            preference = 1 + 6 * np.exp(-n_iter / 60)
            change = rebalance(
                preference * frobenius_norm(step - moved), frobenius_norm(moved)
            )
            rho = rho * change
            state = state + duals * (1 / change - 1)
    return courses, flows, n_iter
