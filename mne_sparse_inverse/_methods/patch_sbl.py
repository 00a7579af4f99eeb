"""Sparse Bayesian learning over geodesic patches of several sizes."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Unpack

import mne
import numpy as np

from .._adapter.forward import Loose
from .._adapter.prepare import prepare
from .._adapter.problem import PATCHES, Problem, make_problem
from .._adapter.recordings import MethodInput
from .._results.assemble import MethodResult
from .._solvers.dictionaries.tapered import TaperedPatches
from .._solvers.sbl.averaging import average_alternatives
from .._solvers.sbl.learner import VarianceLearner
from .._solvers.sbl.scanner import AtomScanner
from .._solvers.sbl.sizes import PatchSizes
from .._solvers.solution import Solution, Stopping
from .._utils import checks
from .._utils.linalg import apply, correlate, norms
from .._utils.typing import Floats, Indices
from .steps import bayesian
from .steps.call import Options, public_method, run_detector

_STEP = 1.5  # the factor in area, within which patches count as one size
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
    chosen by their marginal likelihood, and each is then averaged with those that
    would do about as well, which refines its centre and size. One that is too small for
    its moment gives way to larger ones.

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
        default is 0.1 to 1 nAm/mm². A moment then tells an area. None goes by the shape
        of the field alone, which tells little.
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
    graph = problem.graph
    each = 4 * graph.disc_size(np.max(radii)) + problem.gain[0].size
    problem.check_memory(
        {"use fewer or smaller radii": np.size(radii) * len(problem.gain) * each},
    )
    steps = np.unique(radii).tolist()
    # Folds move a patch's centre of mass away from its seed, but by under 12 mm.
    seeds = np.flatnonzero(guidance.atom_weights(graph.positions, 0.012))
    patches = TaperedPatches.around(
        graph.lengths, graph.positions, graph.sizes, seeds, steps
    )
    centres = patches.means(graph.positions)
    prior = guidance.atom_weights(centres) * patches.means(problem.source_weights)
    possible = prior > 0
    patches, centres, prior = patches.only(possible), centres[possible], prior[possible]
    learning = bayesian.BayesianProblem.of(
        problem, guidance, "model", update, Stopping(tol, max_iter)
    )
    atoms, factors = _atoms(problem, patches, learning.basis)

    # That a large patch's folds cancel counts half as much against it as depth does.
    strength = np.sqrt(np.sqrt(atoms.energies) * patches.means(norms(problem.gain)))
    prior_costs = bayesian.depth_prior_costs(strength, depth, prior)
    learner, solution = learning.learn(atoms, centres, prior_costs)
    sizes = _sizes(learning, learner, solution, patches, centres, density)
    allowed = _replacements(sizes, learning.owners(centres))
    mixtures, operator = average_alternatives(learner, centres, allowed)

    used = np.unique(mixtures.indices)
    operator = apply(mixtures[:, used].T, operator) * factors[used, :, None]
    moments = patches.moments(used)
    support = np.unique(moments.indices)
    operator = apply(moments[:, support].T, operator)
    solution = replace(solution, support=support, coefs=operator)
    solution, operator = learning.to_sources(solution)
    return MethodResult(
        problem, solution, guidance, operator=operator, patch_sizes=sizes
    )


def _sizes(
    learning: bayesian.BayesianProblem,
    learner: VarianceLearner,
    solution: Solution,
    patches: TaperedPatches,
    centres: Floats,
    density: tuple[float, float] | None,
) -> PatchSizes:
    problem, basis, graph = learning.problem, learning.basis, learning.problem.graph
    cortical = np.isin(np.arange(len(graph.sizes)), graph.cells[:, 0])
    areas = patches.areas()
    areas[patches.means(cortical.astype("f")) == 0] = np.nan
    normal = (_normal_gain(problem) @ basis).astype("f")
    data = basis.T @ problem.data / problem.nave_factors
    active = learner.active.atoms
    courses = correlate(solution.coefs[np.searchsorted(solution.support, active)], data)
    return PatchSizes(
        learner.atoms,
        learner.evidence,
        learner.active,
        centres,
        areas,
        np.linalg.norm(patches.means(normal), axis=1).astype(float),
        learner.atoms[active].swapaxes(1, 2) @ courses,
        density,
        1.3 if problem.prepared.model.has_meg else 1.0,  # MEG sees more of a shape
    )


def _normal_gain(problem: Problem) -> Floats:
    """Return the whitened field of 1 A·m along each normal, from the axes that are in use."""
    used = problem.scale > 0
    along = np.vecdot(problem.axes, problem.normals[:, None]) * used
    # With four axes in use, the normal is spanned twice.
    along /= np.maximum(np.sum(along**2, axis=1, keepdims=True), 1)
    along /= np.where(used, problem.scale, 1)
    return np.einsum("jo,joc->jc", along, problem.gain)


def _replacements(sizes: PatchSizes, owners: Indices | None) -> Indices:
    """Mark, for each chosen patch, those of its own dipole that are large enough."""
    least, active = sizes.least_areas(), sizes.active.atoms
    allowed = np.ones((len(active), len(sizes.areas)), bool)
    for row, atom, area in zip(allowed, active, least, strict=True):
        if owners is not None:
            row &= owners == owners[atom]
        if sizes.areas[atom] < area / _STEP:
            row &= np.linalg.norm(sizes.centres - sizes.centres[atom], axis=1) < 0.02
            area = min(area, np.nanquantile(sizes.areas[row], 0.95))
            row &= abs(np.log((sizes.areas + 1e-12) / (area + 1e-12))) <= np.log(_STEP)
    return allowed


def _atoms(
    problem: Problem, patches: TaperedPatches, basis: Floats
) -> tuple[AtomScanner, Floats]:
    """Return the patches' fields, and the `_tangent_factors` that are in them."""
    atoms = patches.means(correlate(problem.gain, basis).astype("f"))
    factors = _tangent_factors(patches.means(problem.scale**2), atoms)
    atoms *= factors[:, :, None]
    return AtomScanner(atoms), factors


def _tangent_factors(weights: Floats, atoms: Floats) -> Floats:
    """Return the factors on the atoms' rows that make a patch as loose as a point.

    A loose patch has its field along the normals, and its mean field along x, y and z.
    The first cancels across a fold and the others do not, so they would take over.
    """
    factors = np.ones(atoms.shape[:2], atoms.dtype)
    if atoms.shape[1] == 4:
        energies = np.einsum("joc,joc->jo", atoms, atoms, dtype=float)
        wanted = energies[:, 3] * weights[:, :3].sum(axis=1)
        found = energies[:, :3].sum(axis=1) * weights[:, 3]
        loose = wanted * found > 0
        factors[loose, :3] = np.sqrt(wanted[loose] / found[loose])[:, None]
    return factors
