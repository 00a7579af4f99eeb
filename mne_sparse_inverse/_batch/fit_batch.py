"""Run many fits in parallel, so that a failure or a restart loses no finished fit."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from .._utils.disk import check_folder, remove_abandoned_drafts
from .._utils.messages import Remedy, progress, warn
from .._utils.process import log_level
from .digests import Digests
from .jobs import Job, JobResult, make_job
from .saved_fits import read_single
from .workers import run_all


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

    Consecutive jobs with the same forward and covariance share all the work that depends
    on those two alone, which makes them several times faster than separate calls. So list
    the jobs of one head together. This holds for the package's methods, also inside a
    ``functools.partial``. A function of your own shares none of that work, because it
    might change the forward in place.

    Parameters
    ----------
    method : callable | str
        The method, such as ``msi.tf_mxne`` or ``"tf_mxne"``.
    jobs : dict | list
        The inputs of each fit, as ``(evoked, forward, noise_cov)``, which may be objects or
        paths. The data may also be Epochs or a raw recording, in any format that MNE reads,
        and the covariance may be None or left out. A job can instead be a dict with those
        three keys, and with options of its own. The jobs of a list are named by their
        index. For `power_contrast` the third input is ``reference``, which may also be a
        file or the name of another condition. If a path is a ``BIDSPath``, its sidecars are
        applied, and a list of BIDS runs is joined.
    out_dir : path-like | None
        Save each fit there, as ``<name>-<digest>.h5``. The digest covers the inputs'
        contents, the options, the method's code and the package's version, so a rerun skips
        exactly the jobs that are finished, refits a damaged file, and overwrites no result.
        If the source of your own method cannot be read, its jobs are fitted again on every
        run. Without ``out_dir``, all fits stay in memory.
    n_jobs : int | None
        The number of workers, as in joblib. The cores are shared out among them. A batch
        of the package's methods that takes a few seconds starts none.
        Within ``joblib.parallel_config(backend="dask")`` the workers are those of a
        cluster, and must see the same files.
    verbose : bool | str | int | None
        MNE's log level. At ``"info"``, a long batch shows progress.
    **options
        Options for the method, which apply to every job, or the following options for
        preprocessing. ``condition`` is a name, a tag or an index, or a list of them.
        ``baseline=(start, stop)`` is in s.
        ``average_reference`` adds that projector; by default, to a raw recording and to a
        file that is not FIF. A raw recording needs ``epoch=(start, stop)`` around the
        events that ``condition`` names, and takes ``filter=(low, high)`` in Hz and
        ``reject`` as in :class:`mne.Epochs`; or else just ``tmin`` and ``tmax``. Its
        triggers are read from ``stim_channel``, with the bits of ``stim_mask``, if they
        last ``min_duration``, in s. ``notch`` is the frequency of line noise to remove, in
        Hz, and ``events_column`` the column of a BIDS ``events.tsv`` with the conditions.

    Returns
    -------
    results : dict of JobResult
        The result of each job by its name, in the order given. If jobs fail, the others
        still run, and one warning lists the failures.
    """
    named = jobs.items() if isinstance(jobs, Mapping) else enumerate(jobs)
    todo = [make_job(name, job, method, options) for name, job in named]
    with log_level(verbose):
        results = run_jobs(todo, out_dir, n_jobs)
    if failures := failures_of(results):
        lines = "".join(f"\n{name}: {reason}" for name, reason in failures.items())
        remedies = remedies_in(results[name] for name in failures)
        warn(f"{len(failures)} of {len(results)} jobs failed:{lines}", *remedies)
    return results


def output_folder(out_dir: str | os.PathLike[str]) -> Path:
    """Create the output folder, remove the drafts of killed runs, and return its path."""
    folder = Path(out_dir).expanduser().resolve()
    folder.mkdir(parents=True, exist_ok=True)
    remove_abandoned_drafts(folder)
    return folder


def run_jobs(todo: list[Job], out_dir: Any, n_jobs: int | None) -> dict[Any, JobResult]:
    """Run the jobs that are not yet finished, and return every job's result by name.

    The fits are saved in ``out_dir``. If it is None, all jobs are run and their fits stay
    in memory. ``n_jobs`` is the number of workers.
    """
    results: dict[Any, Any] = {job.name: None for job in todo}
    if out_dir is not None:
        folder = output_folder(out_dir)
        digests = Digests()
        todo = [job.saved_in(folder, digests) for job in todo]
        for job in todo:
            if _is_finished(job.path):
                results[job.name] = JobResult("skipped", job.path)
        todo = [job for job in todo if results[job.name] is None]
        if todo:
            check_folder(folder)
    for name, result in progress("Fitting", run_all(todo, n_jobs), len(todo)):
        results[name] = result
    return results


def failures_of(results: dict[Any, JobResult]) -> dict[Any, str]:
    """Return the last line of the traceback of each job that failed, by the job's name."""
    return {
        name: result.error.strip().splitlines()[-1]
        for name, result in results.items()
        if result.error
    }


def remedies_in(results: Iterable[JobResult]) -> list[Remedy]:
    """Return the remedies that some jobs' errors and warnings advise, each once."""
    remedies = (remedy for result in results for remedy in result._remedies)
    return list(dict.fromkeys(remedies))


def _is_finished(path: Path) -> bool:
    """Tell whether a file exists and holds an undamaged fit."""
    try:
        return bool(read_single(path))
    except (OSError, ValueError):
        return False
