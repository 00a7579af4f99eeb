"""The entities in BIDS file names, and the sidecars that apply to a file by inheritance."""

import re
from pathlib import Path
from typing import Any

from .._utils.disk import visible
from .._utils.messages import abbreviate
from .texts import read_json

_RECORDING_NAME = re.compile(r"sub-[^_]+(_[a-z]+-[^_]+)*_(eeg|meg|ieeg)(\..*)?")


def _entities_in(name: str) -> dict[str, str]:
    return dict(re.findall(r"(?:^|(?<=_))([a-z]+)-([^_]+)(?=_)", name))


def entities_of(path: Path) -> dict[str, str]:
    """Return the BIDS entities in a file's name, or none if it does not begin with "sub-".

    For example, ``sub-01_run-2_eeg.edf`` gives ``{"sub": "01", "run": "2"}``.
    """
    return _entities_in(path.name) if path.name.startswith("sub-") else {}


def is_bids_recording(path: Path) -> bool:
    """Return whether a file has the name of a raw recording in BIDS, or of its JSON sidecar."""
    return bool(_RECORDING_NAME.fullmatch(path.name))


def same_number(label: str, other: str) -> bool:
    """Return whether two labels are equal apart from leading zeros."""
    return label.lstrip("0") == other.lstrip("0")


def levels_of(path: Path) -> list[Path]:
    """Return the folders from the root of a file's data set down to the file's own.

    The root holds the subject's folder. A file outside such a folder has only its own.
    """
    parents = list(path.absolute().parents)
    names = [parent.name for parent in parents[:3]]
    subject = f"sub-{entities_of(path).get('sub')}"
    depth = names.index(subject) + 1 if subject in names else 0
    return parents[depth::-1]


def _applies(sidecar: Path, entities: dict[str, str]) -> bool:
    """Return whether a sidecar has no entity but ``entities``, and any ``space``."""
    return all(
        (key == "space" and key not in entities)
        or label == entities.get(key)
        or (key == "run" and key in entities and same_number(label, entities[key]))
        for key, label in _entities_in(sidecar.name).items()
    )


def _named(folder: Path, ending: str) -> list[Path]:
    """Return the files in a folder whose suffix and extension are ``ending``."""
    pattern = re.compile(rf"([a-z]+-[^_]+_)*{re.escape(ending)}")
    return [
        path for path in visible(folder, f"*{ending}") if pattern.fullmatch(path.name)
    ]


def sidecars_by_level(
    path: Path, ending: str, space: str | None = None
) -> list[list[Path]]:
    """Return the sidecars that apply to a file, for each folder that has any, the root's first.

    ``ending`` is a suffix with its extension, such as "events.tsv". Without a ``space``, the
    sidecars of every coordinate system apply.
    """
    entities = entities_of(path) | ({} if space is None else {"space": space})
    levels = [
        [sidecar for sidecar in _named(folder, ending) if _applies(sidecar, entities)]
        for folder in levels_of(path)
    ]
    return [level for level in levels if level]


def most_specific(sidecars: list[Path], path: Path) -> Path:
    """Return the one of some sidecars in a folder that has all the others' entities.

    BIDS allows only one to apply to the file ``path``, but such a pair is not ambiguous.
    """
    keys = {sidecar: set(_entities_in(sidecar.name)) for sidecar in sidecars}
    best = [
        one for one in sidecars if all(keys[one] >= other for other in keys.values())
    ]
    if len(best) != 1:
        raise ValueError(
            f"Several {sidecars[0].name.rpartition('_')[2]} in {sidecars[0].parent} apply to "
            f"{path.name}: {abbreviate(sidecar.name for sidecar in sidecars)}. Keep one."
        )
    return best[0]


def find_sidecar(path: Path, ending: str) -> Path | None:
    """Return the table that applies to a file, which is that of the lowest folder, or None."""
    levels = sidecars_by_level(path, ending)
    return most_specific(levels[-1], path) if levels else None


def read_metadata(path: Path, ending: str, space: str | None = None) -> dict[str, Any]:
    """Return a file's JSON sidecars merged, so that a lower folder overrides a higher one.

    The parameters are those of `sidecars_by_level`.
    """
    metadata: dict[str, Any] = {}
    for level in sidecars_by_level(path, ending, space):
        for sidecar in sorted(level, key=lambda one: len(_entities_in(one.name))):
            metadata |= read_json(sidecar)
    return metadata


def space_of(sidecar: Path) -> str:
    """Return the label of a sidecar's coordinate system, or "" if its name has none."""
    return _entities_in(sidecar.name).get("space", "")


def orphans(path: Path, ending: str) -> list[Path]:
    """Return the sidecars beside a recording that apply to no recording in that folder."""
    recordings = [
        entities_of(one)
        for one in visible(path.parent, "sub-*")
        if is_bids_recording(one)
    ]
    return [
        sidecar
        for sidecar in _named(path.parent, ending)
        if not any(_applies(sidecar, entities) for entities in recordings)
    ]
