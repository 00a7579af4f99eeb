"""The dictionary of `patch_sbl`: a tapered patch of each radius around each seed source.

The patches are too many to hold as a matrix. Only the geodesic distances are stored, and the
patches' profiles are computed from them when needed.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Self

import numpy as np
from scipy import sparse

from ..._utils.typing import Floats, Indices
from .patches import neighbourhoods

# The taper extends over this share of the radius, both inwards and outwards.
_TAPER = 0.3


@dataclass(frozen=True)
class _SeedGroup:
    """A group of neighbouring seeds, and the sources that their patches can reach.

    Attributes
    ----------
    seeds : shape (n_seeds,)
        The indices of the group's seeds in the list of all seeds.
    sources : shape (n_near,)
        The indices of the sources within reach, from near to far.
    distances : shape (n_near, n_seeds)
        The geodesic distances, in m.
    nearest : shape (n_near,)
        Each source's distance from the nearest seed, in m.
    """

    seeds: Indices
    sources: Indices
    distances: Floats
    nearest: Floats

    def density(self, radius: float, chosen: Indices | slice = slice(None)) -> Floats:
        """Return the relative current density, from 0 to 1, around the ``chosen`` seeds.

        The shape is (n_reached, n_chosen). The rows are the first entries of `sources`: those
        that a patch of this radius reaches from any seed of the group.
        """
        radius = max(float(radius), 1e-12)
        count = np.searchsorted(self.nearest, (1 + _TAPER) * radius)
        density = self.distances[:count, chosen] * (-1 / (2 * _TAPER * radius))
        density += (1 + _TAPER) / (2 * _TAPER)
        return density.clip(0, 1, out=density)


@dataclass(frozen=True)
class TaperedPatches:
    """Patches whose current density is flat, then falls linearly to zero across the radius.

    The taper allows for the ragged edge of a real patch. Each patch has a total moment of one.

    Attributes
    ----------
    groups
        The seeds, in groups of neighbours, with their distances to the sources.
    radii
        The geodesic radii, in m.
    sizes : shape (n_sources,)
        The sources' areas in m² or volumes in m³. They are zero or NaN if unknown.
    kept : shape (n_patches,)
        The patches in use, as flat indices into an array of `shape`.
    """

    groups: list[_SeedGroup]
    radii: Sequence[float]
    sizes: Floats
    kept: Indices

    @classmethod
    def around(
        cls,
        lengths: sparse.csr_array,
        positions: Floats,
        sizes: Floats,
        seeds: Indices,
        radii: Sequence[float],
    ) -> Self:
        """Return the patches of every radius around every seed.

        Parameters
        ----------
        lengths : shape (n_sources, n_sources)
            The lengths of the graph's edges, in m.
        positions : shape (n_sources, 3)
            The sources' positions, in m.
        sizes, radii
            As the attributes of the same names.
        seeds : shape (n_seeds,)
            The indices of the sources at which patches are centred.
        """
        groups = []
        reach = (1 + _TAPER) * max(radii)
        for rows, near, distances in neighbourhoods(lengths, positions, seeds, reach):
            nearest = distances.min(axis=0)
            order = np.argsort(nearest)
            distances = distances.astype("f").T[order]
            groups.append(_SeedGroup(rows, near[order], distances, nearest[order]))
        return cls(groups, radii, sizes, np.arange(len(radii) * len(seeds)))

    @cached_property
    def shape(self) -> tuple[int, int]:
        """The numbers of radii and of seeds."""
        return len(self.radii), sum(len(group.seeds) for group in self.groups)

    def only(self, chosen: Indices) -> Self:
        """Return the dictionary of some patches, which are ``chosen`` by index or by a mask."""
        return replace(self, kept=self.kept[chosen])

    @cached_property
    def _used_groups(self) -> list[_SeedGroup]:
        """The groups that hold the seed of any patch in use."""
        is_used = np.bincount(self.kept % self.shape[1], minlength=self.shape[1]) > 0
        return [group for group in self.groups if is_used[group.seeds].any()]

    def means(self, values: Floats) -> Floats:
        """Return each patch's mean of the sources' values, weighted by their moments.

        ``values`` has shape (n_sources, ...), and the result (n_patches, ...). The mean of the
        gain is the patch's field.
        """
        weights = self._weights.astype(values.dtype)
        flat = values.reshape(len(values), -1) * weights[:, None]
        means = np.empty((*self.shape, flat.shape[1]), values.dtype)
        for group in self._used_groups:
            near_weights, near = weights[group.sources], flat[group.sources]
            for radius_index, radius in enumerate(self.radii):
                density = group.density(radius).astype(values.dtype, copy=False)
                density /= near_weights[: len(density)] @ density
                means[radius_index, group.seeds] = density.T @ near[: len(density)]
        means = means.reshape(-1, *values.shape[1:])
        return means if len(self.kept) == len(means) else means[self.kept]

    @cached_property
    def areas(self) -> Floats:
        """The effective area of each patch in m², or zero if it has only one source.

        This is ``1 / sum(moment² / size)`` over the sources, which is the true area if the
        density is uniform.
        """
        weights = self._weights
        areas = np.empty(self.shape)
        squares = weights**2 / np.where(self.sizes > 0, self.sizes, 1e-12)
        for group, (radius_index, radius) in product(
            self._used_groups, enumerate(self.radii)
        ):
            density = group.density(radius)
            near = group.sources[: len(density)]
            area = (weights[near] @ density) ** 2 / (squares[near] @ density**2)
            areas[radius_index, group.seeds] = area * (
                np.count_nonzero(density, axis=0) > 1
            )
        return areas.ravel()[self.kept]

    def moments(self, chosen: Indices) -> sparse.csr_array:
        """Return some patches' moments at every source, shape (n_chosen, n_sources)."""
        weights = self._weights
        wanted = np.zeros(self.shape, bool)
        wanted.flat[self.kept[chosen]] = True
        entries = [(np.zeros(0), np.zeros(0, int), np.zeros(0, int))]
        for group, (radius_index, radius) in product(
            self._used_groups, enumerate(self.radii)
        ):
            if (wanted_seeds := wanted[radius_index, group.seeds]).any():
                density = group.density(radius, wanted_seeds)
                moments = density * weights[group.sources[: len(density)], None]
                moments /= moments.sum(axis=0)
                near, seeds = np.nonzero(moments)
                patches = (
                    radius_index * self.shape[1] + group.seeds[wanted_seeds][seeds]
                )
                entries.append((moments[near, seeds], patches, group.sources[near]))
        values, *indices = map(np.concatenate, zip(*entries, strict=True))
        every = sparse.csr_array((values, indices), (wanted.size, len(weights)))
        return every[self.kept[chosen]]

    @cached_property
    def _weights(self) -> Floats:
        """Each source's moment at a density of one: its size, or one if that is unknown."""
        return np.where(self.sizes > 0, self.sizes, 1.0)
