"""A page of some fits."""

import threading
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import mne

from .._utils.process import log_level
from .._viz.canvas import printable

_drawing = threading.Lock()  # Matplotlib is not for threads, such as a Dask worker's


def report_of(fits: list[Any], title: str, subjects_dir: Any, parc: str) -> bytes:
    with _drawing, log_level("warning"), TemporaryDirectory() as folder:
        report = mne.Report(title=printable(title))
        for fit in fits:
            fit.add_to_report(report, subjects_dir=subjects_dir, parc=parc)
        path = report.save(Path(folder, "report.html"), open_browser=False)
        return Path(path).read_bytes()
