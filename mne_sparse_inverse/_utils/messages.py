"""What the package tells the user: warnings, remedies, log lines and progress bars.

Log lines and progress bars follow MNE's log level. The module also formats positions and
lists of names for messages.
"""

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
# A progress bar appears after so many seconds.
_DELAY = 2.0
# Its attribute ``warnings`` is the list in which a thread is collecting warnings, if any.
_thread = threading.local()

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
    GIVE_READER_OPTION = auto()
    LOOK_AT_ELECTRODES = auto()
    SET_EPOCH = auto()
    SET_CONDITION = auto()
    SET_EVENTS_COLUMN = auto()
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

    ``remedies`` name what the message advises. A warning that was collected earlier may be
    passed as ``message``. It keeps its remedies, and its class if that is a RuntimeWarning.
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
    in_package = [
        depth for depth, name in enumerate(callers) if name.split(".")[0] == package
    ]
    stacklevel = max(in_package, default=0) + 2
    warnings.warn(warning, stacklevel=stacklevel)


def collector() -> list[Any] | None:
    """Return the list that takes this thread's warnings in `collect_warnings`, or else None."""
    return getattr(_thread, "warnings", None)


def progress(
    description: str, steps: Iterable[Any] | None = None, total: int | None = None
) -> "tqdm[Any]":
    """Return a progress bar over ``steps`` that appears only if the work takes long.

    ``total`` is the number of steps, if ``steps`` has no length.
    """
    quiet = not logger.isEnabledFor(logging.INFO)
    return tqdm(steps, description, total, leave=False, delay=_DELAY, disable=quiet)


def position_in_mm(position: Any, frame: str = "head") -> str:
    """Format a position in m for a message, as in "head (12, -30, 45) mm"."""
    return "{} ({:z.0f}, {:z.0f}, {:z.0f}) mm".format(frame, *1e3 * position)


def abbreviate(names: Iterable[str], most: int = 12) -> str:
    """Join at most ``most`` names with commas, and say how many more there are."""
    listed = list(names)
    more = f" and {len(listed) - most} more" if len(listed) > most else ""
    return ", ".join(listed[:most]) + more
