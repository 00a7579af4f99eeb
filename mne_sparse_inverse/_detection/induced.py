"""A quick test for induced activity, so that an empty fit can suggest `power_contrast`."""

import numpy as np
from scipy.special import stdtr

from .._utils.linalg import whitening
from .._utils.typing import Floats
from .search import LEVEL


def changing_band(
    trials: Floats, onset: int, sfreq: float
) -> tuple[float, float] | None:
    """Return the octave, in Hz, whose power changes most significantly, or None.

    The start of each trial is compared with an equally long span after the onset. Half of
    the trials choose the spatial filters whose power differs most. The other half test
    those filters by a paired t test.

    Parameters
    ----------
    trials : shape (n_trials, n_directions, n_times)
        The single trials.
    onset
        The index of the sample that divides the time before from the time after.
    sfreq
        The sampling rate in Hz.
    """
    n_trials, _, n_times = trials.shape
    length = min(onset, n_times - onset)
    if n_trials < 8 or length < 8:
        return None
    middle = (onset + n_times - length) // 2
    spectra = np.fft.rfft(
        np.stack([trials[:, :, k : k + length] for k in (middle, 0)])
        * np.hanning(length)
    )
    freqs = np.fft.rfftfreq(length, 1 / sfreq)
    p_values = {}
    for low in (4.0, 8.0, 16.0, 32.0):
        if (bins := (freqs >= low) & (freqs < 2 * low)).any():
            coefs = np.concatenate(
                [spectra[..., bins].real, spectra[..., bins].imag], axis=3
            )
            after, before = (
                np.tensordot(x, x, ((0, 2), (0, 2))) for x in coefs[:, ::2]
            )
            whitener = whitening(after + before, ridge=1.0)
            # The two spatial filters show the largest fall and the largest rise.
            axes = np.linalg.eigh(whitener.T @ (after - before) @ whitener)[1]
            filters = whitener @ axes[:, [0, -1]]
            powers = np.log(np.sum((filters.T @ coefs[:, 1::2]) ** 2, axis=3) + 1e-30)
            changes = (powers[0] - powers[1]) * [-1, 1]
            effect_sizes = changes.mean(axis=0) / (changes.std(axis=0, ddof=1) + 1e-30)
            p_values[low] = stdtr(
                len(changes) - 1, -effect_sizes.max() * np.sqrt(len(changes))
            )
    best = min(p_values, key=p_values.__getitem__, default=None)
    # Bonferroni's correction counts two filters in each octave.
    if best and 2 * len(p_values) * p_values[best] < LEVEL:
        return best, 2 * best
    return None
