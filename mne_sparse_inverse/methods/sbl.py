"""Sparse Bayesian learning of focal sources: Champagne."""

from typing import Any

import mne

from .._common.linalg import correlate
from ..detection.average import LEVEL
from ..problem.dipoles import find_dipoles
from ..problem.orientation import Loose
from ..problem.prepare import observe, pose
from ..problem.recordings import Recordings
from ..problem.traits import POINTS
from ..results.assemble import Answer
from ..solvers.sbl.scanner import Scanner
from ..solvers.solution import Stopping
from ..steps import bayesian
from ..steps.call import guidance, public_method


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
    rank: Any = None,
    weights: Any = None,
    weights_min: float = 0.0,
    labels: Any = None,
    tmin: float | None = None,
    tmax: float | None = None,
    noise_span: tuple[float | None, float | None] | None = None,
    n_regions: int | None = None,
    level: float = LEVEL,
    pick_ori: str | None = None,
    tol: float = 1e-4,
    max_iter: int = 20_000,
    output: str = "stc",
    verbose: bool | str | int | None = None,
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
    observation = observe(
        evoked, forward, noise_cov, rank=rank, weights=weights, weights_min=weights_min,
        labels=labels, tmin=tmin, tmax=tmax, noise_span=noise_span, mend=mend,
    )  # fmt: skip
    tested = mend or output == "fit"
    dipoles = find_dipoles(observation, level, n_regions) if tested else None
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
