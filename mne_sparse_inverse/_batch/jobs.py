"""One job of a batch: what it is, and what becomes of it."""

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
from .._io.loading import OpenedRecording, load_data, load_model, load_reference, opened
from .._io.preparation import Preprocessing
from .._results.sparse_fit import SparseFit
from .._utils.cache import Cache
from .._utils.process import collect_warnings, job_threads, log_level
from .._version import __version__
from .digests import Digests, digest, on_disk
from .registry import find_method, is_package_method, is_power_contrast
from .saved_fits import read_single
from .template_forward import TemplateForward
from .workspace import Workspace, workspace_for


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
        """The fit. One that is on disk is read each time, so a study need not fit in memory."""
        if self.path is not None:
            return read_single(self.path)
        if self._fit is None:
            raise RuntimeError(f"This job failed:\n{self.error}")
        return self._fit


@dataclass(frozen=True)
class Job:
    """A call to make; and, if it is to be saved, the folder and its inputs' digests."""

    name: Any
    method: Callable[..., Any]
    inputs: dict[str, Any]
    preparation: Preprocessing
    options: dict[str, Any]
    shares_head: bool = False
    targets: TargetSources | None = None
    folder: Path | None = None
    digests: dict[str, Any] = field(default_factory=dict)

    def saved_in(self, folder: Path, known: Digests) -> "Job":
        """Hash the call here, as its objects may not hash alike after a trip to a worker."""
        given = [asdict(self.preparation), self.options, self.method, self.targets]
        call = joblib.hash([str(self.name), *map(digest, given), __version__])
        return replace(
            self, folder=folder, digests=known.of_inputs(self.inputs) | {"call": call}
        )

    @property
    def path(self) -> Path:
        assert self.folder is not None
        # A disk takes 255 bytes in a name.
        stem = re.sub(r"[^\w-]+", "_", str(self.name)).encode()[:100]
        return (
            self.folder
            / f"{stem.decode(errors='ignore')}-{joblib.hash(self.digests)[:12]}.h5"
        )

    def fit(self, workspace: Workspace) -> SparseFit:
        (data, forward, third), steps = _load(self, workspace.cache)
        if self.shares_head:
            forward = workspace.prepare(forward)
        targets = {"_targets": self.targets} if self.targets else {}
        fit = self.method(data, forward, third, output="fit", **self.options, **targets)
        return fit._after(steps) if steps else fit

    def do(self, workspace: Workspace) -> JobResult:
        if self.folder:
            return _saved(self, workspace)
        return JobResult("done", _fit=self.fit(workspace))


def describe(name: Any, job: Any, method: Any, shared: dict[str, Any]) -> Job:
    names = (
        "evoked",
        "forward",
        "reference" if is_power_contrast(method) else "noise_cov",
    )
    if isinstance(job, list | tuple) and len(job) in (2, 3):
        job = dict(zip(names, job, strict=False))
    if isinstance(job, Mapping) and "data" in job and is_power_contrast(method):
        job = {"evoked" if key == "data" else key: value for key, value in job.items()}
    if not (isinstance(job, Mapping) and set(names[:2]) <= set(job)):
        raise ValueError(
            f"Job {name!r} must be ({', '.join(names)}), or a dict with those keys."
        )
    options = shared | dict(job)
    inputs = {key: options.pop(key, None) for key in names}
    reference = inputs.get("reference")
    is_condition = (
        isinstance(reference, str) and not Path(reference).expanduser().exists()
    )
    inputs = {key: _absolute(value) for key, value in inputs.items()}
    inputs |= {"reference": reference} if is_condition else {}
    own = set(inspect.signature(method).parameters if callable(method) else [])
    ours = {f.name for f in fields(Preprocessing)} - (own - {"condition"}) - {"uncut"}
    given = {key: options.pop(key) for key in ours & set(options)}
    preparation = Preprocessing(**given, uncut=is_power_contrast(method))
    method = find_method(method, options)
    if is_package_method(method) and options.get("contrast"):
        preparation = preparation.contrasting(options["contrast"])
    # A user's function may change the forward in place, which would leave stale results.
    shares_head = is_package_method(method)
    return Job(
        name, method, inputs, preparation.spanning(options), options, shares_head
    )


def _absolute(source: Any) -> Any:
    """Pin paths down, as workers may stand in another folder. A link keeps its name."""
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
    """Mend what cannot go to a worker: a lambda, and Epochs that read from an open file."""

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
    method = joblib.wrap_non_picklable_objects(job.method, keep_wrapper=False)
    return replace(
        job,
        inputs=inputs,
        method=job.method if is_package_method(job.method) else method,
    )


def run(job: Job, setting: WorkerSetting) -> tuple[Any, JobResult]:
    """Return a job's name and result. Other threads may be running other jobs."""
    with (
        job_threads(setting.threads),
        log_level("warning"),
        collect_warnings() as remarks,
    ):
        try:
            result = job.do(workspace_for(setting.batch))
        except Exception:
            result = JobResult("failed", error=traceback.format_exc())
    return job.name, replace(result, warnings=tuple(dict.fromkeys(map(str, remarks))))


def _load(job: Job, cache: Cache) -> tuple[tuple[Any, Any, Any], list[str]]:
    """Return the method's three inputs, and what was done to them."""
    forward, third = load_model(
        job.inputs["forward"], job.inputs.get("noise_cov"), cache
    )
    own, modelling = opened(job.inputs["evoked"]), list[str]()
    if isinstance(forward, TemplateForward):
        assert isinstance(own, OpenedRecording)
        forward, third, modelling = forward.model(
            members_of(own.contents)[0], job.preparation, cache
        )

    def prepared(source: Any, preparation: Preprocessing) -> tuple[Any, list[str]]:
        return load_data(
            own if source is None else opened(source), forward, preparation
        )

    data, steps = prepared(None, job.preparation)
    if "reference" in job.inputs:
        third, more = load_reference(job.inputs["reference"], prepared, job.preparation)
        steps += more
    return (data, forward, third), [*dict.fromkeys(steps + modelling)]


def _saved(job: Job, workspace: Workspace) -> JobResult:
    """Save a fit under the digest of what was read, though a file changed meanwhile."""
    files = {key: source for key, source in job.inputs.items() if on_disk(source)}
    for _ in range(2):
        fit, digests = job.fit(workspace), job.digests | Digests().of_inputs(files)
        if digests == job.digests:
            fit.save(job.path, overwrite=True)  # only this job's remains can be there
            return JobResult("done", job.path)
        job = replace(job, digests=digests)
    raise OSError(
        "The input files keep changing. Run the batch again once they are written."
    )
