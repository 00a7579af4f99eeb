"""Remove line noise that survives averaging, because it is in step with the trigger."""

import numpy as np

from .._utils.messages import warn
from .._utils.typing import Floats
from .noise import NoiseModel
from .recordings import Recording

_MAINS_FREQUENCIES = (50.0, 60.0)
_N_HARMONICS = 10
# A line can be told from a transient only in data that hold this many of its cycles.
_FEWEST_CYCLES = 8
# The power of a line is at least this many times that at the frequencies beside it.
_PROMINENCE = 4.0
# The user is warned of lines that hold more than this share of the data's variance.
_LARGE_SHARE = 0.01


def remove_line_noise(recording: Recording, noise: NoiseModel) -> Recording:
    """Return the recording without any steady sinusoids at the mains frequency and harmonics.

    They are removed by regression. Their amplitude and phase may drift linearly, because the
    mains frequency is not exact. ``noise`` whitens the data in which they are sought.
    """
    info, times = recording.evoked.info, recording.times
    data = recording.whitened(noise)
    data = data - data.mean(axis=1, keepdims=True)
    mains = [info["line_freq"]] if info["line_freq"] else _MAINS_FREQUENCIES
    lines = [
        frequency
        for frequency in np.unique(np.outer(mains, np.arange(1, _N_HARMONICS + 1)))
        if frequency < info["sfreq"] / 2 and _is_line(data, times, frequency)
    ]
    if not lines:
        return recording
    phases = 2 * np.pi * np.outer(lines, times)
    waves = np.vstack([np.cos(phases), np.sin(phases)])
    waves = np.vstack([waves, waves * (times - times.mean()) / np.ptp(times)])
    # A taper keeps the slow and much larger waves of the brain out of the regression.
    taper = np.hanning(len(times))
    filters = np.linalg.pinv(np.vstack([waves, np.ones(len(times))]) * taper)[:, :-1]
    filters *= taper[:, None]

    def without_lines(samples: Floats) -> Floats:
        samples = samples.copy()
        samples[:, recording.valid] -= samples[:, recording.valid] @ filters @ waves
        return samples

    listed = " and ".join(f"{frequency:g}" for frequency in lines)
    step = (
        f"Line noise at {listed} Hz was in step with the events, and was regressed out."
    )
    if np.sum((data @ filters @ waves) ** 2) > _LARGE_SHARE * np.sum(data**2):
        warn(
            f"{step} To remove it beforehand, use a notch filter. If it is a steady response "
            "of the brain, include the time before it starts, or set info['line_freq'] to the "
            "frequency of your mains."
        )
    return recording.corrected(without_lines, step)


def _is_line(data: Floats, times: Floats, frequency: float) -> bool:
    """Return whether data hold a narrow peak at a frequency, which lasts throughout.

    A response that starts with the event, or a burst, is weaker in the baseline or in a third
    of the recording.
    """
    duration = np.ptp(times)
    if duration * frequency < _FEWEST_CYCLES:
        return False

    def amplitudes(frequencies: Floats | float, samples: Floats) -> Floats:
        taper = np.hanning(len(samples))
        waves = np.exp(-2j * np.pi * np.outer(times[samples], frequencies))
        return data[:, samples] @ (waves * (taper / taper.sum())[:, None])

    samples = np.arange(len(times))
    # The main lobe of the taper ends two cycles per recording from the line.
    spectrum = amplitudes(
        frequency + np.array([0, -3.5, -2.5, 2.5, 3.5]) / duration, samples
    )
    power, *beside = np.sum(abs(spectrum) ** 2, axis=0)
    if not power > _PROMINENCE * np.mean(beside):
        return False
    parts = np.array_split(samples, 3)
    if -times[0] * frequency >= 3 and times[-1] > 0:
        parts.append(samples[times < 0])
    return all(
        np.vdot(spectrum[:, 0], amplitudes(frequency, part)).real > power / 2
        for part in parts
    )
