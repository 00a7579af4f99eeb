"""From the patches that `patch_sbl` has learned to a posterior distribution for each source.

The learner chooses single patches, but many others would fit about as well. Each source is
therefore given a `PatchPosterior` over the patches near it, and is mapped by its mean.
"""

import numpy as np
from scipy.spatial.distance import cdist

from ..._adapter.problem import Problem
from ..._detection.candidates import N_NEIGHBOURS, gain_slopes
from ..._solvers.dictionaries.tapered import TaperedPatches
from ..._solvers.sbl.learner import ActiveSet, VarianceLearner
from ..._solvers.sbl.patch_posterior import PatchPosterior, PatchSource
from ..._utils.linalg import apply, complement, correlate, norms, unit, whitening
from ..._utils.typing import Floats, Indices
from .bayesian import BayesianProblem

# A source may be any patch whose centre lies within this distance of its learned one, in m.
_REACH = 0.025
# How far the head model displaces a source, as a standard deviation along each axis, in m.
_DISPLACEMENT = 0.0025


def patch_sources(
    learning: BayesianProblem,
    learner: VarianceLearner,
    patches: TaperedPatches,
    centres: Floats,
    prior_costs: Floats,
    density: tuple[float, float] | None,
) -> list[PatchSource]:
    """Return the sources that the learner's active patches stand for.

    Parameters
    ----------
    learning
        The data that were learned from.
    learner
        A learner that has finished.
    patches
        Its dictionary.
    centres : shape (n_patches, 3)
        The patches' centres, in m.
    prior_costs : shape (n_patches,)
        Minus twice the logarithm of each patch's prior probability.
    density
        The range of the cortex's current density in A·m per m², or None to assume none.
    """
    if not len(learner.active.atoms):
        return []
    problem, data = learning.problem, learning.evidence.data
    active, operator = learner.result()
    variances = learner.active.variances[np.argsort(learner.active.atoms)]
    powers = variances * norms(learner.atoms[active]) ** 2
    # The matrices that give each learned patch's part of the data, and its main field.
    parts = learner.atoms[active].swapaxes(1, 2) @ operator
    fields = np.linalg.svd(parts @ data, full_matrices=False)[0][:, :, 0]
    filters = np.einsum("jc,jcd->jd", fields, parts)
    # A source's amplitude at its peak, over its amplitude in the temporal components.
    samples = learning.basis.T @ problem.data / problem.nave_factors
    peaks = abs(filters @ samples).max(axis=1) / np.linalg.norm(filters @ data, axis=1)

    in_reach = cdist(centres[active], centres) <= _REACH
    areas, moments = _areas_and_moments(problem, patches, in_reach.any(axis=0))
    on_cortex = np.isfinite(areas)
    dipoles = learning.nearest_dipoles(centres)
    sources = []
    for index, atom in enumerate(active):
        is_near = in_reach[index] & (on_cortex == on_cortex[atom])
        if dipoles is not None:
            is_near &= dipoles == dipoles[atom]
        near = np.flatnonzero(is_near)
        topography, whitener = _topography(learning, fields, index, centres[atom])
        atoms = correlate(learner.atoms[near], whitener).astype(float)
        posterior = PatchPosterior.of(atoms, topography, prior_costs[near])

        at_peak = peaks[index] * moments[near]
        is_too_strong = bool(
            density and posterior.exceeds(at_peak, areas[near], density[1])
        )
        area = interval = None
        if on_cortex[atom] and density and not is_too_strong:
            posterior = posterior.with_density(at_peak, areas[near], density)
            low, area, high = posterior.area_quantiles(areas[near], [0.05, 0.5, 0.95])
            interval = low, high
        elif on_cortex[atom]:
            interval = posterior.areas_not_rejected(patches.areas[near])
        mixed, shares = posterior.mixture()
        centre = posterior.probabilities.sum(axis=1) @ centres[near]
        sources.append(
            PatchSource(
                near[mixed],
                shares,
                powers[index],
                centre,
                area,
                interval,
                is_too_strong,
            )
        )
    return sources


def _areas_and_moments(
    problem: Problem, patches: TaperedPatches, wanted: Indices
) -> tuple[Floats, Floats]:
    """Return each patch's area in m², and its moment in A·m for a coefficient of one.

    Both are NaN outside the mask ``wanted``, and the area also for a patch that does not lie on
    the cortex. A single source has the area of its cell of the mesh.
    """
    graph = problem.graph
    is_cortical = np.isin(np.arange(len(graph.sizes)), graph.cells[:, 0])
    values = np.c_[np.where(is_cortical, graph.sizes, 0.0), problem.scale.max(axis=1)]
    means = np.full((len(wanted), 2), np.nan)
    means[wanted] = patches.only(wanted).means(values)
    cells, moments = means.T
    return np.where(cells > 0, np.maximum(patches.areas, cells), np.nan), moments


def _topography(
    learning: BayesianProblem, fields: Floats, index: int, centre: Floats
) -> tuple[Floats, Floats]:
    """Return one source's whitened topography, and the whitener for its patches' fields.

    The whitener, shape (n_directions, n_kept), projects out the other rows of ``fields``. It
    treats as noise whatever a displacement of the source would change.
    """
    outside = complement(np.delete(fields, index, axis=0).T)
    data = outside.T @ learning.evidence.data
    topography = data @ unit(fields[index] @ outside @ data)
    basis = learning.basis @ outside
    errors = _displacement_fields(learning.problem, centre, basis, topography)
    whitener = whitening(np.eye(len(topography)) + errors.T @ errors, 0.0)
    return topography @ whitener, outside @ whitener


def _displacement_fields(
    problem: Problem, centre: Floats, basis: Floats, topography: Floats
) -> Floats:
    """Return how a topography changes if its source is displaced along x, y or z.

    The shape is (3, n_directions), along the columns of ``basis``. The fields of fixed
    orientations follow the folds, and say nothing about a displacement, so they give zeros.
    """
    if problem.gain.shape[1] < 3:
        return np.zeros((3, len(topography)))
    near = np.argsort(cdist([centre], problem.positions)[0])[:N_NEIGHBOURS]
    gain = problem.fields(near) @ (problem.noise.whitener.T @ basis)
    moment = np.linalg.lstsq(gain.mean(axis=0).T, topography, rcond=0.2)[0]
    return _DISPLACEMENT * moment @ gain_slopes(problem.positions[near], gain)


def source_operator(
    sources: list[PatchSource],
    learner: VarianceLearner,
    patches: TaperedPatches,
    factors: Floats,
) -> tuple[Indices, Floats]:
    """Return the indices within the sources' patches, and the posterior mean's operator there.

    Each source counts as one atom, the mixture of its patches, with the power that was
    learned. The operator has the shape (n_indices, n_orient, n_directions).

    Parameters
    ----------
    sources
        The result of `patch_sources`.
    learner, patches
        As given to that function.
    factors : shape (n_patches, n_orient)
        The factors that the learner's atoms include.
    """
    n_orient, n_directions = learner.atoms.shape[1:]
    if not sources:
        return np.zeros(0, int), np.zeros((0, n_orient, n_directions))
    used = np.concatenate([source.patches for source in sources])
    owners = np.repeat(range(len(sources)), [len(source.patches) for source in sources])
    shares = np.concatenate([source.shares for source in sources])
    mixtures = np.zeros((len(sources), n_orient, n_directions))
    np.add.at(mixtures, owners, shares[:, None, None] * learner.atoms[used])

    final = VarianceLearner(
        mixtures, learner.evidence, "convex", np.zeros(len(sources))
    )
    powers = np.array([source.power for source in sources])
    final.active = ActiveSet(np.arange(len(sources)), powers / norms(mixtures) ** 2)
    operator = final.result()[1][owners] * (shares[:, None] * factors[used])[:, :, None]
    moments = patches.moments(used)
    support = np.unique(moments.indices)
    return support, apply(moments[:, support].T, operator)
