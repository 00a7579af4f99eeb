"""A group's regions as a table, and its people's as a long one."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._anatomy.bundled import to_mni152
from .._regions.measures import area_of, nearest, peak_of, within
from .._utils.messages import warn
from .group_record import GroupRecord
from .views import agreement, conditions_of, polarities_in

if TYPE_CHECKING:
    from pandas import DataFrame


def of_regions(record: GroupRecord, names: list[str | None]) -> "DataFrame":
    import pandas as pd  # slow to import

    rows = [
        [
            rank + 1, names[rank], *1e3 * one.center, one.confidence_radius, one.p_value,
            one.n_people, *(one.window or (None, None)), one.power_change,
            None if one.twin is None else one.twin + 1, one.significant,
            *to_mni152(1e3 * one.center),
        ]
        for rank, one in enumerate(record.regions)
    ]  # fmt: skip
    columns = [
        "region", "anatomy", "mni_x", "mni_y", "mni_z", "confidence_radius", "p_value",
        "n_people", "tmin", "tmax", "power_change", "twin", "significant",
        "mni152_x", "mni152_y", "mni152_z",
    ]  # fmt: skip
    kinds = dict.fromkeys(columns, "float") | {"region": "int", "n_people": "int"}
    kinds |= {"anatomy": "object", "twin": "Int64", "significant": "boolean"}
    return pd.DataFrame(rows, columns=columns, dtype=object).astype(kinds)


def of_people(record: GroupRecord, names: list[str | None], window: Any) -> "DataFrame":
    import pandas as pd

    linear = bool(record.courses) and record.courses[0].filtered is not None
    if window is not None and record.courses and not linear:
        raise ValueError(
            "window is for an evoked response, fitted by this release or a later one. Leave "
            "it out."
        )
    signs, lobes = agreement(record) if linear else (np.zeros(0), [])
    polarities = polarities_in(record, signs, window) if linear else np.zeros(0)
    people, rows = [*dict.fromkeys(course.person for course in record.courses)], []
    for course in record.courses:
        for rank, (*peak, change) in enumerate(course.facts):
            area, times = (np.nan, np.nan), course.axis
            if course.filtered is not None:
                span = (
                    nearest(times, lobes[rank])
                    if window is None
                    else within(times, window)
                )
                signed = (
                    signs[people.index(course.person), rank] * course.filtered[rank]
                )
                area = area_of(times[span], signed[span], polarities[rank])
                if window is not None:
                    peak = [*peak_of(times[span], course.values[rank, span])]
            rows.append(
                [course.person, course.condition, rank + 1, names[rank], *peak, change,
                 *area, course.n_trials or np.nan]
            )  # fmt: skip
    columns = [
        "person", "condition", "region", "anatomy", "amplitude", "latency", "power_change",
        "mean_amplitude", "area_latency", "n_trials",
    ]  # fmt: skip
    table = pd.DataFrame(rows, columns=columns)
    table.attrs["windows"] = lobes if window is None else [tuple(window)] * len(lobes)
    _warn_of_counts(record)
    return table


def _warn_of_counts(record: GroupRecord) -> None:
    counts = [
        np.mean([record.courses[k].n_trials or 1 for k in own])
        for own in conditions_of(record)
    ]
    if counts and max(counts) > 1.1 * min(counts):
        warn(
            f"The conditions have {' and '.join(f'{count:.0f}' for count in counts)} trials on "
            "average. The amplitude of a peak grows with the noise, so it is larger where "
            "there are fewer: compare mean_amplitude."
        )
