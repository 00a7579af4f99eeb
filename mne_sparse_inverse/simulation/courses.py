"""Time courses with a peak of about one. Multiply them by a moment in A·m."""

import numpy as np

from .._utils.typing import Floats


def wave(times: Floats, peak: float, width: float) -> Floats:
    """Return a Gaussian bump.

    Parameters
    ----------
    times : array, shape (n_times,)
        The times of the samples, in s.
    peak : float
        The latency of the peak, in s.
    width : float
        The standard deviation of the Gaussian, in s.

    Returns
    -------
    course : array, shape (n_times,)
        The time course, which is one at the peak.
    """
    return np.exp(-0.5 * ((np.asarray(times) - peak) / width) ** 2)


def spike(times: Floats, peak: float, width: float = 0.01) -> Floats:
    """Return an interictal spike: a sharp peak, a dip and a slow wave.

    Parameters
    ----------
    times : array, shape (n_times,)
        The times of the samples, in s.
    peak : float
        The latency of the sharp peak, in s.
    width : float
        The standard deviation of the sharp peak, in s. The slow wave is four times as wide.

    Returns
    -------
    course : array, shape (n_times,)
        The time course, which is about one at the sharp peak.
    """
    dip = wave(times, peak + 3.5 * width, 1.3 * width)
    slow = wave(times, peak + 13 * width, 4 * width)
    return wave(times, peak, width) - 0.45 * dip + 0.35 * slow


def chirp(
    times: Floats, onset: float, start: float, stop: float, duration: float
) -> Floats:
    """Return an oscillation that starts abruptly, changes frequency and dies away.

    Parameters
    ----------
    times : array, shape (n_times,)
        The times of the samples, in s.
    onset : float
        The time at which the oscillation starts, in s.
    start, stop : float
        The frequency in Hz at the onset, and ``duration`` later.
    duration : float
        The time in s over which the envelope falls to 5%.

    Returns
    -------
    course : array, shape (n_times,)
        The time course, whose envelope is one at the onset.
    """
    elapsed = np.maximum(np.asarray(times) - onset, 0)
    cycles = elapsed * (start + (stop - start) * elapsed / (2 * duration))
    return np.sin(2 * np.pi * cycles) * np.exp(-3 * elapsed / duration)


def delayed(times: Floats, course: Floats, delay: float) -> Floats:
    """Return a later copy of a time course, as when activity propagates.

    Parameters
    ----------
    times : array, shape (n_times,)
        The times of the samples, in s.
    course : array, shape (n_times,)
        The time course to delay.
    delay : float
        The delay, in s. It need not be a whole number of samples.

    Returns
    -------
    course : array, shape (n_times,)
        The delayed time course. It is zero where the original has no samples.
    """
    return np.interp(np.asarray(times) - delay, times, course, left=0.0, right=0.0)
