"""The example of the manual's architecture page."""

from dataclasses import replace

import numpy as np
from scenes import distances, positions

from mne_sparse_inverse._adapter.prepare import observe, pose
from mne_sparse_inverse._adapter.traits import POINTS
from mne_sparse_inverse._detection.detect import find_dipoles
from mne_sparse_inverse._methods.steps.call import guidance, public_method
from mne_sparse_inverse._methods.steps.convex import choose_alpha
from mne_sparse_inverse._results.assemble import Answer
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
    guided, mend = guidance(guided, automatic=alpha == "auto")
    observation = observe(evoked, forward, noise_cov, shared, mend)
    dipoles = find_dipoles(observation)
    problem = pose(observation, POINTS, dipoles, guided, depth=depth)

    n_times = problem.lengths[0]
    block = np.arange(n_times)[:, None] * n_blocks // n_times
    frame = given_windows(problem.lengths, [block == i for i in range(n_blocks)])
    design = Design(problem.gain, frame)
    penalty = SparseGroup.mixed(len(design.gain), frame.atom_weights, l1_ratio=0.5)

    alpha, penalty, data = choose_alpha(
        alpha, design, penalty, problem, view=lambda part: part @ frame.span
    )
    solution = group_lasso(design, penalty, data, Stopping(tol, max_iter))
    courses = frame.to_samples(frame.synthesis(solution.coefs))
    return Answer(problem, replace(solution, coefs=courses), alpha=alpha)


def test_the_example_finds_the_sources_in_blocks(head, sim):
    stc = blocks(sim.evoked, head.forward, sim.noise_cov)
    assert distances(*(positions(s, head.forward) for s in (sim.stc, stc))).max() < 1
    assert np.ptp(stc.data.reshape(-1, 8, 20), axis=2).max() < 1e-6 * stc.data.max()
