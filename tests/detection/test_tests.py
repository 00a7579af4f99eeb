"""The two tests against the noise, and the choice of sources, on arrays of known truth."""

from itertools import cycle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from scipy.spatial.transform import Rotation
from scipy.stats import ortho_group

from mne_sparse_inverse._detection.average_test import AverageTest
from mne_sparse_inverse._detection.candidates import Candidates, Locations, Midline
from mne_sparse_inverse._detection.evoked_search import EvokedSearch
from mne_sparse_inverse._detection.sources import find_sources
from mne_sparse_inverse._detection.trial_test import TrialTest
from mne_sparse_inverse._detection.waveforms import Waveforms

N_CHANNELS, N_TIMES = 40, 100
GAIN = np.random.default_rng(0).standard_normal((60, 3, N_CHANNELS)).astype("f")
FIELDS = GAIN[:, 0] / np.linalg.norm(GAIN[:, 0], axis=1, keepdims=True)
# Far apart on the midline, so that none has a neighbour or a twin.
PLACES = Locations.of(np.outer(range(len(GAIN)), [0, 0.1, 0]), Midline(np.eye(3)[0]))
SAMPLES = np.arange(N_TIMES)


def noise(seed, *shape, n_times=N_TIMES, memory=0.8):
    white = np.random.default_rng(seed).standard_normal(
        (*shape, N_CHANNELS, n_times + 50)
    )
    return lfilter([np.sqrt(1 - memory**2)], [1, -memory], white)[..., 50:]


def spike(source, height, at=50):
    return np.outer(FIELDS[source], height * np.exp(-0.5 * ((SAMPLES - at) / 4) ** 2))


def search(data, span=None, background=None, gain=GAIN, n_cosines=0, level=0.02):
    """Test an average, (n_channels, n_times), or its trials."""
    trials = data.astype("f") if data.ndim == 3 else None
    mean = data if trials is None else data.mean(axis=0)
    candidates = Candidates(PLACES, gain, np.zeros_like(gain[0]), np.ones(N_CHANNELS))
    span = span or slice(0, mean.shape[1])
    waveforms = Waveforms(mean.shape[1], span=span, n_cosines=n_cosines)
    average = AverageTest(mean, waveforms, span, background, candidates, n_searched=1)
    return EvokedSearch([average], [trials], level)


def found(data, **options):
    return sorted(
        s.index for s in find_sources(search(data, **options), lambda *_: None).sources
    )


@given(st.integers(4, 300), st.sampled_from([0.7, 1, 3.3, 4]))
def test_bumps_have_unit_norm_and_see_no_offset_or_drift(n_times, finest):
    atoms = Waveforms(n_times, finest).matrix.toarray()
    assert_allclose(np.linalg.norm(atoms, axis=1), 1)
    assert_allclose(atoms @ np.vander(np.linspace(-1, 1, n_times), 2), 0, atol=1e-9)


@pytest.mark.parametrize("shape", [(), (20,)], ids=["average", "trials"])
@pytest.mark.parametrize("n_times", [1, 12, N_TIMES])
def test_gaussian_noise_stands_out_at_the_level(shape, n_times):
    """At a rate of 10%, 150 draws would pass three times in a hundred."""
    memories = cycle([0, 0.8, 0.98])
    draws = (
        noise(k, *shape, n_times=n_times, memory=next(memories)) for k in range(150)
    )
    assert sum(next(iter(search(data))).p_value <= 0.02 for data in draws) <= 8


def test_a_span_is_judged_by_the_bursts_of_a_long_background():
    """Every block has a burst in a direction of its own, which no variance can allow for."""
    data = noise(0, n_times=1300)
    heights = np.random.default_rng(0).lognormal(np.log(12), 0.2, 12)
    for block, height in enumerate(heights):
        data[:, 100 * block : 100 * block + 100] += spike(block + 10, height)

    def p_value(height, sfreq):
        span = np.pad(spike(3, height), ((0, 0), (1200, 0)))
        tests = search(data + span, slice(1200, 1300), slice(0, 1200))
        return next(
            iter(EvokedSearch(tests.averages, [None], 0.02, sfreq=sfreq))
        ).p_value

    assert p_value(12, np.inf) < 0.02 < p_value(12, 100)
    assert p_value(60, 100) < 0.02


def test_the_fitted_null_is_that_of_random_signs_written_out():
    ((_, test),) = search(noise(0, 20, n_times=24)).tests
    assert isinstance(test, TrialTest)
    bases = np.linalg.qr((GAIN[::3] @ test.whitener).swapaxes(1, 2))[0]
    pulls = np.einsum("aic,jco->ajio", test.coefs, bases)
    signs = np.random.default_rng(1).choice([-1, 1], (2000, 20))
    sums = (
        np.sum((signs @ pulls) ** 2, axis=3) / np.sum(pulls**2, axis=(2, 3))[..., None]
    )
    threshold = test.null.isf(0.05)
    assert 0.015 < np.mean(sums.max(axis=(0, 1)) > threshold) < 0.09


@given(st.integers(0, 99), st.sampled_from([(1, 0), (2, 0), (3, 0), (3, 20), (4, 20)]))
def test_each_source_is_found_in_step_or_not(seed, scene):
    n_sources, delay = scene
    sources = np.random.default_rng(seed).choice(len(GAIN), n_sources, replace=False)
    spikes = sum(spike(s, 30, 20 + delay * i) for i, s in enumerate(sources))
    indices = found(noise(seed) + spikes)
    assert set(sources) <= set(indices)
    assert len(indices) <= n_sources + 1


@given(st.integers(0, 99), st.floats(-9, 9))
def test_the_basis_the_units_and_offsets_do_not_matter(seed, decades):
    data, turn = (
        noise(seed) + spike(3, 12),
        ortho_group.rvs(N_CHANNELS, random_state=seed),
    )
    changed = 10**decades * turn @ (data + 100 * noise(seed + 1, n_times=1))
    one = next(iter(search(data)))
    other = next(iter(search(changed, gain=(GAIN @ turn.T).astype("f"))))
    assert one.candidate == other.candidate == 3
    assert_allclose(other.strength, one.strength, rtol=1e-2)


def test_a_wrong_field_is_one_source_and_hides_no_other():
    wrong = spike(3, 2000) + sum(spike(source, 200) for source in range(4, 8))
    assert found(noise(0) + wrong) == [3]
    assert found(noise(0) + wrong + spike(8, 25, at=90)) == [3, 8]


def test_narrowing_keeps_what_is_in_the_span_and_nothing_else():
    data = noise(0) + spike(3, 15, at=30) + spike(6, 60, at=70)
    assert found(data) == [3, 6]
    assert found(data, span=slice(27, 34)) == found(data, span=slice(0, 55)) == [3]


def test_trials_tell_an_artefact_from_a_response_that_varies():
    trials = noise(0, 20)
    trials[7] += spike(3, 300)
    assert (found(trials.mean(axis=0)), found(trials)) == ([3], [])
    for count in (5, 10):
        heights = np.resize([30, 0, 50, 5, 40], count)
        assert 3 in found(noise(0, count) + [spike(3, height) for height in heights])


def test_trials_find_a_steady_rhythm():
    rhythm = np.outer(FIELDS[3], 0.3 * np.cos(np.pi * 40 * (SAMPLES + 0.5) / N_TIMES))
    assert found(noise(0, 40) + rhythm, n_cosines=50) == [3]


def test_a_burst_that_the_background_holds_too_is_no_source():
    background = noise(1) + spike(3, 30, 30) + spike(3, 30, 70)
    data = np.hstack([background, noise(0) + spike(3, 30, 30) + spike(4, 30, 70)])
    assert found(data, span=slice(100, 200)) == [3, 4]
    assert found(data, span=slice(100, 200), background=slice(0, 100)) == [4]


def test_a_source_in_a_single_sample_is_not_taken_for_its_own_noise():
    samples = [noise(seed, n_times=1) + 12 * FIELDS[3, :, None] for seed in range(20)]
    assert sum(3 in found(data) for data in samples) >= 17


def test_the_midline_is_the_sources_own_unless_they_fill_one_side():
    half = np.random.default_rng(0).uniform(
        [0.005, -0.08, 0], [0.05, 0.08, 0.04], (300, 3)
    )
    turn = Rotation.from_euler("z", 6, degrees=True)
    brain = turn.apply(np.vstack([half, half * [-1, 1, 1]])) + np.array([0.004, 0, 0])
    assert_allclose(Midline.of(brain).mirror(brain[:300]), brain[300:], atol=1e-9)
    assert not len(Locations.of(half, Midline.of(half)).pairs(np.arange(300)))
