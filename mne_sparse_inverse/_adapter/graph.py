"""Which sources are neighbours, and how much brain each one stands for."""

from dataclasses import dataclass
from typing import Any

import mne
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import KDTree

from .._utils.linalg import symmetric
from .._utils.typing import Floats, Indices

_LONGEST_GUESS = 0.025  # m; without a known spacing, nothing farther is a neighbour


@dataclass(frozen=True)
class SourceGraph:
    """The neighbourhoods of some sources.

    Attributes
    ----------
    edges : shape (n_edges, 2)
        Each pair of neighbours, once.
    positions : shape (n_sources, 3)
        In head coordinates.
    sizes : shape (n_sources,)
        Areas in m² or volumes in m³; NaN for scattered points.
    cells : shape (n_cortex, 2)
        Each vertex of the full cortical mesh that a source stands for: that source,
        and the vertex's number.
    cell_positions : shape (n_cortex, 3)
        Those vertices in MRI coordinates.
    """

    edges: Indices
    positions: Floats
    sizes: Floats
    cells: Indices
    cell_positions: Floats

    def matrix(self, values: Floats | float = 1.0) -> sparse.csr_array:
        """Return the symmetric matrix that has these values on the edges."""
        return symmetric(self.edges, values, len(self.sizes))

    @property
    def lengths(self) -> sparse.csr_array:
        """The matrix of edge lengths, in m."""
        return self.matrix(np.maximum(_lengths(self.positions, self.edges), 1e-6))

    def disc_size(self, radius: float) -> float:
        """Return roughly how many sources lie within a radius of one."""
        if not len(self.edges):
            return 1.0
        steps = 1 + radius / np.median(_lengths(self.positions, self.edges))
        return float(
            min(3 * steps**2 if len(self.cells) else steps**3, len(self.sizes))
        )

    def restrict(self, sources: Indices) -> "SourceGraph":
        """Return the graph among some of the sources, renumbered."""
        number = np.full(len(self.sizes), -1)
        number[sources] = np.arange(len(sources))
        edges, owners = number[self.edges], number[self.cells[:, 0]]
        return SourceGraph(
            edges[(edges >= 0).all(axis=1)],
            self.positions[sources],
            self.sizes[sources],
            np.column_stack([owners, self.cells[:, 1]])[owners >= 0],
            self.cell_positions[owners >= 0],
        )


def source_graph(forward: mne.Forward, adjacency: Any = None) -> SourceGraph:
    """Build the graph of a forward's sources. No edge joins two source spaces."""
    to_mri = np.linalg.inv(forward["mri_head_t"]["trans"])
    edges, sizes, start = [], [], 0
    cells, places = [np.zeros((0, 2), int)], [np.zeros((0, 3))]
    for space in forward["src"]:
        if not len(space["vertno"]):
            continue
        if space["type"] == "surf":
            pairs, size, owners = _surface(space)
            owned = np.flatnonzero(owners >= 0)
            cells.append(np.column_stack([start + owners[owned], owned]))
            places.append(mne.transforms.apply_trans(to_mri, space["rr"][owned]))
        else:
            pairs, size = _points(space)
        edges.append(start + pairs)
        sizes.append(size)
        start += len(size)
    return SourceGraph(
        np.vstack(edges) if adjacency is None else _given_edges(adjacency, start),
        np.array(forward["source_rr"], float),
        np.concatenate(sizes),
        np.vstack(cells),
        np.vstack(places),
    )


def _lengths(positions: Floats, edges: Indices) -> Floats:
    return np.linalg.norm(positions[edges[:, 0]] - positions[edges[:, 1]], axis=1)


def _distinct(pairs: Indices) -> Indices:
    """Return each unordered pair of different, non-negative numbers once."""
    low, high = (pick(*pairs.astype(np.int64).T) for pick in (np.minimum, np.maximum))
    keys = np.sort((low << 32 | high)[(low >= 0) & (low != high)])
    # Sorting is faster than NumPy's `unique`, which hashes.
    keys = keys[np.diff(keys, prepend=-1) > 0]
    return np.column_stack([keys >> 32, keys & 0xFFFFFFFF])


def _sides(triangles: Indices) -> Indices:
    return _distinct(triangles[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2))


def _surface(space: dict[str, Any]) -> tuple[Indices, Floats, Indices]:
    """Return edges, areas, and the source that owns each mesh vertex, or -1.

    The full mesh is divided among the vertices of the original decimation, as far as
    they are known, so that sources dropped since leave holes and are not bridged.
    """
    points, mesh = space["rr"], _sides(space["tris"])
    triangulated = np.size(space["use_tris"]) > 2
    known = space["use_tris"] if triangulated else space.get("nearest")
    seeds = np.union1d(space["vertno"], space["vertno"] if known is None else known)

    lengths = _lengths(points, mesh)
    steps = symmetric(mesh, 1 + lengths, len(points))  # hops; metres only break ties
    hops, _, owners = dijkstra(
        steps, indices=seeds[seeds >= 0], min_only=True, return_predecessors=True
    )
    if triangulated:
        edges = _sides(space["use_tris"])
    else:
        hops = np.floor(np.nan_to_num(hops / (1 + lengths.mean()) + 0.5, posinf=1e9))
        contacts, spans = owners[mesh], hops[mesh].sum(axis=1) + 1
        limit = min(_usual_span(contacts, spans), _LONGEST_GUESS / lengths.mean())
        edges = _distinct(contacts[spans <= limit])
        owners[hops > limit // 2 + (limit >= 2)] = -1

    number = np.full(len(points) + 1, -1)  # the last entry serves owner -1
    number[space["vertno"]] = np.arange(len(space["vertno"]))
    owners = number[np.maximum(owners, -1)]
    corners = points[space["tris"]]
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    thirds = np.repeat(np.linalg.norm(normals, axis=1) / 6, 3)
    areas = np.bincount(
        owners[space["tris"]].ravel() + 1, thirds, len(space["vertno"]) + 1
    )
    return _distinct(number[edges]), areas[1:], owners


def _usual_span(contacts: Indices, spans: Floats) -> float:
    """Return how many hops apart neighbours may be, from each cell's fourth nearest."""
    both = np.vstack([contacts, contacts[:, ::-1]])
    real = (both.min(axis=1) >= 0) & (both[:, 0] != both[:, 1])
    both, spans = both[real], np.tile(spans, 2)[real]
    if not len(both):
        return 1.0
    order = np.argsort(spans)
    _, first = np.unique(both[order] @ [1 << 32, 1], return_index=True)
    cell, spans = both[order[first], 0], spans[order[first]]
    spans = spans[np.lexsort([spans, cell])]
    _, starts, counts = np.unique(cell, return_index=True, return_counts=True)
    return float(1.4 * np.median(spans[starts + np.minimum(counts, 4) - 1]))


def _points(space: dict[str, Any]) -> tuple[Indices, Floats]:
    """Return edges and volumes on a grid, or edges and NaN among scattered points."""
    points, normals = (space[key][space["vertno"]] for key in ("rr", "nn"))
    tree = KDTree(points)
    gaps = tree.query(points, k=5)[0]
    step = gaps[:, 1].min()
    if space.get("src_mri_t") is not None:
        step = np.linalg.norm(space["src_mri_t"]["trans"][:3, 0])
    elif len(points) < 8 or not np.isclose(np.median(gaps[:, 2]), step, rtol=1e-3):
        radius = min(1.2 * np.median(gaps[:, 4]), _LONGEST_GUESS)
        edges = tree.query_pairs(radius, output_type="ndarray")
        facing = np.sum(normals[edges[:, 0]] * normals[edges[:, 1]], axis=1) < -0.5
        return _distinct(edges[~facing]), np.full(len(points), np.nan)  # sulcal walls
    edges = tree.query_pairs(1.01 * step, output_type="ndarray")
    return _distinct(edges), np.full(len(points), step**3)


def _given_edges(adjacency: Any, n_sources: int) -> Indices:
    if np.shape(adjacency) != (n_sources, n_sources):
        raise ValueError(
            f"adjacency must be {n_sources} by {n_sources}, for the forward's sources "
            f"before any reduction; got shape {np.shape(adjacency)}."
        )
    return _distinct(np.column_stack(sparse.coo_array(adjacency).nonzero()))
