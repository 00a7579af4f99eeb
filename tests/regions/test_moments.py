"""Net moments, their signs and their intervals, whatever the method."""

import mne
import numpy as np
import pytest
from scenes import EARLY, LEFT, METHODS, record, visible

import mne_sparse_inverse as msi
from mne_sparse_inverse import simulation
from mne_sparse_inverse._adapter.forward import source_normals
from mne_sparse_inverse._regions.checks import _moment
from mne_sparse_inverse._regions.comparison import ComparedFit
from mne_sparse_inverse._regions.finding import Finding

pytestmark = pytest.mark.usefixtures("shared")


@pytest.fixture(scope="module")
def folded(head):
    """A patch whose walls partly cancel, and its net moment at the peak as a vector."""
    source = simulation.patch(head.forward, LEFT, 15e-4, 5 * EARLY)
    net = source_normals(head.forward)[source.indices].mean(axis=0) * 5 * EARLY.max()
    assert np.linalg.norm(net) < 0.75 * 5 * EARLY.max()
    return record(head, [source]), net


@pytest.mark.parametrize("method", METHODS)
def test_every_method_gives_the_net_moment_and_its_direction(head, folded, method):
    sim, net = folded
    fit = method(sim.evoked, head.forward, sim.noise_cov, n_regions=1, output="fit")
    (region,) = fit.regions()
    peak = region.time_course[np.argmax(EARLY)] * region.orientation
    assert np.linalg.norm(peak - net) < 0.35 * np.linalg.norm(net)
    assert np.linalg.norm(region.orientation) == pytest.approx(1)
    assert region.orientation.max() == abs(region.orientation).max()
    assert region.moment_interval[0] < np.linalg.norm(net) < region.moment_interval[1]
    assert (region.area is None) == (not fit._record.extended)
    if fit._record.extended:
        assert fit.to_dipoles()[0].amplitude.max() == pytest.approx(
            region.peak_moment, rel=0.02
        )


@pytest.mark.parametrize("method", [msi.patch_sbl, msi.svb_sccd])
def test_the_sign_does_not_depend_on_which_way_the_cortex_faces(head, folded, method):
    sim, _ = folded
    turned = head.forward.copy()
    for space in turned["src"]:
        space["nn"] *= -1
    first, second = (
        method(sim.evoked, forward, sim.noise_cov, output="fit").regions()[0]
        for forward in (head.forward, turned)
    )
    assert first.orientation @ second.orientation > 0.99
    assert np.corrcoef(first.time_course, second.time_course)[0, 1] > 0.99


def test_megs_interval_reaches_upwards_for_a_radial_current(meg):
    source = simulation.point(meg.forward, visible(meg.forward, LEFT), EARLY)
    sim = record(meg, [source])
    (region,) = msi.mxne(sim.evoked, meg.forward, sim.noise_cov, output="fit").regions()
    low, high = np.array(region.moment_interval) / region.peak_moment
    assert 0.6 < low < 1
    assert 2.5 < high < 3.5


def test_a_real_source_has_one_moment_and_no_huge_silent_part(real):
    inputs = real["auditory"], real["forward"], real["noise_cov"]
    fits = [
        method(*inputs, output="fit")
        for method in (msi.fit_dipoles, msi.tf_mxne, msi.patch_sbl)
    ]
    regions = [region for fit in fits for region in fit.regions()]
    n100 = [np.interp(0.09, region.times, region.time_course) for region in regions]
    assert len(n100) == 6
    assert (
        -100e-9 < min(n100) <= max(n100) < min(n100) / 1.5
    )  # The current points down.
    assert abs(fits[0].to_stc().data).max() < 2 * abs(min(n100))


def test_a_moment_that_cortex_cannot_give_fails_its_check(head, folded):
    sim, _ = folded
    for factor, passes in [(1, True), (200, False)]:
        evoked = mne.combine_evoked([sim.evoked], [factor])
        evoked.nave = sim.evoked.nave / factor**2
        fit = msi.fit_dipoles(
            evoked, head.forward, sim.noise_cov, n_regions=1, output="fit"
        )
        (row,) = fit.checks().query("check == 'moment'").itertuples()
        assert row.passed == passes == (row.value <= 1)
    assert "more than cortex gives" in row.message


def test_moments_that_cancel_each_other_fail_their_check(head):
    first = visible(head.forward, LEFT)
    distances = np.linalg.norm(
        head.forward["source_rr"] - head.forward["source_rr"][first], axis=1
    )
    second = int(np.argsort(distances)[1])
    sources = [
        simulation.point(head.forward, index, sign * 10 * EARLY, (0, 1, 0))
        for index, sign in [(first, 1), (second, -1)]
    ]
    sim = record(head, sources, snr=30)
    weights = np.isin(np.arange(head.forward["nsource"]), [first, second]) * 1.0
    fit = msi.mxne(
        sim.evoked,
        head.forward,
        sim.noise_cov,
        alpha=0.5,
        loose=1,
        weights=weights,
        output="fit",
    )
    peaks = [Finding(np.array([k]), np.array([k]), fit.positions[k]) for k in range(2)]
    checks = list(_moment(ComparedFit(fit._record, peaks, None)))
    assert [check.passed for check in checks] == [False, False]
    assert "other sources of the estimate cancel" in checks[0].message
