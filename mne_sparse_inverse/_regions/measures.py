"""Measure the amplitudes and latencies of regions' time courses, for later statistics."""

from copy import copy
from typing import TYPE_CHECKING, Any

import numpy as np

from .._results.applying import through_filters
from .._results.record import Record
from .._utils import checks
from .._utils.linalg import main_lobe
from .._utils.process import log_level
from .._utils.typing import Floats
from .region import Region, course_in_condition

if TYPE_CHECKING:
    from pandas import DataFrame

_MEASURES = ["amplitude", "latency", "mean_amplitude", "area_latency"]


def samples_in_window(times: Floats, window: Any) -> slice:
    """Return the slice of samples within (start, stop), or the nearest if there are none."""
    distances = abs(times - np.clip(times, *window))
    inside = np.flatnonzero(distances <= distances.min() + 1e-9)
    return slice(inside[0], inside[-1] + 1)


def checked_window_samples(times: Floats, window: Any) -> slice:
    """Check a user's window against the data's times, and return its slice of samples.

    ``window`` is (start, stop) in s, where None stands for that end of the data.
    """
    checks.SPAN.check("window", window)
    start = times[0] if window[0] is None else window[0]
    stop = times[-1] if window[1] is None else window[1]
    half_step = np.ptp(times) / max(len(times) - 1, 1) / 2 + 1e-9
    if not times[0] - half_step <= start <= stop <= times[-1] + half_step:
        raise ValueError(
            f"window must lie within the data, from {times[0]:g} to {times[-1]:g} s, and "
            f"have its start first; got {tuple(window)}."
        )
    return samples_in_window(times, (start, stop))


def peak_and_latency(times: Floats, course: Floats) -> tuple[float, float]:
    """Return a course's largest magnitude, which noise biases upwards, and its time."""
    peak = np.argmax(abs(course))
    return float(abs(course[peak])), float(times[peak])


def mean_and_area_latency(
    times: Floats, course: Floats, polarity: float
) -> tuple[float, float]:
    """Return a course's mean, and the time that halves the area under it.

    Only the area on the side of zero that ``polarity``, 1 or -1, selects is counted.
    The time is NaN if there is no area on that side.
    """
    heights = np.maximum(polarity * course, 0)
    if not heights.any():
        return float(course.mean()), np.nan
    areas = np.cumsum(heights) - heights / 2
    return float(course.mean()), float(np.interp(heights.sum() / 2, areas, times))


def trials_table(
    record: Record, filters: Floats, regions: list[Region], epochs: Any, window: Any
) -> "DataFrame":
    """Return the table of `SparseFit.trials_to_data_frame`, with a row per trial and region.

    Parameters
    ----------
    record
        The fit.
    filters : shape (n_regions, n_channels)
        The regions' spatial filters.
    regions
        The regions, whose fitted time courses give the polarities and default windows.
    epochs, window
        As in `SparseFit.trials_to_data_frame`.
    """
    import pandas as pd  # It is slow to import.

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
        by_condition = (
            course_in_condition(region, index)
            for index in range(len(record.conditions))
        )
        times, course = max(by_condition, key=lambda pair: abs(pair[1]).max())
        lobe = main_lobe(times, course, int(np.argmax(abs(course))))
        spans.append(
            checked_window_samples(epochs.times, lobe if window is None else window)
        )
        inside = np.interp(epochs.times[spans[-1]], times, course, 0, 0)
        polarities.append(-1.0 if inside.sum() < 0 else 1.0)
    courses = through_filters(record, filters, epochs)
    names = {code: name for name, code in epochs.event_id.items()}
    rows = []
    for trial, trial_courses in enumerate(courses):
        condition = names[epochs.events[trial, 2]]
        for rank, span in enumerate(spans):
            times, course = epochs.times[span], trial_courses[rank, span]
            peak = peak_and_latency(times, course)
            area = mean_and_area_latency(times, course, polarities[rank])
            rows.append([epochs.selection[trial], condition, rank + 1, *peak, *area, 1])
    table = pd.DataFrame(
        rows, columns=["trial", "condition", "region", *_MEASURES, "n_trials"]
    )
    if epochs.metadata is not None:
        metadata = epochs.metadata.set_axis(epochs.selection)
        metadata = metadata.rename(
            columns=lambda column: f"{column}_metadata" if column in table else column
        )
        table = table.astype({"trial": int}).join(metadata, "trial")
    table.attrs["windows"] = [
        tuple(epochs.times[span][[0, -1]].tolist()) for span in spans
    ]
    return table
