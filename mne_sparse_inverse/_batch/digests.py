"""Fingerprints of what inputs hold, the same in every process."""

from collections import UserList
from collections.abc import Iterable, Mapping
from contextlib import suppress
from copy import copy
from dataclasses import replace
from pathlib import Path
from typing import Any

import joblib
import mne
import numpy as np

from .._io.formats import is_fif
from .._io.loading import file_digest
from .._io.runs import Runs, read_recording
from .._utils.process import collect_warnings, log_level
from .code import is_code, parts_of
from .template_forward import TemplateForward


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
    return isinstance(source, Path | Runs) or not getattr(source, "preload", True)


def digest(source: Any) -> str | None:
    """Return None for what cannot be read: its job will fail, and say why."""
    if isinstance(source, Path):
        return _of_file(source)
    if isinstance(source, Runs):
        markers = source.markers
        files = [*markers.mrk, markers.elp, markers.hsp] if markers else []
        files += [source.edits.montage] if source.edits.montage else []
        edits = repr(replace(source.edits, montage=None))
        return _hash([edits, *map(_of_file, source.paths), *map(file_digest, files)])
    if isinstance(source, TemplateForward):
        return _hash([repr(source), mne.__version__, *map(file_digest, source.files())])
    try:
        with log_level("warning"):
            samples = [joblib.hash(part) for part in _parts(source)]
    except Exception:
        return None
    return _hash([_canonical(source, {}), samples])


def _hash(value: Any) -> str:
    return str(joblib.hash(value))


def _of_file(path: Path) -> str | None:
    """Go by what a recording holds, as it may have sidecars and parts, or be a folder."""
    if not path.name.endswith(("fwd.fif", "cov.fif")):
        with suppress(OSError, ValueError, ImportError), collect_warnings():
            contents = read_recording(path)[0]
            if not (isinstance(contents, list) and is_fif(path)):
                return digest(contents)
    return file_digest(path)


def _parts(source: Any) -> Iterable[Any]:
    """Return the samples of what need not be loaded, a little at a time."""
    if isinstance(source, mne.io.BaseRaw):
        starts = range(0, source.n_times, 2**15)
        return (source.get_data(start=k, stop=k + starts.step) for k in starts)
    return copy(source) if isinstance(source, mne.BaseEpochs) else []


def _canonical(value: Any, within: dict[int, Any]) -> Any:
    """Return what matters of a value. The order of bad channels does not, and it varies.

    ``within`` has the code that was met so far, by id, as a function may name itself.
    """
    contents = {
        mne.Evoked: ("data", "times", "nave", "comment", "kind", "baseline", "info"),
        mne.BaseEpochs: ("events", "times", "event_id", "baseline", "info"),
        mne.io.BaseRaw: ("first_samp", "annotations", "info"),
        mne.Annotations: ("onset", "duration", "description", "extras"),
    }
    for kind, names in contents.items():
        if isinstance(value, kind):
            return [_canonical(getattr(value, name), within) for name in names]
    if isinstance(value, np.ndarray):
        return value.tolist() if value.dtype.kind == "T" else value
    if isinstance(value, Mapping):
        return {
            key: sorted(item or []) if key == "bads" else _canonical(item, within)
            for key, item in value.items()
        }
    if isinstance(value, list | tuple | UserList):
        return [_canonical(item, within) for item in value]
    if isinstance(value, set | frozenset):
        return sorted(map(repr, value))
    if is_code(value):
        if id(value) in within:
            return None
        within[id(value)] = value
        return _canonical(parts_of(value), within)
    if within and not isinstance(value, str | bytes | int | float | None):
        try:
            return _hash(value)
        except Exception:  # such as an open file
            return type(value).__name__
    return value
