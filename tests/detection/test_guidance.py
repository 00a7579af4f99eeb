"""What the dipoles do for a method, what it does without them, and the test's level."""

from dataclasses import replace

import mne
import numpy as np
import pytest
from scenes import (
    AUDITORY,
    EARLY,
    LATE,
    LEFT,
    METHODS,
    SOLVERS,
    assert_close,
    distances,
    noise_alone,
    positions,
    record,
    two_points,
    visible,
)

import mne_sparse_inverse as msi
from benchmarks.shared import backgrounds
from mne_sparse_inverse._adapter.outside_sources import eye_fields
from mne_sparse_inverse._adapter.prepare import prepare
from mne_sparse_inverse._detection.detect import detect
from mne_sparse_inverse._methods.steps import call
from mne_sparse_inverse._viz.paragraph import methods_paragraph
from mne_sparse_inverse.simulation import point

pytestmark = pytest.mark.usefixtures("shared")
CONVEX = [msi.mxne, msi.tf_mxne, msi.sts, msi.svb_sccd]
every_solver = pytest.mark.parametrize("method", SOLVERS)


def test_a_guided_estimate_is_the_minimum_under_the_weights_of_the_manual(head, sim):
    inputs, plain = (
        (sim.evoked, head.forward, sim.noise_cov),
        {"n_reweight": 0, "debias": False},
    )
    fit = msi.mxne(*inputs, tol=1e-9, output="fit", **plain)
    detection = detect(prepare(*inputs, {}, clean=True))
    weights, places = np.zeros(head.forward["nsource"]), head.forward["source_rr"]
    for source in detection.dipoles.sources:
        centre = source.posterior.mean
        gaps = np.linalg.norm(places[detection.space.indices] - centre, axis=1)
        ratios = (gaps - gaps.min()) / np.hypot(source.posterior.spread(centre), 0.008)
        weights[detection.space.indices] += np.exp(-1.5 * ratios**2) * (ratios < 1)
    theirs = mne.inverse_sparse.mixed_norm(
        *inputs, fit.alpha, loose=0.2, depth=0.9, weights=weights, weights_min=1e-9,
        debias=False, tol=1e-9, time_pca=False,
    )  # fmt: skip
    assert all(map(np.array_equal, fit.to_stc().vertices, theirs.vertices))
    assert_close(fit.to_stc().data, theirs.data, 0.01)


@pytest.mark.parametrize("guided", [None, True, False])
@pytest.mark.parametrize("method", CONVEX)
def test_a_reported_alpha_gives_the_same_estimate(head, method, guided):
    sim = record(head, [point(head.forward, visible(head.forward, LEFT), EARLY)])
    blink = eye_fields(head.forward, sim.evoked.ch_names)[0][[2, 5]].sum(axis=0)
    sim.evoked.data += np.outer(blink, 3 * LATE)
    inputs = sim.evoked, head.forward, sim.noise_cov
    with pytest.warns(RuntimeWarning, match="The eyes.* set aside"):
        fit = method(*inputs, guided=guided, output="fit")
    assert fit.params["guided"] is (guided is not False)
    with pytest.warns(RuntimeWarning, match="The eyes.* set aside"):
        again = method(*inputs, alpha=fit.alpha, guided=fit.params["guided"])
    assert_close(again.data, fit.to_stc().data, 1e-6)
    assert distances(positions(sim.stc, head.forward), [fit.regions()[0].center]) < 15


@pytest.mark.filterwarnings("ignore:The estimate is empty")
@pytest.mark.parametrize("guided", [True, False])
@pytest.mark.parametrize("method", CONVEX)
def test_an_empty_fits_alpha_gives_an_empty_one(head, method, guided):
    inputs = noise_alone(head, "coloured", 0)
    fit = method(*inputs, guided=guided, output="fit")
    assert not fit.regions()
    assert not method(*inputs, alpha=fit.alpha, guided=guided).data.any()
    if method is not msi.svb_sccd:  # whose bound is loose
        assert (
            method(*inputs, alpha=0.9 * fit.alpha, guided=guided).data.any() != guided
        )


def test_a_number_alone_takes_the_data_as_they_are(head, sim):
    inputs = sim.evoked, head.forward, sim.noise_cov
    fit = msi.mxne(*inputs, alpha=30, n_reweight=0, debias=False, output="fit")
    theirs = msi.compat.mixed_norm(*inputs, 30, depth=0.9, debias=False, time_pca=False)
    assert fit.params["guided"] is None
    assert_close(fit.to_stc().data, theirs.data, 0.01)


@every_solver
def test_unguided_solves_everywhere_and_still_tests(head, sim, method):
    inputs = sim.evoked, head.forward, sim.noise_cov
    fit = method(*inputs, guided=False, output="fit")
    regions = fit.regions()
    assert (
        distances(
            positions(sim.stc, head.forward), [r.center for r in regions[:2]]
        ).max()
        < 15
    )
    assert [region.significant for region in regions].count(True) == 2
    assert all(0.005 < region.confidence_radius < 0.03 for region in regions[:2])
    assert "not guided" in methods_paragraph(fit._listing(None, "aparc"))[0]
    guided = method(*inputs, output="fit")
    assert "set the weights" in methods_paragraph(guided._listing(None, "aparc"))[0]
    assert "set the weights" in method.__doc__


@every_solver
@pytest.mark.parametrize("wrong", [False, True])
def test_unguided_takes_nothing_from_the_dipoles(head, sim, method, wrong, monkeypatch):
    inputs = sim.evoked, head.forward, sim.noise_cov
    expected = method(*inputs, guided=False)
    truth = positions(sim.stc, head.forward)

    def with_other_dipoles(*arguments):
        detection = detect(*arguments)
        first = detection.dipoles.sources[0]
        places = first.posterior.positions
        remoteness = distances(places, truth)
        elsewhere = replace(
            first.posterior, costs=-1e6 * remoteness + 1e6 * remoteness.max()
        )
        sources = [replace(first, posterior=elsewhere)] if wrong else []
        return replace(detection, dipoles=replace(detection.dipoles, sources=sources))

    monkeypatch.setattr(call, "detect", with_other_dipoles)
    fit = method(*inputs, guided=False, output="fit")
    assert_close(fit.to_stc().data, expected.data, 1e-6)
    found = [region.center for region in fit.regions() if region.significant]
    assert len(found) == 2
    assert distances(truth, found).max() < 15


def test_unguided_keeps_two_sources_that_share_a_dipole(head, monkeypatch):
    first = visible(head.forward, LEFT)
    second = visible(head.forward, np.add(LEFT, (0, 0.035, 0)))
    sim = record(
        head, [point(head.forward, first, EARLY), point(head.forward, second, LATE)]
    )
    truth = positions(sim.stc, head.forward)

    def with_one_dipole(*arguments):
        detection = detect(*arguments)
        one = detection.dipoles.sources[0]
        between = np.linalg.norm(one.posterior.positions - truth.mean(axis=0), axis=1)
        posterior = replace(one.posterior, costs=1e6 * (between - between.min()))
        sources = [
            replace(one, posterior=posterior, moments=np.eye(len(one.moments.T)))
        ]
        return replace(detection, dipoles=replace(detection.dipoles, sources=sources))

    monkeypatch.setattr(call, "detect", with_one_dipole)
    fit = msi.mxne(sim.evoked, head.forward, sim.noise_cov, guided=False, output="fit")
    assert distances(truth, [region.center for region in fit.regions()]).max() < 10


def test_unguided_reaches_where_no_dipole_is(head, sim):
    inputs = sim.evoked, head.forward, sim.noise_cov
    dipoles = msi.fit_dipoles(*inputs, output="fit").positions
    for guided in (True, False):
        fit = msi.mxne(*inputs, alpha=3, n_reweight=0, guided=guided, output="fit")
        assert (distances(fit.positions, dipoles).max() < 30) == guided


@every_solver
def test_unguided_finds_both_auditory_cortices(real, method):
    evokeds, forward = backgrounds.sample_head()
    evoked = mne.combine_evoked(evokeds[:2], "nave").crop(-0.1, 0.4)
    regions = method(
        evoked, forward, real["noise_cov"], guided=False, output="fit"
    ).regions()
    assert distances(AUDITORY, [region.center for region in regions[:2]]).max() < 20


@pytest.mark.filterwarnings("ignore:The estimate is empty")
def test_the_level_decides_what_is_a_region(head, tmp_path):
    for snr in np.arange(-16, 0, 0.25):  # until it is on the verge
        sim = two_points(head, snr=snr)
        inputs = sim.evoked, head.forward, sim.noise_cov
        (best,) = msi.fit_dipoles(*inputs, n_regions=1, output="fit").regions()
        if (chance := best.p_value) < 0.1:
            break
    assert 0.002 < chance < 0.1
    strict, lax = (
        msi.fit_dipoles(*inputs, level=factor * chance, output="fit")
        for factor in (0.5, 2)
    )
    assert not strict.regions()
    lax.save(tmp_path / "fit.h5")
    region = msi.read_fit(tmp_path / "fit.h5").regions()[0]
    assert (region.significant, region.level) == (True, 2 * chance)
    forced = msi.mxne(*inputs, level=chance / 2, n_regions=1, output="fit").regions()[0]
    assert "not significant" in repr(forced)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("level", [0, 5, "0.02", 1e-5])
def test_a_level_is_a_probability(head, sim, method, level):
    with pytest.raises(ValueError, match="level must be a probability"):
        method(sim.evoked, head.forward, sim.noise_cov, level=level)


def test_a_group_needs_its_guide(head, sim):
    jobs = [(sim.evoked, head.forward, sim.noise_cov)] * 3
    with pytest.raises(ValueError, match="With guided set"):
        msi.fit_group("mxne", jobs, guided=False)
    group = msi.fit_group("fit_dipoles", jobs, level=0.05, n_regions=1)
    assert {region.level for region in group.regions()} == {0.05}
    assert len(group.fits[0].regions()) == len(group.regions()) > 0
