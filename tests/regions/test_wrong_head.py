"""The methods and their regions, when another head model made the data."""

from functools import cache

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scenes import (
    EARLY,
    LATE,
    LEFT,
    LOOSE_AND_SIGNED,
    METHODS,
    RIGHT,
    TIMES,
    assert_close,
    source_indices,
)
from scipy.stats import spearmanr

import mne_sparse_inverse as msi
from benchmarks.shared.trials import shallow_places
from benchmarks.shared.workloads import cached_forward
from benchmarks.shared.wrong_heads import as_own_head
from mne_sparse_inverse import simulation
from mne_sparse_inverse._adapter.forward import source_normals
from mne_sparse_inverse._regions.division import peaks_of
from mne_sparse_inverse.datasets import template_head

pytestmark = pytest.mark.usefixtures("shared")


@cache
def model():
    return template_head(None, "biosemi64", "oct5")


@cache
def truth():
    head = model()

    def make():
        src = mne.setup_source_space(
            head.subject, "ico4", "white", head.subjects_dir, False
        )
        return simulation.wrong_forward(
            head.info, head.trans, src, head.bem, offset=0.0025, tilt=38, seed=0
        )

    return cached_forward("true-test", make)


@cache
def scene(seed, area=4e-4):
    """Return the inputs for one patch, at -6, 3 or 12 dB, and its centre."""
    head, where = model(), shallow_places(np.random.default_rng(seed), 1)[0]
    source = simulation.patch(truth(), where, area, EARLY)
    sim = simulation.simulate(
        truth(),
        head.info,
        head.noise_cov,
        TIMES,
        [source],
        snr=9 * (seed % 3) - 6,
        seed=seed,
    )
    centre = truth()["source_rr"][source.indices].mean(axis=0)
    return (sim.evoked, head.forward, sim.noise_cov), centre


@cache
def regions_of(method, seed):
    with as_own_head():
        return method(*scene(seed)[0], output="fit").regions()


@pytest.mark.parametrize("method", METHODS)
def test_every_method_gives_one_region_near_the_source(method):
    errors = []
    for seed in range(3):
        (region,) = regions_of(method, seed)
        errors.append(np.linalg.norm(region.center - scene(seed)[1]))
    assert np.mean(errors) < 0.011


@pytest.mark.parametrize("method", [msi.mxne, msi.svb_sccd])
def test_pieces_are_joined_whatever_alpha_is_and_the_estimate_stays(method):
    inputs, _ = scene(2, 12e-4)
    fit = method(*inputs, alpha=3, loose=0, output="fit")
    first, *others = fit.regions()
    assert len(peaks_of(fit._record)) > 1 + len(others)
    assert first.explained > 0.8
    assert np.array_equal(fit.to_stc().data, method(*inputs, alpha=3, loose=0).data)


@pytest.mark.filterwarnings("ignore:The eyes", "ignore:The estimate is empty")
def test_the_radius_and_the_interval_hold_the_truth():
    """At a cover of 65%, these 60 draws would pass one time in a hundred."""
    rows = []
    for seed, (_, centre) in enumerate(map(scene, range(60))):
        if not (regions := regions_of(msi.patch_sbl, seed)):
            assert centre[1] > 0.06  # only a frontal pole may pass for the eyes
            continue
        region = regions[0]
        error = np.linalg.norm(region.center - centre)
        rows.append((error, region.confidence_radius, *region.area_interval, seed % 3))
    errors, radii, lows, highs, snrs = np.transpose(rows)
    assert np.mean(errors <= radii) >= 0.8
    assert np.mean(errors <= radii / 3) < 0.75
    assert spearmanr(radii, snrs).statistic < -0.4  # it shrinks with the SNR
    # The interval holds the true area, and not by being wide: the assumed densities span
    # a factor of ten, and the moment is itself uncertain.
    assert np.mean((lows <= 4e-4) & (highs >= 4e-4)) >= 0.8
    assert np.median(highs / lows) < 30


@pytest.mark.filterwarnings("ignore:The eyes", "ignore:The estimate is empty")
def test_one_source_is_one_region_whose_radius_holds_nine_times_in_ten():
    """Both claims are tested on the same 150 draws.

    If one draw in eight were split or lost, they would pass one time in 300. At a cover of 80%,
    they would pass one time in twenty.
    """
    counts = np.array([len(regions_of(msi.fit_dipoles, seed)) for seed in range(150)])
    assert np.sum(counts != 1) <= 8
    held = [
        np.linalg.norm(region.center - scene(seed)[1]) <= region.confidence_radius
        for seed in range(150)
        for region in regions_of(msi.fit_dipoles, seed)
    ]
    assert len(held) > 135
    assert 0.85 <= np.mean(held) < 0.99


@pytest.mark.parametrize("method", LOOSE_AND_SIGNED)
def test_the_default_is_signed_and_follows_a_wrong_normal(method):
    head, where = model(), simulation.point(model().forward, LEFT, EARLY).indices[0]
    normal = source_normals(head.forward)[where]
    sideways = np.cross(normal, [0, 1, 0])
    direction = normal + sideways / np.linalg.norm(sideways)
    source = simulation.point(head.forward, where, -EARLY, direction)
    sim = simulation.simulate(
        head.forward, head.info, head.noise_cov, TIMES, [source], snr=15, seed=0
    )
    inputs = sim.evoked, head.forward, sim.noise_cov
    fit, fixed = (method(*inputs, loose=x, output="fit") for x in ("auto", 0))
    stc = fit.to_stc()
    assert type(stc) is mne.SourceEstimate
    assert np.vdot(stc.data, fit.to_stc(pick_ori="normal").data) > 0
    # The map passes noise that the windows of sts keep out; a lost sign would be off by two.
    mirrored = fit.apply(mne.combine_evoked([sim.evoked], [-1]))
    assert_close(mirrored.data, -stc.data, 0.6 if method is msi.sts else 0.2)
    total = fit.to_stc(pick_ori="vector").data[:, :, np.argmax(EARLY)].sum(axis=0)
    assert -total @ direction > 0.9 * np.linalg.norm(total) * np.linalg.norm(direction)

    vectors = fixed.to_stc(False, "vector")
    along = source_normals(head.forward)[source_indices(vectors, head.forward)]
    assert_allclose(vectors.data, along[:, :, None] * fixed.to_stc(False).data[:, None])


@pytest.mark.parametrize("method", [msi.svb_sccd, msi.sgw_sbl, msi.patch_sbl])
def test_any_loose_lies_between_fixed_and_free(head, sim, method):
    def tangential(loose):
        fit = method(sim.evoked, head.forward, sim.noise_cov, loose=loose, output="fit")
        assert fit.to_stc().data.min() == 0
        assert fit.explained_variance > 0.6
        whole, normal = (fit.to_stc(pick_ori=way).data for way in ("vector", "normal"))
        return 1 - np.sum(normal**2) / np.sum(whole**2)

    assert 0 < tangential(0.01) < tangential(0.6)


def test_regions_come_in_the_order_of_what_they_explain(meg):
    sources = [
        simulation.point(meg.forward, LEFT, EARLY),
        simulation.point(meg.forward, np.multiply(RIGHT, 0.5), -2 * LATE),
    ]
    sim = simulation.simulate(
        meg.forward, meg.info, meg.noise_cov, TIMES, sources, snr=15, seed=0
    )
    fit = msi.sbl(sim.evoked, meg.forward, sim.noise_cov, output="fit")
    shallow, deep = fit.regions()
    assert deep.peak_moment > shallow.peak_moment
    assert deep.explained < shallow.explained
    assert_allclose(deep.explained + shallow.explained, fit.explained_variance)
    assert_allclose([shallow.peak_time, deep.peak_time], [0.04, 0.11], atol=0.01)
    assert_allclose(shallow.peak_moment, 30e-9, rtol=0.15)
    assert deep.area_interval is None


def test_an_estimate_alone_is_not_assessed(head, sim, monkeypatch):
    monkeypatch.setattr(
        "mne_sparse_inverse._methods.steps.call.find_regions", lambda *_: 1 / 0
    )
    assert msi.patch_sbl(sim.evoked, head.forward, sim.noise_cov).data.any()
    with pytest.raises(ZeroDivisionError):
        msi.patch_sbl(sim.evoked, head.forward, sim.noise_cov, output="fit")
