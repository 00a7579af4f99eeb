from itertools import islice

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar

from mne_sparse_inverse._solvers.sbl.evidence import UPDATES, Evidence, coordinate_steps
from mne_sparse_inverse._solvers.sbl.learner import NO_ATOMS, ActiveSet, VarianceLearner
from mne_sparse_inverse._solvers.solution import Stopping

N_ATOMS, N_SAMPLES = 90, 8
PROBLEMS = st.tuples(st.integers(0, 999), st.sampled_from([1, 3]))


def toy(seed, n_orient, update="convex", price=0.0):
    rng = np.random.default_rng(seed)
    atoms = rng.standard_normal((N_ATOMS, n_orient, 14))
    data = atoms[:3, 0].T @ rng.normal(0, 2, (3, N_SAMPLES)) + rng.normal(
        size=(14, N_SAMPLES)
    )
    return VarianceLearner(
        atoms, Evidence(data, N_SAMPLES), update, np.full(N_ATOMS, price)
    )


def variances_of(learner):
    variances = np.zeros(N_ATOMS)
    variances[learner.active.atoms] = learner.active.variances
    return variances


def covariance(learner, variances):
    return np.eye(14) + np.einsum(
        "j,joc,jod->cd", variances, learner.atoms, learner.atoms
    )


def cost(learner, variances):
    """Minus twice the log-likelihood, per sample, written out."""
    model, data = covariance(learner, variances), learner.evidence.data
    return (
        np.vdot(data, np.linalg.solve(model, data)) / N_SAMPLES
        + np.linalg.slogdet(model)[1]
    )


@given(PROBLEMS, st.sampled_from(["convex", "em"]))
def test_the_cost_never_rises(problem, update):
    learner = toy(*problem, update)
    learner.active = ActiveSet(np.arange(N_ATOMS), np.ones(N_ATOMS))
    costs = [
        cost(learner, variances_of(learner)) for _ in islice(learner.updates(), 80)
    ]
    assert np.diff(costs).max() < 1e-6
    assert costs[-1] < costs[0] - 1


@pytest.mark.parametrize("update", UPDATES)
@pytest.mark.parametrize("n_orient", [1, 3])
@pytest.mark.parametrize("dense", [False, True])
def test_the_optimum_is_stationary_pruned_atoms_included(update, n_orient, dense):
    learner = toy(0, n_orient, update)
    start = ActiveSet(np.arange(N_ATOMS), np.ones(N_ATOMS)) if dense else NO_ATOMS
    solution = learner.learn(Stopping(1e-5 if update == "em" else 1e-7, 200_000), start)
    assert solution.convergence.converged
    assert {0, 1, 2} <= set(solution.support)

    variances = variances_of(learner)
    weighted = learner.atoms @ np.linalg.inv(covariance(learner, variances))
    seen = np.sum((weighted @ learner.evidence.data) ** 2, axis=(1, 2)) / N_SAMPLES
    ratio = seen / np.sum(weighted * learner.atoms, axis=(1, 2))
    assert ratio.max() < 1.01
    assert_allclose(ratio[variances > 1e-3], 1, atol=0.01)
    assert_allclose(
        solution.coefs, (variances[:, None, None] * weighted)[solution.support]
    )


@pytest.mark.parametrize("n_orient", [1, 3])
def test_with_a_price_each_atom_is_worth_it_and_no_other(n_orient):
    learner = toy(1, n_orient, price=1.5)
    support = learner.learn(Stopping(1e-7, 9999)).support
    assert support.size
    variances = variances_of(learner)
    for atom, chosen in enumerate(np.eye(N_ATOMS)):
        rest = variances * (1 - chosen)
        best = minimize_scalar(
            lambda log, r=rest, c=chosen: cost(learner, r + c * np.exp(log)),
            bounds=(-9, 5),
        )
        assert (cost(learner, rest) - best.fun > 1.5) == (atom in support)


@pytest.mark.parametrize("n_rows", [1, 4])
def test_one_pass_scans_without_each_active_atom(n_rows):
    rng = np.random.default_rng(0)
    atoms = rng.standard_normal((30, n_rows, 20))
    data = 4 * rng.standard_normal((20, 3))
    learner = VarianceLearner(atoms, Evidence(data, 3), "convex", np.zeros(30))
    learner.active = active = ActiveSet(
        np.array([4, 9, 17]), np.array([0.1, 2.0, 30.0])
    )
    _, *scans = learner.scans(each_left_out=True)
    assert len(scans) == 3
    for position, scan in enumerate(scans):
        learner.active = active.without(position)
        np.testing.assert_allclose(
            scan, next(learner.scans(False)), rtol=1e-3, atol=1e-4
        )


@given(st.integers(0, 999))
def test_coordinate_steps_end_where_no_variance_can_do_better(seed):
    learner = toy(seed, 1)
    variances = coordinate_steps(
        learner.atoms, np.zeros(N_ATOMS), learner.evidence, 1e-9, 10**5
    )
    least = cost(learner, variances)
    assert 0 < np.count_nonzero(variances) < N_ATOMS
    for step in np.vstack([np.eye(N_ATOMS), -np.eye(N_ATOMS)]):
        assert cost(learner, np.maximum(variances + 1e-3 * step, 0)) > least - 1e-7
