"""Keep each person's summary and warnings on disk, so that a rerun can resume."""

import json
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np

from .._batch.digests import Digests
from .._batch.jobs import Job, JobResult
from .._batch.workers import run_all
from .._utils.disk import write_atomically
from .._utils.messages import Remedy, progress
from .lattice import mri_to_mni
from .person import PersonSummary


def summarise_people(
    jobs: list[Job],
    summarise: Callable[..., Any],
    subjects_dir: Any,
    folder: Path,
    resume: bool,
    n_jobs: int | None,
) -> dict[Any, JobResult]:
    """Compute each person's `PersonSummary`, and save it as an ``.npz`` file.

    Parameters
    ----------
    jobs
        One job for each person.
    summarise
        The function that is called in place of each job's method, and returns the summary.
    subjects_dir
        The FreeSurfer subjects' folder, or None.
    folder
        Where the summaries are saved.
    resume
        Whether to name the files by their digests, and reuse those of an earlier run.
    n_jobs
        The number of workers.

    Returns
    -------
    results
        For each person in order, a result with either the path of the summary and the
        warnings, or an error.
    """
    subjects_dir = subjects_dir and str(Path(subjects_dir).expanduser().resolve())
    summarise = partial(summarise, subjects_dir=subjects_dir)
    jobs = [replace(job, method=summarise) for job in jobs]
    digests = Digests()
    paths = {}
    for index, job in enumerate(jobs):
        if resume:
            paths[job.name] = job.saved_in(folder, digests).path.with_suffix(".npz")
        else:
            paths[job.name] = folder / f"{index}.npz"
    todo = [job for job in jobs if not _is_current(paths[job.name], subjects_dir)]
    failed = {}
    for name, result in progress("Reading", run_all(todo, n_jobs), len(todo)):
        if result.error:
            failed[name] = result
        else:
            save_warnings(paths[name], result)
            result.fit.save(paths[name])
    return {
        name: failed.get(name) or with_saved_warnings(JobResult("done", path))
        for name, path in paths.items()
    }


def save_warnings(path: Path, result: JobResult) -> None:
    """Save a job's warnings and their remedies next to its file, for a run that skips it."""
    if result.warnings:
        remedies = [remedy.name for remedy in result._remedies]
        text = json.dumps({"warnings": result.warnings, "remedies": remedies})
        write_atomically(path.with_suffix(".json"), text.encode(), overwrite=True)


def with_saved_warnings(result: JobResult) -> JobResult:
    """Return a result with the warnings and remedies that were saved next to its file."""
    assert result.path is not None
    with suppress(OSError, ValueError, KeyError, TypeError):  # It is absent or damaged.
        saved = json.loads(result.path.with_suffix(".json").read_text())
        remedies = tuple(Remedy[name] for name in saved["remedies"])
        return replace(result, warnings=tuple(saved["warnings"]), _remedies=remedies)
    return result


def _is_current(path: Path, subjects_dir: Any) -> bool:
    """Tell whether a summary is undamaged, and used its subject's present MNI transform."""
    with suppress(OSError, ValueError, KeyError, EOFError, BadZipFile):
        person = PersonSummary.read(path)
        to_mni = mri_to_mni(str(person["subject"]), subjects_dir)
        return np.array_equal(person["to_mni"], to_mni)
    return False
