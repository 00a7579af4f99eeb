"""The two levels of analysis: each participant, and the group."""

import traceback
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import joblib

from ..._anatomy.bundled import AVERAGES
from ..._batch.digests import digest
from ..._batch.jobs import Job, JobResult, describe
from ..._batch.registry import is_power_contrast
from ..._batch.template_forward import TemplateForward
from ..._batch.workers import run_all
from ..._batch.workspace import Workspace
from ..._group.fit_group import fit_group
from ..._io.edits import ChannelEdits
from ..._io.runs import Runs
from ..._utils.process import collect_warnings
from ..._version import __version__
from ...datasets.template import template_dir
from .anatomy import Anatomy
from .derivatives import Outputs
from .model import VisitModel
from .visits import Visit, groups_of

_UNCLEANED = (
    "The derivatives have no cleaned Epochs of this visit. Finish their pipeline."
)


@dataclass(frozen=True)
class Study:
    """A data set, and all that the command says to do with it.

    ``options`` are those of `fit_batch`, and ``settings`` the flags that they came from.
    With ``cleaned``, the visits are Epochs from that folder.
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

    def outputs(self, folder: Path | str, name: str) -> Outputs:
        """Those of derivatives that have a ``desc`` keep it, ahead of ours."""
        name, _, theirs = name.partition("_desc-")
        stem = f"{name}_desc-{theirs}{self.desc}"
        return Outputs(self.out / folder / stem, self.settings, self.parc)

    def inputs(self, visit: Visit) -> tuple[Runs, VisitModel]:
        noisy = (
            not (self.cleaned or is_power_contrast(self.method))
            and visit.datatype == "meg"
        )
        model = VisitModel(
            self.template.spacing, self.template.cap, True,
            Anatomy.of(visit, self.root, self.subjects_dir),
            visit.runs[0] if noisy else None, self.out / ".work",
        )  # fmt: skip
        return Runs(visit.runs, self.edits), model

    def digest(self, inputs: list[Any]) -> str:
        """Hash text alone, which is the same in every process."""
        parts = [*inputs, self.options.get("reference")]
        return str(joblib.hash(repr([self.settings, __version__, *map(digest, parts)])))

    def sources(self, visits: list[Visit]) -> list[str]:
        name, root = ("cleaned", self.cleaned) if self.cleaned else ("raw", self.root)
        runs = (run.relative_to(root) for visit in visits for run in visit.runs)
        return [f"bids:{name}:{run.as_posix()}" for run in runs]


@dataclass(frozen=True)
class _VisitJob(Job):
    """Everything from the files to the report, so that no fit leaves its worker."""

    study: Study = field(kw_only=True)
    visit: Visit = field(kw_only=True)

    def do(self, workspace: Workspace) -> JobResult:
        study, visit = self.study, self.visit
        if not visit.runs:
            raise FileNotFoundError(_UNCLEANED)
        outputs = study.outputs(visit.folder, visit.name)
        mark = study.digest([self.inputs["evoked"], self.inputs["forward"]])
        if outputs.hold(mark):
            return JobResult("skipped")
        with collect_warnings() as remarks:
            fit = self.fit(workspace)
        subject = fit._record.sources.subject
        subjects_dir = template_dir() if subject in AVERAGES else study.subjects_dir
        table = fit.to_data_frame(subjects_dir, study.parc)
        facts = {
            "Sources": study.sources([visit]),
            "Head": "template" if subject in AVERAGES else subject,
            "Steps": fit._record.steps,
            "Regions": len(fit.regions()),
            "WhyEmpty": table.attrs.get("reason"),
            "Warnings": [*dict.fromkeys(map(str, remarks))],
            "Digest": mark,
        }
        outputs.write(fit, {"regions": table}, subjects_dir, facts)
        return JobResult("done")


def fit_participants(
    study: Study, visits: list[Visit], n_jobs: int | None
) -> Iterator[tuple[Outputs, JobResult]]:
    """Yield what became of each, as they finish."""
    jobs: list[Job] = [
        _VisitJob(**vars(job), study=study, visit=visit)
        for index, visit in enumerate(visits)
        for job in [describe(index, study.inputs(visit), study.method, study.options)]
    ]
    for index, result in run_all(jobs, n_jobs):
        yield study.outputs(visits[index].folder, visits[index].name), result


def fit_groups(
    study: Study, visits: list[Visit], n_jobs: int | None, window: Any
) -> Iterator[tuple[Outputs, JobResult]]:
    for name, own in groups_of(visits).items():
        outputs = study.outputs("group", name)
        try:
            yield outputs, _fit_group(study, own, outputs, n_jobs, window)
        except (ValueError, OSError):
            yield outputs, JobResult("failed", error=traceback.format_exc())


def _fit_group(
    study: Study, visits: list[Visit], outputs: Outputs, n_jobs: int | None, window: Any
) -> JobResult:
    jobs = {visit.person: study.inputs(visit) for visit in visits if visit.runs}
    mark = study.digest([part for job in jobs.values() for part in job])
    # Whoever failed may have run out of memory, and is tried again.
    if outputs.hold(mark) and not outputs.facts()["LeftOut"]:
        return JobResult("skipped")
    with collect_warnings() as remarks:
        group = fit_group(
            study.method, jobs, subjects_dir=study.subjects_dir, n_jobs=n_jobs,
            out_dir=study.out / ".work", **study.options,
        )  # fmt: skip
        where = study.subjects_dir, study.parc
        tables = {
            "regions": group.to_data_frame(*where),
            "people": group.to_data_frame(*where, long=True, window=window),
        }
    uncleaned = {visit.person: _UNCLEANED for visit in visits if not visit.runs}
    heads = {name: fit._record.sources.subject for name, fit in group.fits.items()}
    facts = {
        "Sources": study.sources([visit for visit in visits if visit.person in heads]),
        "Heads": {k: "template" if x in AVERAGES else x for k, x in heads.items()},
        "LeftOut": group.failed | uncleaned,
        "Regions": len(group.regions()),
        "Warnings": [*map(str, remarks), *(f"{k}: {x}" for k, x in uncleaned.items())],
        "Digest": mark,
    }
    outputs.write(group, tables, study.subjects_dir, facts)
    return JobResult("done")
