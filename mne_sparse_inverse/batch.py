"""Many fits, in parallel, that survive failures and restarts."""

import hashlib
import os
import re
import traceback
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import joblib
import mne
from threadpoolctl import threadpool_limits

from ._common.messages import progress, warn
from ._common.verbosity import log_level
from ._version import __version__
from .fit import SparseFit, read_fit
from .problem.files import load_inputs, open_epochs
from .registry import find_method

__all__ = ["JobResult", "fit_batch"]

_INPUTS = ("evoked", "forward", "noise_cov")


@dataclass(frozen=True)
class JobResult:
    """What became of one job of `fit_batch`.

    Attributes
    ----------
    status : "done" | "skipped" | "failed"
        ``"skipped"`` if an earlier run had finished it.
    path : Path | None
        The saved fit, if there is one.
    error : str | None
        The traceback, if it failed.
    warnings : tuple of str
        What the method warned of in this run.
    """

    status: str
    path: Path | None = None
    error: str | None = field(default=None, repr=False)
    warnings: tuple[str, ...] = ()
    _fit: SparseFit | None = field(default=None, repr=False)

    @property
    def fit(self) -> SparseFit:
        """The fit; read from `path` each time, so that a study need not fit in memory."""
        if self.path is not None:
            return read_fit(self.path)
        if self._fit is None:
            raise RuntimeError(f"This job failed:\n{self.error}")
        return self._fit


@dataclass(frozen=True)
class _Job:
    name: Any
    method: Callable[..., Any]
    inputs: dict[str, Any]
    options: dict[str, Any]
    path: Path | None = None


def fit_batch(
    method: Callable[..., Any] | str,
    jobs: Mapping[str, Any] | Sequence[Any],
    *,
    out_dir: str | os.PathLike[str] | None = None,
    n_jobs: int | None = None,
    verbose: bool | str | int | None = None,
    **options: Any,
) -> dict[Any, JobResult]:
    """Run one method over subjects, conditions or spikes.

    Parameters
    ----------
    method : callable | str
        Such as ``msi.tf_mxne`` or ``"tf_mxne"``.
    jobs : dict | list
        Each is ``(evoked, forward, noise_cov)``, as objects or FIF paths. The data may
        be Epochs, and the covariance None or left out. Or a dict with those keys, and
        optionally ``condition`` (a name or index in the data's file, or a list) and
        options of its own. The jobs of a list are named 0, 1, ...
    out_dir : path-like | None
        Save each fit there, as ``<name>-<digest>.h5``. The digest covers the inputs'
        contents, the options and the package's version, so a rerun skips exactly the
        jobs that are finished, and overwrites no result.
    n_jobs : int | None
        The number of workers, as in joblib. The cores are shared out among them.
        Within ``joblib.parallel_config(backend="dask")`` they are a cluster's, and
        must see the same files.
    verbose : bool | str | int | None
        MNE's log level. At ``"info"``, a long batch shows progress.
    **options
        For the method, in every job.

    Returns
    -------
    results : dict of JobResult
        By name, in the order given. Failures raise one warning, not an error.
    """
    named = jobs.items() if isinstance(jobs, Mapping) else enumerate(jobs)
    todo = [_describe(name, job, method, options) for name, job in named]
    results: dict[Any, Any] = {job.name: None for job in todo}
    if out_dir is not None:
        folder, digests = Path(out_dir).expanduser().resolve(), _Digests()
        folder.mkdir(parents=True, exist_ok=True)
        todo = [replace(job, path=folder / digests.file_name(job)) for job in todo]
        results |= {
            j.name: JobResult("skipped", j.path) for j in todo if _finished(j.path)
        }
    todo = [job for job in todo if results[job.name] is None]
    with log_level(verbose):
        results.update(progress("Fitting", _run_all(todo, n_jobs), len(todo)))
    failed = [
        f"{name}: {result.error.strip().splitlines()[-1]}"
        for name, result in results.items()
        if result.error
    ]
    if failed:
        warn(f"{len(failed)} of {len(results)} jobs failed:\n" + "\n".join(failed))
    return results


def _describe(name: Any, job: Any, method: Any, shared: dict[str, Any]) -> _Job:
    if isinstance(job, list | tuple) and len(job) in (2, 3):
        job = dict(zip(_INPUTS, job, strict=False))
    if not (isinstance(job, Mapping) and set(_INPUTS[:2]) <= set(job)):
        raise ValueError(
            f"Job {name!r} must be (evoked, forward, noise_cov), or a dict with those keys."
        )
    options = shared | dict(job)
    inputs = {key: options.pop(key, None) for key in (*_INPUTS, "condition")}
    inputs |= {key: _absolute(inputs[key]) for key in _INPUTS}
    return _Job(name, find_method(method, options), inputs, options)


def _absolute(source: Any) -> Any:
    """Pin paths down, as workers may stand in another folder."""
    if isinstance(source, list | tuple):
        return [_absolute(member) for member in source]
    is_path = isinstance(source, str | os.PathLike)
    return Path(source).expanduser().resolve() if is_path else source


class _Digests:
    """Hashes each file or object once, however many jobs share it."""

    def __init__(self) -> None:
        self._known: dict[Any, str] = {}

    def of(self, source: Any) -> Any:
        if isinstance(source, list):
            return [self.of(member) for member in source]
        key = source if isinstance(source, Path) else id(source)
        if key not in self._known and isinstance(source, mne.BaseEpochs):
            self._known[key] = _hash_trials(source)
        elif key not in self._known and not isinstance(source, Path):
            self._known[key] = joblib.hash(source)
        elif key not in self._known and source.is_file() and os.access(source, os.R_OK):
            with source.open("rb") as stream:
                self._known[key] = hashlib.file_digest(stream, "sha256").hexdigest()
            if (epochs := open_epochs(source)) is not None:  # may go on in other files
                self._known[key] += _hash_trials(epochs)
        return self._known.get(key)  # a job whose file is missing fails when it runs

    def file_name(self, job: _Job) -> str:
        inputs = {key: self.of(value) for key, value in job.inputs.items()}
        identity = str(job.name), job.method, inputs, job.options, __version__
        stem = re.sub(r"[^\w-]+", "_", str(job.name))[:100]
        return f"{stem}-{joblib.hash(identity)[:12]}.h5"


def _hash_trials(epochs: mne.BaseEpochs) -> str:
    """Hash what Epochs hold, which need not be loaded."""
    with mne.use_log_level("warning"):
        trials = [joblib.hash(trial) for trial in copy(epochs)]
    return str(joblib.hash([trials, epochs.info, epochs.times, epochs.event_id]))


def _finished(path: Path | None) -> bool:
    try:
        return path is not None and bool(read_fit(path))
    except (OSError, ValueError):
        return False


def _loaded(source: Any) -> Any:
    """Load a copy of Epochs that read from an open file, which cannot go to a worker."""
    if isinstance(source, list):
        return [_loaded(member) for member in source]
    if isinstance(source, mne.BaseEpochs) and source.filename and not source.preload:
        with mne.use_log_level("warning"):
            return source.copy().load_data()
    return source


def _run_all(jobs: list[_Job], n_jobs: int | None) -> Iterator[tuple[Any, JobResult]]:
    threads = max(joblib.cpu_count() // joblib.effective_n_jobs(n_jobs), 1)

    def send(job: _Job) -> _Job:
        if joblib.effective_n_jobs(n_jobs) == 1:
            return job
        return replace(
            job, inputs=job.inputs | {"evoked": _loaded(job.inputs["evoked"])}
        )

    def run(some: list[_Job]) -> Iterator[tuple[Any, JobResult]]:
        parallel = joblib.Parallel(
            n_jobs, return_as="generator_unordered", batch_size=1
        )
        with threadpool_limits(threads):
            yield from parallel(
                joblib.delayed(_run)(send(job), threads) for job in some
            )

    left = {job.name: job for job in jobs}
    try:
        for name, result in run(jobs):
            del left[name]
            yield name, result
    except (
        Exception
    ):  # a worker died, for want of memory perhaps: find out on which job
        for job in left.values():
            try:
                yield from run([job])
            except Exception:
                yield job.name, JobResult("failed", error=traceback.format_exc())


def _run(job: _Job, threads: int) -> tuple[Any, JobResult]:
    with threadpool_limits(threads), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", RuntimeWarning)
        try:
            inputs = load_inputs(**job.inputs)
            fit = job.method(
                *inputs, output="fit", **{"verbose": "warning"} | job.options
            )
            if job.path is not None:
                fit.save(
                    job.path, overwrite=True
                )  # only this job's remains can be there
            result = JobResult("done", job.path, _fit=None if job.path else fit)
        except Exception:
            result = JobResult("failed", error=traceback.format_exc())
    return job.name, replace(result, warnings=tuple(str(w.message) for w in caught))
