"""Rebuild the fit of one recording from what was saved."""

from pathlib import Path

from .._regions.finding import Finding
from .._results.power_record import PowerRecord
from .._results.record import Record
from .._results.saving.storage import decode_fit, read_state
from .._results.sparse_fit import SparseFit
from .._rhythms.power_fit import PowerFit


def fit_from_record(record: Record, findings: list[Finding] | None) -> SparseFit:
    """Return a `PowerFit` for the record of a rhythm, and otherwise a `SparseFit`."""
    if isinstance(record, PowerRecord):
        return PowerFit(record, findings)
    return SparseFit(record, findings)


def read_single(path: Path) -> SparseFit:
    """Read a file that holds the fit of one recording, as opposed to that of a group."""
    return fit_from_record(*read_state(path, decode_fit))
