"""Divide an estimate into regions that can be reported."""

from dataclasses import dataclass
from typing import Any

import mne
import numpy as np
from scipy import sparse

from .._linalg import norms, stack
from .._messages import place
from .._typing import Floats, Indices
from ..problem.graph import SourceGraph
from .estimates import Sources

_DIP = 0.5  # two peaks are apart if the map between them falls to this of the lower
_ALIKE = 0.8  # or if their time courses correlate less than this
_FAINT = 0.1  # of the strongest region's moment: below it, an extended map's leakage


@dataclass(frozen=True, repr=False)
class Region:
    """A connected active region.

    Attributes
    ----------
    center : array, shape (3,)
        The centre of its amplitude, in head coordinates, in m.
    area : float | None
        In m², on the cortex.
    volume : float | None
        In m³, on a grid.
    label : Label | None
        On the cortex, all the mesh vertices that its sources stand for.
    vertices : list of array
        Its sources, one array for each source space, as in an estimate.
    time_course : array, shape (n_times,) | list of array
        Its total moment, in A·m: the sum of its sources, each along its main direction.
    times : array, shape (n_times,) | list of array
        In s.
    """

    center: Floats
    area: float | None
    volume: float | None
    label: mne.Label | None
    vertices: list[Indices]
    time_course: Any
    times: Any

    def _facts(self) -> list[str]:
        """Return the place, size, peak and latency, in words."""
        course, times = np.hstack(self.time_course), np.hstack(self.times)
        peak = np.argmax(np.abs(course))
        size = f"{1e6 * self.volume:.1f} cm³" if self.volume else "no size"
        size = f"{1e4 * self.area:.1f} cm²" if self.area else size
        moment, latency = (
            f"{1e9 * course[peak]:.3g} nAm",
            f"{1e3 * times[peak]:z.0f} ms",
        )
        return [place(self.center), size, moment, latency]

    def __repr__(self) -> str:
        return "<Region | at {}, {}, {} at {}>".format(*self._facts())


@dataclass(frozen=True)
class Basin:
    """The sources around one peak, those of them that form the region, and its centre."""

    members: Indices
    core: Indices
    center: Floats


def find_basins(graph: SourceGraph, moments: Floats, extended: bool) -> list[Basin]:
    """Divide the active sources among the peaks of their amplitude; strongest first."""
    heights = norms(moments)
    if not heights.any():
        return []
    neighbours = graph.matrix()
    smoothed = heights + neighbours @ heights / np.maximum(neighbours.sum(axis=1), 1)
    peaks = _watershed(neighbours, smoothed, _signatures(moments))
    totals = np.bincount(peaks, heights)
    least = _FAINT * totals.max() if extended else 0.0
    basins = []
    for peak in np.argsort(-totals)[: np.count_nonzero(totals > least)]:
        members = np.flatnonzero(peaks == peak)
        core = members[_plateau(neighbours[members][:, members], smoothed[members])]
        center = np.average(graph.positions[core], axis=0, weights=heights[core])
        basins.append(Basin(members, core, center))
    return basins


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


def total_moment(moments: Floats) -> Floats:
    """Sum sources, each along its share of their main spatial pattern."""
    rows = stack(moments)
    course = rows[np.argmax(np.sum(rows**2, axis=1))]
    for _ in range(10):  # power iteration
        course = (rows @ course) @ rows
        course /= np.linalg.norm(course)
    pattern = moments @ course
    sizes = np.linalg.norm(pattern, axis=1, keepdims=True)
    total = (pattern / np.where(sizes, sizes, 1)).ravel() @ rows
    outward = pattern.sum() if moments.shape[1] == 1 else total[np.argmax(abs(total))]
    return -total if outward < 0 else total


def describe(
    basin: Basin,
    name: str,
    sources: Sources,
    graph: SourceGraph,
    course: Any,
    times: Any,
) -> Region:
    """Return a basin as a Region."""
    vertices = sources.split(sources.active[basin.core])
    size = float(graph.sizes[basin.core].sum())
    owned = np.isin(graph.cells[:, 0], basin.core)
    if not owned.any():
        volume = size if np.isfinite(size) else None
        return Region(basin.center, None, volume, None, vertices, course, times)
    hemi = "lh" if len(vertices[0]) else "rh"
    owned &= (sources.active[graph.cells[:, 0]] < len(sources.vertices[0])) == (
        hemi == "lh"
    )
    label = mne.Label(
        graph.cells[owned, 1], graph.cell_positions[owned],
        hemi=hemi, name=f"{name}-{hemi}", subject=sources.subject,
    )  # fmt: skip
    return Region(basin.center, size, None, label, vertices, course, times)
