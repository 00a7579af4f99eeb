"""Combine a method's solution with its problem into the `Record` of the fit."""

from dataclasses import dataclass, field, replace
from typing import Any

import mne
import numpy as np

from .._adapter.channels import CapPlacement
from .._adapter.estimates import layout_of
from .._adapter.problem import Problem
from .._anatomy.source_space import is_template
from .._detection.detect import Detection
from .._detection.guidance import Guidance
from .._io.sensors import bipolar_pairs, detach_projectors, has_position
from .._solvers.path import AlphaPath
from .._solvers.sbl.patch_posterior import PatchSource
from .._solvers.solution import Solution
from .._utils.process import log_level
from .._utils.typing import Floats
from .._version import __version__
from .diagnosis import artefact_steps, summarise_noise
from .record import Condition, Record
from .record_parts import Event, SourceTFR


@dataclass(frozen=True)
class MethodResult:
    """What a method found, in the solver's units.

    Attributes
    ----------
    problem
        The problem that was solved.
    solution
        The active sources, with their time courses as coefficients.
    guidance
        The detector's guidance, or None if the detector did not run.
    resolved
        The values that the method chose for the options that were left to it.
    alpha, tfrs, operator, outline, events, path
        The optional parts of a `Record`. ``operator`` is in the solver's units.
    sources
        The posterior of each patch, from which regions get their centres and area intervals.
    is_dipoles
        Whether the estimate consists of the detected dipoles themselves.
    """

    problem: Problem
    solution: Solution
    guidance: Guidance | None = None
    resolved: dict[str, Any] = field(default_factory=dict)
    alpha: float | None = None
    tfrs: list[list[SourceTFR]] | None = None
    operator: Floats | None = None
    outline: Floats | None = None
    events: list[Event] | None = None
    path: AlphaPath | None = None
    sources: list[PatchSource] = field(default_factory=list)
    is_dipoles: bool = False


def assemble(method: str, params: dict[str, Any], result: MethodResult) -> Record:
    """Return the record of a method's result, with its moments in A·m.

    The record suffices for a source estimate, or for the dipoles of a focal method;
    `complete` adds the rest. ``method`` and ``params`` are the name and the options of
    the call.
    """
    problem, solution, operator = result.problem, result.solution, result.operator
    data, support = problem.prepared, solution.support
    moments = problem.to_moments(support, solution.coefs)
    conditions = [
        Condition.of(_fitted_part(evoked, span, problem), part, tfr)
        for evoked, span, part, tfr in zip(
            problem.evokeds,
            problem.spans,
            np.split(moments, np.cumsum(problem.lengths)[:-1], axis=2),
            result.tfrs or [[] for _ in problem.evokeds],
            strict=True,
        )
    ]
    if operator is not None:
        operator = problem.in_ampere_metres(support, operator)
    sources = layout_of(problem, support)
    removed = artefact_steps(result.guidance.detection) if result.guidance else []
    return Record(
        method=method,
        params=params,
        convergence=solution.convergence,
        sources=sources.with_main_directions(moments) if problem.signed else sources,
        conditions=conditions,
        fields=problem.fields(support),
        whitener=problem.noise.whitener,
        is_list=data.is_list,
        operator=operator,
        alpha=result.alpha,
        extended=problem.source_model.extended,
        outline=result.outline,
        events=result.events,
        path=result.path,
        version=__version__,
        n_candidates=len(data.model.allowed),
        guided=bool(result.guidance and result.guidance.guided),
        loose=problem.loose if params.get("loose") == "auto" else None,
        steps=data.steps + removed or None,
        cap=CapPlacement.of(problem.forward["info"]),
    )


def complete(record: Record, result: MethodResult, detection: Detection) -> Record:
    """Return the record with the slower parts that only regions and a `SparseFit` need.

    ``record`` is what `assemble` made of ``result``, and ``detection`` is the
    detector's outcome on the same data.
    """
    problem, support = result.problem, result.solution.support
    first = problem.recordings[0]
    contrast_evokeds = [
        _fitted_part(side.evoked, first.span, problem) for side in first.conditions
    ]
    trial_whitener = (
        problem.prepared.trial_whitener(record.whitener) if support.size else None
    )
    return replace(
        record,
        sources=replace(record.sources, template=is_template(problem.forward)),
        graph=problem.graph.restrict(support),
        noise=summarise_noise(detection),
        contrast_evokeds=contrast_evokeds or None,
        trial_whitener=trial_whitener,
    )


def _fitted_part(evoked: mne.Evoked, span: slice, problem: Problem) -> mne.Evoked:
    """Return a copy of an Evoked that holds only the fitted channels and samples."""
    with log_level("warning"):
        part = evoked.copy()
        if part.ch_names != problem.noise.names:
            # Picking is slow, even of all channels.
            part.pick(problem.noise.rows(part.ch_names))
        part.crop(*evoked.times[[span.start, span.stop - 1]])
    set_electrode_positions(detach_projectors(part.info), problem.forward)
    return part


def set_electrode_positions(info: mne.Info, forward: mne.Forward) -> None:
    """Copy sensor positions from the forward into ``info``, so that topographies can be drawn.

    This changes, in place, the channels that have no position, those of a bipolar
    montage, and the electrodes that were placed on the template head.
    """
    modelled = {ch["ch_name"]: ch["loc"] for ch in forward["info"]["chs"]}
    cap = CapPlacement.of(forward["info"])
    moved = {*bipolar_pairs(info)[0], *(cap.positions if cap else [])}
    for channel in info["chs"]:
        if not has_position(channel) or channel["ch_name"] in moved:
            channel["loc"] = modelled.get(channel["ch_name"], channel["loc"]).copy()
