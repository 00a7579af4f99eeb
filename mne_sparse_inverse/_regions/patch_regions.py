"""Give the regions of `patch_sbl` the centres and areas of their sources' posteriors."""

from dataclasses import replace
from heapq import heappop, heappush

import numpy as np
from scipy.spatial.distance import cdist

from .._adapter.graph import SourceGraph
from .._results.record import Record
from .._solvers.sbl.patch_posterior import PatchSource
from .._utils.linalg import norms
from .._utils.messages import Remedy, warn
from .._utils.typing import Floats, Indices
from .finding import Finding


def with_patch_posteriors(
    record: Record, findings: list[Finding], sources: list[PatchSource]
) -> list[Finding]:
    """Return the findings with the centres and areas of the sources nearest to them.

    A region's core is the top of its map that has the posterior's median area. Without an
    assumed density there is no median, and the area is that of the core, within the interval.
    """
    assert record.graph is not None
    if any(source.is_too_strong for source in sources):
        warn(
            "A region's moment is more than cortex gives, so its area rests on the "
            "shape of its field alone. It may be a stimulating electrode, an artefact, "
            "or data in the wrong unit. Check those, or pass density=None.",
            Remedy.IGNORE_DENSITY,
        )
    centres = np.array([source.centre for source in sources])
    powers = np.array([source.power for source in sources])
    distances = cdist([finding.center for finding in findings], centres)
    results = []
    for index, finding in enumerate(findings):
        own = np.flatnonzero(distances.argmin(axis=0) == index)
        if own.size:
            finding = replace(finding, center=np.average(centres[own], 0, powers[own]))
            if area := sum(sources[one].area or 0.0 for one in own):
                core = _core_of_area(
                    record.graph, norms(record.moments), finding.members, area
                )
                finding = replace(finding, core=core, area=area)
        else:  # This is a second peak in the map of a source.
            own = distances[[index]].argmin(axis=1)
        if intervals := [*filter(None, (sources[one].area_interval for one in own))]:
            lows, highs = zip(*intervals, strict=True)
            interval = max(lows), sum(highs)
            area = finding.area or np.clip(
                record.graph.sizes[finding.core].sum(), *interval
            )
            finding = replace(finding, area=float(area), area_interval=interval)
        results.append(finding)
    return results


def _core_of_area(
    graph: SourceGraph, heights: Floats, members: Indices, area: float
) -> Indices:
    """Return the connected top of a map that covers about ``area``, in m².

    It grows among the sources ``members`` from the highest one, always by the highest source
    on its border. ``heights`` has a value for each of the graph's sources.
    """
    neighbours = graph.matrix()[members][:, members]
    heights, sizes = heights[members], graph.sizes[members]
    start = int(np.argmax(heights))
    border, reached = [(-heights[start], start)], {start}
    core: list[int] = []
    while border and (not core or area > sizes[border[0][1]] / 2):
        source = heappop(border)[1]
        core.append(source)
        area -= sizes[source]
        row = slice(*neighbours.indptr[source : source + 2])
        for other in set(neighbours.indices[row]) - reached:
            reached.add(other)
            heappush(border, (-heights[other], other))
    return np.sort(members[core])
