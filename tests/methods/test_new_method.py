"""The example of the manual's architecture page."""

from dataclasses import replace

import numpy as np
from scenes import distances, positions

from mne_sparse_inverse._adapter.prepare import prepare
from mne_sparse_inverse._adapter.problem import POINTS, make_problem
from mne_sparse_inverse._methods.steps.call import Mode, guide, public_method
from mne_sparse_inverse._methods.steps.convex import choose_alpha
from mne_sparse_inverse._results.assemble import MethodResult
from mne_sparse_inverse._solvers.dictionaries.windows import given_windows
from mne_sparse_inverse._solvers.group_lasso.penalties import SparseGroup
from mne_sparse_inverse._solvers.group_lasso.regression import Design
from mne_sparse_inverse._solvers.group_lasso.solver import group_lasso
from mne_sparse_inverse._solvers.solution import Stopping
from mne_sparse_inverse._utils import checks


@public_method(n_blocks=checks.integer(1))
def blocks(
    evoked, forward, noise_cov=None, *, n_blocks=8, alpha="auto", guided=None, depth=0.9,
    tol=1e-5, max_iter=10_000, **shared,
):  # fmt: skip
    mode = Mode.resolve(guided, Mode.for_alpha(alpha))
    data = prepare(evoked, forward, noise_cov, shared, clean=mode.cleans)
    guidance = guide(data, POINTS, mode, shared)
    problem = make_problem(data, POINTS, guidance, depth=depth)

    n_times = problem.lengths[0]
    block = np.arange(n_times)[:, None] * n_blocks // n_times
    frame = given_windows(problem.lengths, [block == i for i in range(n_blocks)])
    design = Design(problem.gain, frame)
    penalty = SparseGroup.mixed(len(design.gain), frame.atom_weights, l1_ratio=0.5)

    fitted = problem.data @ frame.span
    alpha, penalty = choose_alpha(
        alpha, design, penalty, fitted, guidance, view=lambda part: part @ frame.span
    )
    solution = group_lasso(design, penalty, fitted, Stopping(tol, max_iter))
    courses = frame.to_samples(frame.synthesis(solution.coefs))
    return MethodResult(
        problem, replace(solution, coefs=courses), guidance, alpha=alpha
    )


def test_the_example_finds_the_sources_in_blocks(head, sim):
    stc = blocks(sim.evoked, head.forward, sim.noise_cov)
    assert distances(*(positions(s, head.forward) for s in (sim.stc, stc))).max() < 1
    assert np.ptp(stc.data.reshape(-1, 8, 20), axis=2).max() < 1e-6 * stc.data.max()
