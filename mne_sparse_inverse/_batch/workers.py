"""Distribute jobs among worker processes, and recover if one of them dies."""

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

# In s. A worker takes seconds to import MNE, so it is not started for less work than this.
_SHORT_BATCH = 8.0


def run_all(jobs: list[Job], n_jobs: int | None) -> Iterator[tuple[Any, JobResult]]:
    """Run jobs on ``n_jobs`` workers, and yield each job's name and result as it finishes.

    The package's methods neither change their inputs nor end the process. A batch of them
    therefore starts in the calling process, and moves to the workers only if the
    remaining jobs look long enough to be worth it.
    """
    only_package_methods = all(is_package_method(job.method) for job in jobs)
    n_workers = joblib.effective_n_jobs(n_jobs)
    blas_pools = [pool for pool in threadpool_info() if pool["user_api"] == "blas"]
    thread_limit = max((pool["num_threads"] for pool in blas_pools), default=1)
    threads = min(max(joblib.cpu_count() // n_workers, 1), thread_limit)
    setting = WorkerSetting(threads, uuid.uuid4().hex)
    backend = joblib.parallel.get_active_backend()[0]
    starts_workers = n_workers > 1 and isinstance(backend, joblib.parallel.LokyBackend)
    n_done = 0
    try:
        if only_package_methods and starts_workers:
            for n_done, job in enumerate(jobs, 1):
                start = time.monotonic()
                yield run(job, setting)
                if (time.monotonic() - start) * (len(jobs) - n_done) > _SHORT_BATCH:
                    break
        yield from _run_on_workers(jobs[n_done:], n_jobs, setting)
    finally:
        release_workspace()


def in_parallel(
    calls: Iterator[Any],
    n_jobs: int | None,
    batch_size: Any = "auto",
    ordered: bool = False,
) -> Iterator[Any]:
    """Run calls through joblib, and yield their results without holding all in memory.

    A backend that cannot yield single results is given four calls per worker at a time.

    Parameters
    ----------
    calls
        The calls, made by `joblib.delayed`.
    n_jobs
        The number of workers.
    batch_size
        The number of calls that are sent to a worker together, or ``"auto"``.
    ordered
        Whether the results must come in the order of the calls.
    """
    if joblib.parallel.get_active_backend()[0].supports_return_generator:
        kind = "generator" if ordered else "generator_unordered"
        yield from joblib.Parallel(n_jobs, return_as=kind, batch_size=batch_size)(calls)
        return
    with joblib.Parallel(n_jobs) as parallel:
        while chunk := list(islice(calls, 4 * joblib.effective_n_jobs(n_jobs))):
            yield from parallel(chunk)


def _run_on_workers(
    jobs: list[Job], n_jobs: int | None, setting: WorkerSetting
) -> Iterator[tuple[Any, JobResult]]:
    """Run jobs on joblib's backend, and yield each job's name and result.

    If a worker dies, for example because it ran out of memory, joblib stops all workers.
    The jobs that were under way are then run again in two halves, and so on, until the
    job that kills its worker runs alone. Only that job is reported as failed.
    """
    n_workers = joblib.effective_n_jobs(n_jobs)
    only_package_methods = all(is_package_method(job.method) for job in jobs)
    rounds = [jobs] if jobs else []
    sent: set[Any] = set()

    def send(job: Job) -> Any:
        sent.add(job.name)
        return joblib.delayed(run)(portable(job) if n_workers > 1 else job, setting)

    while rounds:
        unfinished = {job.name: job for job in rounds.pop()}
        current = list(unfinished.values())
        sent.clear()
        batch_size = 1
        if only_package_methods:
            # Jobs that are sent together need only one copy of a forward that they share.
            batch_size = min(len(current) // (8 * n_workers) + 1, 8)
        try:
            with job_threads(setting.threads):
                for name, result in in_parallel(map(send, current), n_jobs, batch_size):
                    del unfinished[name]
                    yield name, result
        except Exception:
            suspects = [job for job in unfinished.values() if job.name in sent]
            if len(current) == 1:
                yield current[0].name, JobResult("failed", error=traceback.format_exc())
            elif not suspects:  # No job can have caused the error.
                raise
            else:
                waiting = [job for job in unfinished.values() if job.name not in sent]
                parts = suspects[::2], suspects[1::2], waiting
                rounds += [part for part in parts if part]
