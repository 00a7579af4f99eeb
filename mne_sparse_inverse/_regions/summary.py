"""A short table of regions for a paper, rounded and with the units in its headings."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._anatomy.bundled import to_mni152
from .._utils.typing import Floats
from .listing import RegionListing
from .onsets import onset_of
from .region import course_in_condition, rounded
from .table import moment_interval_in

if TYPE_CHECKING:
    from pandas import DataFrame


def summary_of(listing: RegionListing) -> "DataFrame":
    """Return the table of `SparseFit.summary`, with a row for each region and condition."""
    record = listing.record
    rows = [
        _row(listing, rank, condition)
        for rank in range(len(listing))
        for condition in range(len(record.conditions))
    ]
    table = summary_table(rows)
    if listing.why_empty:
        table.attrs["reason"] = listing.why_empty
    return table


def summary_table(rows: list[dict[str, Any]]) -> "DataFrame":
    """Return rows as a table, without the columns that are None in all of them."""
    import pandas as pd  # It is slow to import.

    if not rows:
        return pd.DataFrame(columns=["Region"])
    return pd.DataFrame(rows).dropna(axis=1, how="all").convert_dtypes()


def position_cells(position: Floats, frame: str) -> dict[str, int]:
    """Return the cells of a position in m, which is in the "MNI" or the "head" ``frame``.

    MNI305 coordinates are converted to MNI152, which is what papers mean by MNI.
    """
    millimetres = 1e3 * position
    name = "Head"
    if frame == "MNI":
        name, millimetres = "MNI152", to_mni152(millimetres)
    return {
        f"{name} {axis} (mm)": round(value)
        for axis, value in zip("xyz", millimetres, strict=True)
    }


def p_cell(p_value: float | None) -> str | None:
    """Return a p-value as a paper prints it."""
    if p_value is None:
        return None
    return "< 0.001" if p_value < 1e-3 else f"{p_value:.3f}"


def _range_cell(interval: tuple[float, float] | None, factor: float) -> str | None:
    """Return an interval as rounded text, after multiplying it by ``factor``."""
    if interval is None:
        return None
    low, high = (rounded(factor * end) for end in interval)
    return f"{low:g} to {high:g}" if np.isfinite(high) else f"{low:g} or more"


def _row(listing: RegionListing, rank: int, condition: int) -> dict[str, Any]:
    """Return the cells of one region in one condition, with None for what is not known."""
    record, region = listing.record, listing.regions[rank]
    row: dict[str, Any] = {
        "Region": rank + 1,
        "Condition": record.conditions[condition].name if record.is_list else None,
        "Parcels": listing.likely_parcels(rank) or listing.names[rank],
        **position_cells(listing.frame(region.center), listing.frame.name),
        "90% radius (mm)": region.confidence_radius
        and round(1e3 * region.confidence_radius),
    }
    if region.power_change is None:
        times, course = course_in_condition(region, condition)
        peak = int(np.argmax(abs(course)))
        onset = onset_of(listing.findings[rank], condition)[0]
        row |= {
            "Onset (ms)": None if onset is None else round(1e3 * onset),
            "Peak (ms)": round(1e3 * times[peak]),
            "Moment (nAm)": rounded(1e9 * abs(course[peak])),
            "Moment, 90% interval (nAm)": _range_cell(
                moment_interval_in(region, abs(course[peak])), 1e9
            ),
        }
    else:
        row["Change in power (dB)"] = round(region.power_change, 1)
    p_values = region.condition_p_values
    failed = [
        name
        for name, checks in record.failed_checks.items()
        if any(check.region in (None, rank) for check in checks)
    ]
    return row | {
        "Area (cm²)": region.area and rounded(1e4 * region.area),
        "Area, 90% interval (cm²)": _range_cell(region.area_interval, 1e4),
        "Volume (cm³)": region.volume and rounded(1e6 * region.volume),
        "p": p_cell(region.p_value),
        "p in this condition": p_cell(p_values[condition]) if p_values else None,
        "Failed checks": ", ".join(failed) or None,
    }
