"""TODO."""

from pathlib import Path

from .._regions.finding import Finding
from .._results.power_record import PowerRecord
from .._results.record import Record
from .._results.saving.storage import decode_fit, read_state
from .._results.sparse_fit import SparseFit
from .._rhythms.power_fit import PowerFit


def fit_of(record: Record, findings: list[Finding] | None) -> SparseFit:
    return (PowerFit if isinstance(record, PowerRecord) else SparseFit)(
        record, findings
    )


def read_single(path: Path) -> SparseFit:
    """Read one recording's fit."""
    return fit_of(*read_state(path, decode_fit))
