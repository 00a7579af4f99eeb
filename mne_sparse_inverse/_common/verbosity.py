"""MNE's log level, for the length of a call."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import mne


def log_level(verbose: Any) -> AbstractContextManager[Any]:
    """Keep the current level for None, where MNE 1.12 would return to its default."""
    return nullcontext() if verbose is None else mne.use_log_level(verbose)
