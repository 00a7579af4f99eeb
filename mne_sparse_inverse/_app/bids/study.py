"""The two analysis levels of the BIDS app: fitting each participant, and fitting groups."""

import traceback
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import joblib

from ..._anatomy.bundled import average_size
from ..._batch.digests import digest
from ..._batch.jobs import Job, JobResult, make_job
from ..._batch.registry import is_power_contrast
from ..._batch.template_forward import TemplateForward
from ..._batch.workers import run_all
from ..._batch.workspace import Workspace
from ..._group.fit_group import fit_group
from ..._io.edits import ChannelEdits
from ..._io.loading import file_digest
from ..._io.runs import Runs
from ..._utils.messages import Remedy, remedies_of
from ..._utils.process import collect_warnings
from ..._version import __version__
from ...datasets.template import template_dir
from .anatomy import Anatomy
from .derivatives import Outputs
from .model import VisitModel
from .participants import participant_files, with_participants
from .visits import Visit, groups_of

_UNCLEANED = (
    "The derivatives have no cleaned Epochs of this visit. Finish their pipeline."
)


@dataclass(frozen=True)
class Study:
    """A BIDS data set, and the analysis that the command is to run on it.

    Attributes
    ----------
    root
        The root of the raw data set.
    out
        The root of the derivatives data set to write.
    cleaned
        The root of a pipeline's derivatives, whose Epochs are then fitted in place of the
        raw recordings.
    subjects_dir
        FreeSurfer's subjects directory. None uses the template head for everyone.
    template
        The source spacing, the conductivities, and any cap to use on the template head.
    edits
        The corrections to the channels of every recording.
    method, options
        The method, and the options that `fit_batch` takes for it and the preprocessing.
    settings
        The flags that affect the results, as they are saved in each sidecar.
    desc
        The label that names this analysis in its file names.
    parc
        The parcellation that names the regions.
    overwrite
        Whether to replace results that were made with other settings.
    """

    root: Path
    out: Path
    cleaned: Path | None
    subjects_dir: Path | None
    template: TemplateForward
    edits: ChannelEdits
    method: Callable[..., Any]
    options: dict[str, Any]
    settings: dict[str, Any]
    desc: str
    parc: str
    overwrite: bool

    def outputs(self, folder: Path | str, name: str) -> Outputs:
        """Return the output files of the visit or group ``name``, in a ``folder`` of `out`.

        If the name already has a ``desc``, from a pipeline, that label comes before ours.
        """
        name, _, pipeline_desc = name.partition("_desc-")
        stem = f"{name}_desc-{pipeline_desc}{self.desc}"
        lock = self.out / ".work" / f"{joblib.hash([str(folder), stem])}.lock"
        return Outputs(
            self.out / folder / stem, self.settings, self.parc, self.overwrite, lock
        )

    def inputs(self, visit: Visit) -> tuple[Runs, VisitModel]:
        """Return the data and the stand-in for the forward of a visit, as a batch's job."""
        uses_empty_room = (
            visit.datatype == "meg"
            and not self.cleaned
            and not is_power_contrast(self.method)
        )
        model = VisitModel(
            self.template.spacing,
            self.template.cap,
            self.template.conductivity,
            images=True,
            anatomy=Anatomy.of(visit, self.root, self.subjects_dir),
            run=visit.runs[0] if uses_empty_room else None,
            work=self.out / ".work",
        )
        return Runs(visit.runs, self.edits), model

    def digest(self, inputs: list[Any]) -> str:
        """Return a hash of the inputs, the settings and the version of the package.

        Only text is hashed, because that gives the same hash in every process.
        """
        parts = [*inputs, self.options.get("reference")]
        return str(joblib.hash(repr([self.settings, __version__, *map(digest, parts)])))

    def source_uris(self, visits: list[Visit]) -> list[str]:
        """Return the BIDS URI of each run of some visits."""
        name, root = ("cleaned", self.cleaned) if self.cleaned else ("raw", self.root)
        runs = (run.relative_to(root) for visit in visits for run in visit.runs)
        return [f"bids:{name}:{run.as_posix()}" for run in runs]


@dataclass(frozen=True)
class FinishedFit(JobResult):
    """The result of a visit or group that has just been fitted and saved.

    Attributes
    ----------
    warning_remedies
        The remedies of each warning, by the text that the sidecar has for it.
    """

    warning_remedies: dict[str, tuple[Remedy, ...]] = field(default_factory=dict)


def _finished(caught: list[Warning]) -> FinishedFit:
    """Return the result of a fit that gave the ``caught`` warnings."""
    remedies = {str(warning): remedies_of(warning) for warning in caught}
    return FinishedFit("done", warning_remedies=remedies)


def _head_name(subject: Any) -> Any:
    """Return the name of a FreeSurfer subject for a sidecar: "template" for an average."""
    return "template" if average_size(subject) else subject


@dataclass(frozen=True)
class _VisitJob(Job):
    """A job that also writes a visit's outputs, so that the fit never leaves its worker."""

    study: Study = field(kw_only=True)
    visit: Visit = field(kw_only=True)

    def do(self, workspace: Workspace) -> JobResult:
        """Fit the visit and write its outputs, unless they are up to date."""
        study, visit = self.study, self.visit
        if not visit.runs:
            raise FileNotFoundError(_UNCLEANED)
        outputs = study.outputs(visit.folder, visit.name)
        input_digest = study.digest([self.inputs["evoked"], self.inputs["forward"]])
        if outputs.are_up_to_date(input_digest):
            return JobResult("skipped")
        with collect_warnings() as caught:
            fit = self.fit(workspace)
        subject = fit._record.sources.subject
        subjects_dir = template_dir() if average_size(subject) else study.subjects_dir
        table = fit.to_data_frame(subjects_dir, study.parc)
        metadata = {
            "Sources": study.source_uris([visit]),
            "Head": _head_name(subject),
            "Steps": fit._record.steps,
            "Regions": len(fit.regions()),
            "WhyEmpty": table.attrs.get("reason"),
            "Checks": fit._check_rows(subjects_dir),
            "Warnings": [*dict.fromkeys(map(str, caught))],
            "Digest": input_digest,
        }
        outputs.write(fit, {"regions": table}, subjects_dir, metadata)
        return _finished(caught)


def fit_participants(
    study: Study, visits: list[Visit], n_jobs: int | None
) -> Iterator[tuple[Outputs, JobResult]]:
    """Fit the visits on ``n_jobs`` workers; yield each one's outputs and result when done."""
    jobs: list[Job] = []
    for index, visit in enumerate(visits):
        job = make_job(index, study.inputs(visit), study.method, study.options)
        jobs.append(_VisitJob(**vars(job), study=study, visit=visit))
    for index, result in run_all(jobs, n_jobs):
        yield study.outputs(visits[index].folder, visits[index].name), result


def fit_groups(
    study: Study, visits: list[Visit], n_jobs: int | None, window: Any
) -> Iterator[tuple[Outputs, JobResult]]:
    """Fit one group after another, and yield the outputs and the result of each.

    Parameters
    ----------
    study
        The analysis.
    visits
        The visits, which `groups_of` divides into groups.
    n_jobs
        The number of workers that share the people of a group.
    window
        The start and stop, in s, for the table of each person's amplitudes and latencies,
        or None.
    """
    for name, members in groups_of(visits).items():
        outputs = study.outputs("group", name)
        try:
            result = _fit_group(study, members, outputs, n_jobs, window)
        except (ValueError, OSError) as error:
            result = JobResult(
                "failed", error=traceback.format_exc(), _remedies=remedies_of(error)
            )
        yield outputs, result


def _fit_group(
    study: Study, visits: list[Visit], outputs: Outputs, n_jobs: int | None, window: Any
) -> JobResult:
    """Fit one group and write its outputs, unless they are up to date."""
    jobs = {visit.person: study.inputs(visit) for visit in visits if visit.runs}
    described = [*map(file_digest, participant_files(study.root))]
    input_digest = study.digest(
        [*(part for job in jobs.values() for part in job), described]
    )
    # A person who was left out may only have run out of memory, and is tried again.
    if outputs.are_up_to_date(input_digest) and not outputs.metadata()["LeftOut"]:
        return JobResult("skipped")
    with collect_warnings() as caught:
        group = fit_group(
            study.method,
            jobs,
            subjects_dir=study.subjects_dir,
            n_jobs=n_jobs,
            out_dir=study.out / ".work",
            **study.options,
        )
        tables = {
            "regions": group.to_data_frame(study.subjects_dir, study.parc),
            "people": with_participants(
                group.to_data_frame(
                    study.subjects_dir, study.parc, long=True, window=window
                ),
                study.root,
            ),
        }
    uncleaned = {visit.person: _UNCLEANED for visit in visits if not visit.runs}
    heads = {
        person: _head_name(fit._record.sources.subject)
        for person, fit in group.fits.items()
    }
    metadata = {
        "Sources": study.source_uris(
            [visit for visit in visits if visit.person in heads]
        ),
        "Heads": heads,
        "LeftOut": group.failed | uncleaned,
        "Regions": len(group.regions()),
        "Checks": group._check_rows(),
        "Warnings": [
            *map(str, caught),
            *(f"{person}: {reason}" for person, reason in uncleaned.items()),
        ],
        "Digest": input_digest,
    }
    outputs.write(group, tables, study.subjects_dir, metadata)
    return _finished(caught)
