"""MNE's gamma-MAP in terms of our learner."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._adapter.problem import Problem
from .._solvers.sbl.evidence import Evidence
from .._solvers.sbl.learner import ActiveSet, VarianceLearner
from .._solvers.solution import Convergence, Solution, Stopping
from .._utils.linalg import correlate, square_root, stack
from .._utils.typing import Floats


def _ratio_of_roots(seen: Floats, expected: Floats) -> Floats:
    """MNE's second rule pools orientations by amplitude, which no likelihood does."""
    return np.sqrt(seen).sum(axis=1) ** 2 / (seen.shape[1] * expected.sum(axis=1))


def learn_as_mne(
    problem: Problem,
    alpha: float,
    grouped: bool,
    mode: int,
    gammas: Any,
    stop: Stopping,
) -> Solution:
    """Start where MNE starts, and return the time courses at the same fixed point."""
    data, (n_sources, n_orient, n_channels) = problem.data, problem.gain.shape
    atoms = problem.gain if grouped else stack(problem.gain)[:, None]
    # MNE divides a group's variance by its size at every step. That has the fixed
    # points of the true likelihood with that much more noise.
    noise = alpha * atoms.shape[1]
    evidence = Evidence(square_root(data) / np.sqrt(noise), data.shape[1])

    # Its variances refer to a gain of unit row sums and data of unit covariance.
    gammas = (
        np.ones(n_sources * n_orient) if gammas is None else np.array(gammas, float)
    )
    if gammas.shape != (n_sources * n_orient,) or not np.all(gammas >= 0):
        raise ValueError(
            f"gammas must be {n_sources * n_orient} variances, one per column."
        )
    unit = np.linalg.norm(data @ data.T) / np.abs(stack(atoms)).sum(axis=0).max() ** 2
    variances = gammas.reshape(len(atoms), -1).mean(axis=1) * unit / alpha
    allowed = np.flatnonzero(variances)

    update = "mackay" if mode == 1 else "convex"
    learner = VarianceLearner(atoms[allowed], evidence, update, np.zeros(len(allowed)))
    start = ActiveSet(np.arange(len(allowed)), variances[allowed])
    if mode == 2 and atoms.shape[1] > 1:
        learner.active = start
        n_iter = learner.settle(stop, _ratio_of_roots)
        gain = next(learner.updates(_ratio_of_roots), 0.0)
        record = Convergence(learner.criterion, (gain,), n_iter, gain <= stop.tol, gain)
        solution = Solution(*learner.result(), record)
    else:
        solution = learner.learn(stop, start)

    columns = (
        allowed[solution.support, None] * atoms.shape[1] + np.arange(atoms.shape[1])
    ).ravel()
    support, rows = np.unique(columns // n_orient, return_inverse=True)
    operator = np.zeros((len(support), n_orient, n_channels))
    operator[rows, columns % n_orient] = stack(solution.coefs)
    return replace(solution, support=support, coefs=correlate(operator, data))
