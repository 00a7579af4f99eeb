"""When a time course begins: at half its rise, as a spike is read in the clinic."""

import numpy as np

from .._utils.typing import Floats

TAIL = 0.05  # of the draws, beyond each end of an interval


def half_rise(courses: Floats, deviation: float) -> Floats:
    """Return each row's onset in samples; NaN if it is under way from the start.

    That is where it last crosses half of its peak, before it first exceeds that by three
    ``deviation`` of its noise. A steady rhythm is never quiet for long enough to have one.
    """
    sizes, samples = abs(courses), np.arange(courses.shape[1])
    peaks, rows = sizes.max(axis=1, keepdims=True), np.arange(len(courses))
    first = np.argmax(sizes >= np.minimum(peaks / 2 + 3 * deviation, peaks), axis=1)
    excess = np.sign(courses[rows, first])[:, None] * courses - peaks / 2
    below, early = excess < 0, samples < first[:, None]
    before = np.where(below & early, samples, -1).max(axis=1)
    after = np.where(below & ~early, samples, len(samples)).min(axis=1)
    quiet = before >= 0.6 * (after - before)  # a sine's share of its lobe is a half
    low, high = excess[rows, before], excess[rows, before + 1]
    return np.where(quiet, before - low / np.where(quiet, high - low, 1), np.nan)


def interval_of(draws: Floats) -> tuple[float, float] | None:
    """Return the central 90% of an estimate's draws, and it; None if many are undetermined.

    The estimate comes first.
    """
    if np.isnan(draws[0]) or np.isnan(draws).mean() > 2 * TAIL:
        return None
    low, high = np.nanquantile(draws, [TAIL, 1 - TAIL])
    return float(min(low, draws[0])), float(max(high, draws[0]))
