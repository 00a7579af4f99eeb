"""The tables of a group: one of its regions, and a long one of each person's measures."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._anatomy.bundled import to_mni152
from .._regions.measures import (
    checked_window_samples,
    mean_and_area_latency,
    peak_and_latency,
    samples_in_window,
)
from .._regions.summary import p_cell, position_cells, summary_table
from .._utils.messages import warn
from .group_record import GroupRecord
from .views import align_signs, polarities_in, trial_counts

if TYPE_CHECKING:
    from pandas import DataFrame

_LONG_COLUMNS = [
    "person",
    "condition",
    "region",
    "anatomy",
    "amplitude",
    "latency",
    "power_change",
    "mean_amplitude",
    "area_latency",
    "n_trials",
    "window_start",
    "window_stop",
]


def of_regions(record: GroupRecord, names: list[str | None]) -> "DataFrame":
    """Return a table with a row for each region, whose anatomical ``names`` are given."""
    import pandas as pd  # slow to import

    rows = [
        [
            index + 1,
            names[index],
            *1e3 * region.center,
            region.confidence_radius,
            region.p_value,
            region.n_people,
            *(region.window or (None, None)),
            region.power_change,
            None if region.twin is None else region.twin + 1,
            region.significant,
            *to_mni152(1e3 * region.center),
        ]
        for index, region in enumerate(record.regions)
    ]
    dtypes = {
        "region": "int",
        "anatomy": "object",
        "mni_x": "float",
        "mni_y": "float",
        "mni_z": "float",
        "confidence_radius": "float",
        "p_value": "float",
        "n_people": "int",
        "tmin": "float",
        "tmax": "float",
        "power_change": "float",
        "twin": "Int64",
        "significant": "boolean",
        "mni152_x": "float",
        "mni152_y": "float",
        "mni152_z": "float",
    }
    return pd.DataFrame(rows, columns=list(dtypes), dtype=object).astype(dtypes)


def summary_of(record: GroupRecord, names: list[str | None]) -> "DataFrame":
    """Return the table of `GroupFit.summary`; ``names`` are the regions' anatomical names."""
    rows = []
    for number, (region, name) in enumerate(zip(record.regions, names, strict=True), 1):
        row: dict[str, Any] = {
            "Region": number,
            "Parcel": name,
            **position_cells(region.center, "MNI"),
        }
        row["Radius (mm)"] = round(1e3 * region.confidence_radius)
        if region.window:
            row["From (ms)"], row["To (ms)"] = (
                round(1e3 * time) for time in region.window
            )
        if region.power_change is not None:
            row["Change in power (dB)"] = round(region.power_change, 1)
        people = f"{region.n_people} of {record.n_people}"
        rows.append(row | {"People who show it": people, "p": p_cell(region.p_value)})
    return summary_table(rows)


def of_people(record: GroupRecord, names: list[str | None], window: Any) -> "DataFrame":
    """Return a table with a row for each person, condition and region.

    ``names`` are the regions' anatomical names. ``window`` is (start, stop) in s or None, as
    in `GroupFit.to_data_frame`.
    """
    import pandas as pd

    linear = bool(record.courses) and record.courses[0].linear is not None
    if window is not None and record.courses and not linear:
        raise ValueError(
            "window is for an evoked response, fitted by release 0.4.0 or a later one. Leave "
            "it out."
        )
    signs, lobes = align_signs(record) if linear else (np.zeros(0), [])
    polarities = polarities_in(record, signs, window) if linear else np.zeros(0)
    people = list(dict.fromkeys(course.person for course in record.courses))
    rows = []
    for course in record.courses:
        for index, name in enumerate(names):
            row = dict.fromkeys(_LONG_COLUMNS, np.nan) | {
                "person": course.person,
                "condition": course.condition,
                "region": index + 1,
                "anatomy": name,
                "n_trials": course.n_trials or np.nan,
            }
            if course.facts is not None:
                row |= zip(
                    ("amplitude", "latency", "power_change"),
                    course.facts[index],
                    strict=True,
                )
            if course.linear is not None:
                if window is None:
                    span = samples_in_window(course.axis, lobes[index])
                else:
                    span = checked_window_samples(course.axis, window)
                times = course.axis[span]
                signed = (
                    signs[people.index(course.person), index]
                    * course.linear[index, span]
                )
                if (
                    course.facts is None or window is not None
                ):  # An old file keeps its peaks.
                    row["amplitude"], row["latency"] = peak_and_latency(times, signed)
                row["mean_amplitude"], row["area_latency"] = mean_and_area_latency(
                    times, signed, polarities[index]
                )
                row["window_start"], row["window_stop"] = times[[0, -1]]
            rows.append(row)
    table = pd.DataFrame(rows, columns=_LONG_COLUMNS)
    table.attrs["windows"] = lobes if window is None else [tuple(window)] * len(lobes)
    if linear:
        _warn_of_unequal_trials(record)
    return table


def _warn_of_unequal_trials(record: GroupRecord) -> None:
    """Warn if the conditions' mean numbers of trials differ by more than a tenth."""
    counts = [np.mean(condition) for condition in trial_counts(record)]
    if counts and max(counts) > 1.1 * min(counts):
        listed = " and ".join(f"{count:.0f}" for count in counts)
        warn(
            f"The conditions have {listed} trials on "
            "average. The amplitude of a peak grows with the noise, so it is larger where "
            "there are fewer: compare mean_amplitude."
        )
