"""Offsets, lone channels and the components in time, on arrays."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from mne_sparse_inverse._adapter.cleaning import ChannelPredictor, missing_baseline
from mne_sparse_inverse._detection.subspace import signal_subspace

# Forty sensors in a row, and smooth fields of two orientations.
LAGS = (np.arange(40) - np.linspace(0, 39, 80)[:, None]) / 4
GAIN = np.stack([np.ones_like(LAGS), LAGS], axis=1) * np.exp(-(LAGS[:, None] ** 2) / 2)
NO_PROJECTOR = np.zeros((40, 0))


def wave(at):
    return np.exp(-0.5 * ((np.arange(100) - at) / 4) ** 2)


@given(st.integers(0, 99), st.integers(3, 36), st.sampled_from([10, 2, -1]))
def test_a_wrong_gain_is_a_lone_channel_and_a_strong_source_is_none(
    seed, channel, gain
):
    rng = np.random.default_rng(seed)
    data = GAIN[:, 0].T @ rng.standard_normal((80, 100)) + 0.05 * rng.standard_normal(
        (40, 100)
    )
    source = np.outer(GAIN[2 * channel, 1], 1000 * wave(50))
    assert (
        ChannelPredictor(GAIN, GAIN[:1], NO_PROJECTOR).find_outlier(data + source)
        is None
    )
    data[channel] *= gain
    assert ChannelPredictor(GAIN, GAIN[:1], NO_PROJECTOR).find_outlier(data) == channel


@given(st.integers(0, 99))
def test_only_offsets_call_for_a_baseline_and_it_avoids_the_response(seed):
    rng = np.random.default_rng(seed)
    lasting = np.outer(
        rng.standard_normal(40),
        20 * (np.arange(100) > 30) * np.sin(np.arange(100) / 30),
    )
    data = rng.standard_normal((40, 100)) + lasting
    assert missing_baseline(data) is None
    assert missing_baseline(data + 20 * rng.standard_normal((40, 1))).stop <= 31


def test_the_subspace_holds_the_sources_with_unit_noise():
    rng = np.random.default_rng(0)
    signal = 30 * np.array([wave(30), wave(70)])
    courses, noise = (
        signal + rng.standard_normal((2, 100)),
        rng.standard_normal((40, 100)),
    )
    subspace = signal_subspace(courses, noise, [100], 200)
    assert subspace.n_signal == 2
    assert_allclose(subspace.filters.T @ subspace.filters, np.eye(2), atol=0.5)
    assert np.linalg.svd(signal @ subspace.filters)[1].min() > 40
