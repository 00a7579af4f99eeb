"""Many fits, in parallel, that survive failures and restarts."""

import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from .._utils.disk import check_folder, sweep
from .._utils.messages import progress, warn
from .._utils.process import log_level
from .digests import Digests
from .jobs import Job, JobResult, describe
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

    Jobs in a row on the same forward and covariance share all that depends on those alone,
    which makes them several times faster than separate calls. So list one head's together.

    Parameters
    ----------
    method : callable | str
        Such as ``msi.tf_mxne`` or ``"tf_mxne"``.
    jobs : dict | list
        Each is ``(evoked, forward, noise_cov)``, as objects or paths. The data may be
        Epochs or raw, in any format that MNE reads, and the covariance None or left out.
        Or a dict with those keys, and options of its own. The jobs of a list are named
        0, 1, ... For `power_contrast` the third is ``reference``, which may also be a
        file or the name of another condition. A path may be a ``BIDSPath``; its sidecars
        are applied, and a list of BIDS runs is joined.
    out_dir : path-like | None
        Save each fit there, as ``<name>-<digest>.h5``. The digest covers the inputs'
        contents, the options, the method's code and the package's version, so a rerun skips
        exactly the jobs that are finished, refits a damaged file, and overwrites no result.
        Without it, all fits stay in memory.
    n_jobs : int | None
        The number of workers, as in joblib. The cores are shared out among them. A batch
        of the package's methods that takes a few seconds starts none.
        Within ``joblib.parallel_config(backend="dask")`` they are a cluster's, and
        must see the same files.
    verbose : bool | str | int | None
        MNE's log level. At ``"info"``, a long batch shows progress.
    **options
        For the method, in every job; or these, which prepare the data. ``condition`` is a
        name or tag, else an index, or a list of them. ``baseline=(start, stop)`` is in s.
        ``average_reference`` adds that projector; by default, to a raw recording and to a
        file that is not FIF. A raw recording needs ``epoch=(start, stop)`` around the
        events that ``condition`` names, and takes ``filter=(low, high)`` in Hz and
        ``reject`` as in :class:`mne.Epochs`; or else just ``tmin`` and ``tmax``. Its
        triggers are read from ``stim_channel``, with the bits of ``stim_mask``, if they
        last ``min_duration``, in s.

    Returns
    -------
    results : dict of JobResult
        By name, in the order given. Failures raise one warning, not an error.
    """
    named = jobs.items() if isinstance(jobs, Mapping) else enumerate(jobs)
    todo = [describe(name, job, method, options) for name, job in named]
    with log_level(verbose):
        results = run_jobs(todo, out_dir, n_jobs)
    if failed := [f"{name}: {why}" for name, why in failures_of(results).items()]:
        warn(f"{len(failed)} of {len(results)} jobs failed:\n" + "\n".join(failed))
    return results


def output_folder(out_dir: str | os.PathLike[str]) -> Path:
    folder = Path(out_dir).expanduser().resolve()
    folder.mkdir(parents=True, exist_ok=True)
    sweep(folder)
    return folder


def run_jobs(todo: list[Job], out_dir: Any, n_jobs: int | None) -> dict[Any, JobResult]:
    """Run those that ``out_dir`` does not hold finished."""
    results: dict[Any, Any] = {job.name: None for job in todo}
    if out_dir is not None:
        folder, digests = output_folder(out_dir), Digests()
        todo = [job.saved_in(folder, digests) for job in todo]
        results |= {
            j.name: JobResult("skipped", j.path) for j in todo if _finished(j.path)
        }
        if todo := [job for job in todo if results[job.name] is None]:
            check_folder(folder)
    results.update(iter(progress("Fitting", run_all(todo, n_jobs), len(todo))))
    return results


def failures_of(results: dict[Any, JobResult]) -> dict[Any, str]:
    """Return the last line of each traceback."""
    return {
        name: r.error.strip().splitlines()[-1] for name, r in results.items() if r.error
    }


def _finished(path: Path) -> bool:
    try:
        return bool(read_single(path))
    except (OSError, ValueError):
        return False
