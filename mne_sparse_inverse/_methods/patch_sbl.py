"""Sparse Bayesian learning over geodesic patches of several sizes.

This method has no paper of its own. It builds on `sbl`, and minimises the same objective::

    tr(Y' C^-1 Y) + n log det C + sum_(v_j > 0) p_j,    C = I + sum_j v_j A_j A_j'

``Y`` holds ``n`` temporal components of the whitened data. Here the atom ``A_j`` is the
whitened field of a tapered patch of cortex with a total moment of one, ``v_j`` is its variance
and ``p_j`` its prior cost. The first two terms are ``n`` times Eq. 3 of Mokhtari et al., who
apply it to graph wavelets; see `sgw_sbl`.

The steps are:

1. `_possible_patches` puts a patch of each radius around each source, and `_patch_atoms`
   computes their fields.
2. `BayesianProblem.learn` chooses a few patches and their variances.
3. `patch_sources` gives each chosen patch a posterior distribution over the patches near it.
   The shape of a field alone tells little about the area, so a prior on the cortex's current
   density relates the area to the moment.
4. `source_operator` replaces each chosen patch by its posterior's mean. The estimate is the
   posterior mean of the currents under those mixtures (Mokhtari et al., Eq. 4).
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Unpack

import mne
import numpy as np

from .._adapter.forward import Loose
from .._adapter.prepare import prepare
from .._adapter.problem import PATCHES, Problem, make_problem
from .._adapter.recordings import MethodInput
from .._detection.guidance import Guidance
from .._detection.levelling import levelled
from .._results.assemble import MethodResult
from .._solvers.dictionaries.tapered import TaperedPatches
from .._solvers.sbl.scanner import AtomScanner
from .._solvers.solution import Stopping
from .._utils import checks
from .._utils.linalg import correlate, norms
from .._utils.typing import Floats
from .steps import bayesian
from .steps.call import Options, public_method, run_detector
from .steps.patch_sources import patch_sources, source_operator

# Folds move a patch's centre of mass away from its seed, but by less than this, in m.
_MAX_CENTRE_SHIFT = 0.012
# The errors of the normals are taken to be alike within an area of this size, in m².
_ALIKE_NORMALS = 25e-6
_DENSITIES = checks.Rule(
    lambda pair: (
        checks.SPAN.allows(pair) and all(pair) and 0 < pair[0] < pair[1] <= 0.1
    ),
    "(low, high) in A·m per m², in which 1 nAm/mm² is 1e-3,",
)


@public_method(
    density=_DENSITIES | checks.NONE,
    update=bayesian.UPDATE,
    radii=checks.one_or_more(checks.RADIUS),
)
def patch_sbl(
    evoked: MethodInput,
    forward: mne.Forward,
    noise_cov: mne.Covariance | None = None,
    *,
    update: str = "convex",
    radii: Sequence[float] = (0.0, 0.006, 0.01, 0.015, 0.021, 0.028, 0.038),
    density: tuple[float, float] | None = (1e-4, 1e-3),
    adjacency: Any = None,
    guided: bool | None = None,
    loose: Loose = "auto",
    depth: float | None = 0.9,
    tol: float = 1e-4,
    max_iter: int = 20_000,
    **shared: Unpack[Options],
) -> MethodResult:
    """Find sources of any extent, from a point to a patch of 40 cm².

    Every source is the centre of a tapered patch of each radius. A few patches are
    chosen by their marginal likelihood. Each is then given a posterior distribution over
    the patches near it, which yields its map, its centre and an interval for its area.

    {bayesian_depth}

    {guidance}

    Parameters
    ----------
    {inputs}
    {update}
    radii : sequence of float
        The geodesic radii, in m. 0 is a single source.
    density : tuple of float | None
        The range of the cortex's current density at a source's peak, in A·m per m². The
        default is 0.1 to 1 nAm/mm². A source's moment then implies its area. An averaged
        response may lie up to five times below the range, which the interval allows for.
        None uses only the shape of the field, which says little about the area.
    {adjacency}
    {guided}
    {signed_loose}
    {shared}
    {gain}

    Returns
    -------
    {returns}

    See Also
    --------
    SparseFit.regions : The regions' labels, areas and time courses.
    """
    data = prepare(evoked, forward, noise_cov, shared, clean=True)
    guidance = run_detector(
        data, PATCHES, shared, guided=guided is None or bool(guided)
    )
    problem = make_problem(data, PATCHES, guidance, loose=loose, adjacency=adjacency)
    problem, guidance = levelled(problem, guidance)
    _check_memory(problem, radii)
    patches, centres, weights, mean_norms = _possible_patches(problem, guidance, radii)
    learning = bayesian.BayesianProblem.of(
        problem, guidance, "model", update, Stopping(tol, max_iter)
    )
    atoms, factors = _patch_atoms(problem, patches, learning.basis)

    # A patch's strength is the geometric mean of its field's norm and of its sources' mean
    # norm. Cancellation across folds thus counts half as much against it as depth does.
    strength = np.sqrt(np.sqrt(atoms.energies) * mean_norms)
    prior_costs = bayesian.depth_prior_costs(strength, depth, weights)
    learner, solution = learning.learn(atoms, centres, prior_costs)
    sources = patch_sources(learning, learner, patches, centres, prior_costs, density)

    support, operator = source_operator(sources, learner, patches, factors)
    solution = replace(solution, support=support, coefs=operator)
    solution, operator = learning.to_sources(solution)
    return MethodResult(problem, solution, guidance, operator=operator, sources=sources)


def _check_memory(problem: Problem, radii: Sequence[float]) -> None:
    """Raise a MemoryError if the patches and their fields would not fit."""
    per_patch = 4 * problem.graph.disc_size(np.max(radii)) + problem.gain[0].size
    n_patches = np.size(radii) * len(problem.gain)
    problem.check_memory({"use fewer or smaller radii": n_patches * per_patch})


def _possible_patches(
    problem: Problem, guidance: Guidance, radii: Sequence[float]
) -> tuple[TaperedPatches, Floats, Floats, Floats]:
    """Return the patches of positive prior weight, with three arrays that describe them.

    These are their centres in m, their weights, and the mean norm of their sources' gain.
    """
    graph = problem.graph
    seeds = np.flatnonzero(guidance.atom_weights(graph.positions, _MAX_CENTRE_SHIFT))
    patches = TaperedPatches.around(
        graph.lengths, graph.positions, graph.sizes, seeds, np.unique(radii).tolist()
    )
    means = patches.means(
        np.c_[graph.positions, problem.source_weights, norms(problem.gain)]
    )
    weights = guidance.atom_weights(means[:, :3]) * means[:, 3]
    possible = weights > 0
    return (
        patches.only(possible),
        means[possible, :3],
        weights[possible],
        means[possible, 4],
    )


def _patch_atoms(
    problem: Problem, patches: TaperedPatches, basis: Floats
) -> tuple[AtomScanner, Floats]:
    """Return the patches' fields in ``basis``, and the factors that their rows include.

    A loose patch has four rows: its mean fields along x, y and z, and its field along the
    normals. The first three allow for errors in the normals, which partly average out over a
    large patch. Their factor therefore falls with the fourth root of the area. The factors
    have the shape (n_patches, n_orient).
    """
    atoms = patches.means(correlate(problem.gain, basis).astype("f"))
    factors = np.ones(atoms.shape[:2], atoms.dtype)
    if atoms.shape[1] == 4:
        factors[:, :3] = np.maximum(patches.areas / _ALIKE_NORMALS, 1)[:, None] ** -0.25
    atoms *= factors[:, :, None]
    return AtomScanner(atoms), factors
