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
from .._utils.messages import warn
from .group_record import GroupRecord
from .views import align_signs, polarities_in, trial_counts

if TYPE_CHECKING:
    from pandas import DataFrame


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


def of_people(record: GroupRecord, names: list[str | None], window: Any) -> "DataFrame":
    """Return a table with a row for each person, condition and region.

    ``names`` are the regions' anatomical names. ``window`` is (start, stop) in s or None, as
    in `GroupFit.to_data_frame`.
    """
    import pandas as pd

    linear = bool(record.courses) and record.courses[0].filtered is not None
    if window is not None and record.courses and not linear:
        raise ValueError(
            "window is for an evoked response, fitted by this release or a later one. Leave "
            "it out."
        )
    signs, lobes = align_signs(record) if linear else (np.zeros(0), [])
    polarities = polarities_in(record, signs, window) if linear else np.zeros(0)
    people = list(dict.fromkeys(course.person for course in record.courses))
    rows = []
    for course in record.courses:
        times = course.axis
        for index, (amplitude, latency, power_change) in enumerate(course.facts):
            mean_amplitude = area_latency = np.nan
            if course.filtered is not None:
                if window is None:
                    span = samples_in_window(times, lobes[index])
                else:
                    span = checked_window_samples(times, window)
                    amplitude, latency = peak_and_latency(
                        times[span], course.values[index, span]
                    )
                signed = (
                    signs[people.index(course.person), index] * course.filtered[index]
                )
                mean_amplitude, area_latency = mean_and_area_latency(
                    times[span], signed[span], polarities[index]
                )
            rows.append(
                [
                    course.person,
                    course.condition,
                    index + 1,
                    names[index],
                    amplitude,
                    latency,
                    power_change,
                    mean_amplitude,
                    area_latency,
                    course.n_trials or np.nan,
                ]
            )
    columns = [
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
    ]
    table = pd.DataFrame(rows, columns=columns)
    table.attrs["windows"] = lobes if window is None else [tuple(window)] * len(lobes)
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
