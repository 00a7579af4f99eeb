"""Share jobs among workers, some of which may die."""

import traceback
import uuid
from collections.abc import Iterator
from typing import Any

import joblib
from threadpoolctl import threadpool_info

from .._common.shared import job_threads
from ..registry import is_ours
from .helpers import run_with_helpers
from .jobs import Job, JobResult, Setting, portable, run


def run_all(jobs: list[Job], n_jobs: int | None) -> Iterator[tuple[Any, JobResult]]:
    """Yield each job's name and result, as they come.

    The package's own methods change no input and end no process. So they may share more, and
    the caller's process may be one of their workers.
    """
    n_workers, left = joblib.effective_n_jobs(n_jobs), {job.name: job for job in jobs}
    ours = all(is_ours(job.method) for job in jobs)
    allowed = max((pool["num_threads"] for pool in threadpool_info()), default=1)
    threads = min(max(joblib.cpu_count() // n_workers, 1), allowed)
    setting = Setting(threads, uuid.uuid4().hex if ours else None)
    backend = joblib.parallel.get_active_backend()[0]
    if ours and n_workers > 1 and isinstance(backend, joblib.parallel.LokyBackend):
        n_helpers = min(n_workers, len(jobs)) - 1
        with job_threads(setting.threads):
            for name, result in run_with_helpers(jobs, n_helpers, setting):
                del left[name]
                yield name, result
    yield from _through_joblib([*left.values()], n_jobs, setting)


def _through_joblib(
    jobs: list[Job], n_jobs: int | None, setting: Setting
) -> Iterator[tuple[Any, JobResult]]:
    """Run them on joblib's backend.

    A worker that dies, for want of memory perhaps, stops all. Then the jobs that were
    under way are run again by halves, until the one to blame is alone.
    """
    apart, groups = joblib.effective_n_jobs(n_jobs) > 1, [jobs] * bool(jobs)
    sent: dict[Any, Job] = {}

    def send(job: Job) -> Any:
        sent[job.name] = job
        return joblib.delayed(run)(portable(job) if apart else job, setting)

    while groups:
        left = {job.name: job for job in groups.pop()}
        group = list(left.values())
        sent.clear()
        parallel = joblib.Parallel(
            n_jobs, return_as="generator_unordered", batch_size=1
        )
        try:
            with job_threads(setting.threads):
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
