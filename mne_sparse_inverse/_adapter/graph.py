"""The source graph: which sources are neighbours, and how much brain each stands for."""

from dataclasses import dataclass
from typing import Any

import mne
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import KDTree

from .._utils.linalg import symmetric
from .._utils.typing import Floats, Indices

# Where the spacing of the sources must be guessed, neighbours are at most this far apart, in m.
_MAX_NEIGHBOUR_DISTANCE = 0.025


@dataclass(frozen=True)
class SourceGraph:
    """The neighbours of each source, and the part of the brain that it represents.

    Attributes
    ----------
    edges : shape (n_edges, 2)
        The indices of each pair of neighbours, listed once.
    positions : shape (n_sources, 3)
        The positions of the sources, in head coordinates, in m.
    sizes : shape (n_sources,)
        The area in m² or the volume in m³ of each source. It is NaN for scattered points.
    cells : shape (n_cortex, 2)
        A row for each vertex of the full cortical mesh that a source represents. It holds
        the index of that source and the number of the vertex.
    cell_positions : shape (n_cortex, 3)
        The positions of those vertices, in MRI coordinates, in m.
    """

    edges: Indices
    positions: Floats
    sizes: Floats
    cells: Indices
    cell_positions: Floats

    def matrix(self, values: Floats | float = 1.0) -> sparse.csr_array:
        """Return the symmetric matrix, (n_sources, n_sources), with ``values`` on the edges."""
        return symmetric(self.edges, values, len(self.sizes))

    @property
    def lengths(self) -> sparse.csr_array:
        """The matrix of edge lengths, in m."""
        return self.matrix(np.maximum(_edge_lengths(self.positions, self.edges), 1e-6))

    def disc_size(self, radius: float) -> float:
        """Return roughly how many sources lie within ``radius``, in m, of a typical source."""
        if not len(self.edges):
            return 1.0
        steps = 1 + radius / np.median(_edge_lengths(self.positions, self.edges))
        return float(
            min(3 * steps**2 if len(self.cells) else steps**3, len(self.sizes))
        )

    def restrict(self, sources: Indices) -> "SourceGraph":
        """Return the subgraph of ``sources``, which are renumbered in the order given."""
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
    """Return the graph of a forward's sources.

    The edges come from the source spaces, and none joins two of them. The user's
    ``adjacency``, shape (n_sources, n_sources), replaces those edges if it is given.
    """
    to_mri = np.linalg.inv(forward["mri_head_t"]["trans"])
    edges, sizes = [], []
    start = 0
    cells, cell_positions = [np.zeros((0, 2), int)], [np.zeros((0, 3))]
    for space in forward["src"]:
        if not len(space["vertno"]):
            continue
        if space["type"] == "surf":
            pairs, size, owners = _surface_graph(space)
            owned = np.flatnonzero(owners >= 0)
            cells.append(np.column_stack([start + owners[owned], owned]))
            cell_positions.append(
                mne.transforms.apply_trans(to_mri, space["rr"][owned])
            )
        else:
            pairs, size = _point_graph(space)
        edges.append(start + pairs)
        sizes.append(size)
        start += len(size)
    return SourceGraph(
        np.vstack(edges) if adjacency is None else _given_edges(adjacency, start),
        np.array(forward["source_rr"], float),
        np.concatenate(sizes),
        np.vstack(cells),
        np.vstack(cell_positions),
    )


def _edge_lengths(positions: Floats, edges: Indices) -> Floats:
    """Return the distance between the two ends of each edge."""
    return np.linalg.norm(positions[edges[:, 0]] - positions[edges[:, 1]], axis=1)


def _unique_edges(pairs: Indices) -> Indices:
    """Return each unordered pair of indices once, without loops and negative indices."""
    low, high = (pick(*pairs.astype(np.int64).T) for pick in (np.minimum, np.maximum))
    keys = np.sort((low << 32 | high)[(low >= 0) & (low != high)])
    # Sorting is faster than NumPy's `unique`, which hashes.
    keys = keys[np.diff(keys, prepend=-1) > 0]
    return np.column_stack([keys >> 32, keys & 0xFFFFFFFF])


def _triangle_edges(triangles: Indices) -> Indices:
    """Return the edges of a triangulation, shape (n_edges, 2)."""
    return _unique_edges(triangles[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2))


def _surface_graph(space: dict[str, Any]) -> tuple[Indices, Floats, Indices]:
    """Return a hemisphere's edges, its sources' areas in m², and each mesh vertex's owner.

    The owner of a vertex of the full mesh is the index of the nearest source, or -1 for
    none. The mesh is divided among the vertices of the original decimation, as far as they
    are known. Sources that were dropped since then leave holes, which no edge bridges.
    """
    points = space["rr"]
    mesh = _triangle_edges(space["tris"])
    triangulated = np.size(space["use_tris"]) > 2
    known = space["use_tris"] if triangulated else space.get("nearest")
    seeds = np.union1d(space["vertno"], space["vertno"] if known is None else known)

    lengths = _edge_lengths(points, mesh)
    # Distance is counted in hops along the mesh. The lengths in m only break ties.
    steps = symmetric(mesh, 1 + lengths, len(points))
    hops, _, owners = dijkstra(
        steps, indices=seeds[seeds >= 0], min_only=True, return_predecessors=True
    )
    if triangulated:
        edges = _triangle_edges(space["use_tris"])
    else:
        hops = np.floor(np.nan_to_num(hops / (1 + lengths.mean()) + 0.5, posinf=1e9))
        # Each mesh edge links the owners of its two ends, by a path of so many hops.
        contacts = owners[mesh]
        path_hops = hops[mesh].sum(axis=1) + 1
        limit = min(
            _max_neighbour_hops(contacts, path_hops),
            _MAX_NEIGHBOUR_DISTANCE / lengths.mean(),
        )
        edges = _unique_edges(contacts[path_hops <= limit])
        owners[hops > limit // 2 + (limit >= 2)] = -1

    number = np.full(len(points) + 1, -1)  # The last entry maps owner -1 to itself.
    number[space["vertno"]] = np.arange(len(space["vertno"]))
    owners = number[np.maximum(owners, -1)]
    corners = points[space["tris"]]
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    # Each corner of a triangle gets a third of its area.
    thirds = np.repeat(np.linalg.norm(normals, axis=1) / 6, 3)
    areas = np.bincount(
        owners[space["tris"]].ravel() + 1, thirds, len(space["vertno"]) + 1
    )
    return _unique_edges(number[edges]), areas[1:], owners


def _max_neighbour_hops(contacts: Indices, path_hops: Floats) -> float:
    """Return how many hops along the mesh may lie between two neighbouring sources.

    ``contacts``, shape (n, 2), are pairs of sources whose cells touch, and ``path_hops`` are
    the lengths of the paths between them. The limit is 1.4 times the median distance from a
    source to its fourth nearest neighbour.
    """
    both = np.vstack([contacts, contacts[:, ::-1]])
    distinct = (both.min(axis=1) >= 0) & (both[:, 0] != both[:, 1])
    both, path_hops = both[distinct], np.tile(path_hops, 2)[distinct]
    if not len(both):
        return 1.0
    order = np.argsort(path_hops)
    _, first = np.unique(both[order] @ [1 << 32, 1], return_index=True)
    cell, path_hops = both[order[first], 0], path_hops[order[first]]
    path_hops = path_hops[np.lexsort([path_hops, cell])]
    _, starts, counts = np.unique(cell, return_index=True, return_counts=True)
    return float(1.4 * np.median(path_hops[starts + np.minimum(counts, 4) - 1]))


def _point_graph(space: dict[str, Any]) -> tuple[Indices, Floats]:
    """Return the edges of a volume or discrete source space, and each source's volume in m³.

    The volumes are NaN if the points do not lie on a regular grid.
    """
    points, normals = (space[key][space["vertno"]] for key in ("rr", "nn"))
    tree = KDTree(points)
    distances = tree.query(points, k=5)[0]
    spacing = distances[:, 1].min()
    if space.get("src_mri_t") is not None:
        spacing = np.linalg.norm(space["src_mri_t"]["trans"][:3, 0])
    elif len(points) < 8 or not np.isclose(
        np.median(distances[:, 2]), spacing, rtol=1e-3
    ):
        radius = min(1.2 * np.median(distances[:, 4]), _MAX_NEIGHBOUR_DISTANCE)
        edges = tree.query_pairs(radius, output_type="ndarray")
        # Points with opposed normals face each other across a sulcus, and are not joined.
        facing = np.sum(normals[edges[:, 0]] * normals[edges[:, 1]], axis=1) < -0.5
        return _unique_edges(edges[~facing]), np.full(len(points), np.nan)
    edges = tree.query_pairs(1.01 * spacing, output_type="ndarray")
    return _unique_edges(edges), np.full(len(points), spacing**3)


def _given_edges(adjacency: Any, n_sources: int) -> Indices:
    """Return the edges of the user's adjacency matrix, after checking its shape."""
    if np.shape(adjacency) != (n_sources, n_sources):
        raise ValueError(
            f"adjacency must be {n_sources} by {n_sources}, for the forward's sources "
            f"before any reduction; got shape {np.shape(adjacency)}."
        )
    return _unique_edges(np.column_stack(sparse.coo_array(adjacency).nonzero()))
