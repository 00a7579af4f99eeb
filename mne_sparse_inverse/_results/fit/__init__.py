"""The result of any method."""

from pathlib import Path

from ..power import PowerRecord
from ..record import Record
from ..regions.finding import Finding
from ..saving.storage import decode_fit, read_state
from .power import PowerFit
from .sparse import SparseFit

__all__ = ["PowerFit", "SparseFit", "fit_of", "read_single"]


def fit_of(record: Record, findings: list[Finding] | None) -> SparseFit:
    return (PowerFit if isinstance(record, PowerRecord) else SparseFit)(
        record, findings
    )


def read_single(path: Path) -> SparseFit:
    """Read one recording's fit."""
    return fit_of(*read_state(path, decode_fit))
