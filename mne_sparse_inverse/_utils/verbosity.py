"""MNE's log level, for the length of a call."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import mne

from .messages import logger
from .shared import Shared

_kept = Shared(lambda: mne.use_log_level(logger.level))


@contextmanager
def log_level(verbose: Any) -> Iterator[None]:
    """Keep the current level for None, where MNE 1.12 would return to its default."""
    with _kept(), mne.use_log_level(logger.level if verbose is None else verbose):
        yield
