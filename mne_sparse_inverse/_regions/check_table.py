"""The outcome of a fit's checks, as a table and in words."""

from typing import TYPE_CHECKING, Any

from .._results.record_parts import Check, FailedCheckWarning
from .._utils.messages import abbreviate, with_remedies
from .listing import RegionListing

if TYPE_CHECKING:
    from pandas import DataFrame

_DTYPES = {
    "check": "object",
    "region": "Int64",
    "passed": "bool",
    "value": "float",
    "message": "object",
}


def check_rows(listing: RegionListing) -> list[dict[str, Any]]:
    """Return each check as a dict of plain values, with its region counted from one."""
    return [
        {
            "check": check.name,
            "region": None if check.region is None else check.region + 1,
            "passed": check.passed,
            "value": check.value,
            "message": _message(listing, check),
        }
        for check in listing.record.checks or []
    ]


def check_table(rows: list[dict[str, Any]], *first_columns: str) -> "DataFrame":
    """Return `check_rows` as a table, after any ``first_columns`` that were added to them."""
    import pandas as pd  # It is slow to import.

    columns = [*first_columns, *_DTYPES]
    return pd.DataFrame(rows, columns=columns, dtype=object).astype(_DTYPES)


def failure_warnings(listing: RegionListing) -> list[FailedCheckWarning]:
    """Return one warning for each kind of check that failed, however many regions did."""
    warnings = []
    for name, (first, *others) in listing.record.failed_checks.items():
        text = f"Check failed: {name}. {_message(listing, first)}"
        numbers = [str(c.region + 1) for c in others if c.region is not None]
        if numbers:
            noun = "regions" if len(numbers) > 1 else "region"
            text += f" It also failed for {noun} {abbreviate(numbers)}."
        warnings.append(with_remedies(FailedCheckWarning(text), *first._remedies))
    return warnings


def checks_in_words(listing: RegionListing) -> str:
    """Return a phrase that names the checks that failed, or else those that passed."""
    record = listing.record
    if record.failed_checks:
        return f"FAILED {', '.join(record.failed_checks)}"
    names = dict.fromkeys(check.name for check in record.checks or [])
    return f"passed {', '.join(names)}" if names else "none were made"


def _message(listing: RegionListing, check: Check) -> str:
    """Return a check's message, with its position in the listing's coordinate frame."""
    if check.center is None:
        return check.message
    return check.message.replace("{place}", listing.frame.format_position(check.center))
