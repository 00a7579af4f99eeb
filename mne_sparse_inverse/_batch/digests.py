"""Digests of a job's inputs and method, by which a rerun recognises a finished fit.

A digest is a hash of the contents, and is the same in every process.
"""

import uuid
from collections import UserList
from collections.abc import Iterable, Mapping
from contextlib import suppress
from copy import copy
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import joblib
import mne
import numpy as np

from .._io.edits import ReaderOptions
from .._io.formats import is_fif
from .._io.loading import file_digest
from .._io.runs import Runs, read_recording
from .._utils.process import collect_warnings, log_level
from .template_forward import TemplateForward
from .user_code import dependencies_of, is_code


class Digests:
    """A cache of digests, so that a file or object is hashed once for all jobs."""

    def __init__(self) -> None:
        self._known: dict[Any, str | None] = {}

    def of_inputs(self, inputs: dict[str, Any]) -> dict[str, Any]:
        """Return the digest of each of a job's inputs; a list gives a list of digests."""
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
    """Return the digest of a file, an object or a function.

    Data that cannot be read give None; their job will fail and report the reason. Any
    other value that cannot be hashed completely, such as a function without source, gets
    a new random digest each time, so that its job is never skipped.
    """
    if isinstance(source, Path):
        return _of_file(source)
    if isinstance(source, Runs):
        markers = source.markers
        files = [*markers.mrk, markers.elp, markers.hsp] if markers else []
        files += [source.edits.montage] if source.edits.montage else []
        edits = repr(replace(source.edits, montage=None))
        recordings = [
            _of_file(path, source.edits.reader_options) for path in source.paths
        ]
        return _hash([edits, *recordings, *map(file_digest, files)])
    if isinstance(source, TemplateForward):
        return _hash([repr(source), mne.__version__, *map(file_digest, source.files())])
    try:
        with log_level("warning"):
            samples = [joblib.hash(part) for part in _sample_blocks(source)]
    except Exception:
        return None
    try:
        return _hash([_canonical(source, {}), samples])
    except Exception:
        return uuid.uuid4().hex


def _hash(value: Any) -> str:
    return str(joblib.hash(value))


def _of_file(path: Path, options: ReaderOptions = ()) -> str | None:
    """Return the digest of a file.

    A recording is read and hashed by its contents, because it may have sidecars, be split
    into several files, or be a folder. Other files, and FIF files of averages, are hashed
    by their bytes.
    """
    if not path.name.endswith(("fwd.fif", "cov.fif")):
        with suppress(OSError, ValueError, ImportError), collect_warnings():
            contents = read_recording(path, None, options)[0]
            if not (isinstance(contents, list) and is_fif(path)):
                return digest(contents)
    return file_digest(path)


def _sample_blocks(source: Any) -> Iterable[Any]:
    """Return the samples of a Raw or of Epochs in blocks, so that none need be preloaded."""
    if isinstance(source, mne.io.BaseRaw):
        starts = range(0, source.n_times, 2**15)
        return (source.get_data(start=k, stop=k + starts.step) for k in starts)
    return copy(source) if isinstance(source, mne.BaseEpochs) else []


def _canonical(value: Any, visited: dict[int, Any]) -> Any:
    """Reduce a value to the parts that can affect a fit, in a form that hashes reproducibly.

    Bad channels are sorted, because their order varies and does not matter. Code is
    replaced by what it depends on. ``visited`` holds the code that was met so far, by its
    id, because a function may name itself.
    """
    attributes = {
        mne.Evoked: ("data", "times", "nave", "comment", "kind", "baseline", "info"),
        mne.BaseEpochs: ("events", "times", "event_id", "baseline", "info"),
        mne.io.BaseRaw: ("first_samp", "annotations", "info"),
        mne.Annotations: ("onset", "duration", "description", "extras"),
    }
    for kind, names in attributes.items():
        if isinstance(value, kind):
            return [_canonical(getattr(value, name), visited) for name in names]
    if isinstance(value, np.ndarray):
        return value.tolist() if value.dtype.kind == "T" else value
    if isinstance(value, SimpleNamespace):
        return _canonical(vars(value), visited)
    if isinstance(value, Mapping):
        return {
            key: sorted(item or []) if key == "bads" else _canonical(item, visited)
            for key, item in value.items()
        }
    if isinstance(value, list | tuple | UserList):
        return [_canonical(item, visited) for item in value]
    if isinstance(value, set | frozenset):
        return sorted(_hash(_canonical(item, dict(visited))) for item in value)
    if not is_code(value):
        return value
    if id(value) in visited:
        return f"the code met in position {list(visited).index(id(value))}"
    visited[id(value)] = value
    return _canonical(dependencies_of(value), visited)
