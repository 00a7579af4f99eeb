"""Variation-based sparse cortical current density, and its sparse form."""

from dataclasses import replace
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
from .._results.assemble import MethodResult
from .._solvers.dictionaries.patches import discs, geodesics
from .._solvers.path import discrepancy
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

_DISC_RADII = (0.0, 0.007, 0.014, 0.021)


@public_method(
    alpha=checks.POSITIVE | checks.one_of("auto", "discrepancy"),
    sparsity=checks.NOT_NEGATIVE,
    norm=checks.one_of("l21", "l1"),
    time_rank=checks.integer(1) | checks.one_of("auto", None),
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
    adjacency: Any = None,
    guided: bool | None = None,
    loose: Loose = "auto",
    depth: float | None = 0.9,
    tol: float = 5e-4,
    max_iter: int = 20_000,
    **shared: Unpack[Options],
) -> MethodResult:
    """Find extended sources of nearly uniform current (VB-SCCD and SVB-SCCD).

    The penalty is the total variation along the source graph plus ``sparsity`` times
    the current itself (Becker et al. 2014). The regions that it finds are then
    refitted to the whole data, which undoes its shrinkage.

    {guidance}

    Parameters
    ----------
    {inputs}
    alpha : float | "auto" | "discrepancy"
        The penalty, as a percentage of the reference level: the smallest at which no
        uniform disc, of radius up to 21 mm, would be active on its own. ``"auto"``
        admits what stands out from the noise. ``"discrepancy"`` is the paper's
        rule, a residual with 95 to 99 percent of the noise's energy; it needs the
        noise level to be right.
    sparsity : float
        The paper's alpha; more gives smaller regions. 0 is VB-SCCD, which leaves a
        nearly silent uniform current on each hemisphere; that is subtracted.
    norm : "l21" | "l1"
        ``"l21"`` finds one set of regions for the whole span. ``"l1"`` solves each
        sample apart, which is slow unless orientations are fixed.
    time_rank : int | "auto" | None
        Find the regions from this many leading components in time. ``"auto"`` keeps
        those that rise above the noise, and None the data as they are.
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
    """
    mode = Mode.resolve(guided, Mode.for_alpha(alpha))
    data = prepare(evoked, forward, noise_cov, shared, clean=mode.cleans)
    guidance = guide(data, SHEETS, mode, shared)
    if time_rank and not guidance:  # The temporal components come from the dipoles.
        guidance = run_detector(data, SHEETS, shared, guided=False)
    problem = make_problem(
        data, SHEETS, guidance, loose=loose, depth=depth, adjacency=adjacency
    )
    pooled = norm == "l21"
    _reserve(problem, time_rank, pooled)
    gain, penalty = fused_model(problem, sparsity, pooled)
    reduce, time_rank = _reduction(problem, guidance, time_rank, pooled)
    probes = problem.forward.cache.call(_discs, problem.graph, key=problem.graph_key)
    fitted, critical_penalty_of = (
        reduce(problem.data),
        disc_critical_penalty(gain, penalty, probes),
    )
    reference, path = critical_penalty_of(fitted), None
    nothing_detected = False
    if guidance and alpha == "auto":
        nothing_detected = not guidance.split.dipole_parts
        alpha = automatic_alpha(
            guidance, lambda part: critical_penalty_of(reduce(part)), reference
        )

    def solve(alpha: float, start: Solution | None = None) -> Solution:
        size = (reference or 1.0) * alpha / 100
        return total_variation(
            gain, penalty * size, fitted, Stopping(tol, max_iter), start
        )

    if guidance and alpha == "discrepancy" and reference:
        energy = np.sum(reduce(guidance.split.noise) ** 2)
        alpha, solution, path = discrepancy(
            solve,
            lambda s: (
                np.sum((fitted - predict(gain[s.support], s.coefs)) ** 2) / energy
            ),
        )
    elif isinstance(alpha, str) or nothing_detected:
        solution = Solution.empty(gain, "estimated gap")
        alpha = _emptying(gain, penalty, fitted, reference)
    else:
        solution = solve(alpha)

    solution = solution if sparsity else _levelled(problem.graph, solution)
    solution = _refit(problem, solution.without_ripples(gain, 0.01), penalty)
    resolved = {} if time_rank == 0 else {"time_rank": time_rank}
    return MethodResult(
        problem, solution, guidance, resolved, alpha=float(alpha), path=path
    )


def fused_model(
    problem: Problem, sparsity: float, pooled: bool
) -> tuple[Floats, FusedPenalty]:
    """Move the weights from gain to penalty, so that the current itself is made flat."""
    weights, edges = problem.scale.max(axis=1), problem.graph.edges
    unit = weights.mean() / weights
    if not (sparsity or len(edges)):
        raise ValueError("No two sources are neighbours, so sparsity must be above 0.")
    # A finer mesh cuts more edges around a patch, but has far more vertices within it.
    spacing = np.median(problem.graph.lengths.data) if len(edges) else 1.0
    edge_scale = 0.0018  # m
    on_edges = unit[edges].mean(axis=1) * edge_scale / spacing
    penalty = FusedPenalty(edges, on_edges, sparsity * unit, unit, pooled)
    return problem.gain * unit[:, None, None], penalty


def _emptying(
    gain: Floats, penalty: FusedPenalty, data: Floats, reference: float
) -> float:
    """Return a percentage at which the penalty on the current alone admits nothing."""
    if not (reference and penalty.on_nodes.all()):
        return 100.0
    pulls = penalty.sizes(correlate(gain, data)).max(axis=(1, 2))
    return 100 * float(np.max(pulls / penalty.on_nodes)) / reference


def _reserve(problem: Problem, time_rank: Any, pooled: bool) -> None:
    width = 12 if time_rank else min(problem.data.shape)
    size = problem.scale.size * (width if pooled else problem.data.shape[1])
    remedy = "use norm='l21' and a time_rank"
    problem.check_memory({remedy: copies_kept(problem.gain, pooled) * size})


def _reduction(
    problem: Problem, guidance: Guidance | None, time_rank: Any, pooled: bool
) -> tuple[Any, int | None]:
    """Return the function that gives what to fit in place of the data, and its rank."""
    if (
        time_rank is None or guidance is None
    ):  # the l21 norm does not see a rotation in time
        return (square_root if pooled else np.asarray), None
    rank = None if time_rank == "auto" else time_rank
    subspace = guidance.components(problem, rank)
    filters = subspace.filters
    rank = filters.shape[1] if rank else subspace.n_signal
    if pooled:
        return lambda data: data @ filters, rank
    basis = np.linalg.qr(problem.data.T @ (problem.data @ filters))[0]
    return lambda data: data @ basis @ basis.T, rank


def _discs(graph: SourceGraph) -> sparse.csr_array:
    n_sources = len(graph.positions)
    centres = np.sort(np.random.default_rng(0).permutation(n_sources)[:1500])
    distances = geodesics(graph.lengths, graph.positions, centres, max(_DISC_RADII))
    return sparse.vstack([discs(distances, radius) for radius in _DISC_RADII], "csr")


def _levelled(graph: SourceGraph, solution: Solution) -> Solution:
    """Subtract VB-SCCD's background level."""
    courses = solution.coefs.copy()
    _, pieces = connected_components(graph.restrict(solution.support).matrix())
    for piece in np.flatnonzero(np.bincount(pieces) > 20):
        courses[pieces == piece] -= np.median(courses[pieces == piece], axis=0)
    return replace(solution, coefs=courses)


def _refit(problem: Problem, solution: Solution, penalty: FusedPenalty) -> Solution:
    """Give each connected piece its unshrunk time courses, in the problem's units."""
    gain, data = problem.gain[solution.support], problem.data
    courses = solution.coefs * penalty.unit[solution.support, None, None]
    if not len(gain):
        return replace(solution, coefs=correlate(gain, data))
    _, pieces = connected_components(problem.graph.restrict(solution.support).matrix())
    if not penalty.pooled:
        return replace(
            solution, coefs=courses * group_factors(gain, courses, pieces, data)
        )
    fitted = predict(gain, courses)
    courses = courses @ np.linalg.lstsq(fitted, data, rcond=1e-2)[0]
    operator = refit_operator(gain, courses, pieces, data, ridge=0.1)
    return replace(solution, coefs=correlate(operator, data))
