"""MNE's gamma-MAP, on this package's solver for sparse Bayesian learning."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._adapter.problem import Problem
from .._solvers.sbl.evidence import Evidence
from .._solvers.sbl.learner import ActiveSet, VarianceLearner
from .._solvers.solution import Convergence, Solution, Stopping
from .._utils.linalg import correlate, square_root, stack
from .._utils.typing import Floats


def _ratio_of_roots(observed: Floats, expected: Floats) -> Floats:
    """Return each source's ratio of observed to expected power, as in MNE's ``update_mode=2``.

    Both arguments have shape (n_atoms, n_orient). MNE sums the amplitudes of the orientations
    and not their powers, which corresponds to no likelihood.
    """
    return np.sqrt(observed).sum(axis=1) ** 2 / (
        observed.shape[1] * expected.sum(axis=1)
    )


def learn_as_mne(
    problem: Problem,
    alpha: float,
    grouped: bool,
    mode: int,
    gammas: Any,
    stop: Stopping,
) -> Solution:
    """Learn the source variances from MNE's starting point, to reach the same fixed point.

    Returns the active sources, with time courses of shape (n_active, n_orient, n_times).

    Parameters
    ----------
    problem
        The whitened and weighted problem.
    alpha
        The variance of the whitened noise.
    grouped, mode
        MNE's ``xyz_same_gamma`` and ``update_mode``.
    gammas : shape (n_sources * n_orient,)
        The initial variances in MNE's units, or None for ones. Atoms that start at zero are
        left out.
    stop
        The stopping rule.
    """
    data = problem.data
    n_sources, n_orient, n_channels = problem.gain.shape
    atoms = problem.gain if grouped else stack(problem.gain)[:, None]
    # MNE divides a group's variance by its size at every step. That has the fixed
    # points of the true likelihood with that much more noise.
    noise = alpha * atoms.shape[1]
    evidence = Evidence(square_root(data) / np.sqrt(noise), data.shape[1])

    # MNE's variances refer to a gain whose largest absolute row sum is one, and to data
    # whose covariance has a norm of one.
    gammas = (
        np.ones(n_sources * n_orient) if gammas is None else np.array(gammas, float)
    )
    if gammas.shape != (n_sources * n_orient,) or not np.all(gammas >= 0):
        raise ValueError(
            f"gammas must be {n_sources * n_orient} variances, one per column."
        )
    variance_unit = (
        np.linalg.norm(data @ data.T) / np.abs(stack(atoms)).sum(axis=0).max() ** 2
    )
    variances = gammas.reshape(len(atoms), -1).mean(axis=1) * variance_unit / alpha
    allowed = np.flatnonzero(variances)

    update = "mackay" if mode == 1 else "convex"
    learner = VarianceLearner(atoms[allowed], evidence, update, np.zeros(len(allowed)))
    start = ActiveSet(np.arange(len(allowed)), variances[allowed])
    if mode == 2 and atoms.shape[1] > 1:
        learner.active = start
        n_iter = learner.settle(stop, _ratio_of_roots)
        improvement = next(learner.updates(_ratio_of_roots), 0.0)
        record = Convergence(
            learner.criterion,
            (improvement,),
            n_iter,
            improvement <= stop.tol,
            improvement,
        )
        solution = Solution(*learner.result(), record)
    else:
        solution = learner.learn(stop, start)

    # The learner returns each atom's spatial filter. Group the filters by source, and
    # apply them to the data.
    columns = (
        allowed[solution.support, None] * atoms.shape[1] + np.arange(atoms.shape[1])
    ).ravel()
    support, rows = np.unique(columns // n_orient, return_inverse=True)
    operator = np.zeros((len(support), n_orient, n_channels))
    operator[rows, columns % n_orient] = stack(solution.coefs)
    return replace(solution, support=support, coefs=correlate(operator, data))
