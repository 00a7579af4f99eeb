"""The defaults on real noise: a small part of benchmarks/real_noise.py, and odd inputs."""

import warnings
from functools import cache
from itertools import product

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scenes import A_FEW, AUDITORY, METHODS, assert_close, distances

import mne_sparse_inverse as msi
from benchmarks.accuracy.real_noise import region_errors
from benchmarks.shared import backgrounds

pytestmark = pytest.mark.usefixtures("real", "shared")
every_method = pytest.mark.parametrize("method", METHODS)
draw = cache(backgrounds.draw)


@cache
def planted(person, seed):
    return draw(person, seed), backgrounds.source_field(draw(person, seed), seed)


@every_method
def test_a_weak_source_comes_first_and_alone(method):
    draws = [("first", 0, "Evoked"), ("second", 1, "Evoked"), ("first", 2, "Epochs")]
    draws += [("second", 3, "Epochs"), ("second", 4, "Evoked")]
    errors = [region_errors(method, *planted(p, n), 3, form) for p, n, form in draws]
    assert all(errors)
    assert np.median([max(one) for one in errors]) < 15


def after_ica(evoked, cov, epochs):
    ica = mne.preprocessing.ICA(15, method="infomax", max_iter=200, random_state=0)
    with warnings.catch_warnings(action="ignore"), mne.use_log_level("error"):
        maps = np.abs(ica.fit(epochs).get_components())
        eyes = [np.argmax(maps[epochs.ch_names.index("Fpz")])]
        cleaned = ica.apply(epochs.copy(), exclude=eyes)
        cov = mne.compute_covariance(cleaned, tmax=0, method="shrunk", rank="info")
        return ica.apply(evoked, exclude=eyes), cov


def with_nave(evoked, nave):
    evoked.nave = nave
    return evoked


WAYS = {
    "peak at time zero": lambda e, c, _: (e.shift_time(-0.15).apply_baseline(), c),
    "stale baseline": lambda e, c, _: (e.shift_time(-0.3), c),
    "demeaned and cropped": lambda e, c, _: (
        e.apply_baseline((None, None)).crop(0.05),
        c,
    ),
    "nave too low": lambda e, c, _: (with_nave(e, 1), c),
    "nave too high": lambda e, c, _: (with_nave(e, 4000), c),
    "a dozen samples": lambda e, c, _: (e.crop(0.115, 0.185), c),
    "diagonal": lambda e, c, _: (e, c.copy().as_diag()),
    "ad hoc": lambda e, c, _: (e, mne.make_ad_hoc_cov(e.info)),
    "no covariance": lambda e, c, _: (e, None),
    "ICA": after_ica,
}


@cache
def spike(way=None, strength=6):
    """Return the inputs, with a clear source over the left motor cortex, and its place."""
    noise, truth = draw("first", 0), backgrounds.true_forward("EEG")
    field, centre = backgrounds.field_at(noise, truth, (-0.045, 0.0, 0.095), seed=0)
    given = backgrounds.with_spike(noise, field, strength)
    evoked, cov = given.evoked, given.noise_cov
    if way:
        evoked, cov = WAYS[way](evoked, cov, given.epochs)
    return (evoked, noise.forward, cov), centre


@pytest.mark.parametrize("method", A_FEW)
@pytest.mark.parametrize("way", WAYS)
def test_however_the_data_were_cut_there_is_one_source(method, way):
    inputs, centre = spike(way)
    regions = method(*inputs, output="fit").regions()
    assert len(regions) == 1
    assert distances([regions[0].center], [centre])[0] < 20


@pytest.mark.filterwarnings("ignore:A region's moment is more")  # as a stimulator's is
@every_method
def test_a_pulse_across_time_zero_is_one_source(method):
    (evoked, *rest), centre = spike(strength=500)
    evoked = evoked.copy().shift_time(-0.15).apply_baseline()
    regions = method(evoked, *rest, output="fit").regions()
    assert len(regions) == 1
    assert distances([region.center for region in regions], [centre]).max() < 20


@pytest.mark.parametrize("method", [msi.mxne, msi.patch_sbl])
def test_a_seizure_is_fitted_against_the_seconds_before(method):
    raw, forward = backgrounds.ongoing("second")
    noise, truth = draw("second", 0), backgrounds.true_forward("EEG")
    field, centre = backgrounds.field_at(noise, truth, (0.06, 0.0, 0.04), seed=0)
    data = raw.get_data(tmin=40, tmax=49)
    since = np.maximum(np.arange(data.shape[1]) / raw.info["sfreq"] - 6, 0)
    rhythm = np.outer(field / field.std(), np.sin(2 * np.pi * since * (7 - since / 2)))
    seizure = mne.EvokedArray(data + data.std() * rhythm, raw.info, tmin=-6)
    fit = method(seizure, forward, tmin=0, noise_span=(None, 0), output="fit")
    assert distances([centre], [fit.regions()[0].center])[0] < 15
    assert (fit.noise.covariance, fit.noise.level) == ("noise_span", "noise_span")


@cache
def right_visual():
    evokeds, forward = backgrounds.sample_head()
    evoked = evokeds[3].copy().resample(200).crop(-0.15, 0.2)
    turned = mne.convert_forward_solution(forward, surf_ori=True)
    return (
        evoked,
        forward,
        evoked.copy().reorder_channels(evoked.ch_names[::-1]),
        turned,
    )


@pytest.mark.parametrize("method", A_FEW)
def test_the_order_of_channels_and_the_forwards_axes_do_not_matter(real, method):
    evoked, forward, *others = right_visual()
    one, other = (
        method(*inputs, real["noise_cov"], output="fit")
        for inputs in [(evoked, forward), others]
    )
    assert_close(other.to_stc(True).data, one.to_stc(True).data, 0.01)
    assert_allclose(other.alpha or 0, one.alpha or 0, rtol=0.01)


def test_both_auditory_cortices_with_a_covariance_that_does_not_match(real):
    cov = mne.read_cov(backgrounds.DATA / "sample-40hz-cov.fif")
    fit = msi.mxne(real["auditory"], real["forward"], cov, output="fit")
    assert distances(AUDITORY, fit.positions).max() < 20
    assert fit.noise.ratio > 3


@every_method
def test_the_two_strongest_regions_are_the_auditory_cortices(real, method):
    fit = method(real["auditory"], real["forward"], real["noise_cov"], output="fit")
    regions = fit.regions()
    at_90_ms = sorted(regions, key=lambda region: -abs(region.time_course[114]))
    for strongest in (regions[:2], at_90_ms[:2]):
        assert distances(AUDITORY, [region.center for region in strongest]).max() < 20
    assert all(region.p_value < 0.01 for region in regions[:2])
    for region in regions[:2]:  # the right one has two nearly equal peaks, 9 ms apart
        n100 = (region.times > 0.075) & (region.times < 0.105)
        assert abs(region.time_course[n100]).max() > 0.95 * region.peak_moment


def test_regions_forced_out_of_noise_are_not_significant():
    """At a rate of 25% for p < 0.05, these 40 draws would pass one time in 23."""
    least = []
    for person, seed in product(backgrounds.PEOPLE, range(20)):
        noise = backgrounds.draw(person, seed)
        fit = msi.mxne(
            noise.evoked, noise.forward, noise.noise_cov, alpha=50, output="fit"
        )
        least.append(min(region.p_value for region in fit.regions()))
    assert np.sum(np.less(least, 0.05)) <= 5
