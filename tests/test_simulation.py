import mne
import numpy as np
import pytest
from mne.utils import object_hash
from numpy.testing import assert_allclose
from scenes import EARLY, LEFT, SINGLE, TIMES, assert_same_channels, record, two_points
from scipy.sparse.csgraph import connected_components
from scipy.stats import ortho_group

from mne_sparse_inverse import simulation
from mne_sparse_inverse._adapter.graph import source_graph
from mne_sparse_inverse.datasets import template_head
from mne_sparse_inverse.datasets.anatomy import write_layers


@pytest.mark.parametrize(
    ("noise", "memory"), [("white", 0), ("coloured", 0.81), ("brain", 0.81)]
)
def test_noise_has_its_covariance_colour_and_snr(meg, noise, memory):
    sim = two_points(meg, snr=-3, noise=noise, nave=20)
    whitener, _ = mne.cov.compute_whitener(sim.noise_cov, sim.evoked.info, pca=True)
    rest = np.sqrt(20) * whitener @ (sim.evoked.data - sim.clean.data)
    signal = np.sqrt(20) * whitener @ sim.clean.data[:, TIMES >= 0]
    assert_allclose(rest.var(), 1, rtol=0.06)
    assert_allclose(np.mean(rest[:, 1:] * rest[:, :-1]), memory, atol=0.06)
    assert_allclose(10 * np.log10(np.mean(signal**2)), -3, atol=0.01)


@pytest.mark.parametrize("noise", ["coloured", "brain"])
def test_a_seed_gives_one_recording_whatever_the_eigenvectors(head, noise, monkeypatch):
    expected, whiten = two_points(head, noise=noise), mne.cov.compute_whitener

    def turned(*args, **kwargs):
        """Return another whitener that is as good, as another BLAS might."""
        whitener, names = whiten(*args, **kwargs)
        turn = ortho_group.rvs(len(whitener), random_state=0)
        return turn @ whitener, names

    monkeypatch.setattr(mne.cov, "compute_whitener", turned)
    found = two_points(head, noise=noise)
    assert_same_channels(found.evoked.data, expected.evoked.data, SINGLE)


@pytest.mark.filterwarnings("ignore:Source estimate only contains currents")
def test_the_signal_is_mnes_forward_of_the_truth(head, sim):
    fixed = mne.convert_forward_solution(head.forward, force_fixed=True)
    assert_same_channels(
        sim.clean.data, mne.apply_forward(fixed, sim.stc, head.info).data
    )


def test_patches_are_connected_with_their_area_and_moment(meg):
    graph, spreads = source_graph(meg.forward), []
    for ragged in (False, True):
        source = simulation.patch(meg.forward, LEFT, 2e-3, EARLY, ragged=ragged, seed=0)
        inside = graph.restrict(source.indices)
        assert connected_components(inside.matrix())[0] == 1
        assert_allclose(inside.sizes.sum(), 2e-3, rtol=0.05)
        assert_allclose(record(meg, [source]).stc.data.sum(axis=0), EARLY, atol=1e-14)
        spreads.append(len(inside.edges) / len(inside.sizes))
    assert spreads[1] < spreads[0]


def test_volume_sources_need_a_direction(head, forwards):
    arguments = forwards["volume"], head.info, head.noise_cov, TIMES
    with pytest.raises(ValueError, match="Give each a direction"):
        simulation.simulate(*arguments, [simulation.point(arguments[0], LEFT, EARLY)])
    source = simulation.point(arguments[0], LEFT, EARLY, (0, 3, 4))
    assert_allclose(
        simulation.simulate(*arguments, [source]).stc.data[0],
        np.outer([0, 0.6, 0.8], EARLY),
    )


def test_courses():
    times = np.arange(1000) / 1000
    assert (
        np.argmax(simulation.delayed(times, simulation.spike(times, 0.2), 0.05)) == 250
    )
    chirp = simulation.chirp(times, 0.1, 10, 30, 0.5)
    assert not chirp[:100].any()
    assert np.count_nonzero(np.diff(np.sign(chirp[101:595]))) == 19  # ten cycles


def test_a_wrong_forward_has_the_errors_asked_for(tmp_path):
    head = template_head(None, "biosemi16", "oct4")
    src = mne.setup_source_space(
        head.subject, "oct4", "white", head.subjects_dir, False
    )
    (tmp_path / head.subject / "bem").mkdir(parents=True)
    write_layers(tmp_path / head.subject / "bem", 200)
    bem = mne.make_bem_model(head.subject, None, subjects_dir=tmp_path)
    none = dict.fromkeys(("shift", "turn", "gain"), 0) | {"skull": 1}
    before = object_hash([head.info, src[0]["rr"], src[0]["nn"], bem[1]["sigma"]])

    def wrong(**errors):
        errors = none | errors
        return simulation.wrong_forward(
            head.info, head.trans, src, bem, seed=0, **errors
        )

    right = mne.make_forward_solution(
        head.info, head.trans, src, mne.make_bem_solution(bem), mindist=1
    )
    gain = right["sol"]["data"]
    assert_allclose(wrong()["sol"]["data"], gain, rtol=1e-6)
    factors = wrong(gain=0.01)["sol"]["data"] / gain
    assert_allclose(factors, factors[:, [0] * gain.shape[1]])
    assert 0.005 < factors.std() < 0.02
    assert np.linalg.norm(wrong(skull=2)["sol"]["data"]) > 1.1 * np.linalg.norm(gain)
    moved = wrong(shift=0.003, turn=2)
    assert (
        0.02 < np.linalg.norm(moved["sol"]["data"] - gain) / np.linalg.norm(gain) < 0.5
    )
    assert_allclose(moved["source_rr"], right["source_rr"])
    assert_allclose(moved["info"]["chs"][0]["loc"], head.info["chs"][0]["loc"])

    ours, theirs = right["src"][0], wrong(offset=0.0025, tilt=38)["src"][0]
    offsets = np.linalg.norm(ours["rr"] - theirs["rr"], axis=1)
    angles = np.degrees(
        np.arccos(np.sum(ours["nn"] * theirs["nn"], axis=1).clip(-1, 1))
    )
    assert_allclose([np.median(offsets), np.median(angles)], [0.0025, 38], rtol=0.01)
    assert (
        object_hash([head.info, src[0]["rr"], src[0]["nn"], bem[1]["sigma"]]) == before
    )
    with pytest.raises(ValueError, match="shift must be in metres"):
        wrong(shift=3)
