"""Warnings, log lines and progress bars, governed by MNE's log level."""

import logging
import sys
import threading
import warnings
from collections.abc import Iterable
from traceback import walk_stack
from typing import Any

from tqdm.auto import tqdm

logger = logging.getLogger("mne")
_DELAY = 2.0  # s


def warn(message: str) -> None:
    """Raise a RuntimeWarning that points at the caller's line, outside the package."""
    if (mine := collector()) is not None:
        mine.append(RuntimeWarning(message))
        return
    callers = [
        frame.f_globals.get("__package__") or ""
        for frame, _ in walk_stack(sys._getframe())
    ]
    package = __name__.partition(".")[0]
    ours = [i for i, name in enumerate(callers) if name.split(".")[0] == package]
    level = max(ours, default=0) + 2
    warnings.warn(message, RuntimeWarning, stacklevel=level)


def progress(
    description: str, steps: Iterable[Any] | None = None, total: int | None = None
) -> "tqdm[Any]":
    """Return a progress bar that appears only once the work has proved long."""
    quiet = not logger.isEnabledFor(logging.INFO)
    return tqdm(steps, description, total, leave=False, delay=_DELAY, disable=quiet)


def place(position: Any, frame: str = "head") -> str:
    """Return a position in metres as users read it, with its coordinate frame."""
    return "{} ({:z.0f}, {:z.0f}, {:z.0f}) mm".format(frame, *1e3 * position)


def some(names: Iterable[str], most: int = 12) -> str:
    """Return the first few names, for a message."""
    every = list(names)
    more = f" and {len(every) - most} more" if len(every) > most else ""
    return ", ".join(every[:most]) + more


_thread = threading.local()


def collector() -> list[Any] | None:
    """Return the list that takes this thread's warnings, within `caught`."""
    return getattr(_thread, "warnings", None)
