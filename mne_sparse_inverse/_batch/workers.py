"""Share jobs among workers, some of which may die."""

import time
import traceback
import uuid
from collections.abc import Iterator
from itertools import islice
from typing import Any

import joblib
from threadpoolctl import threadpool_info

from .._utils.process import job_threads
from .jobs import Job, JobResult, WorkerSetting, portable, run
from .registry import is_package_method
from .workspace import release_workspace

_SHORT = 8.0  # s


def run_all(jobs: list[Job], n_jobs: int | None) -> Iterator[tuple[Any, JobResult]]:
    """Yield each job's name and result, as they come.

    The package's own methods change no input and end no process, so they may share more.
    A worker takes seconds to import MNE, so the caller keeps a batch of theirs that is short.
    """
    ours = all(is_package_method(job.method) for job in jobs)
    n_workers = joblib.effective_n_jobs(n_jobs)
    allowed = max((pool["num_threads"] for pool in threadpool_info()), default=1)
    threads = min(max(joblib.cpu_count() // n_workers, 1), allowed)
    setting, n_done = WorkerSetting(threads, uuid.uuid4().hex), 0
    backend = joblib.parallel.get_active_backend()[0]
    try:
        if ours and n_workers > 1 and isinstance(backend, joblib.parallel.LokyBackend):
            for n_done, job in enumerate(jobs, 1):
                start = time.monotonic()
                yield run(job, setting)
                if (time.monotonic() - start) * (len(jobs) - n_done) > _SHORT:
                    break
        yield from _through_joblib(jobs[n_done:], n_jobs, setting)
    finally:
        release_workspace()


def in_parallel(
    calls: Iterator[Any],
    n_jobs: int | None,
    batch_size: Any = "auto",
    ordered: bool = False,
) -> Iterator[Any]:
    """Yield results as they come; or a few at a time, from a backend that cannot do that."""
    if joblib.parallel.get_active_backend()[0].supports_return_generator:
        kind = "generator" if ordered else "generator_unordered"
        yield from joblib.Parallel(n_jobs, return_as=kind, batch_size=batch_size)(calls)
        return
    with joblib.Parallel(n_jobs) as parallel:
        while some := [*islice(calls, 4 * joblib.effective_n_jobs(n_jobs))]:
            yield from parallel(some)


def _through_joblib(
    jobs: list[Job], n_jobs: int | None, setting: WorkerSetting
) -> Iterator[tuple[Any, JobResult]]:
    """Run them on joblib's backend.

    A worker that dies, for want of memory perhaps, stops all. Then the jobs that were
    under way are run again by halves, until the one to blame is alone.
    """
    n_workers, groups = joblib.effective_n_jobs(n_jobs), [jobs] * bool(jobs)
    ours = all(is_package_method(job.method) for job in jobs)
    sent: dict[Any, Job] = {}

    def send(job: Job) -> Any:
        sent[job.name] = job
        return joblib.delayed(run)(portable(job) if n_workers > 1 else job, setting)

    while groups:
        left = {job.name: job for job in groups.pop()}
        group = list(left.values())
        sent.clear()
        # Jobs that travel together take one copy of a forward that they share.
        size = min(len(group) // (8 * n_workers) + 1, 8) if ours else 1
        try:
            with job_threads(setting.threads):
                for name, result in in_parallel(map(send, group), n_jobs, size):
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
