"""Fingerprints of what inputs hold, the same in every process."""

import os
from collections.abc import Mapping
from copy import copy
from pathlib import Path
from typing import Any

import joblib
import mne

from .._common.verbosity import log_level
from ..io.files import file_digest, open_epochs

_CONTENTS = {
    mne.Evoked: ("data", "times", "nave", "comment", "kind", "baseline", "info"),
    mne.BaseEpochs: ("times", "event_id", "baseline", "info"),
}


class Digests:
    """Hashes each file or object once, however many jobs share it."""

    def __init__(self) -> None:
        self._known: dict[Any, str | None] = {}

    def of_inputs(self, inputs: dict[str, Any]) -> dict[str, Any]:
        return {key: self._of(source) for key, source in inputs.items()}

    def _of(self, source: Any) -> Any:
        if isinstance(source, list | tuple):
            return [self._of(member) for member in source]
        key = source if isinstance(source, Path) else id(source)
        if key not in self._known:
            self._known[key] = digest(source)
        return self._known[key]


def on_disk(source: Any) -> bool:
    """Tell whether an input is read from a file, which may change."""
    if isinstance(source, list | tuple):
        return any(map(on_disk, source))
    return isinstance(source, Path) or not getattr(source, "preload", True)


def digest(source: Any) -> str | None:
    """Return None for what cannot be read: its job will fail, and say why."""
    if isinstance(source, Path):
        if not (source.is_file() and os.access(source, os.R_OK)):
            return None
        if (epochs := open_epochs(source)) is not None:  # may go on in other files
            return digest(epochs)
        return file_digest(source)
    trials = []
    if isinstance(source, mne.BaseEpochs):  # which need not be loaded
        source = copy(source)
        try:
            with log_level("warning"):
                trials = [joblib.hash(trial) for trial in source]
        except Exception:
            return None
    return str(joblib.hash([_canonical(source), trials]))


def _canonical(value: Any) -> Any:
    """Return what matters of a value. The order of bad channels does not, and it varies."""
    for kind, names in _CONTENTS.items():
        if isinstance(value, kind):
            events = getattr(value, "events", None)
            return [events, *(_canonical(getattr(value, name)) for name in names)]
    if isinstance(value, Mapping):
        return {
            key: sorted(item) if key == "bads" else _canonical(item)
            for key, item in value.items()
        }
    return [*map(_canonical, value)] if isinstance(value, list | tuple) else value
