"""A fit's regions as a table."""

import csv
import re
from typing import TYPE_CHECKING, Any

import numpy as np

from .._anatomy.bundled import to_mni152
from .finding import shares_of
from .listing import RegionListing
from .onsets import onset_of
from .region import during

if TYPE_CHECKING:
    from pandas import DataFrame

_TEXTS = ["condition", "anatomy"]


def table(listing: RegionListing) -> "DataFrame":
    import pandas as pd  # slow to import

    record = listing.record
    shares = [
        shares_of(record.with_condition(one), listing.findings)
        for one in record.conditions
    ]
    rows = [
        [condition.name, *_row(listing, rank, index, shares[index][rank])]
        for rank in range(len(listing))
        for index, condition in enumerate(record.conditions)
    ]
    columns = [
        "condition", "region", "anatomy",
        *(f"{frame}_{axis}" for frame in ("mni", "mri", "head") for axis in "xyz"),
        "confidence_radius", "explained", "p_value", "peak_time", "peak_moment",
        "area", "area_low", "area_high", "volume", "n_sources", "twin", "significant",
        "mni152_x", "mni152_y", "mni152_z", "power_change",
        "onset", "onset_low", "onset_high",
    ]  # fmt: skip
    kinds = dict.fromkeys(columns, "float") | dict.fromkeys(_TEXTS, "object")
    kinds |= dict.fromkeys(["region", "n_sources"], "int")
    kinds |= {"twin": "Int64", "significant": "boolean"}
    frame = pd.DataFrame(rows, columns=columns, dtype=object).astype(kinds)
    if record.empty_reason:
        frame.attrs["reason"] = listing.why_empty
    if record.empty_reason and listing.best_candidate is not None:
        centre, name = listing.frame(listing.best_candidate), listing.frame.name
        axes = [f"{name.lower()}_{axis}" for axis in "xyz"]
        best = dict(zip(axes, (1e3 * centre).tolist(), strict=True))
        frame.attrs["best_candidate"] = best | {"p_value": record.empty_reason.p_value}
    return frame


def _row(
    listing: RegionListing, rank: int, condition: int, explained: float
) -> list[Any]:
    region = listing.regions[rank]
    times, course = during(region, condition)
    peak = np.argmax(np.abs(course))
    mni = np.full(3, np.nan) if listing.mni is None else listing.mni[rank]
    onset, interval = onset_of(listing.findings[rank], condition)
    return [
        rank + 1, listing.names[rank],
        *1e3 * np.concatenate([mni, listing.mri[rank], region.center]),
        region.confidence_radius, explained, region.p_value,
        times[peak], abs(course[peak]), region.area, *(region.area_interval or (None, None)),
        region.volume, sum(map(len, region.vertices)),
        None if region.twin is None else region.twin + 1, region.significant,
        *to_mni152(1e3 * mni), region.power_change, onset, *(interval or (None, None)),
    ]  # fmt: skip


def without_formulas(frame: "DataFrame") -> "DataFrame":
    """Return a copy in which no spreadsheet takes a user's text for a formula."""
    formula = re.compile(r"\s*[=+\-@]|[\t\r]")

    def quoted(text: Any) -> Any:
        return f"'{text}" if isinstance(text, str) and formula.match(text) else text

    texts = frame.columns.intersection([*_TEXTS, "person"])
    return frame.assign(**{name: frame[name].map(quoted) for name in texts})


def to_csv(frame: "DataFrame") -> bytes:
    """Give an empty fit's reason as one more heading, as any row would pass for a region."""
    frame = without_formulas(frame)
    if reason := frame.attrs.get("reason"):
        frame[f"No region: {reason}"] = None
    # Quotes keep a text whole where the separator is a semicolon.
    text = frame.to_csv(index=False, quoting=csv.QUOTE_NONNUMERIC)
    return text.encode("ascii" if text.isascii() else "utf-8-sig", "backslashreplace")
