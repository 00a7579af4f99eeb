"""Warnings, log lines and progress bars, governed by MNE's log level."""

import logging
import sys
import threading
import warnings
from collections.abc import Iterable
from enum import Enum, auto
from traceback import walk_stack
from typing import Any, TypeVar

from tqdm.auto import tqdm

logger = logging.getLogger("mne")
_DELAY = 2.0  # s


_Error = TypeVar("_Error", bound=Exception)


class Remedy(Enum):
    """What an error or a warning advises the user to do.

    Messages give their advice in terms of Python. The command looks up the flag that
    does the same by the remedies that the message carries, whatever its wording.
    """

    AVERAGE_REFERENCE = auto()
    POSITIONS_BY_NAME = auto()
    NAME_THE_CAP = auto()
    GIVE_POSITIONS = auto()
    SET_CHANNEL_TYPE = auto()
    MARK_BAD_CHANNEL = auto()
    PICK_EEG = auto()
    SET_COMPENSATION = auto()
    SCALE_DATA = auto()
    LOOK_AT_ELECTRODES = auto()
    SET_EPOCH = auto()
    SET_CONDITION = auto()
    SET_FILTER = auto()
    SET_REJECT = auto()
    SET_STIM_CHANNEL = auto()
    GIVE_MARKER_COILS = auto()
    NAME_SPIKES = auto()
    IGNORE_DENSITY = auto()
    SET_NOISE_SPAN = auto()
    SET_N_REGIONS = auto()
    SET_SPAN = auto()


def with_remedies(error: _Error, *remedies: Remedy) -> _Error:
    """Attach remedies to an exception or a warning, and return it for raising."""
    vars(error)["remedies"] = (*remedies_of(error), *remedies)
    return error


def remedies_of(error: object) -> tuple[Remedy, ...]:
    """Return the remedies that an exception or a warning carries, if any."""
    return getattr(error, "remedies", ())


def warn(message: str | Warning, *remedies: Remedy) -> None:
    """Give a RuntimeWarning that points at the user's line, outside the package.

    A warning that was collected earlier may be passed on, and keeps its remedies and class.
    """
    category = type(message) if isinstance(message, RuntimeWarning) else RuntimeWarning
    warning = with_remedies(category(str(message)), *remedies_of(message), *remedies)
    if (collected := collector()) is not None:
        collected.append(warning)
        return
    callers = [
        frame.f_globals.get("__package__") or ""
        for frame, _ in walk_stack(sys._getframe())
    ]
    package = __name__.partition(".")[0]
    ours = [i for i, name in enumerate(callers) if name.split(".")[0] == package]
    level = max(ours, default=0) + 2
    warnings.warn(warning, stacklevel=level)


def progress(
    description: str, steps: Iterable[Any] | None = None, total: int | None = None
) -> "tqdm[Any]":
    """Return a progress bar that appears only once the work has proved long."""
    quiet = not logger.isEnabledFor(logging.INFO)
    return tqdm(steps, description, total, leave=False, delay=_DELAY, disable=quiet)


def place(position: Any, frame: str = "head") -> str:
    """Return a position in metres as users read it, with its coordinate frame."""
    return "{} ({:z.0f}, {:z.0f}, {:z.0f}) mm".format(frame, *1e3 * position)


def abbreviate(names: Iterable[str], most: int = 12) -> str:
    """Return the first few names, for a message."""
    every = list(names)
    more = f" and {len(every) - most} more" if len(every) > most else ""
    return ", ".join(every[:most]) + more


_thread = threading.local()


def collector() -> list[Any] | None:
    """Return the list that takes this thread's warnings, within `collect_warnings`."""
    return getattr(_thread, "warnings", None)
