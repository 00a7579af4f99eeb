"""Convert options, comments and measurement info to JSON text and back, without loss.

A value of a type that JSON lacks is written as an object with one key. The key names
the type, and its value lists the arguments that rebuild the original. A value of any
type that is not in `_BUILDERS` is saved as its ``repr``.
"""

import datetime
import json
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import mne
import numpy as np
from scipy import sparse

_BUILDERS: dict[str, Callable[..., Any]] = {
    "tuple": lambda *items: items,
    "dict": lambda *pairs: dict(pairs),
    "bytes": bytes.fromhex,
    "complex": complex,
    "path": Path,
    "datetime": datetime.datetime.fromisoformat,
    "date": datetime.date.fromisoformat,
    "array": lambda kind, shape, items: np.array(items, kind).reshape(shape),
    "sparse": lambda form, shape, *parts: sparse.csr_array(parts, shape).asformat(form),
    "Transform": mne.Transform,
    "Label": lambda vertices, pos, values, hemi, name, subject: mne.Label(
        vertices, pos, values, hemi, name=name, subject=subject
    ),
    "BiHemiLabel": mne.BiHemiLabel,
}


def to_text(value: Any) -> str:
    """Return a value as JSON text, which is ASCII whatever characters the value holds."""
    return json.dumps(_tagged(value))


def from_text(text: str) -> Any:
    """Return the value that `to_text` converted to ``text``."""

    def build(tagged: dict[str, list[Any]]) -> Any:
        ((kind, parts),) = tagged.items()
        return _BUILDERS[kind](*parts)

    return json.loads(text, object_hook=build)


def _tagged(value: Any) -> Any:
    """Return a value in JSON's own types, with every other type tagged by its name."""
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, str | int | float | None):
        return value
    if isinstance(value, list):
        return [_tagged(item) for item in value]
    kind, parts = _parts(value)
    return {kind: _tagged(list(parts))} if kind else repr(value)


def _parts(value: Any) -> tuple[str, Any]:
    """Return a value's key in `_BUILDERS` and its arguments; the key is "" if it has none."""
    match value:
        case tuple():
            return "tuple", value
        case mne.Transform():
            return "Transform", (value["from"], value["to"], value["trans"])
        case Mapping():
            return "dict", map(list, value.items())
        case bytes():
            return "bytes", [value.hex()]
        case os.PathLike():
            return "path", [os.fspath(value)]
        case complex():
            return "complex", (value.real, value.imag)
        case datetime.date():
            has_time = isinstance(value, datetime.datetime)
            return "datetime" if has_time else "date", [value.isoformat()]
        case np.ndarray() if value.dtype.kind in "biufcSU":
            return "array", (value.dtype.str, value.shape, value.ravel().tolist())
        case mne.Label():
            names = "vertices", "pos", "values", "hemi", "name", "subject"
            return "Label", [getattr(value, name) for name in names]
        case mne.BiHemiLabel():
            return "BiHemiLabel", (value.lh, value.rh, value.name)
        case _ if sparse.issparse(value):
            rows = sparse.csr_array(value)
            return "sparse", (
                value.format,
                rows.shape,
                rows.data,
                rows.indices,
                rows.indptr,
            )
    return "", ()
