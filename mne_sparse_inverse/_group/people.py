"""Count each person once, however many files they have."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from .._batch.digests import digest
from .._batch.jobs import Job
from .._io.formats import members_of
from .._io.runs import are_runs, person_of
from .._utils.messages import abbreviate, warn


def by_person(sources: Sequence[Any]) -> list[list[int]]:
    """Return the indices of each person's runs. Only a file's BIDS name tells whose it is."""
    people: dict[Any, list[int]] = {}
    for index, source in enumerate(sources):
        first = next(iter(members_of(source)), None)
        person = person_of(first) if isinstance(first, Path) else None
        people.setdefault(person or index, []).append(index)
    for person, indices in people.items():
        own = [one for index in indices for one in members_of(sources[index])]
        if len(indices) > 1 and not are_runs(own):
            raise ValueError(
                f"{abbreviate(path.name for path in own)} are all of {person.name}, and are not "
                "just runs. A group counts each person once: give one visit and one task."
            )
    return [*people.values()]


def one_job_per_person(jobs: list[Job]) -> list[Job]:
    """Join the jobs that are one person's runs, under the name of the first."""
    people, sources = [], [job.inputs["evoked"] for job in jobs]
    for indices in by_person(sources):
        first, *others = (jobs[index] for index in indices)
        if others and len({_all_but_data(job) for job in (first, *others)}) > 1:
            raise ValueError(
                f"{abbreviate(str(jobs[k].name) for k in indices)} are runs of one person, but have "
                "different forwards or options. Give one job, whose data are a list of them."
            )
        runs = [one for index in indices for one in members_of(sources[index])]
        people.append(
            replace(first, inputs=first.inputs | {"evoked": runs}) if others else first
        )
    _warn_of_twins(sources)
    return people


def _all_but_data(job: Job) -> str | None:
    others = [digest(source) for key, source in job.inputs.items() if key != "evoked"]
    return digest([others, repr(job.preparation), job.options])


def _warn_of_twins(sources: list[Any]) -> None:
    """Objects that mne-bids has read keep their subject; but so do copies of one Info."""
    infos = [
        getattr(one, "info", {}) for each in sources for one in members_of(each)[:1]
    ]
    names = Counter(
        (info.get("subject_info") or {}).get("his_id", "") for info in infos
    )
    if twins := [
        name for name, count in names.items() if count > 1 and name[:4] == "sub-"
    ]:
        warn(
            f"Several jobs have the subject_info of {abbreviate(twins)}, and each counts as a "
            "person. If they are runs, join them with mne.concatenate_epochs."
        )
