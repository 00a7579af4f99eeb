"""The HTML report that the command and the BIDS app save."""

import threading
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import mne

from .._utils.disk import naming_errors
from .._utils.process import log_level
from .._viz.canvas import printable

# Matplotlib is not thread-safe, and a Dask worker runs its jobs in threads.
_drawing_lock = threading.Lock()


def report_of(fits: list[Any], title: str, subjects_dir: Any, parc: str) -> bytes:
    """Return the contents of an HTML report of some fits.

    Parameters
    ----------
    fits
        The `SparseFit` or `GroupFit` objects to show.
    title
        The title of the report.
    subjects_dir
        FreeSurfer's subjects directory, or None.
    parc
        The parcellation that names the regions.
    """
    with _drawing_lock, log_level("warning"), TemporaryDirectory() as folder:
        report = mne.Report(title=printable(title))
        for fit in fits:
            fit.add_to_report(report, subjects_dir=subjects_dir, parc=parc)
        with naming_errors(path := Path(folder, "report.html")):
            report.save(path, open_browser=False)
        return path.read_bytes()
