"""Patches of several radii at every source, too many to hold as a matrix."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Self

import numpy as np
from scipy import sparse

from ..._utils.typing import Floats, Indices
from .patches import neighbourhoods

_TAPER = 0.3  # of the radius, on either side of it


@dataclass(frozen=True)
class _Group:
    """Neighbouring seeds, and the sources in their reach, from near to far.

    ``distances`` has shape (n_sources, n_seeds), and ``nearest`` is each source's least.
    """

    seeds: Indices
    sources: Indices
    distances: Floats
    nearest: Floats

    def density(self, radius: float, chosen: Indices | slice = slice(None)) -> Floats:
        """Return it around some seeds, at as many of the sources as any of them reaches."""
        radius = max(float(radius), 1e-12)
        count = np.searchsorted(self.nearest, (1 + _TAPER) * radius)
        density = self.distances[:count, chosen] * (-1 / (2 * _TAPER * radius))
        density += (1 + _TAPER) / (2 * _TAPER)
        return density.clip(0, 1, out=density)


@dataclass(frozen=True)
class TaperedPatches:
    """Patches whose current density is flat, then falls linearly to zero across the radius.

    Real patches are ragged, hence the taper. Each has a moment of one.

    Attributes
    ----------
    sizes
        The sources' areas or volumes; zero if unknown.
    kept
        The patches in use, as flat indices into `shape`.
    """

    groups: list[_Group]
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
        groups, reach = [], (1 + _TAPER) * max(radii)
        for rows, near, distances in neighbourhoods(lengths, positions, seeds, reach):
            nearest = distances.min(axis=0)
            order = np.argsort(nearest)
            distances = distances.astype("f").T[order]
            groups.append(_Group(rows, near[order], distances, nearest[order]))
        return cls(groups, radii, sizes, np.arange(len(radii) * len(seeds)))

    @cached_property
    def shape(self) -> tuple[int, int]:
        """The numbers of radii and of seeds."""
        return len(self.radii), sum(len(group.seeds) for group in self.groups)

    def only(self, chosen: Indices) -> Self:
        return replace(self, kept=self.kept[chosen])

    def means(self, values: Floats) -> Floats:
        """Return each patch's mean of the sources' values, weighted by their moments."""
        flat = values.reshape(len(values), -1)
        weights = self._weights.astype(values.dtype)
        means = np.empty((*self.shape, flat.shape[1]), values.dtype)
        for group in self.groups:
            near, own = flat[group.sources], weights[group.sources]
            near *= own[:, None]
            for step, radius in enumerate(self.radii):
                density = group.density(radius).astype(values.dtype, copy=False)
                density /= own[: len(density)] @ density
                means[step, group.seeds] = density.T @ near[: len(density)]
        means = means.reshape(-1, *values.shape[1:])
        return means if len(self.kept) == len(means) else means[self.kept]

    def areas(self) -> Floats:
        """Return ``1 / sum(moment² / size)``, a flat patch's area; zero for one source."""
        weights, areas = self._weights, np.empty(self.shape)
        squares = weights**2 / np.where(self.sizes > 0, self.sizes, 1e-12)
        for group, (step, radius) in product(self.groups, enumerate(self.radii)):
            density = group.density(radius)
            near = group.sources[: len(density)]
            area = (weights[near] @ density) ** 2 / (squares[near] @ density**2)
            areas[step, group.seeds] = area * (np.count_nonzero(density, axis=0) > 1)
        return areas.ravel()[self.kept]

    def moments(self, chosen: Indices) -> sparse.csr_array:
        """Return some patches' moments at every source, shape (n_chosen, n_sources)."""
        wanted, weights = np.zeros(self.shape, bool), self._weights
        wanted.flat[self.kept[chosen]] = True
        entries = [(np.zeros(0), np.zeros(0, int), np.zeros(0, int))]
        for group, (step, radius) in product(self.groups, enumerate(self.radii)):
            if (own := wanted[step, group.seeds]).any():
                density = group.density(radius, own)
                moments = density * weights[group.sources[: len(density)], None]
                moments /= moments.sum(axis=0)
                near, seeds = np.nonzero(moments)
                patches = step * self.shape[1] + group.seeds[own][seeds]
                entries.append((moments[near, seeds], patches, group.sources[near]))
        values, *places = map(np.concatenate, zip(*entries, strict=True))
        every = sparse.csr_array((values, places), (wanted.size, len(weights)))
        return every[self.kept[chosen]]

    @cached_property
    def _weights(self) -> Floats:
        return np.where(self.sizes > 0, self.sizes, 1.0)
