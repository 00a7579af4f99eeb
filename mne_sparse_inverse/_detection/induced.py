"""A quick look at whether trials change in power, for an empty fit's advice."""

import numpy as np
from scipy.special import stdtr

from .._utils.linalg import whitening
from .._utils.typing import Floats
from .search import LEVEL


def changing_band(
    trials: Floats, onset: int, sfreq: float
) -> tuple[float, float] | None:
    """Return the octave whose power differs most between before and after a sample, if any.

    The spatial filters that differ most in every second trial are tested in the others, by
    a paired t test. ``trials`` has shape (n_trials, n_directions, n_times).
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
    freqs, chances = np.fft.rfftfreq(length, 1 / sfreq), {}
    for low in (4.0, 8.0, 16.0, 32.0):
        if (bins := (freqs >= low) & (freqs < 2 * low)).any():
            coefs = np.concatenate(
                [spectra[..., bins].real, spectra[..., bins].imag], axis=3
            )
            after, before = (
                np.tensordot(x, x, ((0, 2), (0, 2))) for x in coefs[:, ::2]
            )
            root = whitening(after + before, ridge=1.0)
            filters = (
                root @ np.linalg.eigh(root.T @ (after - before) @ root)[1][:, [0, -1]]
            )
            powers = np.log(np.sum((filters.T @ coefs[:, 1::2]) ** 2, axis=3) + 1e-30)
            changes = (powers[0] - powers[1]) * [-1, 1]
            ratios = changes.mean(axis=0) / (changes.std(axis=0, ddof=1) + 1e-30)
            chances[low] = stdtr(
                len(changes) - 1, -ratios.max() * np.sqrt(len(changes))
            )
    best = min(chances, key=chances.__getitem__, default=None)
    return (
        (best, 2 * best) if best and 2 * len(chances) * chances[best] < LEVEL else None
    )
