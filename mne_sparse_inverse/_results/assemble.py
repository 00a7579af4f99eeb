"""Put a solver's answer and its problem together as a `Record`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import mne
import numpy as np

from .._adapter.channels import Cap
from .._adapter.estimates import sources_of
from .._adapter.prepare import Problem
from .._io.sensors import derivations, is_placed, unshared
from .._solvers.dictionaries.gabor import GaborFrame
from .._solvers.path import AlphaPath
from .._solvers.solution import Solution
from .._utils.process import log_level
from .._utils.typing import Floats
from .._version import __version__
from .diagnosis import summarise
from .events import Event
from .record import Condition, Record
from .tfr import SourceTFR

# From the regions' centres and areas to an interval for each area.
AreaIntervals = Callable[[Floats, Floats], list[tuple[float, float]]]


@dataclass(frozen=True)
class Answer:
    """What a method found, in the solvers' units. The optional parts are `Record`'s.

    Attributes
    ----------
    solution
        Its coefficients are time courses.
    resolved
        What the options that were left to the method came to.
    areas
        Gives the regions' intervals, if they are asked for.
    centres
        Those of the problem's dipoles, if the estimate is just them.
    """

    problem: Problem
    solution: Solution
    resolved: dict[str, Any] = field(default_factory=dict)
    alpha: float | None = None
    tfrs: list[list[SourceTFR]] | None = None
    operator: Floats | None = None
    outline: Floats | None = None
    events: list[Event] | None = None
    path: AlphaPath | None = None
    areas: AreaIntervals | None = None
    centres: Floats | None = None


def assemble(
    method: str, params: dict[str, Any], answer: Answer, whole: bool
) -> Record:
    """Return an answer in A·m. Only a ``whole`` one has all the parts that take time."""
    problem, solution, operator = answer.problem, answer.solution, answer.operator
    support = solution.support
    moments = problem.to_moments(support, solution.coefs)
    conditions = [
        Condition.of(_fitted_part(evoked, span, problem), part, tfr)
        for evoked, span, part, tfr in zip(
            problem.evokeds,
            problem.spans,
            np.split(moments, np.cumsum(problem.lengths)[:-1], axis=2),
            answer.tfrs or [[] for _ in problem.evokeds],
            strict=True,
        )
    ]
    if operator is not None:
        operator = problem.in_ampere_metres(support, operator)
    sources = sources_of(problem, support)
    record = Record(
        method=method,
        params=params,
        convergence=solution.convergence,
        sources=sources.poled(moments) if problem.signed else sources,
        conditions=conditions,
        fields=problem.fields(support),
        whitener=problem.noise.whitener,
        listed=problem.observation.listed,
        operator=operator,
        alpha=answer.alpha,
        extended=problem.traits.extended,
        outline=answer.outline,
        events=answer.events,
        path=answer.path,
        version=__version__,
        n_candidates=len(problem.observation.allowed),
        focused=problem.guided,
        loose=problem.loose if params.get("loose") == "auto" else None,
        steps=problem.observation.all_steps or None,
        cap=Cap.of(problem.forward["info"]),
    )
    if not whole:
        return record
    first = problem.recordings[0]
    sides = [_fitted_part(side.evoked, first.span, problem) for side in first.sides]
    graph = problem.graph.restrict(support)
    return replace(
        record,
        graph=graph,
        noise=summarise(problem),
        sides=sides or None,
        trial_whitener=problem.observation.trial_whitener(record.whitener)
        if support.size
        else None,
    )


def _fitted_part(evoked: mne.Evoked, span: slice, problem: Problem) -> mne.Evoked:
    with log_level("warning"):
        part = evoked.copy()
        if part.ch_names != problem.noise.names:  # MNE takes long to pick even all
            part.pick(problem.noise.rows(part.ch_names))
        part.crop(*evoked.times[[span.start, span.stop - 1]])
    place_electrodes(unshared(part.info), problem.forward)
    return part


def place_electrodes(info: mne.Info, forward: mne.Forward) -> None:
    """Give electrodes the template's places, or the forward's if they have none, for maps."""
    modelled = {ch["ch_name"]: ch["loc"] for ch in forward["info"]["chs"]}
    cap = Cap.of(forward["info"])
    moved = {*derivations(info)[0], *(cap.places if cap else [])}
    for channel in info["chs"]:
        if not is_placed(channel) or channel["ch_name"] in moved:
            channel["loc"] = modelled.get(channel["ch_name"], channel["loc"]).copy()


def source_tfrs(
    problem: Problem,
    solution: Solution,
    frame: GaborFrame,
    scales: Sequence[tuple[int, int]],
) -> list[list[SourceTFR]]:
    """Convert Gabor coefficients to A·m, for each recording and (wsize, tstep)."""
    axes = problem.axes[solution.support]
    turn = axes if axes.shape[1] == 3 else np.ones((len(axes), 1, 1))
    turn = turn * problem.scale[solution.support, :, None]
    parts = iter(frame.to_complex(solution.coefs))
    tfrs: list[list[SourceTFR]] = []
    for evoked, span, emphasis in zip(
        problem.evokeds, problem.spans, problem.emphasis, strict=True
    ):
        tfrs.append([])
        for wsize, tstep in scales:
            coefs = np.einsum("jox,joft->jxft", turn / emphasis, next(parts))
            centres = tstep * np.arange(coefs.shape[3]) + (tstep - 1) / 2
            times = evoked.times[span.start] + centres / problem.sfreq
            freqs = np.fft.rfftfreq(wsize, 1 / problem.sfreq)
            tfrs[-1].append(SourceTFR(coefs, freqs, times, wsize, tstep))
    return tfrs
