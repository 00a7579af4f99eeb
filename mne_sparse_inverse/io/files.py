"""Read the three inputs from FIF files."""

import hashlib
import os
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import mne

from .._common.memo import current
from .._common.shared import caught


def _read(source: Any, reader: Callable[..., Any], what: str) -> Any:
    if not isinstance(source, str | os.PathLike):
        return source
    if not Path(source).is_file():
        raise FileNotFoundError(f"There is no file {source}, which should hold {what}.")
    try:
        with caught():  # of names that MNE finds unconventional
            return reader(source, verbose="warning")
    except Exception as error:  # MNE's readers fail in many ways on a foreign file
        raise ValueError(
            f"Could not read {what} from {source} ({error}). The order is evoked, "
            "forward, covariance."
        ) from error


def file_digest(path: Path) -> str | None:
    """Return a fingerprint of a file's contents, or None if it cannot be read."""
    try:
        with path.open("rb") as stream:
            return hashlib.file_digest(stream, "sha256").hexdigest()
    except OSError:
        return None


def _read_once(source: Any, reader: Callable[..., Any], what: str) -> Any:
    """Read a file, unless this thread's last job read one of the same contents."""
    if not isinstance(source, str | os.PathLike):
        return source
    contents = file_digest(Path(source))
    return current().get(what, lambda: _read(source, reader, what), contents)


def open_epochs(source: Any) -> mne.BaseEpochs | None:
    """Return a file's trials, not loaded, if it holds any. Its name is no sure sign."""
    try:
        with caught():
            return mne.read_epochs(source, preload=False, verbose="warning")
    except Exception:  # the reader of evoked data will explain
        return None


def _read_condition(source: Any, condition: Any) -> Any:
    """Return the Evoked, or the trials, of a condition or of each in a list."""
    if isinstance(source, list | tuple):
        return [_read_condition(member, condition) for member in source]
    if not isinstance(source, str | os.PathLike):
        return source
    epochs = open_epochs(source)
    found = _read(source, mne.read_evokeds, "evoked data") if epochs is None else []
    names = (
        [evoked.comment for evoked in found]
        if epochs is None
        else list(epochs.event_id)
    )

    def choose(wanted: Any) -> Any:
        if wanted is None and len(found) <= 1:
            return found[0] if found else epochs
        index = names.index(wanted) if wanted in names else wanted
        if str(index).isdigit() and int(index) < len(names):
            return found[int(index)] if epochs is None else epochs[names[int(index)]]
        if epochs is not None:
            with suppress(KeyError):
                return epochs[str(wanted)]  # a tag, as "left" is of "auditory/left"
        raise ValueError(f"Choose a condition of {source}, by name or index: {names}.")

    several = isinstance(condition, list | tuple)
    return [choose(wanted) for wanted in condition] if several else choose(condition)


def load_inputs(
    evoked: Any, forward: Any, noise_cov: Any, condition: Any = None
) -> tuple[Any, mne.Forward, mne.Covariance | None]:
    """Read those that are paths. ``condition`` picks one or several from the file."""
    return (
        _read_condition(evoked, condition),
        _read_once(forward, mne.read_forward_solution, "a forward"),
        _read_once(noise_cov, mne.read_cov, "a covariance"),
    )
