"""Sparse Bayesian learning of focal sources: Champagne."""

from typing import Any

import mne

from .._linalg import correlate
from ..problem.orientation import Loose
from . import bayesian
from .call import Call, public_method


@public_method
def sbl(
    evoked: mne.Evoked | list[mne.Evoked],
    forward: mne.Forward,
    noise_cov: mne.Covariance,
    *,
    update: str = "convex",
    noise: str = "model",
    loose: Loose = "auto",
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
    """Find focal sources by learning the variance of each (SBL, Champagne).

    {bayesian_depth}

    Parameters
    ----------
    {inputs}
    {update}
    {noise}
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
    call = Call("sbl", locals(), update=bayesian.UPDATE, noise=bayesian.NOISE)
    problem = call.prepare(depth=None)
    basis = bayesian.field_space(problem)
    atoms = correlate(problem.gain, basis)
    evidence = bayesian.gather_evidence(problem, basis, noise)
    learner = bayesian.make_learner(
        atoms, evidence, update, noise, depth, problem.prior
    )
    solution, operator = bayesian.to_sources(problem, learner.learn(call.stop), basis)
    return call.wrap(problem, solution, operator=operator)
