"""Finding the recordings in a BIDS data set, and arranging them into visits and groups."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path

from ..._io.bids_names import entities_of, same_number
from ..._utils.messages import abbreviate

# The extensions of a recording's main file, as opposed to its companions. A 4D
# Neuroimaging recording is a folder without an extension, or with ".pdf".
_EXTENSIONS = "", ".bdf", ".con", ".ds", ".edf", ".fif", ".pdf", ".set", ".sqd", ".vhdr"
_DATATYPES = "eeg", "meg"


@dataclass(frozen=True)
class Visit:
    """The runs of one person that share every other entity, such as ``ses`` and ``acq``.

    Attributes
    ----------
    entities
        The shared BIDS entities, without ``run`` and ``split``.
    datatype
        "eeg" or "meg".
    runs
        The file of each run. There are none if a pipeline has not cleaned this visit.
    """

    entities: dict[str, str]
    datatype: str
    runs: tuple[Path, ...]

    @property
    def person(self) -> str:
        """The participant, such as "sub-01"."""
        return f"sub-{self.entities['sub']}"

    @property
    def name(self) -> str:
        """The start of the visit's file names, such as "sub-01_ses-a_task-cue"."""
        return name_of(self.entities)

    @property
    def folder(self) -> Path:
        """The visit's folder relative to a data set's root, such as sub-01/ses-a/eeg."""
        parents = [
            f"{key}-{self.entities[key]}"
            for key in ("sub", "ses")
            if key in self.entities
        ]
        return Path(*parents, self.datatype)


def name_of(entities: Mapping[str, str]) -> str:
    """Return BIDS entities as they appear in a file name."""
    return "_".join(f"{key}-{label}" for key, label in entities.items())


def find_visits(
    root: Path, wanted: Mapping[str, Collection[str] | None], cleaned: bool
) -> list[Visit]:
    """Return the visits in a data set, without empty rooms and grand averages.

    Parameters
    ----------
    root
        The root of the data set.
    wanted
        The labels to keep, by entity. None keeps all labels, but is an error for "task" if
        there are several tasks.
    cleaned
        Whether to look for a pipeline's Epochs, and not for raw recordings.
    """
    folders = [
        parent + datatype
        for datatype in _DATATYPES
        for parent in ("sub-*/", "sub-*/ses-*/")
    ]
    files = [path for folder in folders for path in root.glob(f"{folder}/sub-*")]
    found = {}  # The entities of each recording, by its path.
    for path in sorted(files):
        if not _is_recording(path, cleaned):
            continue
        entities = entities_of(path)
        if (
            entities["sub"] not in ("emptyroom", "average")
            and entities.get("task") not in (None, "noise")
            # MNE reads the further parts of a split file along with the first.
            and same_number(entities.pop("split", "1"), "1")
        ):
            found[path] = entities
    if not found:
        what = "Epochs, named *_epo.fif," if cleaned else "EEG or MEG recording"
        raise FileNotFoundError(
            f"{root} holds no {what} in folders like sub-01/eeg. Give a data set's root."
        )
    for key, labels in wanted.items():
        found = _select_labels(found, key, labels)
    runs: dict[tuple[str, str], list[Path]] = {}
    for path, entities in found.items():
        entities.pop("run", None)
        runs.setdefault((name_of(entities), path.parent.name), []).append(path)
    visits = [
        Visit(found[paths[0]], datatype, tuple(paths))
        for (_, datatype), paths in runs.items()
    ]
    return _cleaned_stage(visits) if cleaned else visits


def _is_recording(path: Path, cleaned: bool) -> bool:
    """Return whether a file is named like a raw recording or, if ``cleaned``, like Epochs."""
    suffix, dot, extension = path.name.rpartition("_")[2].partition(".")
    if cleaned:
        return suffix == "epo" and extension in ("fif", "fif.gz")
    return suffix in _DATATYPES and dot + extension.lower() in _EXTENSIONS


def _select_labels(
    found: dict[Path, dict[str, str]], key: str, labels: Collection[str] | None
) -> dict[Path, dict[str, str]]:
    """Return the recordings whose entity ``key`` has one of the ``labels``.

    A label may have its prefix, as "sub-01" does, and runs are compared as numbers.
    """
    present = sorted({entities[key] for entities in found.values() if key in entities})
    if not labels:
        if key == "task" and len(present) > 1:
            raise ValueError(
                f"Choose one of the tasks {abbreviate(present)}, with --task."
            )
        return found
    chosen = set()
    for given in labels:
        label = given.removeprefix(f"{key}-")
        matches = [
            other
            for other in present
            if other == label or (key == "run" and same_number(other, label))
        ]
        if not matches:
            choices = abbreviate(present) or "none"
            raise ValueError(
                f"No recording has {key}-{label}. Choose among: {choices}."
            )
        chosen.update(matches)
    return {
        path: entities
        for path, entities in found.items()
        if entities.get(key) in chosen
    }


def _cleaned_stage(visits: list[Visit]) -> list[Visit]:
    """Drop the earlier stages of a pipeline, such as ``proc-ica`` next to ``proc-clean``.

    If the pipeline names any Epochs as clean, a folder without such Epochs is unfinished.
    It gives a visit without runs, so that it is reported and not silently left out.
    """

    def is_clean(visit: Visit) -> bool:
        stages = (visit.entities.get(key, "") for key in ("proc", "desc"))
        return any(stage.startswith(("clean", "preproc")) for stage in stages)

    if not (clean := [*filter(is_clean, visits)]):
        return visits
    finished = {visit.folder for visit in clean}
    unfinished = {
        visit.folder: Visit(visit.entities, visit.datatype, ())
        for visit in visits
        if visit.folder not in finished
    }
    return sorted([*clean, *unfinished.values()], key=lambda visit: visit.name)


def groups_of(visits: list[Visit]) -> dict[str, list[Visit]]:
    """Divide visits into groups that hold each person once, named like "eeg/ses-a_task-cue".

    If everyone has a single visit, all form one group, since sessions may be named by
    their dates. Otherwise a group shares its data type and all entities but the subject.
    """
    one_visit_each = len({visit.person for visit in visits}) == len(visits)
    groups: dict[str, list[Visit]] = {}
    for visit in visits:
        shared = {key: label for key, label in visit.entities.items() if key != "sub"}
        datatype = visit.datatype
        if one_visit_each:
            shared = {
                key: label
                for key, label in shared.items()
                if all(other.entities.get(key) == label for other in visits)
            }
            datatype = visits[0].datatype
        groups.setdefault(f"{datatype}/{name_of(shared)}", []).append(visit)
    return groups
