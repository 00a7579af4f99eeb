"""One job of a batch: how it is specified, how it is run, and its result."""

import inspect
import os
import re
import traceback
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, field, fields, replace
from pathlib import Path
from typing import Any

import joblib
import mne

from .._detection.sources import TargetSources
from .._io.formats import members_of
from .._io.loading import (
    OpenedRecording,
    load_data,
    load_model,
    load_reference,
    open_recordings,
)
from .._io.preparation import Preprocessing
from .._results.sparse_fit import SparseFit
from .._utils.cache import Cache
from .._utils.messages import Remedy, remedies_of
from .._utils.process import collect_warnings, job_threads, log_level
from .._version import __version__
from .digests import Digests, digest, on_disk
from .registry import can_share_head, find_method, is_package_method, is_power_contrast
from .saved_fits import read_single
from .template_forward import TemplateForward
from .workspace import Workspace, workspace_for


@dataclass(frozen=True)
class JobResult:
    """The outcome of one job of `fit_batch`.

    Attributes
    ----------
    status : "done" | "skipped" | "failed"
        ``"skipped"`` if an earlier run had finished it.
    path : Path | None
        The saved fit, if there is one.
    error : str | None
        The traceback, if it failed.
    warnings : tuple of str
        The warnings that the method gave in this run.
    """

    status: str
    path: Path | None = None
    error: str | None = field(default=None, repr=False)
    warnings: tuple[str, ...] = ()
    _fit: SparseFit | None = field(default=None, repr=False)
    # What the error and the warnings advise, which their text alone does not carry.
    _remedies: tuple[Remedy, ...] = field(default=(), repr=False)

    @property
    def fit(self) -> SparseFit:
        """The fit. A saved fit is read each time, so a study need not fit in memory."""
        if self.path is not None:
            return read_single(self.path)
        if self._fit is None:
            raise RuntimeError(f"This job failed:\n{self.error}")
        return self._fit


@dataclass(frozen=True)
class Job:
    """One call of a method, with all that a worker needs to make it.

    Attributes
    ----------
    name
        The job's key in the results.
    method
        The function to call.
    inputs
        The method's three positional inputs, as objects or absolute paths. The keys are
        ``"evoked"``, ``"forward"``, and either ``"noise_cov"`` or ``"reference"``.
    preparation
        How the data are filtered, cut and selected before the fit.
    options
        The method's keyword arguments.
    shares_head
        Whether the method gets a `PreparedForward`, and so reuses the previous job's work
        on the same head.
    targets
        The sources at which a group asks for one region each.
    ignored_warnings
        The classes of warning that are left out of the result.
    folder
        Where the fit is saved. If None, it stays in memory.
    digests
        For a job that is saved, the digest of each input and, under ``"call"``, that of
        everything else. They determine the name of the file.
    """

    name: Any
    method: Callable[..., Any]
    inputs: dict[str, Any]
    preparation: Preprocessing
    options: dict[str, Any]
    shares_head: bool = False
    targets: TargetSources | None = None
    ignored_warnings: tuple[type[Warning], ...] = ()
    folder: Path | None = None
    digests: dict[str, Any] = field(default_factory=dict)

    def saved_in(self, folder: Path, known: Digests) -> "Job":
        """Return a copy of the job that saves its fit in ``folder``.

        The digests are computed here, because an object may hash differently once it has
        been sent to a worker. ``known`` holds the digests of the inputs of earlier jobs.
        """
        settings = [asdict(self.preparation), self.options, self.method, self.targets]
        call = joblib.hash([str(self.name), *map(digest, settings), __version__])
        return replace(
            self, folder=folder, digests=known.of_inputs(self.inputs) | {"call": call}
        )

    @property
    def path(self) -> Path:
        """The file of the saved fit, ``<name>-<digest>.h5``."""
        assert self.folder is not None
        # File systems allow at most 255 bytes in a name, so a long one is cut.
        encoded = re.sub(r"[^\w-]+", "_", str(self.name)).encode()[:100]
        stem = encoded.decode(errors="ignore")
        return self.folder / f"{stem}-{joblib.hash(self.digests)[:12]}.h5"

    def fit(self, workspace: Workspace) -> SparseFit:
        """Load and preprocess the inputs, call the method, and return its fit."""
        (data, forward, cov_or_reference), steps = _load(self, workspace.cache)
        if self.shares_head:
            forward = workspace.prepare(forward)
        targets = {"_targets": self.targets} if self.targets else {}
        fit = self.method(
            data, forward, cov_or_reference, output="fit", **self.options, **targets
        )
        return fit._with_earlier_steps(steps) if steps else fit

    def do(self, workspace: Workspace) -> JobResult:
        """Fit the job, save the fit if the job has a folder, and return the result."""
        if self.folder:
            return _fit_and_save(self, workspace)
        return JobResult("done", _fit=self.fit(workspace))


def make_job(
    name: Any,
    job: Any,
    method: Any,
    shared: dict[str, Any],
    group_contrast: tuple[str, str] | None = None,
) -> Job:
    """Check a job as the user gave it, and return it as a `Job`. No data are read.

    Parameters
    ----------
    name
        The job's key in the results.
    job
        A tuple of two or three inputs, or a dict of inputs and options, as in `fit_batch`.
    method
        The method, or its name.
    shared
        The options for all jobs, which the job's own options override. They include the
        options for preprocessing.
    group_contrast
        The two conditions that a group contrasts. Both are loaded, but the method is not
        asked to subtract them.
    """
    third = "reference" if is_power_contrast(method) else "noise_cov"
    input_names = ("evoked", "forward", third)
    if isinstance(job, list | tuple) and len(job) in (2, 3):
        job = dict(zip(input_names, job, strict=False))
    if isinstance(job, Mapping) and "data" in job and is_power_contrast(method):
        job = {"evoked" if key == "data" else key: value for key, value in job.items()}
    if not (isinstance(job, Mapping) and {"evoked", "forward"} <= set(job)):
        raise ValueError(
            f"Job {name!r} must be ({', '.join(input_names)}), or a dict with those keys."
        )
    options = shared | dict(job)
    inputs = _pop_inputs(options, input_names)
    preparation = _pop_preprocessing(options, method)
    method = find_method(method, options)
    # A contrast selects trials, which `spanning` must know before it leaves a Raw uncut.
    if is_package_method(method) and options.get("contrast"):
        preparation = preparation.for_contrast(options["contrast"])
    if group_contrast is not None:
        preparation = preparation.for_contrast(group_contrast)
    preparation = preparation.for_method_span(options)
    return Job(name, method, inputs, preparation, options, can_share_head(method))


def _pop_inputs(options: dict[str, Any], names: tuple[str, ...]) -> dict[str, Any]:
    """Remove the method's inputs from ``options``, and return them with absolute paths."""
    given = {name: options.pop(name, None) for name in names}
    inputs = {name: _absolute(source) for name, source in given.items()}
    reference = given.get("reference")
    if isinstance(reference, str) and not Path(reference).expanduser().exists():
        inputs["reference"] = reference  # It names a condition, and not a file.
    return inputs


def _pop_preprocessing(options: dict[str, Any], method: Any) -> Preprocessing:
    """Remove the preprocessing options from ``options``, and return them.

    An option stays with the method if the method has a parameter of that name, except
    for ``condition``.
    """
    parameters = set(inspect.signature(method).parameters if callable(method) else [])
    names = {option.name for option in fields(Preprocessing)} - {"uncut"}
    names -= parameters - {"condition"}
    given = {name: options.pop(name) for name in names & set(options)}
    return Preprocessing(**given, uncut=is_power_contrast(method))


def _absolute(source: Any) -> Any:
    """Make paths absolute, because a worker may have another working directory.

    Symbolic links are not resolved, so that they keep their names.
    """
    if isinstance(source, list | tuple):
        return [_absolute(member) for member in source]
    is_path = isinstance(source, str | os.PathLike)
    return Path(source).expanduser().absolute() if is_path else source


@dataclass(frozen=True)
class WorkerSetting:
    """How every job of a batch is run.

    Attributes
    ----------
    threads
        The number of threads that each job may use.
    batch
        A unique name, by which a worker recognises the jobs that may share its workspace.
    """

    threads: int
    batch: str


def portable(job: Job) -> Job:
    """Return a copy of a job that can be pickled and sent to another process.

    Epochs that read from an open file are loaded. A user's function is wrapped, because
    it may be a lambda.
    """

    def loaded(source: Any) -> Any:
        if isinstance(source, list):
            return [loaded(member) for member in source]
        if (
            isinstance(source, mne.BaseEpochs)
            and source.filename
            and not source.preload
        ):
            with log_level("warning"):
                return source.copy().load_data()
        return source

    inputs = {key: loaded(source) for key, source in job.inputs.items()}
    method = job.method
    if not is_package_method(method):
        method = joblib.wrap_non_picklable_objects(method, keep_wrapper=False)
    return replace(job, inputs=inputs, method=method)


def run(job: Job, setting: WorkerSetting) -> tuple[Any, JobResult]:
    """Run a job, and return its name and its result, which holds any error and warnings.

    Other threads may be running other jobs at the same time.
    """
    with (
        job_threads(setting.threads),
        log_level("warning"),
        collect_warnings() as collected,
    ):
        try:
            result = job.do(workspace_for(setting.batch))
        except Exception as error:
            result = JobResult(
                "failed", error=traceback.format_exc(), _remedies=remedies_of(error)
            )
    kept = [w for w in collected if not isinstance(w, job.ignored_warnings)]
    remedies = list(result._remedies)
    for warning in kept:
        remedies += remedies_of(warning)
    return job.name, replace(
        result,
        warnings=tuple(dict.fromkeys(map(str, kept))),
        _remedies=tuple(dict.fromkeys(remedies)),
    )


def _load(job: Job, cache: Cache) -> tuple[tuple[Any, Any, Any], list[str]]:
    """Return the method's three inputs, and a sentence for each preprocessing step."""
    forward, cov_or_reference = load_model(
        job.inputs["forward"], job.inputs.get("noise_cov"), cache
    )
    recording = open_recordings(job.inputs["evoked"])
    head_steps: list[str] = []
    if isinstance(forward, TemplateForward):
        assert isinstance(recording, OpenedRecording)
        forward, cov_or_reference, head_steps = forward.model(
            members_of(recording.contents)[0], job.preparation, cache
        )

    def preprocess(source: Any, preparation: Preprocessing) -> tuple[Any, list[str]]:
        """Preprocess other data, or the job's recording if ``source`` is None."""
        return load_data(
            recording if source is None else open_recordings(source),
            forward,
            preparation,
        )

    data, steps = preprocess(None, job.preparation)
    if "reference" in job.inputs:
        cov_or_reference, reference_steps = load_reference(
            job.inputs["reference"], preprocess, job.preparation
        )
        steps += reference_steps
    return (data, forward, cov_or_reference), list(dict.fromkeys(steps + head_steps))


def _fit_and_save(job: Job, workspace: Workspace) -> JobResult:
    """Fit a job, and save the fit under the digest of the files that were really read.

    If an input file has changed since its digest was computed, the job is fitted once
    more under the new digest.
    """
    files = {key: source for key, source in job.inputs.items() if on_disk(source)}
    for _ in range(2):
        fit = job.fit(workspace)
        digests = job.digests | Digests().of_inputs(files)
        if digests == job.digests:
            # A file of this name can only come from an earlier attempt at the same job.
            fit.save(job.path, overwrite=True)
            return JobResult("done", job.path)
        job = replace(job, digests=digests)
    raise OSError(
        "The input files keep changing. Run the batch again once they are written."
    )
