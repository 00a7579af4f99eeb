"""Share jobs among workers, some of which may die."""

import traceback
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import joblib
import mne

from .._common.shared import job_threads
from .._common.verbosity import log_level
from .jobs import Job, JobResult, run


def run_all(jobs: list[Job], n_jobs: int | None) -> Iterator[tuple[Any, JobResult]]:
    """Yield each job's name and result, as they come.

    A worker that dies, for want of memory perhaps, stops all. Then the jobs that were
    under way are run again by halves, until the one to blame is alone.
    """
    n_workers = joblib.effective_n_jobs(n_jobs)
    threads, groups = max(joblib.cpu_count() // n_workers, 1), [jobs]
    sent: dict[Any, Job] = {}

    def send(job: Job) -> Any:
        sent[job.name] = job
        if n_workers > 1:
            job = replace(
                job, inputs={key: _loaded(x) for key, x in job.inputs.items()}
            )
        return joblib.delayed(run)(job, threads)

    while groups:
        left = {job.name: job for job in groups.pop()}
        group = list(left.values())
        sent.clear()
        parallel = joblib.Parallel(
            n_jobs, return_as="generator_unordered", batch_size=1
        )
        try:
            with job_threads(threads):
                for name, result in parallel(map(send, group)):
                    del left[name]
                    yield name, result
        except Exception:
            suspects = [job for job in left.values() if job.name in sent]
            if len(group) == 1:
                yield group[0].name, JobResult("failed", error=traceback.format_exc())
            elif not suspects:  # no job's fault
                raise
            else:
                waiting = [job for job in left.values() if job.name not in sent]
                groups += filter(None, [suspects[::2], suspects[1::2], waiting])


def _loaded(source: Any) -> Any:
    """Load a copy of Epochs that read from an open file, which cannot go to a worker."""
    if isinstance(source, list):
        return [_loaded(member) for member in source]
    if isinstance(source, mne.BaseEpochs) and source.filename and not source.preload:
        with log_level("warning"):
            return source.copy().load_data()
    return source
