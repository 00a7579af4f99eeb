"""STS's problem: a group lasso over patches and windows."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks.papers.algorithms import bolstad_em
from mne_sparse_inverse._solvers.dictionaries.patches import patch_bases
from mne_sparse_inverse._solvers.dictionaries.windows import (
    given_windows,
    wavelet_windows,
)
from mne_sparse_inverse._solvers.group_lasso.bias import ridge_on_events
from mne_sparse_inverse._solvers.group_lasso.penalties import SparseGroup
from mne_sparse_inverse._solvers.group_lasso.regression import Design, critical_penalty
from mne_sparse_inverse._solvers.group_lasso.solver import group_lasso
from mne_sparse_inverse._solvers.path import knee_index
from mne_sparse_inverse._solvers.solution import Stopping

RNG = np.random.default_rng(0)
GAIN, DATA = RNG.standard_normal((20, 1, 12)), RNG.standard_normal((12, 16))
BASES = patch_bases(GAIN, [np.arange(i, i + 5) for i in range(0, 16, 3)], [2] * 6)
WAVELETS = wavelet_windows([16], 3, 0.5)
OWN = given_windows([16], [RNG.standard_normal((16, k)) for k in (3, 6, 9)])


def solve(frame, share):
    design, data = Design(BASES.gain, frame), DATA @ frame.span
    penalty = SparseGroup.mixed(6, frame.atom_weights, 1.0)
    level = share * critical_penalty(design, penalty, data)
    solution = group_lasso(design, penalty * level, data, Stopping(1e-11, 9999))
    fitted = design[solution.support].predict(solution.coefs) @ frame.span.T
    return level, solution, fitted


def dense_windows(frame):
    return [np.eye(16) @ frame.span @ window for window in frame.windows]


def test_patterns_are_the_normalised_singular_vectors():
    for inside, field, pattern in zip(
        BASES.members, BASES.gain, BASES.patterns, strict=True
    ):
        right = np.linalg.svd(GAIN[inside, 0])[2][:2]
        assert_allclose(np.abs(field @ right.T), np.eye(2), atol=1e-9)
        assert_allclose(pattern[:, 0].T @ GAIN[inside, 0], field, atol=1e-9)


@pytest.mark.parametrize("frame", [WAVELETS, OWN])
def test_matches_cvxpy(frame):
    level, _, fitted = solve(frame, 0.5)
    blocks = [
        (field, window, cp.Variable((2, window.shape[1])))
        for field in BASES.gain
        for window in dense_windows(frame)
    ]
    total = sum(field.T @ theta @ window.T for field, window, theta in blocks)
    largest = max(theta.size for *_, theta in blocks)
    cost = sum(np.sqrt(t.size / largest) * cp.norm(t, "fro") for *_, t in blocks)
    cp.Problem(cp.Minimize(cp.sum_squares(DATA - total) / 2 + level * cost)).solve(
        cp.CLARABEL
    )
    assert_allclose(fitted, total.value, atol=2e-4)


def test_matches_the_papers_em_and_its_lambda_max():
    windows = np.array(dense_windows(WAVELETS)).swapaxes(1, 2)
    blocks = np.einsum("isc,ct,jbt->ijsb", BASES.gain, DATA, windows)
    lambda_max = 2 * np.linalg.norm(blocks, axis=(2, 3)).max()
    assert_allclose(2 * solve(WAVELETS, 1)[0], lambda_max)
    assert not solve(WAVELETS, 1)[1].support.size
    assert solve(WAVELETS, 0.999)[1].support.size

    (theta,) = bolstad_em(BASES.gain, windows, DATA, [0.5 * lambda_max], 1e-12)
    _, solution, _ = solve(WAVELETS, 0.5)
    ours = np.zeros((6, 2, 4, 3))
    ours[solution.support] = solution.coefs.reshape(-1, 2, 4, 3)
    assert_allclose(ours.swapaxes(2, 3), theta, atol=1e-4)


def test_debiasing_is_a_ridge_on_the_active_events():
    _, solution, _ = solve(WAVELETS, 0.7)
    design, data = Design(BASES.gain[solution.support], WAVELETS), DATA @ WAVELETS.span
    refitted = ridge_on_events(design, solution.coefs, data, 0.3 * data)
    active = solution.coefs != 0
    assert np.array_equal(refitted != 0, active)
    ridge = design.adjoint(data - design.predict(refitted))[active] / refitted[active]
    assert_allclose(ridge, np.median(ridge), rtol=0.01)
    assert 0 < np.median(ridge) < 0.2


def test_the_knee_of_a_line_and_a_parabola():
    alphas = np.arange(99.0, 4, -1)
    counts = np.where(
        alphas >= 20, (100 - alphas) / 10, 8 + 292 * (1 - alphas / 20) ** 2
    )
    assert alphas[knee_index(alphas, counts, 300)] == 20
