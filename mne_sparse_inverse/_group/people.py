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
    """Group the data of some jobs by person, and return each person's indices in ``sources``.

    Only the BIDS name of a file tells whose it is. Any other data count as a person.
    """
    people: dict[Any, list[int]] = {}
    for index, source in enumerate(sources):
        first = next(iter(members_of(source)), None)
        person = person_of(first) if isinstance(first, Path) else None
        people.setdefault(person or index, []).append(index)
    for person, indices in people.items():
        files = [file for index in indices for file in members_of(sources[index])]
        if len(indices) > 1 and not are_runs(files):
            raise ValueError(
                f"{abbreviate(path.name for path in files)} are all of {person.name}, "
                "and are not just runs. A group counts each person once: give one visit "
                "and one task."
            )
    return [*people.values()]


def one_job_per_person(jobs: list[Job]) -> list[Job]:
    """Join the jobs that are one person's runs, under the name of the first."""
    people = []
    sources = [job.inputs["evoked"] for job in jobs]
    for indices in by_person(sources):
        first, *others = (jobs[index] for index in indices)
        if others and len({_digest_without_data(job) for job in (first, *others)}) > 1:
            raise ValueError(
                f"{abbreviate(str(jobs[k].name) for k in indices)} are runs of one person, "
                "but have different forwards or options. Give one job, whose data are a "
                "list of them."
            )
        runs = [run for index in indices for run in members_of(sources[index])]
        people.append(
            replace(first, inputs=first.inputs | {"evoked": runs}) if others else first
        )
    _warn_of_repeated_subjects(sources)
    return people


def _digest_without_data(job: Job) -> str | None:
    """Return a digest of a job's options, and of its inputs other than the data."""
    others = [digest(source) for key, source in job.inputs.items() if key != "evoked"]
    return digest([others, repr(job.preparation), job.options])


def _warn_of_repeated_subjects(sources: list[Any]) -> None:
    """Warn if several data objects name the same BIDS subject.

    Objects that MNE-BIDS has read carry their subject in ``info["subject_info"]``. They
    are not joined, because different people's data may also hold copies of one Info.
    """
    counts: Counter[str] = Counter()
    for source in sources:
        for first in members_of(source)[:1]:
            subject_info = getattr(first, "info", {}).get("subject_info") or {}
            counts[subject_info.get("his_id", "")] += 1
    repeated = [name for name, n in counts.items() if n > 1 and name.startswith("sub-")]
    if repeated:
        warn(
            f"Several jobs have the subject_info of {abbreviate(repeated)}, and each counts "
            "as a person. If they are runs, join them with mne.concatenate_epochs."
        )
