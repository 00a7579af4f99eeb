"""Write a fit to an HDF5 file, and read it back. The manual describes the format.

A fit is first encoded as a *state*: nested dicts and lists of arrays, numbers and text,
which h5io can store.
"""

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
from ..power_record import ConditionPower, PowerChange, PowerRecord
from ..record import Condition, Record
from ..record_parts import Check, EmptyReason, Event, NoiseSummary, SourceTFR
from .codec import from_text, to_text
from .migration import migrated

_Result = TypeVar("_Result")
VERSION = 5
_TITLE = "mne_sparse_inverse"
# These fields may hold any text or value of the user's, so they are saved by `to_text`.
_TEXT_FIELDS = {
    "params",
    "subject",
    "name",
    "comment",
    "info",
    "steps",
    "names",
    "set_aside",
    "message",
}
# The key in the file of each field that has another name in the code.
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
_EVOKED_FIELDS = ("data", "times", "nave", "comment", "kind", "baseline", "info")
_HEADER_SIZE = 512  # The size in bytes of the smallest user block that HDF5 allows.


Saved: TypeAlias = tuple[Record, list[Finding] | None]


def encode_fit(record: Record, findings: list[Finding] | None) -> dict[str, Any]:
    """Return the state that holds a fit's record and findings, for `write_state`."""
    return _encode(record) | {"findings": _encode(findings)}


def write_state(
    state: dict[str, Any],
    path: Path,
    overwrite: bool,
    fits: Iterable[dict[str, Any]] | None = None,
) -> None:
    """Write a state to an HDF5 file, behind a header with the file's checksum.

    Parameters
    ----------
    state
        The encoded fit or group.
    path
        The file to write.
    overwrite
        Whether to replace an existing file.
    fits
        For a group, the state of each person's fit. They are written one at a time, so
        that only one needs to be in memory.
    """
    import h5io  # Both are slow to import.
    import h5py

    with writing(path, overwrite) as stream:
        with h5py.File(stream, "w", userblock_size=_HEADER_SIZE) as file:
            # A group's state is all text. With use_json, h5io would store it as one JSON
            # string, to which the fits could not be added.
            h5io.write_hdf5(file, state, title=_TITLE, use_json=fits is None)
            file.attrs["format_version"] = VERSION
            if fits is not None:  # Write them in the layout that h5io gives a list.
                members = file[_TITLE].create_group("key_fits")
                members.attrs["TITLE"] = "list"
                for index, fit in enumerate(fits):
                    title = f"{members.name}/idx_{index}"
                    h5io.write_hdf5(file, fit, title=title, use_json=True)
        header = _header(stream)
        stream.seek(0)
        stream.write(header)


def _header(stream: BinaryIO) -> bytes:
    """Return the header of a file: the checksum of the HDF5 content that follows it."""
    checksum = hashlib.sha256()
    stream.seek(_HEADER_SIZE)
    while part := stream.read(2**20):
        checksum.update(part)
    return f"{_TITLE} sha256 {checksum.hexdigest()}\n".encode().ljust(
        _HEADER_SIZE, b"\0"
    )


def read_state(path: Path, decode: Callable[[dict[str, Any]], _Result]) -> _Result:
    """Read a saved file, and return what ``decode`` makes of its state.

    The state is migrated to the current format before it is decoded. A file that is
    damaged, or whose format is newer than this release's, raises a ValueError.
    """
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    content = path.read_bytes()
    try:
        version, decoded = _parse(content, decode)
    except MemoryError:
        raise
    except Exception as error:  # A damaged file makes the readers fail in many ways.
        raise ValueError(
            f"{path} is truncated, damaged or not a saved SparseFit ({error}). Copy it "
            "again, or repeat the fit."
        ) from error
    if decoded is None:
        raise ValueError(
            f"{path} has format version {version}, but this release reads up to "
            f"{VERSION}. Upgrade mne-sparse-inverse."
        )
    return decoded


def _parse(
    content: bytes, decode: Callable[[dict[str, Any]], _Result]
) -> tuple[int, _Result | None]:
    """Return a file's format version and decoded content, which is None if it is too new."""
    import h5io
    import h5py

    signature = b"\x89HDF\r\n\x1a\n"
    # The checksum is verified first, because HDF5 may hang on a damaged file. Only
    # files of format 1 have no header.
    has_header = not content.startswith(signature)
    if has_header and content[:_HEADER_SIZE] != _header(BytesIO(content)):
        raise ValueError("its checksum does not match")
    # Any other title would make h5io import a module that the file names.
    safe_titles = {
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
        if version > 1 and not has_header:
            raise ValueError("its checksum is missing")
        titles = {file[_TITLE].attrs["TITLE"]}
        file[_TITLE].visititems(lambda _, node: titles.add(node.attrs["TITLE"]))
        if not titles <= safe_titles:
            raise ValueError(f"it holds objects of type {sorted(titles - safe_titles)}")
        state = h5io.read_hdf5(file, title=_TITLE)
    with log_level("warning"), collect_warnings():
        return version, decode(migrated(state, version))


def _encode(value: Any, name: str = "") -> Any:
    """Return a value in a form that h5io can store. ``name`` is its key in the file.

    The fields of a dataclass whose names start with an underscore are not saved.
    """
    if name in _TEXT_FIELDS:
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
        return {key: _encode(getattr(value, key), key) for key in _EVOKED_FIELDS}
    if is_dataclass(value):
        state = {}
        for field in fields(value):
            if not field.name.startswith("_"):
                key = _SAVED_NAMES.get(field.name, field.name)
                state[key] = _encode(getattr(value, field.name), key)
        return state
    if isinstance(value, list | tuple):
        return [_encode(item) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def _with_field_names(state: dict[str, Any]) -> dict[str, Any]:
    """Return saved values under the names that their fields have in the code."""
    return {_FIELD_NAMES.get(key, key): value for key, value in state.items()}


def _decode_evoked(state: dict[str, Any]) -> mne.Evoked:
    """Rebuild an Evoked from its saved state."""
    info, start = mne.Info(from_text(state["info"])), state["times"][0]
    evoked = mne.EvokedArray(
        state["data"], info, start, "", state["nave"], state["kind"]
    )
    evoked.comment = from_text(state["comment"])
    evoked.baseline = state["baseline"] and tuple(state["baseline"])
    return evoked.shift_time(start, relative=False)


def _decode_condition(state: dict[str, Any]) -> Condition:
    """Rebuild a `Condition` from its saved state."""
    if "evoked" in state:
        tfr = [SourceTFR(**scale) for scale in state["tfr"]]
        return Condition.of(_decode_evoked(state["evoked"]), state["moments"], tfr)
    name, info = from_text(state["name"]), mne.Info(from_text(state["info"]))
    return Condition(name, info, state["times"], state["moments"])


def _decode_finding(state: dict[str, Any]) -> Finding:
    """Rebuild a `Finding` from its saved state."""
    tuples = "area_interval", "moment_interval", "condition_p_values"
    parts: dict[str, Any] = {key: state[key] and tuple(state[key]) for key in tuples}
    parts["undecided"] = (
        None if state["undecided"] is None else bool(state["undecided"])
    )
    return Finding(**_with_field_names(state | parts))


def _decode_check(state: dict[str, Any]) -> Check:
    """Rebuild a `Check` from its saved state."""
    parts = {key: from_text(state[key]) for key in ("name", "message")}
    parts["passed"] = bool(state["passed"])
    return Check(**state | parts)


def decode_fit(state: dict[str, Any]) -> Saved:
    """Return the record and the findings that `encode_fit` turned into ``state``."""
    findings = state.pop("findings")
    convergence, sources = state["convergence"], state["sources"]
    graph, events, path = state["graph"], state["events"], state["path"]
    parts: dict[str, Any] = {
        "convergence": Convergence(
            convergence["criterion"],
            tuple(convergence["history"]),
            convergence["n_iter"],
            bool(convergence["converged"]),
            convergence["reached"],
        ),
        "params": from_text(state["params"]),
        "sources": SourceLayout(
            **_with_field_names(sources | {"subject": from_text(sources["subject"])})
        ),
        "conditions": [*map(_decode_condition, state["conditions"])],
        "graph": SourceGraph(**graph),
        "events": events and [Event(**event) for event in events],
        "path": path and AlphaPath(**path),
        "noise": state["noise"] and NoiseSummary(**json.loads(state["noise"])),
        "absence": state["absence"] and EmptyReason(**state["absence"]),
        "sides": state["sides"] and [*map(_decode_evoked, state["sides"])],
        "checks": state["checks"] and [*map(_decode_check, state["checks"])],
        "focused": bool(state["focused"]),
        "cap": state["cap"] and CapPlacement.from_json(state["cap"]),
        "steps": from_text(state["steps"]),
        "listed": bool(state["listed"]),
        "extended": bool(state["extended"]),
    }
    findings = findings and list(map(_decode_finding, findings))
    if "power" not in state:
        return Record(**_with_field_names(state | parts)), findings
    texts = {name: from_text(state["power"][name]) for name in ("names", "set_aside")}
    conditions = state["power"]["conditions"]
    texts["conditions"] = conditions and [
        ConditionPower(**one | {"name": from_text(one["name"])}) for one in conditions
    ]
    parts["power"] = PowerChange(**_with_field_names(state["power"] | texts))
    return PowerRecord(**_with_field_names(state | parts)), findings
