import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mne.time_frequency import stft
from numpy.testing import assert_allclose

from mne_sparse_inverse._solvers.dictionaries.frame import Samples
from mne_sparse_inverse._solvers.dictionaries.gabor import GaborFrame
from mne_sparse_inverse._solvers.group_lasso.bias import amplitude_factors, reweight
from mne_sparse_inverse._solvers.group_lasso.penalties import SparseGroup
from mne_sparse_inverse._solvers.group_lasso.regression import (
    Design,
    bound_excess,
    critical_penalty,
)
from mne_sparse_inverse._solvers.group_lasso.solver import group_lasso
from mne_sparse_inverse._solvers.solution import Stopping
from mne_sparse_inverse._utils.linalg import magnitudes

TIGHT = Stopping(1e-10, 20_000)
FRAMES = [Samples(9), GaborFrame([9], [4, 8], [2, 4])]


def toy(frame, n_orient, l1_ratio, seed=0, n_sources=12):
    rng = np.random.default_rng(seed)
    gain = rng.standard_normal((n_sources, n_orient, 8))
    data = gain[:2, 0].T @ rng.standard_normal((2, 9)) + rng.standard_normal((8, 9)) / 3
    design = Design(gain, frame)
    penalty = SparseGroup.mixed(n_sources, frame.atom_weights, l1_ratio)
    return design, penalty * critical_penalty(design, penalty, data), data


def cvxpy_courses(gain, data, atoms, level, l1_ratio):
    """Solve the papers' problem, over complex atoms of both signs of frequency."""
    coefs = [cp.Variable((len(g), atoms.shape[1]), complex=True) for g in gain]
    courses = [cp.real(z @ atoms.conj().T) for z in coefs]
    parts = [cp.vstack([cp.real(z), cp.imag(z)]) for z in coefs]
    cost = sum(
        (1 - l1_ratio) * cp.norm(z, "fro") + l1_ratio * cp.sum(cp.norm(z, axis=0))
        for z in parts
    )
    misfit = cp.sum_squares(data - np.vstack(gain).T @ cp.vstack(courses)) / 2
    value = cp.Problem(cp.Minimize(misfit + level * cost)).solve(cp.CLARABEL)
    return value, np.array([course.value for course in courses])


@pytest.mark.parametrize("l1_ratio", [0, 0.2, 1])
@pytest.mark.parametrize("n_orient", [1, 3])
@pytest.mark.parametrize("frame", FRAMES)
def test_matches_cvxpy(frame, n_orient, l1_ratio):
    design, critical, data = toy(frame, n_orient, l1_ratio)
    penalty = critical * 0.3
    atoms = np.eye(9) + 0j
    if isinstance(frame, GaborFrame):
        halves = [stft(np.eye(9), *scale) / np.sqrt(2) for scale in [(4, 2), (8, 4)]]
        atoms = np.hstack(
            [np.hstack([h, h[:, 1:-1].conj()]).reshape(9, -1) for h in halves]
        )
    value, courses = cvxpy_courses(
        design.gain, data, atoms, penalty.radius[0], l1_ratio
    )

    solution = group_lasso(design, penalty, data, TIGHT)
    residual = data - design[solution.support].predict(solution.coefs)
    ours = np.sum(residual**2) / 2 + penalty[solution.support].value(solution.coefs)
    assert solution.convergence.converged
    assert_allclose(ours, value, rtol=1e-6)
    assert_allclose(
        frame.synthesis(solution.coefs), courses[solution.support], atol=2e-3
    )


PROBLEMS = st.tuples(
    st.sampled_from(FRAMES),
    st.sampled_from([1, 3]),
    st.sampled_from([0, 0.01, 0.1, 0.5, 0.99, 1]),
    st.integers(0, 999),
    st.sampled_from([2, 30, 700]),
)


@given(PROBLEMS)
def test_the_estimate_is_empty_from_the_critical_level_up(problem):
    design, critical, data = toy(*problem)
    assert not group_lasso(design, critical, data, TIGHT).support.size
    assert group_lasso(design, critical * 0.99, data, TIGHT).support.size


@given(PROBLEMS)
def test_no_source_is_screened_out_wrongly(problem):
    design, critical, data = toy(*problem)
    penalty = critical * 0.4
    exact = penalty.excess(magnitudes(design.adjoint(data)))
    bound = bound_excess(design, penalty, np.arange(len(exact)), data.astype("f4"))
    assert np.all(bound >= exact - 1e-5 * penalty.radius)

    solution = group_lasso(design, penalty, data, TIGHT)
    residual = data - design[solution.support].predict(solution.coefs)
    assert (
        penalty.excess(magnitudes(design.adjoint(residual))).max()
        < 1e-4 * penalty.radius[0]
    )


@given(PROBLEMS, st.floats(0.1, 0.98), st.sampled_from([1e-9, 1e6]))
def test_reweighting_ignores_the_scale_and_keeps_a_source(problem, share, scale):
    design, critical, data = toy(*problem)
    supports = []
    for factor in (1, scale):
        arguments = design, critical * (share * factor), factor * data, TIGHT
        supports.append(reweight(*arguments, group_lasso(*arguments), 3).support)
    assert supports[0].size
    assert np.array_equal(*supports)


@pytest.mark.parametrize("l1_ratio", [0.3, 1])
@pytest.mark.parametrize("n_orient", [1, 3])
def test_solving_on_few_atoms_is_optimal_among_all(n_orient, l1_ratio):
    rng, frame = np.random.default_rng(0), GaborFrame([150, 60], [8, 32], [2, 4])
    design = Design(rng.standard_normal((400, n_orient, 20)), frame)
    bursts = np.exp(
        -0.5 * ((np.arange(210) - [[40], [60], [205]]) / [[2], [9], [4]]) ** 2
    )
    data = design.gain[:3, 0].T @ bursts + 0.05 * rng.standard_normal((20, 210))
    penalty = SparseGroup.mixed(400, frame.atom_weights, l1_ratio)
    penalty *= 0.2 * critical_penalty(design, penalty, data)
    solution = group_lasso(design, penalty, data, TIGHT)
    residual = data - design[solution.support].predict(solution.coefs)
    pulls = design.adjoint(residual)
    assert solution.coefs.any(axis=(0, 1)).mean() < 0.1
    assert penalty.excess(magnitudes(pulls)).max() < 1e-4 * penalty.radius[0]
    cost = penalty[solution.support].value(solution.coefs)
    assert_allclose(np.vdot(pulls[solution.support], solution.coefs), cost, rtol=1e-5)


def test_debiasing_matches_cvxpy():
    rng = np.random.default_rng(0)
    gain, courses = rng.standard_normal((4, 3, 8)), rng.standard_normal((4, 3, 9))
    fields = np.einsum("joc,jot->ctj", gain, courses).reshape(-1, 4)
    data = fields @ [2, 0.5, 1.3, 3] + rng.standard_normal(72)
    factors = cp.Variable(4)
    cp.Problem(
        cp.Minimize(cp.sum_squares(data - fields @ factors)), [factors >= 1]
    ).solve()
    ours = amplitude_factors(gain, courses, data.reshape(8, 9))
    assert_allclose(ours.ravel(), factors.value, atol=1e-4)


@given(st.integers(0, 1000), st.sampled_from([1, 40, 400]), st.floats(0, 0.1))
def test_the_rough_reach_is_never_too_small(seed, n_times, decay):
    rng = np.random.default_rng(seed)
    gain = rng.standard_normal((250, 3, 200)) * np.exp(-decay * np.arange(200))
    data = rng.standard_normal((200, n_times)) + 30 * gain[0, 0, :, None]
    exact = np.linalg.norm(gain @ data, axis=(1, 2))
    assert np.all(Design(gain, Samples(n_times)).rough_correlation_bound(data) >= exact)


@pytest.mark.parametrize("share", [0.5, 0.6, 0.7, 0.8])
def test_slack_in_the_screening_does_not_stall_the_solver(share):
    """With many atoms in use, a near twin's score overstates the gap many times."""
    frame, times = GaborFrame([300], [64], [4]), np.arange(300)
    for seed in range(8):
        rng = np.random.default_rng(seed)
        gain = 1 + 0.05 * rng.standard_normal((30, 1, 10))
        course = np.exp(-0.5 * ((times - 100) / 15) ** 2)
        data = np.outer(gain[0], course) + 0.05 * rng.standard_normal((10, 300))
        design = Design(gain, frame)
        penalty = SparseGroup.mixed(30, frame.atom_weights, 0.3)
        penalty *= share * critical_penalty(design, penalty, data)
        assert group_lasso(
            design, penalty, data, Stopping(1e-5, 2000)
        ).convergence.converged


def test_tied_sources_share_the_known_answer():
    """One sensor sees all alike, so each lies within rounding of its threshold."""
    design, data = Design(np.ones((200, 1, 1)), Samples(2)), np.array([[3.0, 4.0]])
    penalty = SparseGroup.mixed(200, design.frame.atom_weights, 0) * 2
    solution = group_lasso(design, penalty, data, Stopping(1e-10, 2000))
    assert solution.convergence.converged
    assert_allclose(solution.coefs.sum(axis=0), data * (5 - 2) / 5, rtol=1e-4)
