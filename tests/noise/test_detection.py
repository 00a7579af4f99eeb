"""The shared test, on arrays whose truth is known."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from scipy.stats import ortho_group

from mne_sparse_inverse.noise.detection import Leads, Reference, detect
from mne_sparse_inverse.noise.pruning import needed
from mne_sparse_inverse.noise.sources import find_dipoles
from mne_sparse_inverse.noise.subspace import signal_subspace

N_CHANNELS, N_TIMES = 40, 100
GAIN = np.random.default_rng(0).standard_normal((150, 3, N_CHANNELS)).astype("f")
FIELDS = GAIN[:, 0] / np.linalg.norm(GAIN[:, 0], axis=1, keepdims=True)
SAMPLES = np.arange(N_TIMES)


def noise(seed, *shape, n_times=N_TIMES, memory=0.8):
    white = np.random.default_rng(seed).standard_normal(
        (*shape, N_CHANNELS, n_times + 50)
    )
    return lfilter([np.sqrt(1 - memory**2)], [1, -memory], white)[..., 50:]


def spike(source, height, at=50):
    return np.outer(FIELDS[source], height * np.exp(-0.5 * ((SAMPLES - at) / 4) ** 2))


def from_average(data, **known):
    return detect(data, Leads(GAIN), [Reference(data.shape[1], **known)])


def from_trials(trials):
    mean, n = trials.mean(axis=0), len(trials)
    return from_average(mean, nave=n, trials=(trials - mean) / np.sqrt(n - 1))


def shares(detection, sources):
    return np.sum((detection.fields @ FIELDS[sources].T) ** 2, axis=0)


@pytest.mark.parametrize("memory", [0, 0.8, 0.98])
@pytest.mark.parametrize("n_times", [1, 12, N_TIMES])
def test_gaussian_noise_seldom_stands_out(memory, n_times):
    options = {"n_times": n_times, "memory": memory}
    found = [
        [
            from_average(noise(seed, **options) + noise(99 + seed, n_times=1)).found,
            from_trials(noise(seed, 15, **options)).found,
            from_average(noise(seed, **options), stretch=noise(seed + 50)).found,
        ]
        for seed in range(20)
    ]
    assert np.sum(found, axis=0).max() <= 2


@given(st.integers(0, 99), st.sampled_from([(1, 0), (2, 0), (3, 0), (3, 12), (5, 12)]))
def test_each_source_is_found_once_in_step_or_not(seed, scene):
    n_sources, delay = scene
    sources = np.random.default_rng(seed).choice(len(GAIN), n_sources, replace=False)
    data = noise(seed) + sum(
        spike(s, 30, 25 + delay * i) for i, s in enumerate(sources)
    )
    detection = from_average(data)
    assert n_sources <= len(detection.fields) <= 2 * n_sources
    assert shares(detection, sources).min() > 0.75
    assert_allclose(detection.fields.T @ detection.courses + detection.residual, data)


@given(st.integers(0, 99), st.floats(-9, 9))
def test_the_basis_and_the_units_do_not_matter(seed, decades):
    data = noise(seed) + spike(3, 12)
    turn = ortho_group.rvs(N_CHANNELS, random_state=seed)
    one = from_average(data)
    other = detect(
        10**decades * turn @ data, Leads(GAIN @ turn.T), [Reference(N_TIMES)]
    )
    assert one.best.source == other.best.source == 3
    assert_allclose(other.best.strength, one.best.strength, rtol=1e-3)


def test_a_wrong_field_is_one_source_and_hides_no_other():
    wrong = (
        spike(3, 2000) + spike(4, 400) + spike(5, 300) + spike(6, 300) + spike(7, 300)
    )
    assert len(from_average(noise(0) + wrong).fields) == 1
    detection = from_average(noise(0) + wrong + spike(8, 25, at=90))
    assert len(detection.fields) == 2
    assert shares(detection, [3, 8]).min() > 0.85


def test_trials_tell_an_artefact_from_a_response_that_varies():
    trials = noise(0, 20)
    trials[7] += spike(3, 300)
    assert from_average(trials.mean(axis=0)).found
    assert not from_trials(trials).found
    heights = [300, 100, 500, 200, 400]
    assert from_trials(noise(0, 5) + [spike(3, height) for height in heights]).found


def test_a_rhythm_of_the_background_is_no_source_but_a_new_one_is():
    def rhythm(source, pace, n_times):
        return np.outer(FIELDS[source], 8 * np.sin(pace * np.arange(n_times)))

    background = noise(1, n_times=400) + rhythm(3, 0.9, 400)
    data = noise(0) + rhythm(3, 0.9, N_TIMES)
    assert from_average(data).found
    assert not from_average(data, stretch=background).found
    detection = from_average(data + rhythm(4, 1.7, N_TIMES), stretch=background)
    assert (len(detection.fields), detection.best.source) == (1, 4)


def test_a_source_in_a_single_sample_is_not_taken_for_its_own_noise():
    samples = [noise(seed, n_times=1) + 9 * FIELDS[3, :, None] for seed in range(20)]
    assert sum(from_average(data).found for data in samples) >= 17


def test_a_source_must_clearly_outdo_the_bursts_of_the_background():
    def count(height):
        bursts = spike(4, 25, at=25) + spike(5, 25, at=75)
        return sum(
            from_average(
                noise(s) + spike(3, height), stretch=noise(s + 50) + bursts
            ).found
            for s in range(20)
        )

    assert count(50) <= 3
    assert count(120) >= 18


@pytest.mark.parametrize(("delay", "n_sources"), [(6, 1), (50, 2)])
def test_dipoles_at_one_place_are_one_source_only_if_active_together(delay, n_sources):
    turned = GAIN[3, 1] / np.linalg.norm(GAIN[3, 1])
    later = np.outer(turned, FIELDS[3] @ spike(3, 60, at=25 + delay))
    data = noise(0) + spike(3, 80, at=25) + later
    detection, places = from_average(data), np.outer(range(len(GAIN)), [0.1, 0, 0])
    filters = signal_subspace(detection, [N_TIMES], 200).filters
    dipoles = find_dipoles(detection, places, detection.space.T @ data, filters)
    assert (len(dipoles.sources), len(set(dipoles.sources))) == (2, n_sources)


def test_the_subspace_holds_the_sources_with_unit_noise():
    signal = spike(3, 30, 30) + spike(4, 30, 70)
    subspace = signal_subspace(from_average(noise(0) + signal), [N_TIMES], 200)
    assert subspace.n_signal == 2
    passed = noise(1, 50).reshape(-1, N_TIMES) @ subspace.filters
    assert_allclose(np.cov(passed.T), np.eye(2), atol=0.6)
    assert np.linalg.svd(signal @ subspace.filters)[1].min() > 15


def test_only_fields_that_the_data_need_are_kept():
    heights = np.array(
        [[40, 0], [0, 12], [2, 1], [4, 0]]
    )  # the last is a tenth of the first
    components = FIELDS[:4].T @ heights + noise(0, n_times=2, memory=0)
    assert needed(FIELDS[:6], components, 1).tolist() == [0, 1]
    assert len(needed(FIELDS[:6], components, 3)) == 3


def test_a_small_piece_does_not_displace_a_large_one_that_it_resembles():
    components = 30 * FIELDS[:2].T + noise(0, n_times=2, memory=0)
    estimated = [30 * FIELDS[0], 30 * (FIELDS[1] + FIELDS[2] / 10), FIELDS[1]]
    assert needed(np.array(estimated), components, 2).tolist() == [0, 1]
