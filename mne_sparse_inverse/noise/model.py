"""A small model of whitened noise: its level, its spectrum and its offset."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft
from scipy.optimize import nnls

from .._common.typing import Floats

MIN_BASELINE = 10  # samples; fewer say too little about the noise
_SLOW_TIMES = np.array([1 / 8, 1 / 4, 1 / 2, 1])  # in lengths of the baseline


@dataclass(frozen=True)
class Noise:
    """Stationary Gaussian noise, alike and independent on all whitened channels.

    Attributes
    ----------
    autocovariance : shape (n_lags,)
        Zero at longer lags.
    n_times
        The number of samples that are fitted.
    centred_on
        The samples whose mean baseline correction has subtracted, counted from the
        first fitted one; they may lie outside the fitted span. Empty if there was none.
    offset
        The variance of a constant that each channel carries on top.
    """

    autocovariance: Floats
    n_times: int
    centred_on: range = range(0)
    offset: float = 0.0

    def draw(self, n_channels: int, rng: np.random.Generator) -> Floats:
        """Return one surrogate, shape (n_channels, n_times)."""
        first = min(0, self.centred_on.start)
        n_lags = len(self.autocovariance)
        span = max(self.n_times, self.centred_on.stop) - first
        size = fft.next_fast_len(max(span, n_lags) + n_lags, real=True)
        power = 2 * fft.rfft(self.autocovariance, size).real - self.autocovariance[0]
        white = fft.rfft(rng.standard_normal((n_channels, size), dtype=np.float32))
        white *= np.sqrt(np.maximum(power, 0))
        noise = fft.irfft(white, size).astype(float)
        if self.centred_on:
            window = slice(self.centred_on.start - first, self.centred_on.stop - first)
            noise -= noise[:, window].mean(axis=1, keepdims=True)
        constant = np.sqrt(self.offset) * rng.standard_normal((n_channels, 1))
        return noise[:, -first : self.n_times - first] + constant


def _lag_window(n_lags: int) -> Floats:
    """Return weights that are flat, then fall smoothly to zero."""
    fall = np.clip(2 * np.arange(n_lags) / n_lags - 1, 0, 1)
    return np.cos(np.pi / 2 * fall) ** 2


def measured_autocovariance(baseline: Floats) -> Floats:
    """Estimate the autocovariance from rows of noise whose means are unknown.

    Subtracting the mean of a short baseline would hide its slowest part. Differences
    do not see the mean, so this goes through the variogram. Its long lags are fitted
    by exponentials, which carry noise slower than the baseline to the longer data.
    """
    n_times = baseline.shape[1]
    rows = baseline - baseline.mean(axis=1, keepdims=True)
    power = np.mean(np.abs(fft.rfft(rows, 2 * n_times)) ** 2, axis=0)
    products = fft.irfft(power)[:n_times]
    squares = np.mean(rows**2, axis=0)
    energy = (np.cumsum(squares) + np.cumsum(squares[::-1]))[::-1] / 2
    pairs = np.arange(n_times, 0, -1)
    variogram = (energy - products) / pairs

    far = np.arange(n_times // 8 + 1, n_times)
    lags = np.arange(5 * n_times)
    decays = np.exp(-lags[:, None] / (n_times * _SLOW_TIMES))
    weights = pairs[far] / np.sqrt(far)
    shapes = np.column_stack([np.ones(len(far)), 1 - decays[far]]) * weights[:, None]
    parts = variogram[1] * nnls(shapes, variogram[far] / variogram[1] * weights)[0]
    autocovariance = decays @ parts[1:]
    near = slice(n_times // 2)
    rest = parts.sum() - variogram[near] - autocovariance[near]
    autocovariance[near] += rest * _lag_window(near.stop)
    return autocovariance


def band_autocovariance(low: float, high: float) -> Floats:
    """Return that of unit noise, flat between two frequencies in cycles per sample."""
    lags = np.arange(min(int(8 / (high - low)), 10_000))
    shape = high * np.sinc(2 * high * lags) - low * np.sinc(2 * low * lags)
    return shape / (high - low) * _lag_window(len(lags))


def surrogates(noises: Sequence[Noise], n_channels: int) -> Iterator[Floats]:
    """Yield seeded noise, without end, for recordings that lie end to end."""
    rng = np.random.default_rng(0)
    while True:
        yield np.hstack([noise.draw(n_channels, rng) for noise in noises])
