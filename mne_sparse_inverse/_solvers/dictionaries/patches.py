"""Geodesic patches on the source graph, and the spatial bases of STS within them.

The bases follow Sections 2.1 and 2.6 of Bolstad et al. (2009).
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import KDTree

from ..._utils.linalg import norms, stack, truncated_svd
from ..._utils.typing import Floats, Indices

# A centre's distance to itself, in m. A sparse matrix could drop an exact zero.
_SELF_DISTANCE = 1e-12


def geodesics(
    lengths: sparse.csr_array, positions: Floats, centres: Indices, radius: float
) -> sparse.csr_array:
    """Return the distances along the graph from some sources to all sources near them.

    Parameters
    ----------
    lengths : shape (n_sources, n_sources)
        The length of each edge of the graph, in m.
    positions : shape (n_sources, 3)
        The positions of the sources, which serve to group nearby centres.
    centres : shape (n_centres,)
        The indices of the sources to measure from.
    radius
        The largest distance to keep, in m.

    Returns
    -------
    distances : sparse, shape (n_centres, n_sources)
        The distances, in m. Sources beyond the radius have no entry, and a centre's distance
        to itself is a tiny positive number.
    """
    order, parts = [], []
    for rows, near, distances in neighbourhoods(lengths, positions, centres, radius):
        order.append(rows)
        parts.append(_finite(distances, near, len(positions)))
    return sparse.vstack(parts, "csr")[np.argsort(np.concatenate(order))]


def neighbourhoods(
    lengths: sparse.csr_array, positions: Floats, centres: Indices, radius: float
) -> Iterator[tuple[Indices, Indices, Floats]]:
    """Yield the distances of `geodesics` as dense blocks, for a few nearby centres at a time.

    Parameters
    ----------
    lengths, positions, centres, radius
        As for `geodesics`.

    Yields
    ------
    rows : shape (n_rows,)
        The indices, within ``centres``, of this block's centres.
    near : shape (n_near,)
        The indices of the sources within the radius of any of these centres.
    distances : shape (n_rows, n_near)
        The distances, in m, which are infinite beyond the radius.
    """
    radius = max(radius, _SELF_DISTANCE)
    # Nearby centres are adjacent in this order.
    order = KDTree(positions[centres]).indices
    for rows in np.array_split(order, max(-(-len(order) // 64), 1)):
        to_nearest = dijkstra(
            lengths, indices=centres[rows], limit=radius, min_only=True
        )
        near = np.flatnonzero(np.isfinite(to_nearest))
        starts = np.searchsorted(near, centres[rows])
        yield rows, near, dijkstra(lengths[near][:, near], indices=starts, limit=radius)


def _finite(dense: Floats, sources: Indices, n_sources: int) -> sparse.csr_array:
    """Return the finite distances to ``sources`` as a sparse matrix over all sources."""
    inside = np.isfinite(dense)
    starts = np.append(0, np.cumsum(inside.sum(axis=1))).astype("i4")
    columns = np.broadcast_to(sources.astype("i4"), dense.shape)
    entries = np.maximum(dense[inside], _SELF_DISTANCE), columns[inside], starts
    return sparse.csr_array(entries, shape=(len(dense), n_sources))


def discs(distances: sparse.csr_array, radius: float) -> sparse.csr_array:
    """Return a sparse matrix of ones where `geodesics`' distances are within ``radius``."""
    inside = distances.copy()
    inside.data = (inside.data <= max(radius, _SELF_DISTANCE)).astype(float)
    inside.eliminate_zeros()
    return inside


def tile(lengths: sparse.csr_array, positions: Floats, radius: float) -> list[Indices]:
    """Return the indices of the sources in each of the patches that cover the graph.

    The patches have a geodesic ``radius``, in m, and overlap by about half, as in Section 2.1
    of Bolstad et al. (2009). ``lengths`` and ``positions`` are as for `geodesics`.
    """
    distances = geodesics(lengths, positions, np.arange(len(positions)), radius)
    covered = np.zeros(len(positions), bool)
    patches = []
    # Centres lie this share of the radius apart, so that patches overlap by about half.
    spacing = 0.8
    for centre in range(len(positions)):
        if not covered[centre]:
            row = slice(*distances.indptr[centre : centre + 2])
            patches.append(distances.indices[row])
            covered[patches[-1][distances.data[row] <= spacing * radius]] = True
            covered[centre] = True
    return patches


@dataclass(frozen=True)
class PatchBases:
    """The patterns of activity in each patch that the sensors see best.

    These are the spatial bases ``S_i`` in Eq. 4 of Bolstad et al. (2009), after the
    normalisation of their Eq. 20.

    Attributes
    ----------
    members
        The indices of the sources in each patch.
    gain : shape (n_patches, n_bases, n_channels)
        The fields of the patterns, which are orthogonal within a patch. A patch with fewer
        than ``n_bases`` patterns is padded with zeros.
    patterns : each of shape (n_members, n_orient, n_bases)
        For each patch, the activity of its sources that gives those fields.
    """

    members: Sequence[Indices]
    gain: Floats
    patterns: list[Floats]

    @property
    def counts(self) -> Indices:
        """The number of patterns in each patch, shape (n_patches,)."""
        return np.count_nonzero(self.gain.any(axis=2), axis=1)

    def expand(self, patches: Indices, courses: Floats) -> tuple[Indices, Floats]:
        """Return the indices of the sources in some patches, and their time courses.

        ``courses``, of shape (len(patches), n_bases, n_times), belongs to the patterns. The
        result has shape (n_active, n_orient, n_times), and is summed where patches overlap
        (Bolstad et al. 2009, Eq. 4).
        """
        members = [self.members[patch] for patch in patches]
        sources = np.unique(np.concatenate([np.zeros(0, int), *members]))
        total = np.zeros((len(sources), self.patterns[0].shape[1], courses.shape[2]))
        for patch, inside, course in zip(patches, members, courses, strict=True):
            total[np.searchsorted(sources, inside)] += self.patterns[patch] @ course
        return sources, total

    def outline(self, patches: Indices, courses: Floats) -> Floats:
        """Return a map in which every source of a patch gets the energy of the patch's field.

        The patterns dip wherever the cortex folds, so they would hide a patch's extent. The
        arguments and the sources are those of `expand`, and the shape is (n_active, 1, 1).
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
    """Return the leading singular vectors of each patch's gain, as its spatial basis.

    This is the construction in Section 2.1 of Bolstad et al. (2009).

    Parameters
    ----------
    gain : shape (n_sources, n_orient, n_channels)
        The whitened gain.
    members
        The indices of the sources in each patch.
    counts : shape (n_patches,)
        The largest number of singular vectors to keep in each patch. Vectors with a
        negligible singular value are left out.
    power
        Each vector is divided by its singular value to this power. The paper's lead-field
        normalisation (Section 2.6) is a power of 1.
    """
    fields = np.zeros((len(members), max(counts), gain.shape[2]))
    silent = 1e-12 * np.max(np.einsum("joc,joc->j", gain, gain))
    patterns = []
    for field, inside, count in zip(fields, members, counts, strict=True):
        rows = stack(gain[inside])
        vectors, values, _ = truncated_svd(rows, count)
        energies = values**2
        floor = max(1e-6 * energies.max(initial=0), silent)
        best = np.flatnonzero(energies > floor)
        pattern = np.zeros((len(rows), len(field)))
        # The norm of a vector's field is its singular value (Eq. 5), so this is Eq. 20.
        pattern[:, : len(best)] = vectors[:, best] / energies[best] ** (power / 2)
        field[:] = pattern.T @ rows
        patterns.append(pattern.reshape(len(inside), gain.shape[1], -1))
    return PatchBases(members, fields, patterns)
