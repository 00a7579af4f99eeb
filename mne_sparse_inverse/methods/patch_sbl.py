"""Sparse Bayesian learning over geodesic patches of several sizes."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import mne
import numpy as np

from .. import _checks as checks
from .._linalg import apply, correlate
from ..dictionaries.patches import tapered_patches
from ..solvers.averaging import average_alternatives
from . import bayesian
from .call import Call, public_method


@public_method
def patch_sbl(
    evoked: mne.Evoked | list[mne.Evoked],
    forward: mne.Forward,
    noise_cov: mne.Covariance,
    *,
    update: str = "convex",
    radii: Sequence[float] = (0.0, 0.006, 0.01, 0.015, 0.021),
    adjacency: Any = None,
    loose: float | str = "auto",
    depth: float | None = 0.8,
    rank: Any = None,
    weights: Any = None,
    weights_min: float = 0.0,
    labels: Any = None,
    tmin: float | None = None,
    tmax: float | None = None,
    pick_ori: str | None = None,
    tol: float = 1e-4,
    max_iter: int = 20_000,
    output: str = "stc",
    verbose: bool | str | int | None = None,
) -> Any:
    """Find sources of any extent, from a point to a patch of 15 cm² or more.

    Every source is the centre of a tapered patch of each radius. A few patches are
    chosen by their marginal likelihood, and each is then averaged with those that
    would do about as well, which refines its centre and size.

    {bayesian_depth}

    Parameters
    ----------
    {inputs}
    {update}
    radii : sequence of float
        The geodesic radii, in m. 0 is a single source.
    {adjacency}
    {fixed_or_free}
    {shared}
    {gain}

    Returns
    -------
    {returns}

    See Also
    --------
    SparseFit.regions : The regions' labels, areas and time courses.
    """
    call = Call(
        "patch_sbl",
        locals(),
        update=bayesian.UPDATE,
        radii=checks.one_or_more(checks.RADIUS),
    )
    problem = call.prepare(surface_loose=0.0, comparable=True, depth=None)
    graph, basis = problem.graph, bayesian.field_space(problem)
    each = 4 * graph.disc_size(np.max(radii)) + problem.gain[0].size
    call.reserve(
        problem,
        {"use fewer or smaller radii": np.size(radii) * len(problem.gain) * each},
    )
    shapes = tapered_patches(
        graph.lengths, graph.positions, graph.sizes, np.unique(radii).tolist()
    )
    atoms = apply(shapes.astype("f"), correlate(problem.gain, basis).astype("f"))

    evidence = bayesian.gather_evidence(problem, basis, "model")
    prior = shapes @ problem.prior
    learner = bayesian.make_learner(atoms, evidence, update, "model", depth, prior)
    solution = learner.learn(call.stop)
    mixtures, operator = average_alternatives(learner, shapes @ graph.positions)

    patterns = (mixtures @ shapes).T.tocsr()
    support = np.flatnonzero(np.diff(patterns.indptr))
    solution = replace(
        solution, support=support, coefs=apply(patterns[support], operator)
    )
    solution, operator = bayesian.to_sources(problem, solution, basis)
    return call.wrap(problem, solution, extended=True, operator=operator)
