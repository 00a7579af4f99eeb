"""Variation-based sparse cortical current density (VB-SCCD), and its sparse form SVB-SCCD.

Becker, Albera, Comon, Gribonval and Merlet (2014). Fast, variation-based methods for the
analysis of extended brain sources. EUSIPCO 2014.

The method looks for regions of uniform current, by minimising::

    |M - G X|^2 / 2 + lambda (c sum_(i,j) (w_i + w_j) / 2 |X_i - X_j| + a sum_i w_i |X_i|)

``M`` is the whitened data, ``G`` the whitened gain and ``X_i`` the time course of source
``i``. The first sum runs over the edges of the source graph. ``w_i`` is a source's weight,
``c`` corrects for the spacing of the mesh, and ``a`` is ``sparsity``. With ``w`` and ``c``
equal to one this is the paper's Eq. 4, and with ``a = 0`` its Eq. 3. In the paper the data
are X, the time courses S, and ``a`` is alpha.

=============================================== =========================================
In the paper                                    In the code
=============================================== =========================================
Eq. 1, the data model; whitening (section 4)    `make_problem`
Eq. 2, the differences along edges              `FusedPenalty.difference`
Eqs. 3 and 4, the objectives                    `fused_model` and `total_variation`
Section 3.3, the L1,2 norm                      `FusedPenalty.sizes`
Eq. 5, the splitting for ADMM                   `fused_admm`
Eq. 6, the proximity operator                   `FusedPenalty.shrinkage`
Section 4, lambda from the noise power          `discrepancy`
=============================================== =========================================

Two misprints are corrected. The L1,2 norm of section 3.3 lacks the square root of its inner
sum, and the threshold in the update of Z in section 3.4 lacks the factor alpha.

Departures from the paper
-------------------------
- The sources are the vertices of an MNE source space, where the paper has the triangles of a
  mesh, because that is what a forward solution provides. Their orientations may be loose.
- The edges carry the factor ``c``, so that ``a`` means about the same on every mesh.
- The weights ``w`` counter the bias towards superficial sources. They are in the penalty and
  not in the gain, so that the current itself is flat. They are fixed before the solve, and
  are never re-estimated from the solution. ``depth=None`` removes the depth weights.
- By default the detected dipoles weight the sources and set lambda, because the paper's rule
  needs the noise level to be right. ``alpha="discrepancy"`` is that rule.
- In a guided fit whose dipoles differ greatly in strength, the data are `levelled`, so that a
  strong source does not hide a weak one.
- By default a few temporal components are fitted in place of all samples, which is several
  times faster. ``time_rank=None`` fits all samples.
- By default `_debiased` removes VB-SCCD's uniform background and the faint sources, and refits
  the regions, because the penalty shrinks their amplitudes. ``debias=False`` returns the
  minimiser itself.
- ADMM runs on a working set of sources, and minimum cuts replace it for the L1 norm with fixed
  orientations. Both are faster, and have the same minimum.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Unpack

import mne
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .._adapter.forward import Loose
from .._adapter.graph import SourceGraph
from .._adapter.prepare import prepare
from .._adapter.problem import SHEETS, Problem, make_problem
from .._adapter.recordings import MethodInput
from .._detection.guidance import Guidance
from .._detection.levelling import levelled
from .._results.assemble import MethodResult
from .._solvers.dictionaries.patches import discs, geodesics
from .._solvers.path import AlphaPath, discrepancy
from .._solvers.refitting import group_factors, refit_operator
from .._solvers.solution import Solution, Stopping
from .._solvers.total_variation.fused import FusedPenalty
from .._solvers.total_variation.solver import (
    copies_kept,
    disc_critical_penalty,
    total_variation,
)
from .._utils import checks
from .._utils.linalg import correlate, predict, square_root
from .._utils.typing import Floats
from .steps.alpha import automatic_alpha
from .steps.call import Mode, Options, guide, public_method, run_detector

# The discs that define the reference penalty: their radii in m, and the most centres.
_DISC_RADII = (0.0, 0.007, 0.014, 0.021)
_MAX_DISC_CENTRES = 1500
# The edge length, in m, at which `sparsity` has about the meaning that it has in the paper.
_REFERENCE_EDGE_LENGTH = 0.0018
# Debiasing drops the sources below this share of the largest amplitude.
_FAINT_SHARE = 0.01


@public_method(
    alpha=checks.POSITIVE | checks.one_of("auto", "discrepancy"),
    sparsity=checks.NOT_NEGATIVE,
    norm=checks.one_of("l21", "l1"),
    time_rank=checks.integer(1) | checks.one_of("auto", None),
    debias=checks.FLAG,
)
def svb_sccd(
    evoked: MethodInput,
    forward: mne.Forward,
    noise_cov: mne.Covariance | None = None,
    *,
    alpha: float | str = "auto",
    sparsity: float = 0.67,
    norm: str = "l21",
    time_rank: int | str | None = "auto",
    debias: bool = True,
    adjacency: Any = None,
    guided: bool | None = None,
    loose: Loose = "auto",
    depth: float | None = 0.9,
    tol: float = 5e-4,
    max_iter: int = 20_000,
    **shared: Unpack[Options],
) -> MethodResult:
    r"""Find extended sources of nearly uniform current (VB-SCCD and SVB-SCCD).

    The penalty is the total variation along the source graph plus ``sparsity`` times
    the current itself (Becker et al. 2014). By default the regions that it finds are then
    refitted to the whole data, which undoes the penalty's shrinkage.

    {guidance}

    Parameters
    ----------
    {inputs}
    alpha : float | "auto" | "discrepancy"
        The penalty, as a percentage of the reference penalty: the smallest at which no
        uniform disc, of radius up to 21 mm, would be active on its own. ``"auto"``
        admits what stands out from the noise. ``"discrepancy"`` is the paper's
        rule, a residual with 95 to 99 percent of the noise's energy; it needs the
        noise level to be right.
    sparsity : float
        The paper's alpha; more gives smaller regions. 0 is VB-SCCD, which leaves a
        nearly silent uniform current on each hemisphere; ``debias`` subtracts it.
    norm : "l21" | "l1"
        ``"l21"`` finds one set of regions for the whole span. ``"l1"`` solves each
        sample separately, which is slow unless orientations are fixed.
    time_rank : int | "auto" | None
        Find the regions from this many leading temporal components, or from all samples
        if None. ``"auto"`` keeps the components that rise above the noise, or all
        samples if ``debias`` is False.
    debias : bool
        If True, subtract VB-SCCD's uniform current, drop the sources below 1% of the
        peak, and refit each region to the data. If False, return the minimiser of the
        objective in the Notes, to within ``tol``.
    {adjacency}
    {guided}
    loose : float | dict | "auto"
        From 0, fixed, to 1, free. ``"auto"`` is fixed on a cortex, else free.
    {shared}
    tol : float
        Stop when the objective is estimated to be this close to its minimum, relative
        to the energy of what is fitted.

    Returns
    -------
    {returns}

    See Also
    --------
    SparseFit.regions : The regions' labels, areas and time courses.

    Notes
    -----
    With ``debias=False`` the estimate minimises

    .. math::

       \tfrac12 \|M - GX\|_F^2 + \lambda \Big(
       c \sum_{(i,j)} \tfrac{w_i + w_j}{2} \|X_i - X_j\| + a \sum_i w_i \|X_i\| \Big).

    :math:`M` is the whitened data, :math:`G` the whitened gain, and :math:`X_i` the moment
    of source :math:`i` over time. Both :math:`M` and :math:`X` are multiplied by the square
    root of each recording's ``nave``. The pairs :math:`(i, j)` are the neighbouring sources,
    :math:`a` is ``sparsity``, and :math:`c` is 1.8 mm over the median distance between
    neighbours. The weight :math:`w_i` is :math:`\|G_i\|_F` to the power ``depth``, divided
    by the source's ``weights`` and by its weight from guidance. :math:`\|\cdot\|` is the
    Euclidean norm over time for ``"l21"``, and the sum over time for ``"l1"``.

    :math:`\lambda` is ``alpha / 100`` times the largest :math:`\|(G 1_D)^\top M\| / P(1_D)`
    of any disc :math:`D`, where :math:`P` is the bracket above and :math:`1_D` a unit current
    on the disc. For ``"l1"``, this norm is the maximum over time. A number for ``time_rank``
    replaces :math:`M` by its orthogonal projection on that many time courses.
    :doc:`/guidance` says when a guided fit levels :math:`M`.
    :doc:`/methods/svb_sccd` defines the discs, and covers loose orientations.
    """
    if not debias and time_rank == "auto":
        time_rank = None
    mode = Mode.resolve(guided, Mode.for_alpha(alpha))
    data = prepare(evoked, forward, noise_cov, shared, clean=mode.cleans)
    guidance = guide(data, SHEETS, mode, shared)
    if time_rank and not guidance:  # The components need the significant responses.
        guidance = run_detector(data, SHEETS, shared, guided=False)
    problem = make_problem(
        data, SHEETS, guidance, loose=loose, depth=depth, adjacency=adjacency
    )
    pooled = norm == "l21"
    _check_memory(problem, time_rank, pooled)

    gain, penalty = fused_model(problem, sparsity, pooled)
    if guidance:
        problem, guidance = levelled(problem, guidance)
    reduction = _time_reduction(problem, guidance, time_rank, pooled, debias)
    objective = _Objective(problem, gain, penalty, reduction, may_truncate=debias)
    alpha, solution, path = objective.minimise(alpha, guidance, Stopping(tol, max_iter))
    if debias:
        solution = _debiased(problem, gain, penalty, solution)
    else:
        solution = _on_samples(problem, penalty, reduction, solution)

    # If no component rose above the noise, time_rank is recorded as "auto" and not as 0.
    resolved = {} if reduction.rank == 0 else {"time_rank": reduction.rank}
    return MethodResult(problem, solution, guidance, resolved, alpha=alpha, path=path)


def fused_model(
    problem: Problem, sparsity: float, pooled: bool
) -> tuple[Floats, FusedPenalty]:
    """Return the gain and the penalty of Eq. 4, at a lambda of one.

    The problem's gain includes the depth weights and the source weights. They are moved into
    the penalty here, so that the current is made flat, and not the weighted current.

    Parameters
    ----------
    problem
        The whitened problem.
    sparsity
        The weight of the current relative to its variation. Zero gives Eq. 3.
    pooled
        Whether to use the L1,2 norm of section 3.3 in place of the L1 norm.

    Returns
    -------
    gain : shape (n_kept, n_orient, rank)
        The whitened gain without those weights.
    penalty
        The penalty. Its ``unit`` holds the weights ``w``, which also convert coefficients of
        ``gain`` to coefficients of the problem's gain.
    """
    edges = problem.graph.edges
    if not (sparsity or len(edges)):
        raise ValueError("No two sources are neighbours, so sparsity must be above 0.")
    scales = problem.scale.max(axis=1)
    weights = scales.mean() / scales
    # On a finer mesh, the number of sources within a patch grows faster than the number of
    # edges around it. Dividing by the spacing keeps the two terms in balance.
    spacing = np.median(problem.graph.lengths.data) if len(edges) else 1.0
    on_edges = weights[edges].mean(axis=1) * _REFERENCE_EDGE_LENGTH / spacing
    penalty = FusedPenalty(edges, on_edges, sparsity * weights, weights, pooled)
    return problem.gain * weights[:, None, None], penalty


def _check_memory(problem: Problem, time_rank: Any, pooled: bool) -> None:
    """Raise a MemoryError if the solver's arrays would not fit."""
    if not pooled:
        n_columns = problem.data.shape[1]
    elif time_rank:
        n_columns = 12  # an allowance, as the components are not yet known
    else:
        n_columns = min(problem.data.shape)
    n_values = copies_kept(problem.gain, pooled) * problem.scale.size * n_columns
    problem.check_memory({"use norm='l21' and a time_rank": n_values})


@dataclass(frozen=True)
class _TimeReduction:
    """What the solver fits in place of the samples.

    Attributes
    ----------
    apply
        Maps whitened data of shape (rank, n_times) to the columns that are fitted.
    rank
        The number of temporal components to record, or None if nothing is left out.
    basis : shape (n_times, n_columns) | None
        The orthonormal time courses that the fitted columns stand for. It is None if the
        columns are samples, and also if debiasing will find new time courses anyway.
    """

    apply: Callable[[Floats], Floats]
    rank: int | None = None
    basis: Floats | None = None


def _time_reduction(
    problem: Problem,
    guidance: Guidance | None,
    time_rank: Any,
    pooled: bool,
    debias: bool,
) -> _TimeReduction:
    """Return the reduction in time that the options of the call ask for."""
    if time_rank is None or guidance is None:
        if not pooled:
            return _TimeReduction(np.asarray)
        # The L1,2 norm does not change under a rotation in time, so long data are replaced by
        # the square factor R' of M' = Q R without loss. Q rotates the minimiser back.
        n_rows, n_times = problem.data.shape
        if debias or n_times <= n_rows:
            return _TimeReduction(square_root)
        return _TimeReduction(square_root, basis=np.linalg.qr(problem.data.T)[0])

    is_automatic = time_rank == "auto"
    components = guidance.components(problem, None if is_automatic else time_rank)
    filters = components.filters
    rank = components.n_signal if is_automatic else filters.shape[1]
    if pooled and debias:
        return _TimeReduction(lambda data: data @ filters, rank)
    # The filters are not orthonormal. To keep the objective's form over the samples, project
    # the data on the time courses of the topographies that the filters pass.
    basis = np.linalg.qr(problem.data.T @ (problem.data @ filters))[0]
    if pooled:
        return _TimeReduction(lambda data: data @ basis, rank, basis)
    return _TimeReduction(lambda data: data @ basis @ basis.T, rank)


class _Objective:
    """The objective of Eq. 4 for the reduced data, as a function of alpha.

    Parameters
    ----------
    problem
        The whitened problem.
    gain, penalty
        The results of `fused_model`.
    reduction
        The reduction of the data in time.
    may_truncate
        As for `total_variation`.
    """

    def __init__(
        self,
        problem: Problem,
        gain: Floats,
        penalty: FusedPenalty,
        reduction: _TimeReduction,
        may_truncate: bool,
    ) -> None:
        self.gain, self.penalty = gain, penalty
        self.reduce = reduction.apply
        self.may_truncate = may_truncate
        self.data = self.reduce(problem.data)
        members = problem.forward.cache.call(
            _reference_discs, problem.graph, key=problem.graph_key
        )
        self.reference_of = disc_critical_penalty(gain, penalty, members)
        self.reference = self.reference_of(self.data)  # lambda at an alpha of 100

    def minimise(
        self, alpha: float | str, guidance: Guidance | None, stop: Stopping
    ) -> tuple[float, Solution, AlphaPath | None]:
        """Return alpha as a percentage, the minimiser, and the discrepancy rule's path.

        The estimate is empty if a rule for alpha finds no signal.
        """

        def solve(alpha: float, start: Solution | None = None) -> Solution:
            penalty = self.penalty * ((self.reference or 1.0) * alpha / 100)
            return total_variation(
                self.gain,
                penalty,
                self.data,
                stop,
                start,
                may_truncate=self.may_truncate,
            )

        if not isinstance(alpha, str):
            return float(alpha), solve(alpha), None
        assert guidance is not None  # A rule for alpha always runs the detector.
        if alpha == "auto" and guidance.split.parts:
            chosen = automatic_alpha(
                guidance,
                lambda part: self.reference_of(self.reduce(part)),
                self.reference,
            )
            return float(chosen), solve(chosen), None
        if alpha == "discrepancy" and self.reference:
            # The responses' topographies hold the noise of their own components, so only the
            # dipoles' residual shows how large that noise is.
            noise_energy = np.sum(self.reduce(guidance.dipole_split.noise) ** 2)
            chosen, solution, path = discrepancy(
                solve, lambda solution: self._residual_energy(solution) / noise_energy
            )
            return float(chosen), solution, path
        return self._emptying_alpha(), Solution.empty(self.gain, "estimated gap"), None

    def _residual_energy(self, solution: Solution) -> float:
        """Return the squared norm of what a solution leaves of the reduced data."""
        predicted = predict(self.gain[solution.support], solution.coefs)
        return float(np.sum((self.data - predicted) ** 2))

    def _emptying_alpha(self) -> float:
        """Return an alpha at which the penalty on the current alone empties the estimate.

        VB-SCCD has no such alpha, and gets 100.
        """
        penalty = self.penalty
        if not (self.reference and penalty.on_nodes.all()):
            return 100.0
        correlations = penalty.sizes(correlate(self.gain, self.data)).max(axis=(1, 2))
        return 100 * float(np.max(correlations / penalty.on_nodes)) / self.reference


def _reference_discs(graph: SourceGraph) -> sparse.csr_array:
    """Return the discs that define the reference penalty, as rows of ones over the sources."""
    shuffled = np.random.default_rng(0).permutation(len(graph.positions))
    centres = np.sort(shuffled[:_MAX_DISC_CENTRES])
    distances = geodesics(graph.lengths, graph.positions, centres, max(_DISC_RADII))
    return sparse.vstack([discs(distances, radius) for radius in _DISC_RADII], "csr")


def _on_samples(
    problem: Problem,
    penalty: FusedPenalty,
    reduction: _TimeReduction,
    solution: Solution,
) -> Solution:
    """Return the minimiser as time courses over the samples, in the problem's units."""
    if not solution.support.size:
        return replace(solution, coefs=correlate(problem.gain[:0], problem.data))
    courses = solution.coefs * penalty.unit[solution.support, None, None]
    if reduction.basis is not None:
        courses = correlate(courses, reduction.basis.T)
    return replace(solution, coefs=courses)


def _debiased(
    problem: Problem, gain: Floats, penalty: FusedPenalty, solution: Solution
) -> Solution:
    """Return the minimiser's regions with refitted time courses, in the problem's units."""
    if not penalty.on_nodes.any():
        solution = _without_background(problem.graph, solution)
    return _refit(problem, solution.without_weak_sources(gain, _FAINT_SHARE), penalty)


def _without_background(graph: SourceGraph, solution: Solution) -> Solution:
    """Subtract the median current from each connected part of more than 20 active sources.

    VB-SCCD does not penalise a uniform current, so the sources outside its regions share a
    small value that is not zero.
    """
    courses = solution.coefs.copy()
    _, parts = connected_components(graph.restrict(solution.support).matrix())
    for part in np.flatnonzero(np.bincount(parts) > 20):
        courses[parts == part] -= np.median(courses[parts == part], axis=0)
    return replace(solution, coefs=courses)


def _refit(problem: Problem, solution: Solution, penalty: FusedPenalty) -> Solution:
    """Refit each connected part of the estimate to all samples, in the problem's units.

    With the L1 norm a part is only scaled up. With the L1,2 norm it keeps its spatial
    patterns, and gets new time courses.
    """
    gain, data = problem.gain[solution.support], problem.data
    courses = solution.coefs * penalty.unit[solution.support, None, None]
    if not len(gain):
        return replace(solution, coefs=correlate(gain, data))
    _, parts = connected_components(problem.graph.restrict(solution.support).matrix())
    if not penalty.pooled:
        factors = group_factors(gain, courses, parts, data)
        return replace(solution, coefs=courses * factors)
    # Regressing the samples on the fitted components gives a first set of time courses.
    fitted = predict(gain, courses)
    courses = courses @ np.linalg.lstsq(fitted, data, rcond=1e-2)[0]
    operator = refit_operator(gain, courses, parts, data, ridge=0.1)
    return replace(solution, coefs=correlate(operator, data))
