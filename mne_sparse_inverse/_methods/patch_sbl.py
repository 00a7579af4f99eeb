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
3. `_patch_sizes` relates each chosen patch's moment to an area, through the current density of
   cortex. The shape of a field alone tells little about the area.
4. `average_alternatives` averages each chosen patch with those that fit about as well, among
   its `_allowed_replacements`.
5. The estimate is the posterior mean under the averaged patches (Mokhtari et al., Eq. 4).
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Unpack

import mne
import numpy as np
from scipy import sparse

from .._adapter.forward import Loose
from .._adapter.prepare import prepare
from .._adapter.problem import PATCHES, Problem, make_problem
from .._adapter.recordings import MethodInput
from .._detection.guidance import Guidance
from .._detection.levelling import levelled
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

# Patches whose areas are within this factor of each other count as one size.
_AREA_FACTOR = 1.5
# Folds move a patch's centre of mass away from its seed, but by less than this, in m.
_MAX_CENTRE_SHIFT = 0.012
# A patch that is too small is replaced by patches within this distance, in m.
_REPLACEMENT_RADIUS = 0.02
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
    would do about as well, which refines its centre and size. A patch that is too small
    for its moment is replaced by larger ones.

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
        default is 0.1 to 1 nAm/mm². A source's moment then implies its area. None uses
        only the shape of the field, which says little about the area.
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
    patches, centres, weights = _possible_patches(problem, guidance, radii)
    learning = bayesian.BayesianProblem.of(
        problem, guidance, "model", update, Stopping(tol, max_iter)
    )
    atoms, factors = _patch_atoms(problem, patches, learning.basis)

    # A patch's strength is the geometric mean of its field's norm and of its sources' mean
    # norm. Cancellation across folds thus counts half as much against it as depth does.
    strength = np.sqrt(np.sqrt(atoms.energies) * patches.means(norms(problem.gain)))
    prior_costs = bayesian.depth_prior_costs(strength, depth, weights)
    learner, solution = learning.learn(atoms, centres, prior_costs)
    sizes = _patch_sizes(learning, learner, solution, patches, centres, density)
    allowed = _allowed_replacements(sizes, learning.nearest_dipoles(centres))
    mixtures, operator = average_alternatives(learner, centres, allowed)

    support, operator = _source_operator(patches, factors, mixtures, operator)
    solution = replace(solution, support=support, coefs=operator)
    solution, operator = learning.to_sources(solution)
    return MethodResult(
        problem, solution, guidance, operator=operator, patch_sizes=sizes
    )


def _check_memory(problem: Problem, radii: Sequence[float]) -> None:
    """Raise a MemoryError if the patches and their fields would not fit."""
    per_patch = 4 * problem.graph.disc_size(np.max(radii)) + problem.gain[0].size
    n_patches = np.size(radii) * len(problem.gain)
    problem.check_memory({"use fewer or smaller radii": n_patches * per_patch})


def _possible_patches(
    problem: Problem, guidance: Guidance, radii: Sequence[float]
) -> tuple[TaperedPatches, Floats, Floats]:
    """Return the patches of positive prior weight, their centres in m, and their weights."""
    graph = problem.graph
    seeds = np.flatnonzero(guidance.atom_weights(graph.positions, _MAX_CENTRE_SHIFT))
    patches = TaperedPatches.around(
        graph.lengths, graph.positions, graph.sizes, seeds, np.unique(radii).tolist()
    )
    centres = patches.means(graph.positions)
    weights = guidance.atom_weights(centres) * patches.means(problem.source_weights)
    possible = weights > 0
    return patches.only(possible), centres[possible], weights[possible]


def _patch_atoms(
    problem: Problem, patches: TaperedPatches, basis: Floats
) -> tuple[AtomScanner, Floats]:
    """Return the patches' fields in ``basis``, and the `_tangent_factors` that they include."""
    atoms = patches.means(correlate(problem.gain, basis).astype("f"))
    factors = _tangent_factors(patches.means(problem.scale**2), atoms)
    atoms *= factors[:, :, None]
    return AtomScanner(atoms), factors


def _tangent_factors(variances: Floats, atoms: Floats) -> Floats:
    """Return the factors on the atoms' rows that make a patch as loose as a single source.

    A loose patch has four rows: its mean fields along x, y and z, and its field along the
    normals. The last cancels across a fold and the others do not, so they would dominate. The
    factors give the two kinds of row the same ratio of energies as their prior ``variances``
    have. Those and the factors have shape (n_patches, n_orient).
    """
    factors = np.ones(atoms.shape[:2], atoms.dtype)
    if atoms.shape[1] == 4:
        energies = np.einsum("joc,joc->jo", atoms, atoms, dtype=float)
        wanted = energies[:, 3] * variances[:, :3].sum(axis=1)
        found = energies[:, :3].sum(axis=1) * variances[:, 3]
        loose = wanted * found > 0
        factors[loose, :3] = np.sqrt(wanted[loose] / found[loose])[:, None]
    return factors


def _patch_sizes(
    learning: bayesian.BayesianProblem,
    learner: VarianceLearner,
    solution: Solution,
    patches: TaperedPatches,
    centres: Floats,
    density: tuple[float, float] | None,
) -> PatchSizes:
    """Collect the evidence on the areas of the patches that the learner has chosen."""
    problem, basis = learning.problem, learning.basis
    graph = problem.graph
    cortical = np.isin(np.arange(len(graph.sizes)), graph.cells[:, 0])
    areas = patches.areas()
    areas[patches.means(cortical.astype("f")) == 0] = np.nan
    normal = (_normal_gain(problem) @ basis).astype("f")
    data = basis.T @ problem.data / problem.nave_factors
    active = learner.active.atoms
    courses = correlate(solution.coefs[np.searchsorted(solution.support, active)], data)
    return PatchSizes(
        atoms=learner.atoms,
        evidence=learner.evidence,
        active=learner.active,
        centres=centres,
        areas=areas,
        strengths=np.linalg.norm(patches.means(normal), axis=1).astype(float),
        fields=learner.atoms[active].swapaxes(1, 2) @ courses,
        density=density,
        # MEG is more sensitive to the difference between a real patch and a disc.
        tolerance=1.3 if problem.prepared.model.has_meg else 1.0,
    )


def _normal_gain(problem: Problem) -> Floats:
    """Return the whitened field of 1 A·m along each source's normal, shape (n_kept, rank)."""
    used = problem.scale > 0
    along = np.vecdot(problem.axes, problem.normals[:, None]) * used
    # With four axes in use, the normal is spanned twice.
    along /= np.maximum(np.sum(along**2, axis=1, keepdims=True), 1)
    along /= np.where(used, problem.scale, 1)
    return np.einsum("jo,joc->jc", along, problem.gain)


def _allowed_replacements(sizes: PatchSizes, dipoles: Indices | None) -> Indices:
    """Return a mask, (n_active, n_atoms), of the patches that may replace each chosen patch.

    A replacement must have the same nearest dipole, if those are given in ``dipoles``. If the
    chosen patch is too small for its moment, a replacement must also lie near it, and have
    about the area that the moment implies.
    """
    implied_areas, active = sizes.median_areas(), sizes.active.atoms
    allowed = np.ones((len(active), len(sizes.areas)), bool)
    for row, atom, area in zip(allowed, active, implied_areas, strict=True):
        if dipoles is not None:
            row &= dipoles == dipoles[atom]
        if sizes.areas[atom] < area / _AREA_FACTOR:
            distances = np.linalg.norm(sizes.centres - sizes.centres[atom], axis=1)
            row &= distances < _REPLACEMENT_RADIUS
            area = min(area, np.nanquantile(sizes.areas[row], 0.95))
            log_ratios = np.log((sizes.areas + 1e-12) / (area + 1e-12))
            row &= abs(log_ratios) <= np.log(_AREA_FACTOR)
    return allowed


def _source_operator(
    patches: TaperedPatches,
    factors: Floats,
    mixtures: sparse.csr_array,
    operator: Floats,
) -> tuple[Indices, Floats]:
    """Return the sources within the averaged patches, and the operator for those sources.

    ``mixtures`` and ``operator`` are the results of `average_alternatives`, and ``factors``
    are the `_tangent_factors`.
    """
    used = np.unique(mixtures.indices)
    patch_operator = apply(mixtures[:, used].T, operator) * factors[used, :, None]
    moments = patches.moments(used)
    support = np.unique(moments.indices)
    return support, apply(moments[:, support].T, patch_operator)
