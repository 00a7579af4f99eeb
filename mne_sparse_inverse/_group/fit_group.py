"""One answer for a whole study."""

import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from .._batch.fit_batch import failures_of, output_folder, run_jobs
from .._batch.jobs import Job, describe
from .._batch.registry import find_method, is_power_contrast
from .._detection.search import LEVEL
from .._utils import checks
from .._utils.messages import abbreviate, warn
from .._utils.process import log_level
from .group_fit import GroupFit, LazyFits
from .group_record import GroupRecord
from .group_regions import assemble_group
from .group_search import GroupSearch
from .people import one_job_per_person
from .person import of_response, of_rhythm
from .summaries import keep_warnings, kept_warnings, summaries


def fit_group(
    method: Callable[..., Any] | str,
    jobs: Mapping[str, Any] | Sequence[Any],
    *,
    subjects_dir: Any = None,
    n_jobs: int | None = None,
    contrast: tuple[str, str] | None = None,
    n_regions: int | None = None,
    level: float = LEVEL,
    seed: int = 0,
    out_dir: str | os.PathLike[str] | None = None,
    verbose: bool | str | int | None = None,
    **options: Any,
) -> GroupFit:
    """Find the sources that a group shares, though no one person may show them.

    The evidence is pooled in MNI space before any threshold. Then each person is fitted
    at the group's regions, with a place, an orientation and a time course of their own.

    Parameters
    ----------
    method : callable | str
        One of the package's, such as ``"patch_sbl"`` or ``"power_contrast"``, with its
        automatic penalty. It fits the people; the group's regions do not depend on it.
    jobs : dict | list
        One for each of at least three people, as in `fit_batch`. They may differ in their
        sensors, sampling rate, trials and head. Epochs give a stronger test than Evoked.
        Files with BIDS names that differ only in their ``run`` are joined, as one person.
    subjects_dir : path-like | None
        The FreeSurfer subjects' folder, for those with their own MRI.
    n_jobs : int | None
        The number of workers, as in `fit_batch`.
    contrast : tuple of str | None
        Two conditions. The regions are those of the first less the second, within each
        person; the people's fits have both.
    n_regions : int | None
        None gives the regions that pass the test. A number gives that many best ones,
        significant or not.
    level : float
        The test's: how often noise alone may give the group a region. The people's fits
        have the same.
    seed : int
        For the null distribution and the bootstrap.
    out_dir : path-like | None
        Keep each person's summary and fit there, so that a rerun resumes, and the fits
        need not be in memory.
    verbose : bool | str | int | None
        MNE's log level. At ``"info"``, long work shows progress.
    **options
        As in `fit_batch`: for the method, or to prepare the data.

    Returns
    -------
    group : GroupFit
        People who could not be used are named in one warning, and in its ``failed``. So
        are people's own warnings, and in its ``warnings``.
    """
    (checks.integer(1) | checks.NONE).check("n_regions", n_regions)
    checks.integer(0).check("seed", seed)
    options |= {"level": level}
    todo = _jobs(method, jobs, contrast, options)
    n_people = len(todo)
    with log_level(verbose), ExitStack() as stack:
        folder = output_folder(out_dir or stack.enter_context(TemporaryDirectory()))
        summarise = (
            of_rhythm
            if is_power_contrast(method)
            else partial(of_response, contrast=contrast)
        )
        subjects_dir = subjects_dir and str(Path(subjects_dir).expanduser().resolve())
        paths, failed, remarks = summaries(
            todo, summarise, subjects_dir, folder, bool(out_dir), n_jobs
        )
        _check_enough(len(paths), failed)
        search = GroupSearch([*paths.values()], n_jobs, seed, level)
        found = search.run(n_regions)
        todo = [job for job in todo if job.name in paths]
        if found:
            guides = (
                search.guide(k, n_regions or search.most, not contrast)
                for k in range(len(todo))
            )
            todo = [
                replace(job, targets=guide)
                for job, guide in zip(todo, guides, strict=True)
            ]
        results = run_jobs(todo, out_dir, n_jobs)
        failed |= failures_of(results)
        wanted = min(len(search.centres()), n_regions or search.most)
        for name in results.keys() - failed if found else []:
            if len(results[name].fit.regions()) != wanted:
                failed[name] = "These sources cannot tell the group's regions apart."
        fits = LazyFits(
            {name: one for name, one in results.items() if name not in failed}
        )
        for name in fits:
            result, own = results[name], [*results[name].warnings]
            if result.path:
                keep_warnings(result.path, result)
                own = kept_warnings(result.path)
            # A person need not show what the group does.
            remarks[name] += [text for text in own if "estimate is empty" not in text]
        remarks = {name: [*dict.fromkeys(own)] for name, own in remarks.items() if own}
        params = options | {"contrast": contrast, "n_regions": n_regions, "seed": seed}
        record = assemble_group(
            todo[0].method.__name__, params, search, fits, failed, remarks
        )
    _warn_of(record, n_people, search.last_p)
    return GroupFit(record, fits)


def _warn_of(record: GroupRecord, n_jobs: int, last_p: float) -> None:
    """Warn of who failed, of people's own warnings, of the eyes, and of an empty fit."""
    if failed := record.failed:
        lines = "".join(f"\n{name}: {why}" for name, why in failed.items())
        warn(f"{len(failed)} of {n_jobs} people could not be used:{lines}")
    if remarks := record.warnings:
        by_text: dict[str, list[str]] = {}
        for name, texts in remarks.items():
            for text in texts:
                by_text.setdefault(text, []).append(str(name))
        lines = "".join(
            f"\n{abbreviate(names)}: {text}" for text, names in [*by_text.items()][:10]
        )
        warn(
            f"{len(remarks)} of {n_jobs} people have warnings, all in group.warnings:{lines}"
        )
    if record.eyes:
        warn(
            "The group shares blinks or saccades at some latency, which were set aside."
        )
    if not record.regions:
        more = (
            "add people" if record.n_with_trials == record.n_people else "pass Epochs"
        )
        best = "but for the eyes, the" if record.eyes else "the"
        warn(
            f"The group has no region: {best} best has p = {last_p:.2g}. Narrow tmin "
            f"and tmax to the response, or {more}. To see the best anyway, pass n_regions."
        )


def _jobs(method: Any, jobs: Any, contrast: Any, options: dict[str, Any]) -> list[Job]:
    """Check the call, before any work."""
    if "_check" not in vars(find_method(method, [])):
        raise ValueError(
            "fit_group takes only this package's methods, which it can guide."
        )
    named = jobs.items() if isinstance(jobs, Mapping) else enumerate(jobs)
    todo = one_job_per_person(
        [describe(name, job, method, options) for name, job in named]
    )
    _check_enough(len(todo), {})
    if contrast is not None:
        todo = [
            replace(x, preparation=x.preparation.contrasting(contrast)) for x in todo
        ]
    for job in todo:
        vars(job.method)["_check"](job.options)
        automatic = {"alpha": "auto", "noise": "model", "prior": "sbl", "patches": None}
        own = [
            k for k, value in automatic.items() if job.options.get(k, value) != value
        ]
        if own := own + ["guided"] * (job.options.get("guided") not in (None, True)):
            raise ValueError(
                f"With {own[0]} set, the solver would not keep to the group's "
                "regions. Leave it out."
            )
        if is_power_contrast(method) and "band" not in job.options:
            raise TypeError("power_contrast needs band=(low, high), in Hz.")
    return todo


def _check_enough(n_people: int, failed: dict[Any, str]) -> None:
    if n_people < 3:
        reasons = "".join(f" {name}: {why}" for name, why in [*failed.items()][:3])
        raise ValueError(
            f"A group needs at least three people, and has {n_people}. For fewer, use "
            f"fit_batch.{' Others could not be used.' * bool(failed)}{reasons}"
        )
