"""Sparse Bayesian learning of focal sources: Champagne."""

from typing import Unpack

import mne

from .._adapter.forward import Loose
from .._adapter.prepare import prepare
from .._adapter.problem import POINTS, make_problem
from .._adapter.recordings import MethodInput
from .._results.assemble import MethodResult
from .._solvers.sbl.scanner import AtomScanner
from .._solvers.solution import Stopping
from .._utils.linalg import correlate
from .._utils.typing import Floats
from .steps import bayesian
from .steps.call import Mode, Options, guide, public_method


@public_method(update=bayesian.UPDATE, noise=bayesian.NOISE)
def sbl(
    evoked: MethodInput,
    forward: mne.Forward,
    noise_cov: mne.Covariance | None = None,
    *,
    update: str = "convex",
    noise: str = "model",
    guided: bool | None = None,
    loose: Loose = "auto",
    depth: float | None = 0.8,
    tol: float = 1e-4,
    max_iter: int = 20_000,
    **shared: Unpack[Options],
) -> MethodResult:
    """Find focal sources by learning the variance of each (SBL, Champagne).

    {bayesian_depth}

    {guidance}

    Parameters
    ----------
    {inputs}
    {update}
    {noise}
    {guided}
    {loose}
    {shared}
    {gain}

    Returns
    -------
    {returns}

    See Also
    --------
    patch_sbl : For sources that may be extended.
    """
    mode = Mode.resolve(guided, Mode.GUIDED if noise == "model" else Mode.PLAIN)
    data = prepare(evoked, forward, noise_cov, shared, clean=mode.cleans)
    guidance = guide(data, POINTS, mode, shared)
    problem = make_problem(data, POINTS, guidance, loose=loose)
    problem.check_memory()
    learning = bayesian.BayesianProblem.of(
        problem, guidance, noise, update, Stopping(tol, max_iter)
    )
    atoms = problem.cache.call(_point_atoms, problem.gain, learning.basis)
    prior_costs = bayesian.depth_prior_costs(
        atoms.energies**0.5, depth, problem.source_weights
    )
    _, solution = learning.learn(atoms, problem.positions, prior_costs)
    solution, operator = learning.to_sources(solution)
    return MethodResult(problem, solution, guidance, operator=operator)


def _point_atoms(gain: Floats, basis: Floats) -> AtomScanner:
    """Return the dictionary of single sources, in a basis of whitened sensor space."""
    return AtomScanner(correlate(gain, basis))
