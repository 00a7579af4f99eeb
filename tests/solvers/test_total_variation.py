from dataclasses import replace
from itertools import product

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse

from mne_sparse_inverse._solvers.solution import Stopping
from mne_sparse_inverse._solvers.total_variation.banded import factorised_solver
from mne_sparse_inverse._solvers.total_variation.cuts import Cuts
from mne_sparse_inverse._solvers.total_variation.fused import FusedPenalty
from mne_sparse_inverse._solvers.total_variation.solver import total_variation


def toy(side, n_orient, sparsity, pooled, seed=0):
    """A square of current on a triangulated grid, seen by smooth sensors."""
    rng, grid = np.random.default_rng(seed), np.arange(side**2).reshape(side, side)
    pairs = [
        (grid[1:], grid[:-1]),
        (grid[:, 1:], grid[:, :-1]),
        (grid[1:, 1:], grid[:-1, :-1]),
    ]
    edges = np.vstack([np.column_stack([a.ravel(), b.ravel()]) for a, b in pairs])
    places = np.column_stack(np.divmod(grid.ravel(), side))
    sensors = rng.uniform(0, side, (n_orient, 25, 2))
    gain = np.exp(-np.sum((places[:, None, None] - sensors) ** 2, axis=3) / (2 * side))
    data = np.outer(gain[grid[1:4, 1:4].ravel(), 0].sum(axis=0), [1, -2, 0.1])
    unit = rng.uniform(0.5, 1.5, side**2)
    penalty = FusedPenalty(
        edges, unit[edges].mean(axis=1), sparsity * unit, unit, pooled
    )
    return gain, penalty * 0.7, data + 0.3 * rng.standard_normal(data.shape)


def objective(gain, penalty, data):
    """Return the variables, by orientation, and the objective in cvxpy's terms."""
    parts = [cp.Variable((len(gain), data.shape[1])) for _ in range(gain.shape[1])]

    def cost(weights, blocks):
        if penalty.pooled:
            return weights @ cp.norm(cp.hstack(blocks), axis=1)
        columns = [cp.vstack([b[:, t] for b in blocks]) for t in range(data.shape[1])]
        return sum(weights @ cp.norm(column, axis=0) for column in columns)

    steps = [x[penalty.edges[:, 0]] - x[penalty.edges[:, 1]] for x in parts]
    misfit = (
        cp.sum_squares(data - sum(gain[:, o].T @ x for o, x in enumerate(parts))) / 2
    )
    return parts, misfit + cost(penalty.on_edges, steps) + cost(penalty.on_nodes, parts)


def compare(gain, penalty, data, tol):
    """Return our solution, its objective's excess over energy, and cvxpy's answer."""
    parts, cost = objective(gain, penalty, data)
    best = cp.Problem(cp.Minimize(cost)).solve(cp.CLARABEL)
    expected = np.stack([x.value for x in parts], axis=1)
    solution = total_variation(gain, penalty, data, Stopping(tol, 50_000))
    assert solution.convergence.converged
    ours = np.zeros_like(expected)
    ours[solution.support] = solution.coefs
    for orient, x in enumerate(parts):
        x.value = ours[:, orient]
    return ours, (cost.value - best) / np.sum(data**2), expected


@pytest.mark.parametrize("pooled", [True, False])
@pytest.mark.parametrize("sparsity", [0, 0.67])
@pytest.mark.parametrize("n_orient", [1, 3])
def test_each_variant_matches_cvxpy(n_orient, sparsity, pooled):
    ours, excess, expected = compare(*toy(7, n_orient, sparsity, pooled), 1e-7)
    assert abs(excess) < 1e-6
    assert_allclose(ours, expected, atol=0.02)


def test_a_working_set_finds_the_optimum_with_exact_zeros():
    ours, excess, expected = compare(*toy(25, 1, 0.67, True), 1e-7)
    assert abs(excess) < 1e-6
    outside = ours[np.abs(expected) < 1e-7]
    assert np.mean(outside == 0) > 0.8
    assert np.abs(outside).max() < 1e-4


@given(
    st.integers(0, 999), st.sampled_from([0, 0.05, 1]), st.sampled_from([1e-3, 1e-5])
)
def test_the_estimated_gap_bounds_the_true_excess(seed, sparsity, tol):
    assert compare(*toy(5, 1, sparsity, True, seed), tol)[1] < tol


@given(
    st.integers(0, 999),
    st.sampled_from([0, 0.05, 1]),
    st.sampled_from([1e-3, 1e-6]),
    st.sampled_from([1, 0.6, 0.2]),
)
def test_the_l1_gap_is_true_on_any_graph(seed, sparsity, tol, kept):
    gain, penalty, data = toy(5, 1, sparsity, False, seed)
    edges = np.random.default_rng(seed).random(len(penalty.edges)) < kept
    edges[0], data[:, 2] = True, 0
    penalty = replace(
        penalty, edges=penalty.edges[edges], on_edges=penalty.on_edges[edges]
    )
    assert compare(gain, penalty, data, tol)[1] < tol


def test_an_unfinished_l1_solve_says_so():
    solution = total_variation(*toy(7, 1, 0.67, False), Stopping(1e-7, 2))
    assert not solution.convergence.converged
    assert solution.convergence.reached > 1e-7


@given(st.integers(0, 9999), st.integers(1, 10), st.sampled_from([0, 0.2, 0.5, 1]))
def test_a_cut_is_the_best_of_all_sets(seed, n_nodes, density):
    rng, shape = np.random.default_rng(seed), (n_nodes, n_nodes)
    costs = np.triu(rng.integers(1, 4, shape) * (rng.random(shape) < density), 1)
    costs, profits = costs + costs.T, rng.integers(-9, 10, n_nodes)
    sets = np.array(list(product([0, 1], repeat=n_nodes)))
    values = sets @ profits - np.sum(sets @ costs * (1 - sets), axis=1)
    found = Cuts(sparse.csr_array(costs)).best_set(profits)
    assert np.array_equal(found, sets[values == values.max()].any(axis=0))


def test_many_samples_are_solved_in_those_that_sources_see():
    gain, penalty, short = toy(5, 1, 0.67, True)
    rng = np.random.default_rng(1)
    data = short @ rng.normal(0, 0.1, (3, 100)) + rng.normal(0, 0.3, (25, 100))
    ours, excess, expected = compare(gain, penalty, data, 5e-4)
    assert np.linalg.matrix_rank(ours[:, 0]) < 20
    assert excess < 5e-4
    assert np.linalg.norm(ours - expected) < 0.1 * np.linalg.norm(expected)


@given(st.integers(1, 600), st.sampled_from([0, 0.05, 0.1, "star"]), st.integers(0, 99))
def test_many_columns_are_solved_on_any_graph(size, reach, seed):
    rng = np.random.default_rng(seed)
    if reach == "star":
        linked = np.zeros((size, size))
        linked[0] = linked[:, 0] = 1
    else:
        points = rng.random((size, 2))
        linked = 1.0 * (np.linalg.norm(points - points[:, None], axis=2) <= reach)
    matrix = np.diag(linked.sum(axis=1) + 0.16) - linked
    sides = rng.standard_normal((size, 70))
    found = factorised_solver(sparse.csr_array(matrix), 70)(sides)
    assert_allclose(matrix @ found, sides, atol=1e-8)
