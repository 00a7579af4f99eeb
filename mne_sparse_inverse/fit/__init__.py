"""The result of any method."""

import os
from pathlib import Path

from ..io.storage import read_record
from ..regions.finding import Finding
from ..results.power import PowerRecord
from ..results.record import Record
from .power import PowerFit
from .sparse import SparseFit

__all__ = ["PowerFit", "SparseFit", "fit_of", "read_fit"]


def fit_of(record: Record, findings: list[Finding] | None) -> SparseFit:
    return (PowerFit if isinstance(record, PowerRecord) else SparseFit)(
        record, findings
    )


def read_fit(fname: str | os.PathLike[str]) -> SparseFit:
    """Read a fit that `SparseFit.save` wrote.

    Parameters
    ----------
    fname : path-like
        The file.

    Returns
    -------
    fit : SparseFit
        With all that it had when saved.
    """
    return fit_of(*read_record(Path(fname).expanduser()))
