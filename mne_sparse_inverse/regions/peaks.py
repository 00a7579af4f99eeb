"""Divide a map of amplitudes among its peaks."""

import numpy as np
from scipy import sparse

from .._common.linalg import norms, stack
from .._common.typing import Floats, Indices
from ..problem.graph import SourceGraph
from .finding import Finding

_DIP = 0.5  # two peaks are apart if the map between them falls to this of the lower
_ALIKE = 0.8  # or if their time courses correlate less than this


def find_peaks(graph: SourceGraph, moments: Floats) -> list[Finding]:
    """Divide the active sources among the peaks of their amplitude; strongest first."""
    heights = norms(moments)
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
    loudest = rows[np.argsort(-np.sum(rows**2, axis=1))[:: len(rows) // 200 + 1]]
    basis = np.linalg.svd(loudest, full_matrices=False)[2][:10]
    return np.linalg.svd(moments @ basis.T, full_matrices=False)[2][:, 0]


def _watershed(graph: sparse.csr_array, heights: Floats, signatures: Floats) -> Indices:
    """Return each source's peak, by letting the sources join in from the top down."""
    parent = np.full(len(heights), -1)

    def peak_of(source: int) -> int:
        while parent[source] != source:
            parent[source] = parent[parent[source]]
            source = parent[source]
        return int(source)

    def alike(one: int, other: int) -> bool:
        return bool(abs(signatures[one] @ signatures[other]) >= _ALIKE)

    for source in np.argsort(-heights, kind="stable"):
        near = graph.indices[graph.indptr[source] : graph.indptr[source + 1]]
        near = near[parent[near] >= 0]
        peaks = [peak_of(other) for other in near[np.argsort(-heights[near])]]
        peaks = [peak for peak in dict.fromkeys(peaks) if alike(peak, source)]
        parent[source] = peaks[0] if peaks else source
        top = max(peaks, key=heights.__getitem__, default=source)
        for peak in peaks:
            if heights[source] > _DIP * heights[peak] and alike(peak, top):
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
