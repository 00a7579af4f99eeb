"""What may have produced a field: one dipole, a mirrored pair of them, or the eyes."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from .._utils.linalg import (
    GainDirections,
    correlate,
    inverses,
    norms,
    outside,
    sample,
    stack,
)
from .._utils.typing import Floats, Indices

GRID_SPACING = 0.012  # m between the dipoles that a search tries first
SEARCH_RADIUS = 0.04  # m around a source, within which it is tested and placed
MIN_LATERAL_DISTANCE = 0.015  # m from the midline; nearer sources form no pair
MOST_DIRECTIONS = 100  # in sensor space; sources have hardly any field beyond them


@dataclass(frozen=True)
class Midline:
    """The plane of the points ``r`` with ``normal . r = offset``."""

    normal: Floats
    offset: float = 0.0

    @classmethod
    def of(cls, positions: Floats) -> Self:
        """Return the sources' own plane of symmetry, if it beats the head frame's."""
        head, middle = cls(np.eye(3)[0]), positions.mean(axis=0)
        axes = np.linalg.eigh((positions - middle).T @ (positions - middle))[1].T
        normal = axes[np.argmax(abs(axes[:, 0]))]
        normal = normal * np.sign(normal[0])
        own, tree = cls(normal, float(normal @ middle)), KDTree(positions)
        if abs(own.offset) > MIN_LATERAL_DISTANCE:  # as in one hemisphere alone
            return head
        some = sample(positions)
        return min(head, own, key=lambda m: np.sum(tree.query(m.mirror(some))[0] ** 2))

    def side(self, positions: Floats) -> Floats:
        """Return the distance from the plane, which is positive on the right."""
        return positions @ self.normal - self.offset

    def mirror(self, positions: Floats) -> Floats:
        return positions - 2 * self.side(positions)[..., None] * self.normal

    def twins(self, centres: Floats) -> list[int | None]:
        """Pair each place, in turn, with the first free one near its mirror image."""
        gaps, sides = cdist(centres, self.mirror(centres)), self.side(centres)
        mirrored = (gaps < 2 * MIN_LATERAL_DISTANCE) & (
            np.outer(sides, sides) < -(MIN_LATERAL_DISTANCE**2)
        )
        partners: list[int | None] = [None] * len(centres)
        for one, other in np.argwhere(mirrored).tolist():
            if partners[one] is None and partners[other] is None:
                partners[one], partners[other] = other, one
        return partners


@dataclass(frozen=True)
class Locations:
    """Where dipoles may lie.

    Attributes
    ----------
    grid
        Evenly spread ones, about `GRID_SPACING` apart.
    partners
        For each on the right, the one nearest its mirror image; else -1.
    """

    positions: Floats
    midline: Midline
    grid: Indices
    partners: Indices

    @classmethod
    def of(cls, positions: Floats, midline: Midline) -> Self:
        cells = np.floor(positions / GRID_SPACING)
        order = np.argsort(
            np.sum((positions / GRID_SPACING - cells - 0.5) ** 2, axis=1)
        )
        keys = cells[order] @ [1e6, 1e3, 1]
        grid = np.sort(order[np.unique(keys, return_index=True)[1]])
        gaps, nearest = KDTree(positions).query(midline.mirror(positions))
        sides = midline.side(positions)
        paired = (
            (sides > MIN_LATERAL_DISTANCE)
            & (sides[nearest] < 0)
            & (gaps < MIN_LATERAL_DISTANCE)
        )
        return cls(positions, midline, grid, np.where(paired, nearest, -1))

    def around(self, place: Floats, radius: float) -> Indices:
        """Return those at most so much farther from a place than the nearest is."""
        distances = cdist([place], self.positions)[0]
        return np.flatnonzero(distances <= distances.min() + radius)

    def pairs(self, among: Indices) -> Indices:
        """Return the pairs whose right source is among some, shape (n_pairs, 2)."""
        right = among[self.partners[among] >= 0]
        return np.column_stack([right, self.partners[right]])


@dataclass(frozen=True)
class Candidates:
    """The whitened lead fields of the places and of the eyes, in a `field_space`.

    Attributes
    ----------
    gain : shape (n_sources, n_orient, n_directions)
        Along the head's axes, unless orientations are fixed.
    eye_fields : shape (n, n_directions)
    error_variances : shape (n_directions,)
        The variance in each direction of an error that is alike in all channels.
    guessed
        How far, from 0 to 1, the whitener is a guess and not a measurement.
    favour
        The user's weight on each place.
    """

    locations: Locations
    gain: Floats
    eye_fields: Floats
    error_variances: Floats
    shrinkage: float = 0.0
    weights: Floats | float = 1.0

    def lead_fields(self, sources: Indices, tied: bool = False) -> Floats:
        """Return those of dipoles or pairs, given as rows of one or two sources.

        The moments of a ``tied`` pair are mirror images too.
        """
        gain = self.gain[sources]
        _, n_sides, n_orient, n_directions = gain.shape
        if not tied:
            return gain.reshape(len(gain), n_sides * n_orient, n_directions)
        return gain[:, 0] + self.reflection @ gain[:, 1]

    @cached_property
    def reflection(self) -> Floats:
        """What turns a moment into its mirror image."""
        normal = self.locations.midline.normal
        turn = np.eye(3) - 2 * np.outer(normal, normal)
        return (np.eye(1) if self.gain.shape[1] == 1 else turn).astype("f")

    @cached_property
    def _faintness(self) -> Floats:
        sizes = self.weights * norms(self.gain) + 1e-20
        return -np.log(sizes / np.quantile(sizes, 0.95))

    def prior_costs(self, sources: Indices) -> Floats:
        """Return minus twice the log prior of dipoles or pairs, given as rows.

        A place's prior is a power of its lead field's norm, as few sources are large enough
        to be seen where that is weak; times the user's weight.
        """
        power = 1.5
        return 2 * power * self._faintness[sources].mean(axis=-1)

    @cached_property
    def typical_field_covariance(self) -> Floats:
        """The mean of ``u u'`` over the unit fields ``u`` of the grid's dipoles."""
        rows = stack(
            orthonormal_fields(self.gain[self.locations.grid], self.eye_fields[:0])
        )
        return (rows.T @ rows).astype(float) / np.sum(rows**2)

    @cached_property
    def typical_field_root(self) -> Floats:
        """A matrix ``R`` with ``R' R`` equal to `typical`."""
        weights, axes = np.linalg.eigh(self.typical_field_covariance)
        return (axes * np.sqrt(np.maximum(weights, 0))).T

    @cached_property
    def test_dipoles(self) -> tuple[Indices, Floats]:
        """The grid's dipoles and tied pairs: two sources of each, and its lead field."""
        grid = self.locations.grid
        pairs = self.locations.pairs(grid)
        fields = np.concatenate([self.gain[grid], self.lead_fields(pairs, tied=True)])
        return np.vstack([np.c_[grid, grid], pairs]), fields


def field_space(gain: Floats, error: Floats) -> tuple[Floats, Floats]:
    """Return a basis, as columns, of where sources are seen; and an error's variances.

    That error has the covariance ``error``, and is uncorrelated in the basis.
    """
    space = GainDirections.of(gain).vectors[:, :MOST_DIRECTIONS]
    variances, turn = np.linalg.eigh(space.T @ error @ space)
    return space @ turn, np.maximum(variances / variances[-1], 1e-12)


def orthonormal(rows: Floats) -> Floats:
    """Return rows that span the same, each made orthogonal to the earlier ones."""
    return np.transpose(np.linalg.qr(rows.T)[0])


def with_ridge(grams: Floats) -> Floats:
    """Spare orientations that are nearly silent; ``grams`` are (n_rows, n_rows, ...)."""
    ridge = 3e-4 * np.einsum("oo...->...", grams) + 1e-30
    return grams + np.multiply.outer(np.eye(len(grams), dtype="f"), ridge)


def gram_matrices(lead_fields: Floats) -> Floats:
    """Return them with their own axes first: (n_orient, n_orient, n)."""
    return np.moveaxis(lead_fields @ lead_fields.swapaxes(1, 2), 0, 2).copy()


def grams_outside(lead_fields: Floats, basis: Floats) -> Floats:
    """Return the Gram matrices, (n_orient, n_orient, n), of what lies outside a basis."""
    overlaps = correlate(lead_fields, basis.T).transpose(2, 1, 0).copy()
    grams = with_ridge(gram_matrices(lead_fields))
    return grams - np.einsum("man,mbn->abn", overlaps, overlaps)


def orthonormal_fields(lead_fields: Floats, basis: Floats) -> Floats:
    """Return a basis of what each lead field, (n, n_orient, n_directions), has outside one."""
    inverse = inverses(np.moveaxis(grams_outside(lead_fields, basis), 2, 0))
    roots = np.linalg.cholesky(inverse.astype(float)).swapaxes(1, 2).astype("f")
    return roots @ outside(lead_fields, basis)
