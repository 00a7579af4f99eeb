"""Each person's summary and warnings on disk, so that a rerun resumes."""

import json
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

from ..._utils.disk import write_whole
from ..._utils.memo import forget
from ..._utils.messages import progress
from ..batch import failures_of
from ..batch.digests import Digests
from ..batch.jobs import Job, JobResult
from ..batch.workers import run_all
from .person import Person


def summaries(
    jobs: list[Job],
    summarise: Callable[..., Any],
    folder: Path,
    resume: bool,
    n_jobs: int | None,
) -> tuple[dict[Any, Path], dict[Any, str], dict[Any, list[str]]]:
    """Return the file of each person's summary, why others have none, and the warnings."""
    jobs, digests = [replace(job, method=summarise) for job in jobs], Digests()
    paths = {
        job.name: job.saved_in(folder, digests).path.with_suffix(".npz")
        if resume
        else folder / f"{k}.npz"
        for k, job in enumerate(jobs)
    }
    todo = [job for job in jobs if not _is_whole(paths[job.name])]
    failed = dict[Any, str]()
    try:
        for name, result in progress("Reading", run_all(todo, n_jobs), len(todo)):
            failed |= failures_of({name: result})
            if not result.error:
                keep_warnings(paths[name], result)
                result.fit.save(paths[name])
    finally:
        forget()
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


def _is_whole(path: Path) -> bool:
    with suppress(OSError, ValueError, EOFError, BadZipFile):
        return bool(Person.read(path))
    return False
