"""Divide a map of amplitudes among its peaks."""

import numpy as np
from scipy import sparse

from .._adapter.graph import SourceGraph
from .._utils.linalg import correlate, singular, stack, unit
from .._utils.typing import Floats, Indices
from .finding import Finding


def find_peaks(graph: SourceGraph, moments: Floats, heights: Floats) -> list[Finding]:
    """Divide the active sources among the peaks of some heights; strongest first."""
    if not heights.any():
        return []
    neighbours = graph.matrix()
    smoothed = heights + neighbours @ heights / np.maximum(neighbours.sum(axis=1), 1)
    peaks = _watershed(neighbours, smoothed, _signatures(moments))
    totals = np.bincount(peaks, heights)
    findings = []
    for peak in np.argsort(-totals)[: np.count_nonzero(totals)]:
        members = np.flatnonzero(peaks == peak)
        core = members[_plateau(neighbours[members][:, members], smoothed[members])]
        center = np.average(graph.positions[core], axis=0, weights=heights[core])
        findings.append(Finding(members, core, center))
    return findings


def _signatures(moments: Floats) -> Floats:
    """Return each source's main time course, of unit norm, in a few coordinates."""
    rows = stack(moments)
    loudest = rows[
        np.argsort(-np.einsum("rt,rt->r", rows, rows))[:: len(rows) // 200 + 1]
    ]
    courses = correlate(moments, singular(loudest.T, 10)[1])
    axes = np.linalg.eigh(courses @ courses.swapaxes(1, 2))[1][:, :, -1]
    return unit(np.einsum("jo,jok->jk", axes, courses))


def _watershed(graph: sparse.csr_array, heights: Floats, signatures: Floats) -> Indices:
    """Return each source's peak, by letting the sources join in from the top down.

    Two peaks stay apart if the map between them falls to half of the lower, or if their time
    courses correlate by less than 0.8.
    """
    parent, levels = [-1] * len(heights), heights.tolist()
    starts, neighbours = graph.indptr.tolist(), graph.indices.tolist()

    def peak_of(source: int) -> int:
        while parent[source] != source:
            parent[source] = parent[parent[source]]
            source = parent[source]
        return source

    def alike(one: int, other: int) -> bool:
        return one == other or bool(abs(signatures[one] @ signatures[other]) >= 0.8)

    for source in np.argsort(-heights, kind="stable").tolist():
        near = [
            k for k in neighbours[starts[source] : starts[source + 1]] if parent[k] >= 0
        ]
        near.sort(key=levels.__getitem__, reverse=True)
        peaks = [k for k in dict.fromkeys(map(peak_of, near)) if alike(k, source)]
        parent[source] = peaks[0] if peaks else source
        top = max(peaks, key=levels.__getitem__, default=source)
        for peak in peaks:
            if levels[source] > 0.5 * levels[peak] and alike(peak, top):
                parent[peak] = top
    return np.array([peak_of(source) for source in range(len(heights))])


def flat_top(heights: Floats) -> Indices:
    """Return the sources on which one level, with zero elsewhere, best fits a map.

    This is Otsu's threshold with the lower class held at zero.
    """
    order = np.argsort(-heights, kind="stable")
    fits = np.cumsum(heights[order]) ** 2 / np.arange(1, len(order) + 1)
    return order[: np.argmax(fits) + 1]


def _plateau(graph: sparse.csr_array, heights: Floats) -> Indices:
    """Return the main connected piece of the `flat_top`."""
    top = flat_top(heights)
    _, piece = sparse.csgraph.connected_components(graph[top][:, top])
    return np.sort(top[piece == np.argmax(np.bincount(piece, heights[top]))])
