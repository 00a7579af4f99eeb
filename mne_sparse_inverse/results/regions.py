"""Divide an estimate into regions that can be reported."""

from dataclasses import dataclass

import mne
import numpy as np
from scipy.spatial import KDTree

from .._common.messages import place
from .._common.typing import Floats, Indices
from .basins import Basin, find_basins, total_moment
from .joining import join_pieces
from .record import Record


@dataclass(frozen=True, repr=False)
class Region:
    """An active region: one source, as far as the data tell.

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
    time_course: Floats | list[Floats]
    times: Floats | list[Floats]

    def __repr__(self) -> str:
        return "<Region | at {}, {}, {} at {}>".format(*in_words(self))


def joined(values: Floats | list[Floats]) -> Floats:
    """Return a region's values in all conditions, end to end."""
    return np.concatenate(values) if isinstance(values, list) else values


def in_words(region: Region) -> list[str]:
    """Return a region's place, size, peak and latency, in words."""
    course, times = joined(region.time_course), joined(region.times)
    peak = np.argmax(np.abs(course))
    size = f"{1e6 * region.volume:.1f} cm³" if region.volume else "no size"
    size = f"{1e4 * region.area:.1f} cm²" if region.area else size
    moment, latency = (
        f"{1e9 * course[peak]:.3g} nAm",
        f"{1e3 * times[peak]:z.0f} ms",
    )
    return [place(region.center), size, moment, latency]


def basins_of(record: Record) -> list[Basin]:
    assert record.graph is not None  # every fit that a user holds has one
    shape = record.moments if record.outline is None else record.outline
    return join_pieces(record, find_basins(record.graph, shape, record.extended))


def owners_of(record: Record, basins: list[Basin]) -> Indices:
    """Return the region of each active source; faint ones go to the nearest."""
    if not (record.extended and basins):
        return np.arange(len(record.positions))
    owners = KDTree([basin.center for basin in basins]).query(record.positions)[1]
    for index, basin in enumerate(basins):
        owners[basin.members] = index
    return owners


def describe(record: Record, basin: Basin, name: str) -> Region:
    """Return a basin as a Region."""
    sources, graph = record.sources, record.graph
    assert graph is not None
    spans = [condition.evoked.times.copy() for condition in record.conditions]
    stops = np.cumsum([len(span) for span in spans])[:-1]
    course = record.each(np.split(total_moment(record.moments[basin.members]), stops))
    times = record.each(spans)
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
