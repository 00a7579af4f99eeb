"""The example of the manual's architecture page."""

from dataclasses import replace

import numpy as np
from scenes import distances, positions

from mne_sparse_inverse import _checks as checks
from mne_sparse_inverse.dictionaries.windows import given_windows
from mne_sparse_inverse.methods.call import Call, public_method
from mne_sparse_inverse.methods.mixed_norm import choose_alpha
from mne_sparse_inverse.solvers.group_lasso import group_lasso
from mne_sparse_inverse.solvers.penalties import SparseGroup
from mne_sparse_inverse.solvers.regression import Design


@public_method
def blocks(
    evoked, forward, noise_cov, *, n_blocks=8, alpha="auto", loose="auto", depth=0.9,
    rank=None, weights=None, weights_min=0.0, labels=None, tmin=None, tmax=None,
    pick_ori=None, tol=1e-5, max_iter=10_000, output="stc", verbose=None,
):  # fmt: skip
    call = Call("blocks", locals(), n_blocks=checks.integer(1))
    problem = call.prepare()

    n_times = problem.lengths[0]
    block = np.arange(n_times)[:, None] * n_blocks // n_times
    frame = given_windows(problem.lengths, [block == i for i in range(n_blocks)])
    design = Design(problem.gain, frame)
    penalty = SparseGroup.mixed(len(design.gain), frame.atom_weights, l1_ratio=0.5)

    data = problem.data @ frame.span
    noises = (noise @ frame.span for noise in problem.surrogates())
    alpha, penalty = choose_alpha(alpha, design, penalty, data, noises, floor=15)
    solution = group_lasso(design, penalty, data, call.stop)
    courses = frame.to_samples(frame.synthesis(solution.coefs))
    return call.wrap(problem, replace(solution, coefs=courses), alpha=alpha)


def test_the_example_finds_the_sources_in_blocks(head, sim):
    stc = blocks(sim.evoked, head.forward, sim.noise_cov)
    assert distances(*(positions(s, head.forward) for s in (sim.stc, stc))).max() < 1
    assert np.ptp(stc.data.reshape(-1, 8, 20), axis=2).max() < 1e-6 * stc.data.max()
