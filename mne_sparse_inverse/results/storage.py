"""Write a fit's record to HDF5, and read it back. The manual gives the format."""

import json
import os
import tempfile
from dataclasses import asdict, fields, is_dataclass
from pathlib import Path
from typing import Any

import h5io
import h5py
import mne
import numpy as np

from ..problem.graph import SourceGraph
from ..solvers.path import AlphaPath
from ..solvers.solution import Convergence
from .basins import Basin
from .estimates import Sources
from .events import Event
from .noise import NoiseSummary
from .record import Condition, Finding, Record
from .tfr import SourceTFR

VERSION = 2
_TITLE = "mne_sparse_inverse"
# Any other title would make h5io import a module that the file names.
_PLAIN = {"dict", "list", "tuple", "ndarray", "unicode", "int", "float", "None", "json"}


def check_target(path: Path, overwrite: bool) -> None:
    """Check that a fit can be saved there."""
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Give the name of a file.")
    if path.exists() and not overwrite:
        raise FileExistsError(
            f"{path} exists. Choose another name, or ask to overwrite."
        )
    if not path.parent.is_dir():
        raise FileNotFoundError(
            f"The folder {path.parent} does not exist. Create it first."
        )


def write_record(record: Record, path: Path, overwrite: bool) -> None:
    """Write beside the target and rename, so that the file is whole or absent."""
    check_target(path, overwrite)
    with tempfile.TemporaryDirectory(prefix=".draft-", dir=path.parent) as folder:
        draft = Path(folder) / "fit.h5"
        h5io.write_hdf5(draft, _encode(record), title=_TITLE, use_json=True)
        with h5py.File(draft, "a") as file:
            file.attrs["format_version"] = VERSION
        with draft.open("rb+") as stream:
            os.fsync(stream.fileno())
        check_target(path, overwrite)
        draft.replace(path)


def read_record(path: Path) -> Record:
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    try:
        with h5py.File(path, "r") as file:
            version, titles = int(file.attrs["format_version"]), set()
            file[_TITLE].visititems(lambda _, node: titles.add(node.attrs["TITLE"]))
            titles.add(file[_TITLE].attrs["TITLE"])
        if version <= VERSION:
            if not titles <= _PLAIN:
                raise ValueError(f"it holds objects of type {sorted(titles - _PLAIN)}")
            return _decode(_migrated(h5io.read_hdf5(path, title=_TITLE), version))
    except PermissionError:
        raise
    except (OSError, KeyError, TypeError, ValueError, RuntimeError) as error:
        raise ValueError(
            f"{path} is truncated, damaged or not a saved SparseFit ({error}). Copy it "
            "again, or repeat the fit."
        ) from error
    raise ValueError(
        f"{path} has format version {version}, but this release reads up to {VERSION}. "
        "Upgrade mne-sparse-inverse."
    )


def _encode(value: Any) -> Any:
    if isinstance(value, mne.Evoked):
        described = {name: getattr(value, name) for name in _EVOKED}
        return _encode(described | {"info": json.dumps(value.info.to_json_dict())})
    if isinstance(value, NoiseSummary):  # as text, since a name may be no valid key
        return json.dumps(asdict(value))
    if is_dataclass(value):
        return {
            field.name: _encode(getattr(value, field.name)) for field in fields(value)
        }
    if isinstance(value, dict):
        return {key: _encode(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_encode(item) for item in value]
    return value.item() if isinstance(value, np.generic) else value


_EVOKED = ("data", "times", "nave", "comment", "kind", "baseline")


def _evoked(state: dict[str, Any]) -> mne.Evoked:
    info = mne.Info.from_json_dict(json.loads(state["info"]))
    evoked = mne.EvokedArray(
        state["data"],
        info,
        state["times"][0],
        "",
        state["nave"],
        state["kind"],
        verbose="error",
    )
    evoked.comment = state["comment"]
    evoked.baseline = state["baseline"] and tuple(state["baseline"])
    return evoked.shift_time(state["times"][0], relative=False)


def _migrated(state: dict[str, Any], version: int) -> dict[str, Any]:
    """Bring what an earlier version saved up to date, with None for what it lacked."""
    if version < 2:
        sources = state["sources"] | {"poles": None}
        state = state | {"noise": None, "findings": None, "sources": sources}
    return state


def _finding(state: dict[str, Any]) -> Finding:
    interval = state["area_interval"] and tuple(state["area_interval"])
    parts: dict[str, Any] = {
        "basin": Basin(**state["basin"]),
        "area_interval": interval,
    }
    return Finding(**state | parts)


def _decode(state: dict[str, Any]) -> Record:
    progress, graph, events, path = (
        state[name] for name in ("convergence", "graph", "events", "path")
    )
    parts: dict[str, Any] = {
        "convergence": Convergence(
            progress["criterion"], tuple(progress["history"]), progress["n_iter"],
            bool(progress["converged"]), progress["reached"],
        ),
        "sources": Sources(**state["sources"]),
        "conditions": [
            Condition(_evoked(c["evoked"]), c["moments"], [SourceTFR(**t) for t in c["tfr"]])
            for c in state["conditions"]
        ],
        "graph": SourceGraph(**graph),
        "events": events and [Event(**event) for event in events],
        "path": path and AlphaPath(**path),
        "noise": state["noise"] and NoiseSummary(**json.loads(state["noise"])),
        "findings": state["findings"] and list(map(_finding, state["findings"])),
        "listed": bool(state["listed"]),
        "extended": bool(state["extended"]),
    }  # fmt: skip
    return Record(**state | parts)
