"""Divide an estimate among the detected sources."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.spatial.distance import cdist

from .._common.linalg import norms
from .._common.typing import Indices
from ..problem.prepare import Problem
from ..results.record import Record
from .finding import Finding
from .peaks import find_peaks

FAINT = 0.1  # of the strongest field's amplitude: below it, an extended map's leakage


def peaks_of(record: Record, among: Indices | None = None) -> list[Finding]:
    """Return the peaks of an estimate, or of some of its active sources."""
    assert record.graph is not None  # every fit that a user holds has one
    heights = record.moments if record.outline is None else record.outline
    if among is None:
        return find_peaks(record.graph, heights)
    return [
        replace(peak, members=among[peak.members], core=among[peak.core])
        for peak in find_peaks(record.graph.restrict(among), heights[among])
    ]


def around_sources(record: Record, problem: Problem) -> dict[int, Finding]:
    """Give each detected source the part of a focused estimate that is nearest to it."""
    if not problem.detection.sources:
        return {}
    owners = cdist(problem.detection.centres, record.positions).argmin(axis=0)
    parts = {
        k: peaks_of(record, np.flatnonzero(owners == k))
        for k in np.unique(owners).tolist()
    }
    return {owner: _union(record, peaks) for owner, peaks in parts.items() if peaks}


def joined_to_sources(
    record: Record, problem: Problem
) -> tuple[dict[int, Finding], list[Finding]]:
    """Join the peaks that lie near one detected source, and are in step with it.

    The others stay as they are, and come second.
    """
    rows = [
        problem.observation.fields(source)[0] for source in problem.detection.sources
    ]
    fields = np.reshape(rows, (-1, record.whitener.shape[1])) @ record.whitener.T
    courses = np.linalg.pinv(fields.T) @ problem.whitened(record.whitener)
    courses /= np.repeat(problem.emphasis, problem.lengths)
    courses /= np.linalg.norm(courses, axis=1, keepdims=True)
    groups: dict[int, list[Finding]] = {}
    strays, centres = [], problem.detection.centres
    reach = 0.045  # m; a wrong head model scatters pieces to either side of a source
    in_step = 0.5  # the least correlation of a piece's time course with its source's
    for peak in peaks_of(record):
        far = np.linalg.norm(centres - peak.center, axis=1) / reach
        unlike = (1 - abs(courses @ peak.course(record))) / (1 - in_step)
        costs = np.where(np.maximum(far, unlike) < 1, far + unlike, np.inf)
        if np.isfinite(costs).any():
            groups.setdefault(int(np.argmin(costs)), []).append(peak)
        else:
            strays.append(peak)
    own = {index: _union(record, group) for index, group in groups.items()}
    return own, without_leakage(record, strays, [*own.values()])


def without_leakage(
    record: Record, peaks: list[Finding], beside: Sequence[Finding] = ()
) -> list[Finding]:
    """Return the peaks, strongest first; of an extended map, those that are not faint."""
    sizes = np.array([peak.size(record) for peak in [*peaks, *beside]])
    least = record.extended * FAINT * sizes.max(initial=0)
    order = np.argsort(-sizes[: len(peaks)], kind="stable")
    return [peaks[index] for index in order if sizes[index] >= least]


def _union(record: Record, peaks: list[Finding]) -> Finding:
    """Join peaks. Those in the source space of the largest moment give the core.

    Their centres are weighed by their fields, as a large moment may hardly be seen.
    """
    if len(peaks) == 1:
        return peaks[0]
    members = np.sort(np.concatenate([peak.members for peak in peaks]))
    main, spaces = without_leakage(record, peaks), record.sources.spaces
    home = max(main, key=lambda peak: norms(record.moments[peak.core]).max())
    main = [peak for peak in main if spaces[peak.core[0]] == spaces[home.core[0]]]
    core = np.sort(np.concatenate([peak.core for peak in main]))
    sizes = [peak.size(record) + 1e-300 for peak in main]
    return Finding(members, core, np.average([peak.center for peak in main], 0, sizes))
