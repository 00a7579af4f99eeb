"""The recordings of a data set, each with its runs."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path

from ..._io.sidecars import entities_of
from ..._utils.messages import abbreviate

# What names a recording among its companion files. A folder of 4D's has no ending.
_ENDINGS = "", ".bdf", ".con", ".ds", ".edf", ".fif", ".set", ".sqd", ".vhdr"
_KINDS = "eeg", "meg"


@dataclass(frozen=True)
class Visit:
    """The runs of one person that share every other entity, such as ``ses`` and ``acq``."""

    entities: dict[str, str]
    datatype: str
    runs: tuple[Path, ...]

    @property
    def person(self) -> str:
        return f"sub-{self.entities['sub']}"

    @property
    def name(self) -> str:
        return name_of(self.entities)

    @property
    def folder(self) -> Path:
        """Its place in any data set."""
        levels = [
            f"{k}-{self.entities[k]}" for k in ("sub", "ses") if k in self.entities
        ]
        return Path(*levels, self.datatype)


def name_of(entities: Mapping[str, str]) -> str:
    return "_".join(f"{key}-{label}" for key, label in entities.items())


def find_visits(
    root: Path, wanted: Mapping[str, Collection[str] | None], cleaned: bool
) -> list[Visit]:
    """Return those with the ``wanted`` labels: raw recordings, or else ``cleaned`` Epochs."""
    folders = [up + kind for kind in _KINDS for up in ("sub-*/", "sub-*/ses-*/")]
    files = [path for folder in folders for path in root.glob(f"{folder}/sub-*")]
    found = {path: entities_of(path) for path in sorted(files) if _holds(path, cleaned)}
    found = {
        path: own
        for path, own in found.items()
        if own["sub"] not in ("emptyroom", "average")
        and own.get("task") not in (None, "noise")
        and _same(own.pop("split", "1"), "1")
    }
    if not found:
        what = "Epochs, named *_epo.fif," if cleaned else "EEG or MEG recording"
        raise FileNotFoundError(
            f"{root} holds no {what} in folders like sub-01/eeg. Give a data set's root."
        )
    for key, labels in wanted.items():
        found = _selected(found, key, labels)
    runs: dict[tuple[str, str], list[Path]] = {}
    for path, own in found.items():
        own.pop("run", None)
        runs.setdefault((name_of(own), path.parent.name), []).append(path)
    visits = [Visit(found[own[0]], kind, tuple(own)) for (_, kind), own in runs.items()]
    return _cleanest(visits) if cleaned else visits


def _holds(path: Path, cleaned: bool) -> bool:
    suffix, dot, ending = path.name.rpartition("_")[2].partition(".")
    if cleaned:
        return suffix == "epo" and ending in ("fif", "fif.gz")
    return suffix in _KINDS and dot + ending.lower() in _ENDINGS


def _same(label: str, other: str) -> bool:
    return label.lstrip("0") == other.lstrip("0")


def _selected(
    found: dict[Path, dict[str, str]], key: str, labels: Collection[str] | None
) -> dict[Path, dict[str, str]]:
    """Keep some labels of an entity. A task must be chosen, and a run is a number."""
    present = sorted({own[key] for own in found.values() if key in own})
    if not labels:
        if key == "task" and len(present) > 1:
            raise ValueError(
                f"Choose one of the tasks {abbreviate(present)}, with --task."
            )
        return found
    chosen = set()
    for label in (one.removeprefix(f"{key}-") for one in labels):
        same = [x for x in present if x == label or (key == "run" and _same(x, label))]
        if not same:
            raise ValueError(
                f"No recording has {key}-{label}. Choose among: {abbreviate(present) or 'none'}."
            )
        chosen.update(same)
    return {path: own for path, own in found.items() if own.get(key) in chosen}


def _cleanest(visits: list[Visit]) -> list[Visit]:
    """Drop the earlier stages of a pipeline, such as ``proc-ica`` beside ``proc-clean``.

    If it calls any Epochs clean, a person without those has not been cleaned, and has no run.
    """

    def is_clean(visit: Visit) -> bool:
        stages = (visit.entities.get(key, "") for key in ("proc", "desc"))
        return any(stage.startswith(("clean", "preproc")) for stage in stages)

    if not (clean := [*filter(is_clean, visits)]):
        return visits
    done = {visit.folder for visit in clean}
    rest = {
        x.folder: Visit(x.entities, x.datatype, ())
        for x in visits
        if x.folder not in done
    }
    return sorted([*clean, *rest.values()], key=lambda visit: visit.name)


def groups_of(visits: list[Visit]) -> dict[str, list[Visit]]:
    """Return them by what they share, so that nobody is in a group twice."""
    people = {visit.person for visit in visits}
    groups: dict[str, list[Visit]] = {}
    for visit in visits:
        own = {key: label for key, label in visit.entities.items() if key != "sub"}
        if len(people) == len(visits):  # sessions may be named by their dates
            own = {
                k: x
                for k, x in own.items()
                if all(v.entities.get(k) == x for v in visits)
            }
        kind = visit.datatype if len(people) < len(visits) else visits[0].datatype
        groups.setdefault(f"{kind}/{name_of(own)}", []).append(visit)
    return groups
