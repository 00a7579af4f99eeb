"""Fingerprints of what inputs hold, the same in every process."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from copy import copy
from pathlib import Path
from typing import Any

import joblib
import mne
import numpy as np

from ..._problem.files.loading import Opened, file_digest
from ..._problem.files.readers import is_fif, read_recording
from ..._utils.shared import caught
from ..._utils.verbosity import log_level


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
        return _of_file(source)
    try:
        with log_level("warning"):
            samples = [joblib.hash(part) for part in _parts(source)]
    except Exception:
        return None
    return str(joblib.hash([_canonical(source), samples]))


def _of_file(path: Path) -> str | None:
    """Go by what a recording holds, as it may go on in other files, or be a folder."""
    if not path.name.endswith(("fwd.fif", "cov.fif")):
        with suppress(OSError, ValueError, ImportError), caught():
            contents = read_recording(path)
            if not (isinstance(contents, list) and is_fif(path)):
                return digest(contents)
    return file_digest(path)


def _parts(source: Any) -> Iterable[Any]:
    """Return the samples of what need not be loaded, a little at a time."""
    if isinstance(source, mne.io.BaseRaw):
        starts = range(0, source.n_times, 2**15)
        return (source.get_data(start=k, stop=k + starts.step) for k in starts)
    return copy(source) if isinstance(source, mne.BaseEpochs) else []


def _canonical(value: Any) -> Any:
    """Return what matters of a value. The order of bad channels does not, and it varies."""
    contents = {
        mne.Evoked: ("data", "times", "nave", "comment", "kind", "baseline", "info"),
        mne.BaseEpochs: ("times", "event_id", "baseline", "info"),
        mne.io.BaseRaw: ("first_samp", "annotations", "info"),
        mne.Annotations: ("onset", "duration", "description"),
    }
    for kind, names in contents.items():
        if isinstance(value, kind):
            events = getattr(value, "events", None)
            return [events, *(_canonical(getattr(value, name)) for name in names)]
    if isinstance(value, np.ndarray) and value.dtype.kind == "T":
        return value.tolist()
    if isinstance(value, Opened):
        return _canonical(value.evokeds)
    if isinstance(value, Mapping):
        return {
            key: sorted(item) if key == "bads" else _canonical(item)
            for key, item in value.items()
        }
    return [*map(_canonical, value)] if isinstance(value, list | tuple) else value
