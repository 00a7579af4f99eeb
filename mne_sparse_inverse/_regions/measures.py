"""Amplitudes and latencies of regions' time courses, for a statistics package."""

from copy import copy
from typing import TYPE_CHECKING, Any

import numpy as np

from .._results.applying import through_filters
from .._results.record import Record
from .._utils import checks
from .._utils.process import log_level
from .._utils.typing import Floats
from .region import Region, during

if TYPE_CHECKING:
    from pandas import DataFrame

MEASURES = ["amplitude", "latency", "mean_amplitude", "area_latency"]


def main_lobe(times: Floats, course: Floats, peak: int) -> tuple[float, float]:
    """Return the times between which a course stays above half of one of its peaks."""
    below = np.flatnonzero(course * np.sign(course[peak]) < abs(course[peak]) / 2)
    first = below[below < peak].max(initial=-1) + 1
    last = below[below > peak].min(initial=len(course)) - 1
    return float(times[first]), float(times[last])


def nearest(times: Floats, window: Any) -> slice:
    """Return the samples in a window; if there are none, the nearest."""
    beyond = abs(times - np.clip(times, *window))
    inside = np.flatnonzero(beyond <= beyond.min() + 1e-9)
    return slice(inside[0], inside[-1] + 1)


def within(times: Floats, window: Any) -> slice:
    """Check a user's window, and return its samples."""
    checks.SPAN.check("window", window)
    start, stop = (
        t if end is None else end for end, t in zip(window, times[[0, -1]], strict=True)
    )
    half = np.ptp(times) / max(len(times) - 1, 1) / 2 + 1e-9
    if not times[0] - half <= start <= stop <= times[-1] + half:
        raise ValueError(
            f"window must lie within the data, from {times[0]:g} to {times[-1]:g} s, and "
            f"have its start first; got {tuple(window)}."
        )
    return nearest(times, (start, stop))


def peak_of(times: Floats, course: Floats) -> tuple[float, float]:
    """Return the largest magnitude, which grows with the noise, and its time."""
    peak = np.argmax(abs(course))
    return float(abs(course[peak])), float(times[peak])


def area_of(times: Floats, course: Floats, polarity: float) -> tuple[float, float]:
    """Return the mean, and the time that halves the area on one side of zero; NaN if none."""
    heights = np.maximum(polarity * course, 0)
    if not heights.any():
        return float(course.mean()), np.nan
    areas = np.cumsum(heights) - heights / 2
    return float(course.mean()), float(np.interp(heights.sum() / 2, areas, times))


def trials_table(
    record: Record, filters: Floats, regions: list[Region], epochs: Any, window: Any
) -> "DataFrame":
    """Return a row for each trial and region."""
    import pandas as pd  # slow to import

    if record.conditions[0].average is None:
        raise ValueError(
            "A change in power has no amplitude in a trial. Take the band's power of "
            "region_time_courses(epochs)."
        )
    epochs = copy(epochs)
    if not epochs.preload:
        with log_level("warning"):
            epochs.drop_bad()
    spans, polarities = [], []
    for region in regions:
        each = (during(region, index) for index in range(len(record.conditions)))
        times, course = max(each, key=lambda one: abs(one[1]).max())
        lobe = main_lobe(times, course, int(np.argmax(abs(course))))
        spans.append(within(epochs.times, lobe if window is None else window))
        inside = np.interp(epochs.times[spans[-1]], times, course, 0, 0)
        polarities.append(-1.0 if inside.sum() < 0 else 1.0)
    courses = through_filters(record, filters, epochs)
    names = {code: name for name, code in epochs.event_id.items()}
    rows = [
        [
            trial, names[epochs.events[trial, 2]], rank + 1,
            *peak_of(epochs.times[span], own[rank, span]),
            *area_of(epochs.times[span], own[rank, span], polarities[rank]), 1,
        ]
        for trial, own in enumerate(courses)
        for rank, span in enumerate(spans)
    ]  # fmt: skip
    table = pd.DataFrame(
        rows, columns=["trial", "condition", "region", *MEASURES, "n_trials"]
    )
    if epochs.metadata is not None:
        metadata = epochs.metadata.reset_index(drop=True)
        metadata = metadata.rename(
            columns=lambda x: f"{x}_metadata" if x in table else x
        )
        table = table.astype({"trial": int}).join(metadata, "trial")
    table.attrs["windows"] = [
        tuple(epochs.times[span][[0, -1]].tolist()) for span in spans
    ]
    return table
