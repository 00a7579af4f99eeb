import mne
import numpy as np
import pytest
from mne.inverse_sparse.mxne_inverse import _prepare_gain
from numpy.testing import assert_allclose
from scenes import assert_close, record

from mne_sparse_inverse._adapter.prepare import prepare
from mne_sparse_inverse._adapter.problem import POINTS, make_problem, plain_problem
from mne_sparse_inverse._detection.detect import detect
from mne_sparse_inverse._detection.guidance import SignalSplit


@pytest.mark.parametrize("surf_ori", [False, True])
@pytest.mark.parametrize(
    ("kind", "loose", "depth"),
    [
        ("surface", 0, 0.8),
        ("surface", 0.2, 0.9),
        ("surface", 1, None),
        ("volume", "auto", 1),
        ("discrete", 0.5, 0.5),
        ("mixed", {"surface": 0.2, "volume": 1}, 0.8),
    ],
)
def test_gain_is_weighted_as_mne_weights_it(
    sim, forwards, kind, loose, depth, surf_ori
):
    forward = mne.convert_forward_solution(forwards[kind], surf_ori=surf_ori)
    weights = np.random.default_rng(0).uniform(size=forward["nsource"])
    _, expected, *_, mask = _prepare_gain(
        forward, sim.evoked.info, sim.noise_cov, True, depth, loose, None, weights, 0.3
    )
    problem = plain_problem(
        sim.evoked, forward, sim.noise_cov,
        loose=loose, depth=depth, options={"weights": weights, "weights_min": 0.3},
    )  # fmt: skip
    assert np.array_equal(problem.kept, np.flatnonzero(mask[:: problem.gain.shape[1]]))
    theirs = expected.T.reshape(problem.gain.shape)
    # Tangents are arbitrary, so compare what does not depend on them.
    ours, theirs = (
        np.einsum("joc,jod->jcd", g[::20], g[::20]) / np.sum(g**2)
        for g in (problem.gain, theirs)
    )
    assert_close(ours, theirs, 1e-5)


def test_bads_of_every_input_are_left_out(head, sim):
    first, second, cov = sim.evoked.copy(), sim.evoked.copy(), sim.noise_cov.copy()
    forward, names = head.forward.copy(), sim.evoked.ch_names
    first.info["bads"], second.info["bads"] = names[:1], names[1:2]
    cov["bads"], forward["info"]["bads"] = names[2:3], names[3:4]
    assert plain_problem([first, second], forward, cov).noise.names == names[4:]


def test_labels_and_sparse_estimates_reduce_the_source_space(head, sim):
    label = mne.Label(head.forward["src"][1]["vertno"][5:9], hemi="rh")
    kept = plain_problem(
        sim.evoked, head.forward, sim.noise_cov, options={"labels": [label]}
    ).kept
    assert kept.tolist() == [head.forward["src"][0]["nuse"] + i for i in range(5, 9)]
    weighted = {"weights": sim.stc}
    assert (
        len(
            plain_problem(
                sim.evoked, head.forward, sim.noise_cov, options=weighted
            ).kept
        )
        == 2
    )


@pytest.mark.parametrize("tmin", [None, 0.0])
def test_whitened_noise_has_unit_variance_whatever_nave(head, tmin):
    sim = record(head, [], snr=None, noise="white", nave=7.5)
    data = prepare(sim.evoked.crop(tmin), head.forward, sim.noise_cov, {})
    problem = make_problem(data, POINTS)
    split = SignalSplit.of(problem.data, problem.noise.whitener, detect(data))
    assert_allclose(problem.data.var(), 1, rtol=0.05)
    assert_allclose(np.mean(split.noise**2), 1, rtol=0.05)
