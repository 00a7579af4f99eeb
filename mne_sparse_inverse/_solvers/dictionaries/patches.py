"""Geodesic patches on a graph, and bases for the activity within them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import KDTree

from ..._utils.linalg import leading, norms, stack
from ..._utils.typing import Floats, Indices

_SELF = 1e-12  # a centre's distance to itself, which a sparse matrix must keep


def geodesics(
    lengths: sparse.csr_array, positions: Floats, centres: Indices, radius: float
) -> sparse.csr_array:
    """Return distances along the graph, up to ``radius``, shape (n_centres, n_sources)."""
    order, parts = [], []
    for rows, near, distances in neighbourhoods(lengths, positions, centres, radius):
        order.append(rows)
        parts.append(_finite(distances, near, len(positions)))
    return sparse.vstack(parts, "csr")[np.argsort(np.concatenate(order))]


def neighbourhoods(
    lengths: sparse.csr_array, positions: Floats, centres: Indices, radius: float
) -> Iterator[tuple[Indices, Indices, Floats]]:
    """Yield compact groups of the centres, the sources in their reach, and the distances."""
    radius, order = max(radius, _SELF), KDTree(positions[centres]).indices
    for rows in np.array_split(order, max(-(-len(order) // 64), 1)):
        reach = dijkstra(lengths, indices=centres[rows], limit=radius, min_only=True)
        near = np.flatnonzero(np.isfinite(reach))
        starts = np.searchsorted(near, centres[rows])
        yield rows, near, dijkstra(lengths[near][:, near], indices=starts, limit=radius)


def _finite(dense: Floats, sources: Indices, n_sources: int) -> sparse.csr_array:
    """Keep the finite distances to some sources."""
    inside = np.isfinite(dense)
    starts = np.append(0, np.cumsum(inside.sum(axis=1))).astype("i4")
    columns = np.broadcast_to(sources.astype("i4"), dense.shape)
    entries = np.maximum(dense[inside], _SELF), columns[inside], starts
    return sparse.csr_array(entries, shape=(len(dense), n_sources))


def discs(distances: sparse.csr_array, radius: float) -> sparse.csr_array:
    """Return ones where `geodesics` are within a radius."""
    inside = distances.copy()
    inside.data = (inside.data <= max(radius, _SELF)).astype(float)
    inside.eliminate_zeros()
    return inside


def tile(lengths: sparse.csr_array, positions: Floats, radius: float) -> list[Indices]:
    """Return the members of overlapping patches that cover the graph."""
    distances = geodesics(lengths, positions, np.arange(len(positions)), radius)
    covered, patches = np.zeros(len(positions), bool), []
    spacing = 0.8  # of the radius, between centres: patches overlap by about half
    for centre in range(len(positions)):
        if not covered[centre]:
            row = slice(*distances.indptr[centre : centre + 2])
            patches.append(distances.indices[row])
            covered[patches[-1][distances.data[row] <= spacing * radius]] = True
            covered[centre] = True
    return patches


@dataclass(frozen=True)
class PatchBases:
    """The best-seen patterns of activity in each patch (Bolstad et al., 2.1 and 2.6).

    Attributes
    ----------
    members
        The sources of each patch.
    gain : shape (n_patches, n_bases, n_channels)
        The patterns' fields: orthogonal within a patch, or zero where it has fewer.
    patterns : each of shape (n_members, n_orient, n_bases)
        The activity that gives those fields.
    """

    members: Sequence[Indices]
    gain: Floats
    patterns: list[Floats]

    @property
    def counts(self) -> Indices:
        return np.count_nonzero(self.gain.any(axis=2), axis=1)

    def expand(self, patches: Indices, courses: Floats) -> tuple[Indices, Floats]:
        """Return the sources of some patches, and their summed time courses."""
        members = [self.members[patch] for patch in patches]
        sources = np.unique(np.concatenate([np.zeros(0, int), *members]))
        total = np.zeros((len(sources), self.patterns[0].shape[1], courses.shape[2]))
        for patch, inside, course in zip(patches, members, courses, strict=True):
            total[np.searchsorted(sources, inside)] += self.patterns[patch] @ course
        return sources, total

    def outline(self, patches: Indices, courses: Floats) -> Floats:
        """Return a map on `expand`'s sources that spreads each field's energy over its patch.

        The patterns dip wherever the cortex folds, so they hide a patch's extent.
        """
        sources, _ = self.expand(patches, courses[:, :, :1])
        heights = np.zeros((len(sources), 1, 1))
        fields = courses * np.linalg.norm(self.gain[patches], axis=2, keepdims=True)
        for patch, size in zip(patches, norms(fields), strict=True):
            heights[np.searchsorted(sources, self.members[patch])] += size**2
        return heights


def patch_bases(
    gain: Floats, members: Sequence[Indices], counts: Indices, power: float = 1.0
) -> PatchBases:
    """Keep up to ``counts[i]`` singular vectors of each patch's gain.

    Each is divided by its singular value to the given power; 1 is the paper's choice.
    """
    fields = np.zeros((len(members), max(counts), gain.shape[2]))
    silent = 1e-12 * np.max(np.einsum("joc,joc->j", gain, gain))
    patterns = []
    for field, inside, count in zip(fields, members, counts, strict=True):
        rows = stack(gain[inside])
        vectors, values, _ = leading(rows, count)
        values = values**2
        floor = max(1e-6 * values.max(initial=0), silent)
        best = np.flatnonzero(values > floor)
        pattern = np.zeros((len(rows), len(field)))
        pattern[:, : len(best)] = vectors[:, best] / values[best] ** (power / 2)
        field[:] = pattern.T @ rows
        patterns.append(pattern.reshape(len(inside), gain.shape[1], -1))
    return PatchBases(members, fields, patterns)
