"""The amplitude of each region's time course, as a function of time and frequency."""

from typing import Any

import mne
import numpy as np
from scipy.signal import fftconvolve

from .._results.power_record import PowerRecord
from .._results.record import Condition, Record
from .._utils import checks
from .._utils.typing import Floats
from .finding import Finding

# A wavelet has three cycles up to 6 Hz, and half as many cycles as its frequency in Hz from
# there to 14 Hz. Fewer cycles would not tell 6 Hz from 4 or 9 Hz, and more would blur
# transients.
_CYCLES = 3.0, 7.0


def default_freqs(condition: Condition) -> Floats:
    """Return every whole frequency in Hz of which two cycles fit into the span, up to 60 Hz.

    They end with the pass band. For a span that is too short, the upper end is raised.
    """
    info = condition.info
    lowest = max(
        np.ceil(2 * info["sfreq"] / len(condition.times)), np.ceil(info["highpass"])
    )
    highest = min(max(60, 2 * lowest), info["lowpass"], 0.4 * info["sfreq"])
    return np.arange(lowest, highest + 1e-6)


def region_tfrs(record: Record, findings: list[Finding], freqs: Any) -> list[Any]:
    """Return the result of `SparseFit.region_tfr` for each condition."""
    if isinstance(record, PowerRecord):
        raise ValueError(
            "A change in power has no time course. Transform region_time_courses(epochs)."
        )
    if not findings:
        raise ValueError("This fit is empty, so it has no region to transform.")
    courses = record.by_condition(
        np.array([finding.moment(record) for finding in findings])
    )
    return [
        _transform(*pair, freqs)
        for pair in zip(courses, record.conditions, strict=True)
    ]


def _transform(courses: Floats, condition: Condition, freqs: Any) -> Any:
    """Return the amplitudes of some time courses, (n_regions, n_times), in one condition."""
    sfreq, times = condition.info["sfreq"], condition.times
    if freqs is None:
        freqs = default_freqs(condition)
        if not freqs.size:
            raise ValueError(
                "The fitted span holds fewer than two cycles of any frequency in the pass "
                "band. Fit a longer span, or give freqs."
            )
    below_nyquist = checks.number(
        f"in Hz, above 0 and below {sfreq / 2:g}", lambda f: 0 < f < sfreq / 2
    )
    checks.one_or_more(below_nyquist).check("freqs", freqs)
    freqs = np.atleast_1d(np.asarray(freqs, float))
    wavelets = mne.time_frequency.morlet(
        sfreq, freqs, np.clip(freqs / 2, *_CYCLES), zero_mean=True
    )
    amplitudes = []
    for wavelet in wavelets:
        # The envelope's sum within the span scales a sinusoid to its amplitude, also at the
        # edges.
        weight = fftconvolve(np.ones(len(times)), abs(wavelet), "same") / 2
        amplitudes.append(
            abs(fftconvolve(courses, wavelet[None], "same", axes=1)) / weight
        )
    names = [f"region{number}" for number in range(1, len(courses) + 1)]
    return mne.time_frequency.AverageTFRArray(
        mne.create_info(names, sfreq, "dipole", verbose=False),
        np.stack(amplitudes, axis=1),
        times,
        freqs,
        nave=condition.evoked.nave,
        comment=condition.name,
        method="morlet",
    )
