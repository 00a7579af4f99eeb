"""Each person's summary and warnings on disk, so that a rerun resumes."""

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
from .._batch.fit_batch import failures_of
from .._batch.jobs import Job, JobResult
from .._batch.workers import run_all
from .._utils.disk import write_whole
from .._utils.messages import progress
from .lattice import mri_to_mni
from .person import PersonSummary


def summaries(
    jobs: list[Job],
    summarise: Callable[..., Any],
    subjects_dir: Any,
    folder: Path,
    resume: bool,
    n_jobs: int | None,
) -> tuple[dict[Any, Path], dict[Any, str], dict[Any, list[str]]]:
    """Return the file of each person's summary, why others have none, and the warnings."""
    summarise = partial(summarise, subjects_dir=subjects_dir)
    jobs, digests = [replace(job, method=summarise) for job in jobs], Digests()
    paths = {
        job.name: job.saved_in(folder, digests).path.with_suffix(".npz")
        if resume
        else folder / f"{k}.npz"
        for k, job in enumerate(jobs)
    }
    todo = [job for job in jobs if not _is_current(paths[job.name], subjects_dir)]
    failed = dict[Any, str]()
    for name, result in progress("Reading", run_all(todo, n_jobs), len(todo)):
        failed |= failures_of({name: result})
        if not result.error:
            keep_warnings(paths[name], result)
            result.fit.save(paths[name])
    paths = {name: path for name, path in paths.items() if name not in failed}
    return paths, failed, {name: kept_warnings(path) for name, path in paths.items()}


def keep_warnings(path: Path, result: JobResult) -> None:
    """Put a job's beside its file, for a run that skips it."""
    if result.warnings:
        text = json.dumps(result.warnings)
        write_whole(path.with_suffix(".json"), text.encode(), overwrite=True)


def kept_warnings(path: Path) -> list[str]:
    with suppress(OSError, ValueError):
        return json.loads(path.with_suffix(".json").read_text())
    return []


def _is_current(path: Path, subjects_dir: Any) -> bool:
    """Tell whether a summary is whole, and in the MNI space that its subject now has."""
    with suppress(OSError, ValueError, KeyError, EOFError, BadZipFile):
        person = PersonSummary.read(path)
        now = mri_to_mni(str(person["subject"]), subjects_dir)
        return np.array_equal(person["to_mni"], now)
    return False
