"""`fit_group`: find the sources that a group shares, and fit each person at them."""

import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import partial
from tempfile import TemporaryDirectory
from typing import Any

from .._batch.fit_batch import failures_of, output_folder, remedies_in, run_jobs
from .._batch.jobs import Job, JobResult, make_job
from .._batch.registry import find_method, is_power_contrast
from .._detection.search import LEVEL
from .._methods.fit_dipoles import fit_dipoles
from .._methods.steps.call import Options
from .._results.record_parts import EmptyEstimateWarning, FailedCheckWarning
from .._utils import checks
from .._utils.messages import Remedy, abbreviate, warn, with_remedies
from .._utils.process import log_level
from .group_fit import GroupFit, LazyFits
from .group_record import GroupRecord
from .group_regions import assemble_group
from .group_search import GroupSearch
from .people import one_job_per_person
from .person import summarise_evoked, summarise_rhythm
from .summaries import save_warnings, summarise_people, with_saved_warnings

# With any other value of these options, the detected dipoles do not guide the solver.
_GUIDED_OPTIONS = {"alpha": "auto", "noise": "model", "prior": "sbl", "patches": None}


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
    at the group's regions, with a location, an orientation and a time course of their own.

    Parameters
    ----------
    method : callable | str
        One of the package's methods, such as ``"patch_sbl"`` or ``"power_contrast"``, with its
        automatic penalty. It is used for the people's fits. The group's regions and its
        table of people do not depend on it.
    jobs : dict | list
        One job for each of at least three people, as in `fit_batch`. They may differ in their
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
        The significance level, which is how often noise alone may give the group a region.
        The people's fits use the same level.
    seed : int
        The random seed of the null distribution and the bootstrap.
    out_dir : path-like | None
        Keep each person's summary and fit there, so that a rerun resumes, and the fits
        need not be in memory.
    verbose : bool | str | int | None
        MNE's log level. At ``"info"``, long work shows progress.
    **options
        Options for the method or for preprocessing, as in `fit_batch`.

    Returns
    -------
    group : GroupFit
        The group's regions and each person's fit. People who could not be used are named
        in one warning and in ``group.failed``. The warnings about people's data are
        summarised in another, and kept in ``group.warnings``. A third counts the people
        who failed each of ``group.checks()``.
    """
    (checks.integer(1) | checks.NONE).check("n_regions", n_regions)
    checks.integer(0).check("seed", seed)
    options |= {"level": level}
    people = _checked_jobs(method, jobs, contrast, options)
    params = options | {"contrast": contrast, "n_regions": n_regions, "seed": seed}
    problems = _Problems()
    with log_level(verbose), ExitStack() as stack:
        folder = output_folder(out_dir or stack.enter_context(TemporaryDirectory()))
        summarise = _summary_function(method, contrast)
        summaries = summarise_people(
            people, summarise, subjects_dir, folder, bool(out_dir), n_jobs
        )
        paths = {
            name: summary.path for name, summary in summaries.items() if summary.path
        }
        problems.add(summaries)
        _check_enough(len(paths), problems)

        search = GroupSearch(list(paths.values()), n_jobs, seed, level)
        search.run(n_regions)

        usable = [job for job in people if job.name in paths]
        guided = _jobs_at_regions(usable, search, n_regions, same_data=not contrast)
        n_expected = min(len(search.centres()), n_regions or search.max_regions)
        results = _fit_people(guided, n_expected, out_dir, n_jobs)
        fits = _usable_fits(results, n_expected, problems)
        # The warnings were gathered step by step, and are listed in the people's order.
        problems.warnings = {
            name: problems.warnings[name] for name in paths if name in problems.warnings
        }
        record = assemble_group(
            usable[0].method.__name__,
            params,
            search,
            list(paths),
            fits,
            problems.failed,
            problems.warnings,
        )
    _warn_of_people(problems, len(people))
    _warn_of_checks(problems.failed_checks, len(fits))
    _warn_of_regions(record, search.last_p_value)
    return GroupFit(record, fits)


@dataclass
class _Problems:
    """The errors and warnings of people's jobs, gathered over the steps of the analysis.

    Attributes
    ----------
    failed
        The reason why each person who is left out could not be used, by name.
    warnings
        The texts of the warnings, each once, for the people who have any.
    error_remedies, warning_remedies
        What the errors and the warnings advise.
    failed_checks
        For each check that anyone failed, the names of those people.
    """

    failed: dict[Any, str] = field(default_factory=dict)
    warnings: dict[Any, list[str]] = field(default_factory=dict)
    error_remedies: list[Remedy] = field(default_factory=list)
    warning_remedies: list[Remedy] = field(default_factory=list)
    failed_checks: dict[str, list[str]] = field(default_factory=dict)

    def add(self, results: dict[Any, JobResult]) -> None:
        """Note the error of each job that failed, and the warnings of the others."""
        failures = failures_of(results)
        self.failed |= failures
        self.error_remedies += remedies_in(results[name] for name in failures)
        for name, result in results.items():
            if name not in failures and result.warnings:
                texts = [*self.warnings.get(name, []), *result.warnings]
                self.warnings[name] = list(dict.fromkeys(texts))
                self.warning_remedies += result._remedies


def _checked_jobs(
    method: Any, jobs: Any, contrast: Any, options: dict[str, Any]
) -> list[Job]:
    """Check the call before any work is done, and return one job for each person."""
    if "_check" not in vars(find_method(method, [])):
        raise ValueError(
            "fit_group takes only this package's methods, which it can guide."
        )
    named = jobs.items() if isinstance(jobs, Mapping) else enumerate(jobs)
    people = one_job_per_person(
        [make_job(name, job, method, options, contrast) for name, job in named]
    )
    _check_enough(len(people), _Problems())
    for job in people:
        vars(job.method)["_check"](job.options)
        _check_guided(job.options)
        if is_power_contrast(method) and "band" not in job.options:
            raise TypeError("power_contrast needs band=(low, high), in Hz.")
    # A person need not show what the group shows, so an empty estimate is no problem.
    # Failed checks are summarised from the fits themselves.
    ignored = EmptyEstimateWarning, FailedCheckWarning
    return [replace(job, ignored_warnings=ignored) for job in people]


def _check_guided(options: dict[str, Any]) -> None:
    """Refuse the options with which a solver would ignore the group's regions."""
    unguided = [
        name
        for name, value in _GUIDED_OPTIONS.items()
        if options.get(name, value) != value
    ]
    if options.get("guided") not in (None, True):
        unguided.append("guided")
    if unguided:
        raise ValueError(
            f"With {unguided[0]} set, the solver would not keep to the group's "
            "regions. Leave it out."
        )


def _check_enough(n_people: int, problems: _Problems) -> None:
    """Refuse a group of fewer than three people, and say why others were left out."""
    if n_people >= 3:
        return
    message = (
        f"A group needs at least three people, and has {n_people}. For fewer, use "
        "fit_batch."
    )
    if problems.failed:
        message += " Others could not be used."
        for name, reason in list(problems.failed.items())[:3]:
            message += f" {name}: {reason}"
    raise with_remedies(ValueError(message), *dict.fromkeys(problems.error_remedies))


def _summary_function(method: Any, contrast: Any) -> Callable[..., Any]:
    """Return the function that reduces one person's data to a `PersonSummary`."""
    if is_power_contrast(method):
        return summarise_rhythm
    return partial(summarise_evoked, contrast=contrast)


def _jobs_at_regions(
    jobs: list[Job], search: GroupSearch, n_regions: int | None, same_data: bool
) -> list[Job]:
    """Return the people's jobs with the group's regions as their targets, if it has any."""
    if not search.found:
        return jobs
    limit = n_regions or search.max_regions
    return [
        replace(job, targets=search.targets_for(index, limit, same_data))
        for index, job in enumerate(jobs)
    ]


def _lacks_regions(result: JobResult, n_expected: int) -> bool:
    """Return whether a job succeeded, but did not give one region for each of the group's."""
    return bool(
        n_expected and not result.error and len(result.fit._findings) != n_expected
    )


def _fit_people(
    jobs: list[Job], n_expected: int, out_dir: Any, n_jobs: int | None
) -> dict[Any, JobResult]:
    """Fit each person at the group's ``n_expected`` regions.

    A sparse method may leave out a region that a person does not show. That person is fitted by
    `fit_dipoles` instead, which gives every region a dipole.
    """
    results = run_jobs(jobs, out_dir, n_jobs)
    shared = Options.__annotations__
    again = [
        replace(
            job,
            method=fit_dipoles,
            options={key: value for key, value in job.options.items() if key in shared},
        )
        for job in jobs
        if not is_power_contrast(job.method)
        and _lacks_regions(results[job.name], n_expected)
    ]
    text = (
        f"{jobs[0].method.__name__} left out one of the group's regions, so this person's own "
        "fit is by fit_dipoles. The group's tables do not depend on it."
    )
    for name, result in run_jobs(again, out_dir, n_jobs).items():
        earlier = with_saved_warnings(result) if result.status == "skipped" else result
        results[name] = replace(
            earlier, warnings=tuple(dict.fromkeys([*earlier.warnings, text]))
        )
    return results


def _usable_fits(
    results: dict[Any, JobResult], n_expected: int, problems: _Problems
) -> LazyFits:
    """Return the fits that have all the group's regions, and add the rest to ``problems``."""
    problems.add({name: result for name, result in results.items() if result.error})
    usable = {}
    for name, result in results.items():
        if result.error:
            continue
        fit = result.fit
        if n_expected and len(fit._findings) != n_expected:
            problems.failed[name] = (
                "These sources cannot tell the group's regions apart."
            )
            continue
        for check in fit._record.failed_checks:
            problems.failed_checks.setdefault(check, []).append(str(name))
        if result.path:
            save_warnings(result.path, result)
            usable[name] = with_saved_warnings(result)
        else:
            usable[name] = result
    problems.add(usable)
    return LazyFits(usable)


def _warn_of_people(problems: _Problems, n_people: int) -> None:
    """Give one warning for the people who were left out, and one for people's warnings."""
    if failed := problems.failed:
        lines = "".join(f"\n{name}: {reason}" for name, reason in failed.items())
        warn(
            f"{len(failed)} of {n_people} people could not be used:{lines}",
            *dict.fromkeys(problems.error_remedies),
        )
    if problems.warnings:
        names_by_text: dict[str, list[str]] = {}
        for name, texts in problems.warnings.items():
            for text in texts:
                names_by_text.setdefault(text, []).append(str(name))
        shown = list(names_by_text.items())[:10]
        lines = "".join(f"\n{abbreviate(names)}: {text}" for text, names in shown)
        warn(
            f"{len(problems.warnings)} of {n_people} people have warnings, all in "
            f"group.warnings:{lines}",
            *dict.fromkeys(problems.warning_remedies),
        )


def _warn_of_checks(failed_checks: dict[str, list[str]], n_people: int) -> None:
    """Give one warning that counts the people who failed each check, if anyone did."""
    if not failed_checks:
        return
    counts = "; ".join(
        f"{check} in {len(names)} of {n_people} people ({abbreviate(names, 4)})"
        for check, names in failed_checks.items()
    )
    message = (
        f"Check failed: {counts}. People are fitted only at the group's regions, so some "
        "are expected to leave a response of their own. Look in group.checks() for one "
        "that many of them share."
    )
    warn(FailedCheckWarning(message))


def _warn_of_regions(record: GroupRecord, last_p_value: float) -> None:
    """Warn if the group shares an ocular artefact, and if it has no region."""
    if record.eyes:
        warn(
            "Blinks or saccades occur at the same latency throughout the group, and were set "
            "aside. Sources near the orbits are then less reliable."
        )
    if not record.regions:
        more = (
            "add people" if record.n_with_trials == record.n_people else "pass Epochs"
        )
        best = "but for the eyes, the" if record.eyes else "the"
        warn(
            f"The group has no region: {best} best has p = {last_p_value:.2g}. Narrow tmin "
            f"and tmax to the response, or {more}. To see the best anyway, pass n_regions.",
            Remedy.SET_SPAN,
            Remedy.SET_N_REGIONS,
        )
