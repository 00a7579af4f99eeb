"""Fit the noise model to a recording."""

import mne
import numpy as np

from .._common.linalg import stack
from .._common.messages import warn
from .._common.typing import Floats
from ..noise.model import (
    MIN_BASELINE,
    Noise,
    band_autocovariance,
    measured_autocovariance,
)

_N_PROBES = 600
_DISAGREEMENT = 2.0


def fit_noise(evoked: mne.Evoked, white: Floats, span: slice, gain: Floats) -> Noise:
    """Model the noise in ``white[:, span]``: whitened data, scaled by sqrt(nave).

    The baseline is the interval that was used for baseline correction, or else all
    that precedes time zero. Without one, the covariance and the filter band decide.
    """
    sfreq, start = evoked.info["sfreq"], evoked.times[0]
    n_times = span.stop - span.start
    corrected = range(0)
    if evoked.baseline is not None:
        first, last = (round((time - start) * sfreq) for time in evoked.baseline)
        corrected = range(first, last + 1)
    quiet = range(np.count_nonzero(evoked.times < 0))
    if (corrected and len(corrected) < 0.9 * len(evoked.times)) or corrected.start < 0:
        quiet = range(max(corrected.start, 0), max(corrected.stop, 0))
    baseline = white[:, quiet.start : quiet.stop]

    offset = 0.0
    if baseline.shape[1] >= MIN_BASELINE and np.ptp(baseline, axis=1).any():
        autocovariance = _as_sources_see_it(baseline, gain)
        _compare_with_covariance(baseline, evoked.nave)
        if not corrected:
            mean_square = float(np.mean(baseline.mean(axis=1) ** 2))
            pairs = 1 - np.arange(len(quiet)) / len(quiet)
            expected = 2 * pairs @ autocovariance[: len(quiet)] - autocovariance[0]
            expected /= len(quiet)
            if mean_square < 0.05 * autocovariance[0] / len(quiet):
                corrected = quiet  # by hand, so that the Evoked does not record it
            offset = max(mean_square - 1.5 * max(expected, 0.0), 0.0)
    else:
        high = min(evoked.info["lowpass"] / sfreq, 0.5)
        low = evoked.info["highpass"] / sfreq
        autocovariance = band_autocovariance(low if low < high else 0.0, high)
    if corrected:
        corrected = range(corrected.start - span.start, corrected.stop - span.start)
    return Noise(autocovariance, n_times, corrected, offset)


def _as_sources_see_it(baseline: Floats, gain: Floats) -> Floats:
    """Return the baseline's autocovariance, raised if sources see more than channels.

    Whitening is never perfect, and what it leaves (brain rhythms, or all correlation
    if the covariance is diagonal) lies mostly where the lead fields do.
    """
    autocovariance = measured_autocovariance(baseline)
    probes = stack(gain[:: max(len(gain) // _N_PROBES, 1)])
    centred = baseline - baseline.mean(axis=1, keepdims=True)
    strength = np.sum(probes**2, axis=1)
    seen = np.var(probes @ centred, axis=1)[strength > 0] / strength[strength > 0]
    return autocovariance * max(np.median(seen) / centred.var(), 1.0)


def _compare_with_covariance(baseline: Floats, nave: float) -> None:
    # The variance about the mean is too low if noise is slow; the model's, too high.
    low, high = (
        baseline.var(axis=1, ddof=1).mean(),
        measured_autocovariance(baseline)[0],
    )
    ratio = np.clip(1.0, *sorted([low, high]))
    if not 1 / _DISAGREEMENT < ratio < _DISAGREEMENT:
        warn(
            f"The baseline has {ratio:.2g} times the variance that noise_cov and "
            f"nave={nave:g} predict, so the noise level is taken from the baseline. "
            "Check that noise_cov comes from single trials, filtered like the data, "
            "and that the baseline holds no signal."
        )
