"""The regions of a fit as a table, and its export to CSV."""

import csv
import re
from typing import TYPE_CHECKING, Any

import numpy as np

from .._anatomy.bundled import to_mni152
from .finding import shares_of
from .listing import RegionListing
from .onsets import onset_of
from .region import Region, course_in_condition

if TYPE_CHECKING:
    from pandas import DataFrame

_TEXT_COLUMNS = ["condition", "anatomy"]


def region_table(listing: RegionListing) -> "DataFrame":
    """Return the table of `SparseFit.to_data_frame`, with a row per region and condition.

    For an empty fit, its ``attrs`` hold the reason and any best candidate.
    """
    import pandas as pd  # It is slow to import.

    record = listing.record
    shares = [
        shares_of(record.with_condition(condition), listing.findings)
        for condition in record.conditions
    ]
    rows = [
        [condition.name, *_row(listing, rank, index, shares[index][rank])]
        for rank in range(len(listing))
        for index, condition in enumerate(record.conditions)
    ]
    columns = [
        "condition",
        "region",
        "anatomy",
        *(f"{frame}_{axis}" for frame in ("mni", "mri", "head") for axis in "xyz"),
        "confidence_radius",
        "explained",
        "p_value",
        "peak_time",
        "peak_moment",
        "area",
        "area_low",
        "area_high",
        "volume",
        "n_sources",
        "twin",
        "significant",
        "mni152_x",
        "mni152_y",
        "mni152_z",
        "power_change",
        "onset",
        "onset_low",
        "onset_high",
        "gof",
        "moment_low",
        "moment_high",
        *(f"orientation_{axis}" for axis in "xyz"),
    ]
    if record.is_list:
        columns.append("condition_p_value")
    dtypes = dict.fromkeys(columns, "float") | dict.fromkeys(_TEXT_COLUMNS, "object")
    dtypes |= dict.fromkeys(["region", "n_sources"], "int")
    dtypes |= {"twin": "Int64", "significant": "boolean"}
    frame = pd.DataFrame(rows, columns=columns, dtype=object).astype(dtypes)
    if record.empty_reason:
        frame.attrs["reason"] = listing.why_empty
    if record.empty_reason and listing.best_candidate is not None:
        centre = listing.frame(listing.best_candidate)
        axes = [f"{listing.frame.name.lower()}_{axis}" for axis in "xyz"]
        best = dict(zip(axes, (1e3 * centre).tolist(), strict=True))
        frame.attrs["best_candidate"] = best | {"p_value": record.empty_reason.p_value}
    return frame


def _row(
    listing: RegionListing, rank: int, condition: int, explained: float
) -> list[Any]:
    """Return the values of one row, in the order of the columns after ``condition``."""
    region = listing.regions[rank]
    times, course = course_in_condition(region, condition)
    peak = np.argmax(np.abs(course))
    mni = np.full(3, np.nan) if listing.mni is None else listing.mni[rank]
    onset, interval = onset_of(listing.findings[rank], condition)
    record, gof = listing.record, None
    if region.gof is not None:
        gof = record.by_condition(record.gof)[condition][peak]
    row = [
        rank + 1,
        listing.names[rank],
        *1e3 * np.concatenate([mni, listing.mri[rank], region.center]),
        region.confidence_radius,
        explained,
        region.p_value,
        times[peak],
        abs(course[peak]),
        region.area,
        *(region.area_interval or (None, None)),
        region.volume,
        sum(map(len, region.vertices)),
        None if region.twin is None else region.twin + 1,
        region.significant,
        *to_mni152(1e3 * mni),
        region.power_change,
        onset,
        *(interval or (None, None)),
        gof,
        *(moment_interval_in(region, abs(course[peak])) or (None, None)),
        *(np.full(3, np.nan) if region.orientation is None else region.orientation),
    ]
    if record.is_list:
        p_values = region.condition_p_values
        row.append(p_values[condition] if p_values else None)
    return row


def moment_interval_in(region: Region, peak: float) -> tuple[float, float] | None:
    """Return the interval of a region's ``peak`` moment in one condition, if it has any.

    The head model's errors are factors, which all conditions share.
    """
    if region.moment_interval is None:
        return None
    low, high = np.array(region.moment_interval) * peak / (region.peak_moment or 1.0)
    return float(low), float(high)


def parcel_table(listing: RegionListing) -> "DataFrame":
    """Return the table of `SparseFit.parcel_probabilities`."""
    import pandas as pd  # It is slow to import.

    if listing.subject and not (listing.atlas and listing.atlas.used):
        # This raises the error that names the missing file.
        on_cortex = listing.record.sources.n_surfaces
        listing.subject.file(
            f"label/lh.{listing.parc}.annot" if on_cortex else "mri/aseg.mgz"
        )
    rows = [
        (rank + 1, *item)
        for rank, parcels in enumerate(listing.parcels)
        for item in parcels.items()
    ]
    dtypes = {"region": "int", "parcel": "object", "probability": "float"}
    return pd.DataFrame(rows, columns=list(dtypes)).astype(dtypes)


def without_formulas(frame: "DataFrame") -> "DataFrame":
    """Return a copy of a table in which no spreadsheet takes a user's text for a formula."""
    formula = re.compile(r"\s*[=+\-@]|[\t\r]")

    def quoted(text: Any) -> Any:
        return f"'{text}" if isinstance(text, str) and formula.match(text) else text

    texts = frame.select_dtypes(exclude=["number", "bool"]).columns
    return frame.assign(**{name: frame[name].map(quoted) for name in texts})


def to_csv(frame: "DataFrame") -> bytes:
    """Return a table as the content of a CSV file that spreadsheets open safely.

    The reason for an empty fit becomes one more column heading, because a row would be
    mistaken for a region.
    """
    frame = without_formulas(frame)
    if reason := frame.attrs.get("reason"):
        frame[f"No region: {reason}"] = None
    # Quotes keep a text whole where the separator is a semicolon.
    text = frame.to_csv(index=False, quoting=csv.QUOTE_NONNUMERIC)
    return text.encode("ascii" if text.isascii() else "utf-8-sig", "backslashreplace")
