"""Divide a map of source amplitudes among its peaks, with a watershed algorithm."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from .._adapter.graph import SourceGraph
from .._utils.linalg import correlate, squared_singular, stack, symmetric, unit
from .._utils.typing import Floats, Indices
from .finding import Finding

# Two peaks merge if the map between them stays above this share of the lower peak, and
# if their time courses correlate at least this strongly.
_SADDLE_HEIGHT = 0.5
MIN_CORRELATION = 0.8


def find_peaks(graph: SourceGraph, moments: Floats, heights: Floats) -> list[Finding]:
    """Return a finding for each peak of a map, in order of falling total height.

    Parameters
    ----------
    graph
        The neighbourhoods among the active sources.
    moments : shape (n_active, n_orient, n_times)
        The time courses, which keep dissimilar peaks apart.
    heights : shape (n_active,)
        The map. It is smoothed over neighbours before its peaks are sought.
    """
    if not heights.any():
        return []
    neighbours = graph.matrix()
    smoothed = heights + neighbours @ heights / np.maximum(neighbours.sum(axis=1), 1)
    peaks = _watershed(neighbours, smoothed, _signatures(moments))
    totals = np.bincount(peaks, heights)
    strongest = np.argsort(-totals)[: np.count_nonzero(totals)]
    basins = [np.flatnonzero(peaks == peak) for peak in strongest]
    findings = []
    for members, core in zip(
        basins, _plateaus(neighbours, smoothed, basins), strict=True
    ):
        center = np.average(graph.positions[core], axis=0, weights=heights[core])
        findings.append(Finding(members, core, center))
    return findings


def _signatures(moments: Floats) -> Floats:
    """Return each source's dominant time course, with unit norm, in up to ten components."""
    rows = stack(moments)
    # The basis in time comes from up to 200 rows, spread evenly from strong to weak.
    by_energy = np.argsort(-np.einsum("rt,rt->r", rows, rows))
    subsample = rows[by_energy[:: len(rows) // 200 + 1]]
    courses = correlate(moments, squared_singular(subsample.T, 10)[1])
    axes = np.linalg.eigh(courses @ courses.swapaxes(1, 2))[1][:, :, -1]
    return unit(np.einsum("jo,jok->jk", axes, courses))


def _watershed(graph: sparse.csr_array, heights: Floats, signatures: Floats) -> Indices:
    """Return the index of each source's peak, visiting the sources from the highest down.

    Two peaks stay apart if the map between them falls to half of the lower one, or if
    their time courses, given by ``signatures``, correlate by less than 0.8.
    """
    parent = [-1] * len(heights)  # A source that has not been visited has no parent.
    height_of = heights.tolist()
    starts, neighbours = graph.indptr.tolist(), graph.indices.tolist()

    def peak_of(source: int) -> int:
        while parent[source] != source:
            parent[source] = parent[parent[source]]
            source = parent[source]
        return source

    def alike(first: int, second: int) -> bool:
        return first == second or bool(
            abs(signatures[first] @ signatures[second]) >= MIN_CORRELATION
        )

    for source in np.argsort(-heights, kind="stable").tolist():
        visited = [
            k for k in neighbours[starts[source] : starts[source + 1]] if parent[k] >= 0
        ]
        visited.sort(key=height_of.__getitem__, reverse=True)
        peaks = [k for k in dict.fromkeys(map(peak_of, visited)) if alike(k, source)]
        parent[source] = peaks[0] if peaks else source
        top = max(peaks, key=height_of.__getitem__, default=source)
        for peak in peaks:
            if height_of[source] > _SADDLE_HEIGHT * height_of[peak] and alike(
                peak, top
            ):
                parent[peak] = top
    return np.array([peak_of(source) for source in range(len(heights))])


def flat_top(heights: Floats) -> Indices:
    """Return the indices of the sources on which a constant best fits a map of heights.

    The fit is zero on all other sources. This is Otsu's threshold with the mean of the
    lower class held at zero.
    """
    order = np.argsort(-heights, kind="stable")
    fits = np.cumsum(heights[order]) ** 2 / np.arange(1, len(order) + 1)
    return order[: np.argmax(fits) + 1]


def _plateaus(
    graph: sparse.csr_array, heights: Floats, basins: list[Indices]
) -> Iterator[Indices]:
    """Yield the connected part of each basin's `flat_top` that has the largest total height."""
    tops = [basin[flat_top(heights[basin])] for basin in basins]
    owners = np.full(len(heights), -1)
    for index, top in enumerate(tops):
        owners[top] = index
    edges = np.transpose(graph.nonzero())
    within = symmetric(edges[np.equal(*owners[edges.T])], 1.0, len(heights))
    _, pieces = sparse.csgraph.connected_components(within)
    for top in tops:
        piece = pieces[top]
        yield np.sort(top[piece == np.argmax(np.bincount(piece, heights[top]))])
