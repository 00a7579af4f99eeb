"""Write a fit's record to HDF5, and read it back. The manual gives the format."""

import hashlib
import json
from collections.abc import Callable, Iterable
from dataclasses import asdict, fields, is_dataclass
from io import BytesIO
from pathlib import Path
from typing import Any, BinaryIO, TypeAlias, TypeVar

import mne
import numpy as np

from ..._adapter.channels import CapPlacement
from ..._adapter.estimates import SourceLayout
from ..._adapter.graph import SourceGraph
from ..._regions.finding import Finding
from ..._solvers.path import AlphaPath
from ..._solvers.solution import Convergence
from ..._utils.disk import writing
from ..._utils.process import collect_warnings, log_level
from ..power_record import PowerChange, PowerRecord
from ..record import Condition, Record
from ..record_parts import EmptyReason, Event, NoiseSummary, SourceTFR
from .codec import from_text, to_text
from .migration import migrated

_Result = TypeVar("_Result")
VERSION = 4
_TITLE = "mne_sparse_inverse"
# The fields that hold whatever users may have written.
_TEXTS = {"params", "subject", "name", "comment", "info", "steps", "names", "set_aside"}
# The names under which the format holds the fields that are called otherwise in the code.
# These names are fixed by the released files.
_SAVED_NAMES = {
    "is_list": "listed",
    "guided": "focused",
    "contrast_evokeds": "sides",
    "empty_reason": "absence",
    "spike_positions": "spikes",
    "main_directions": "poles",
    "pair_is_ambiguous": "undecided",
    "artefacts": "set_aside",
}
_FIELD_NAMES = {saved: field for field, saved in _SAVED_NAMES.items()}
_EVOKED = ("data", "times", "nave", "comment", "kind", "baseline", "info")
_HEADER = 512  # bytes, the least that HDF5 leaves to its user


Saved: TypeAlias = tuple[Record, list[Finding] | None]


def encode_fit(record: Record, findings: list[Finding] | None) -> dict[str, Any]:
    return _encode(record) | {"findings": _encode(findings)}


def write_state(
    state: dict[str, Any],
    path: Path,
    overwrite: bool,
    fits: Iterable[dict[str, Any]] | None = None,
) -> None:
    """Write a state; and a group's ``fits`` into it, of which one at a time is in memory."""
    import h5io  # both are slow to import
    import h5py

    with writing(path, overwrite) as stream:
        with h5py.File(stream, "w", userblock_size=_HEADER) as file:
            # h5io would make a group's state, which is all text, one piece of JSON.
            h5io.write_hdf5(file, state, title=_TITLE, use_json=fits is None)
            file.attrs["format_version"] = VERSION
            if fits is not None:  # as h5io lays out a list
                members = file[_TITLE].create_group("key_fits")
                members.attrs["TITLE"] = "list"
                for index, fit in enumerate(fits):
                    title = f"{members.name}/idx_{index}"
                    h5io.write_hdf5(file, fit, title=title, use_json=True)
        header = _header(stream)
        stream.seek(0)
        stream.write(header)


def _header(stream: BinaryIO) -> bytes:
    """Return the text that goes before the HDF5 proper, with the checksum of that."""
    checksum = hashlib.sha256()
    stream.seek(_HEADER)
    while part := stream.read(2**20):
        checksum.update(part)
    return f"{_TITLE} sha256 {checksum.hexdigest()}\n".encode().ljust(_HEADER, b"\0")


def read_state(path: Path, decode: Callable[[dict[str, Any]], _Result]) -> _Result:
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    content = path.read_bytes()
    try:
        version, record = _parse(content, decode)
    except MemoryError:
        raise
    except Exception as error:  # damage makes the readers fail in many ways
        raise ValueError(
            f"{path} is truncated, damaged or not a saved SparseFit ({error}). Copy it "
            "again, or repeat the fit."
        ) from error
    if record is None:
        raise ValueError(
            f"{path} has format version {version}, but this release reads up to "
            f"{VERSION}. Upgrade mne-sparse-inverse."
        )
    return record


def _parse(
    content: bytes, decode: Callable[[dict[str, Any]], _Result]
) -> tuple[int, _Result | None]:
    """Return a file's version, and its record unless that is too new."""
    import h5io
    import h5py

    signature = b"\x89HDF\r\n\x1a\n"
    # Only version 1 has no header. HDF5 itself may hang on a damaged file.
    checked = not content.startswith(signature)
    if checked and content[:_HEADER] != _header(BytesIO(content)):
        raise ValueError("its checksum does not match")
    # Any other title would make h5io import a module that the file names.
    plain = {
        "dict",
        "list",
        "tuple",
        "ndarray",
        "unicode",
        "int",
        "float",
        "None",
        "json",
    }
    with h5py.File(BytesIO(content), "r") as file:
        version = int(file.attrs["format_version"])
        if version > VERSION:
            return version, None
        if version > 1 and not checked:
            raise ValueError("its checksum is missing")
        titles = {file[_TITLE].attrs["TITLE"]}
        file[_TITLE].visititems(lambda _, node: titles.add(node.attrs["TITLE"]))
        if not titles <= plain:
            raise ValueError(f"it holds objects of type {sorted(titles - plain)}")
        state = h5io.read_hdf5(file, title=_TITLE)
    with log_level("warning"), collect_warnings():
        return version, decode(migrated(state, version))


def _encode(value: Any, name: str = "") -> Any:
    if name in _TEXTS:
        return to_text(value)
    # These two are saved as text, because a channel's name may not be a valid HDF5 key.
    if isinstance(value, CapPlacement):
        return value.to_json()
    if isinstance(value, NoiseSummary):
        return json.dumps(asdict(value))
    if isinstance(value, Condition):
        keys = ("name", "info", "times") if value.average is None else ("evoked", "tfr")
        return {key: _encode(getattr(value, key), key) for key in (*keys, "moments")}
    if isinstance(value, mne.Evoked):
        return {key: _encode(getattr(value, key), key) for key in _EVOKED}
    if is_dataclass(value):
        names = [f.name for f in fields(value) if not f.name.startswith("_")]
        keys = [_SAVED_NAMES.get(name, name) for name in names]
        return {
            key: _encode(getattr(value, name), key)
            for name, key in zip(names, keys, strict=True)
        }
    if isinstance(value, list | tuple):
        return [_encode(item) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def _fields(state: dict[str, Any]) -> dict[str, Any]:
    """Return saved values under the names that their fields have in the code."""
    return {_FIELD_NAMES.get(key, key): value for key, value in state.items()}


def _evoked(state: dict[str, Any]) -> mne.Evoked:
    info, start = mne.Info(from_text(state["info"])), state["times"][0]
    evoked = mne.EvokedArray(
        state["data"], info, start, "", state["nave"], state["kind"]
    )
    evoked.comment = from_text(state["comment"])
    evoked.baseline = state["baseline"] and tuple(state["baseline"])
    return evoked.shift_time(start, relative=False)


def _condition(state: dict[str, Any]) -> Condition:
    if "evoked" in state:
        tfr = [SourceTFR(**one) for one in state["tfr"]]
        return Condition.of(_evoked(state["evoked"]), state["moments"], tfr)
    name, info = from_text(state["name"]), mne.Info(from_text(state["info"]))
    return Condition(name, info, state["times"], state["moments"])


def _finding(state: dict[str, Any]) -> Finding:
    interval = state["area_interval"] and tuple(state["area_interval"])
    parts: dict[str, Any] = {
        "area_interval": interval,
        "undecided": None if state["undecided"] is None else bool(state["undecided"]),
    }
    return Finding(**_fields(state | parts))


def decode_fit(state: dict[str, Any]) -> Saved:
    findings = state.pop("findings")
    progress, sources, graph, events, path = (
        state[name] for name in ("convergence", "sources", "graph", "events", "path")
    )
    parts: dict[str, Any] = {
        "convergence": Convergence(
            progress["criterion"], tuple(progress["history"]), progress["n_iter"],
            bool(progress["converged"]), progress["reached"],
        ),
        "params": from_text(state["params"]),
        "sources": SourceLayout(**_fields(sources | {"subject": from_text(sources["subject"])})),
        "conditions": [*map(_condition, state["conditions"])],
        "graph": SourceGraph(**graph),
        "events": events and [Event(**event) for event in events],
        "path": path and AlphaPath(**path),
        "noise": state["noise"] and NoiseSummary(**json.loads(state["noise"])),
        "absence": state["absence"] and EmptyReason(**state["absence"]),
        "sides": state["sides"] and [*map(_evoked, state["sides"])],
        "focused": bool(state["focused"]),
        "cap": state["cap"] and CapPlacement.from_json(state["cap"]),
        "steps": from_text(state["steps"]),
        "listed": bool(state["listed"]),
        "extended": bool(state["extended"]),
    }  # fmt: skip
    findings = findings and list(map(_finding, findings))
    if "power" not in state:
        return Record(**_fields(state | parts)), findings
    texts = {name: from_text(state["power"][name]) for name in ("names", "set_aside")}
    parts["power"] = PowerChange(**_fields(state["power"] | texts))
    return PowerRecord(**_fields(state | parts)), findings
