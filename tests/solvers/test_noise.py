import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from scipy.stats import gumbel_r

from mne_sparse_inverse.noise.model import (
    Noise,
    band_autocovariance,
    measured_autocovariance,
)
from mne_sparse_inverse.noise.thresholds import auto_alpha


@pytest.mark.parametrize("memory", [0, 0.8, 0.95])
def test_a_short_baseline_with_offsets_gives_the_autocovariance(memory):
    rng = np.random.default_rng(0)
    white = rng.standard_normal((3000, 400)) * np.sqrt(1 - memory**2)
    baseline = lfilter([1], [1, -memory], white)[:, -60:] + rng.normal(0, 9, (3000, 1))
    estimate = measured_autocovariance(baseline)[:100]
    assert_allclose(estimate, memory ** np.arange(100), atol=0.12)


def test_surrogates_have_the_models_covariance():
    noise = Noise(0.7 ** np.arange(40), 12, centred_on=range(-5, 3), offset=0.5)
    draws = noise.draw(40_000, np.random.default_rng(0))
    stationary = 0.7 ** np.abs(np.subtract.outer(np.arange(17), np.arange(17)))
    correct = np.eye(17)[5:] - (np.arange(17) < 8) / 8
    assert_allclose(np.cov(draws.T), correct @ stationary @ correct.T + 0.5, atol=0.05)


def test_band_limited_noise_stays_in_its_band():
    draws = Noise(band_autocovariance(0, 0.1), 500).draw(200, np.random.default_rng(0))
    power = np.mean(np.abs(np.fft.rfft(draws)) ** 2, axis=0)
    assert_allclose(draws.var(), 1, rtol=0.05)
    assert power[:55].sum() > 0.97 * power.sum()


def test_auto_alpha_is_a_high_quantile_within_its_limits():
    law = gumbel_r(40, 2)
    draws = law.rvs(40, random_state=0)
    assert 0.9 < law.cdf(auto_alpha(draws, 50, floor=5) / 2) < 0.999
    assert auto_alpha(draws, 5000, floor=5) == 5
    assert auto_alpha(draws, 10, floor=5) == 100
