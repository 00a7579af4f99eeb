"""Sparse Bayesian learning of focal sources: Champagne."""

from typing import Unpack

import mne

from .._adapter.options import Options
from .._adapter.orientation import Loose
from .._adapter.prepare import observe, pose
from .._adapter.recordings import Recordings
from .._adapter.traits import POINTS
from .._detection.detect import find_dipoles
from .._results.assemble import Answer
from .._solvers.sbl.scanner import Scanner
from .._solvers.solution import Stopping
from .._utils.linalg import correlate
from .steps import bayesian
from .steps.call import guidance, public_method


@public_method(update=bayesian.UPDATE, noise=bayesian.NOISE)
def sbl(
    evoked: Recordings,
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
) -> Answer:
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
    guided, mend = guidance(guided, noise == "model")
    observation = observe(evoked, forward, noise_cov, shared, mend)
    dipoles = find_dipoles(observation) if mend or shared["output"] == "fit" else None
    problem = pose(observation, POINTS, dipoles, guided, loose=loose)
    problem.reserve()
    learning = bayesian.Learning.of(problem, noise, update, Stopping(tol, max_iter))
    atoms = problem.memo.get(
        "points", lambda: Scanner(correlate(problem.gain, learning.basis))
    )
    prices = bayesian.prior_prices(atoms.energies**0.5, depth, problem.prior)
    _, solution = learning.learn(atoms, problem.positions, prices)
    solution, operator = learning.to_sources(solution)
    return Answer(problem, solution, operator=operator)
