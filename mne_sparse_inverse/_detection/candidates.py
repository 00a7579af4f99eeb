"""The sources that may explain a topography: dipoles, mirrored pairs and artefacts."""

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
    project_out_rows,
    sample_sources,
    stack,
)
from .._utils.typing import Floats, Indices

# The spacing, in m, of the coarse grid of dipoles that a search tries first.
GRID_SPACING = 0.012
# A source is tested and localised within this distance of its first position, in m.
SEARCH_RADIUS = 0.04
# Sources that are nearer to the midline than this, in m, form no mirrored pair.
MIN_LATERAL_DISTANCE = 0.015
# The detector keeps this many directions of sensor space. Sources have hardly any field
# in the others.
MOST_DIRECTIONS = 100
# The gain is differentiated over this many sources.
N_NEIGHBOURS = 24
# The default size of `with_ridge`.
RIDGE_SHARE = 3e-4


@dataclass(frozen=True)
class Midline:
    """The plane between the hemispheres: the points ``r`` with ``normal . r = offset``.

    The unit normal points to the right. Coordinates are in the head frame, in m.
    """

    normal: Floats
    offset: float = 0.0

    @classmethod
    def of(cls, positions: Floats) -> Self:
        """Return the plane of symmetry of source positions, shape (n_sources, 3).

        This is the head frame's plane ``x = 0``, unless a plane through the sources'
        centroid, normal to a principal axis, mirrors them better onto each other.
        """
        head_plane = cls(np.eye(3)[0])
        centroid = positions.mean(axis=0)
        axes = np.linalg.eigh((positions - centroid).T @ (positions - centroid))[1].T
        normal = axes[np.argmax(abs(axes[:, 0]))]
        normal = normal * np.sign(normal[0])
        fitted = cls(normal, float(normal @ centroid))
        tree = KDTree(positions)
        if (
            abs(fitted.offset) > MIN_LATERAL_DISTANCE
        ):  # as when one hemisphere is missing
            return head_plane
        subsample = sample_sources(positions)

        def asymmetry(midline: "Midline") -> float:
            return float(np.sum(tree.query(midline.mirror(subsample))[0] ** 2))

        return min(head_plane, fitted, key=asymmetry)

    def side(self, positions: Floats) -> Floats:
        """Return the signed distance of positions from the plane, positive on the right."""
        return positions @ self.normal - self.offset

    def mirror(self, positions: Floats) -> Floats:
        """Return the mirror images of positions, shape (..., 3)."""
        return positions - 2 * self.side(positions)[..., None] * self.normal

    def pair_centres(self, centres: Floats) -> list[int | None]:
        """Return the index of each centre's partner in the other hemisphere, or None.

        Each of the ``centres``, shape (n, 3), is paired in turn with the first unpaired
        centre that lies near its mirror image.
        """
        gaps = cdist(centres, self.mirror(centres))
        sides = self.side(centres)
        mirrored = (gaps < 2 * MIN_LATERAL_DISTANCE) & (
            np.outer(sides, sides) < -(MIN_LATERAL_DISTANCE**2)
        )
        partners: list[int | None] = [None] * len(centres)
        for first, second in np.argwhere(mirrored).tolist():
            if partners[first] is None and partners[second] is None:
                partners[first] = second
                partners[second] = first
        return partners


@dataclass(frozen=True)
class Locations:
    """The positions at which dipoles may lie, with a coarse grid and mirror images.

    Attributes
    ----------
    positions : shape (n_sources, 3)
        In head coordinates, in m.
    midline
        The plane between the hemispheres.
    grid : shape (n_grid,)
        The indices of evenly spread sources, about `GRID_SPACING` apart.
    partners : shape (n_sources,)
        For a source in the right hemisphere, the index of the source nearest to its
        mirror image. It is -1 for sources on the left, near the midline, or without a
        source near their mirror image.
    """

    positions: Floats
    midline: Midline
    grid: Indices
    partners: Indices

    @classmethod
    def of(cls, positions: Floats, midline: Midline) -> Self:
        """Find the grid and the partners among positions of shape (n_sources, 3)."""
        # The grid has the source that is nearest to the centre of each cubic cell.
        cells = np.floor(positions / GRID_SPACING)
        order = np.argsort(
            np.sum((positions / GRID_SPACING - cells - 0.5) ** 2, axis=1)
        )
        keys = cells[order] @ [1e6, 1e3, 1]  # one number for each cell
        grid = np.sort(order[np.unique(keys, return_index=True)[1]])
        gaps, nearest = KDTree(positions).query(midline.mirror(positions))
        sides = midline.side(positions)
        paired = (
            (sides > MIN_LATERAL_DISTANCE)
            & (sides[nearest] < 0)
            & (gaps < MIN_LATERAL_DISTANCE)
        )
        return cls(positions, midline, grid, np.where(paired, nearest, -1))

    @cached_property
    def tree(self) -> KDTree:
        """A tree for finding the sources that are nearest to a position."""
        return KDTree(self.positions)

    def around(self, position: Floats, radius: float) -> Indices:
        """Return the indices of the sources within ``radius`` of ``position``, in m.

        The distance to the nearest source is added to the radius, so that the result is
        never empty.
        """
        distances = cdist([position], self.positions)[0]
        return np.flatnonzero(distances <= distances.min() + radius)

    def pairs(self, among: Indices) -> Indices:
        """Return the mirrored pairs whose right source is in ``among``.

        Each row of the result, shape (n_pairs, 2), has the right and the left index.
        """
        right = among[self.partners[among] >= 0]
        return np.column_stack([right, self.partners[right]])


@dataclass(frozen=True)
class OutsideSource:
    """A kind of source outside the brain, which may explain a response in place of a dipole.

    Attributes
    ----------
    name
        What to call it in a sentence, such as "the eyes".
    lead_fields : shape (n_choices, n_moments, n_directions)
        The whitened fields at each of its possible locations. If there are none, it may have
        any topography.
    prior_cost
        Minus twice the logarithm of its prior probability.
    least_misfit
        The share of a topography's energy that it is always taken to leave. A model that
        can fit almost anything then competes only with dipoles that fit badly.
    most_misfit
        It does not compete if it leaves more than this share of a topography's overall shape.
    """

    name: str
    lead_fields: Floats
    prior_cost: float
    least_misfit: float = 0.0
    most_misfit: float = 1.0


@dataclass(frozen=True)
class Candidates:
    """The whitened lead fields of the dipoles and of the eyes, in a `field_space`.

    Attributes
    ----------
    locations
        The positions of the dipoles.
    gain : shape (n_sources, n_orient, n_directions)
        The lead fields, in arbitrary units. The moments are along the head's axes, unless
        orientations are fixed.
    eye_fields : shape (n_eye_moments, n_directions)
        The lead fields of a free dipole in each eye.
    error_variances : shape (n_directions,)
        The relative variance, in each direction, of an independent error that has the
        same size in all channels.
    shrinkage
        How far, from 0 to 1, the whitener rests on a model and not on measured noise.
    weights : shape (n_sources,)
        The user's weight on each source, or one number for all.
    head_error
        The error of the head model, as a share of a field's amplitude.
    outside
        The sources outside the brain that compete with the dipoles, the eyes first.
    """

    locations: Locations
    gain: Floats
    eye_fields: Floats
    error_variances: Floats
    shrinkage: float = 0.0
    weights: Floats | float = 1.0
    head_error: float = 0.2
    outside: tuple[OutsideSource, ...] = ()

    def lead_fields(self, sources: Indices, tied: bool = False) -> Floats:
        """Return the lead fields of dipoles or pairs, shape (n, n_moments, n_directions).

        ``sources`` has a row of one source index for each dipole, or of two for each pair.
        The two moments of a ``tied`` pair are mirror images, so it has ``n_orient`` free
        moments, where an untied pair has twice as many.
        """
        gain = self.gain[sources]
        _, n_sides, n_orient, n_directions = gain.shape
        if not tied:
            return gain.reshape(len(gain), n_sides * n_orient, n_directions)
        return gain[:, 0] + self.reflection @ gain[:, 1]

    def gain_gradient(self, source: int) -> Floats:
        """Return the derivatives of a source's lead field with respect to its position.

        They are the `gain_slopes` of the nearest sources, (3 * n_orient, n_directions).
        """
        if source not in self._gradients:
            positions = self.locations.positions
            count = min(N_NEIGHBOURS, len(positions))
            near = np.atleast_1d(self.locations.tree.query(positions[source], count)[1])
            slopes = gain_slopes(positions[near], self.gain[near])
            self._gradients[source] = stack(slopes).astype("f")
        return self._gradients[source]

    @cached_property
    def _gradients(self) -> dict[int, Floats]:
        return {}

    @cached_property
    def reflection(self) -> Floats:
        """The matrix that turns a moment into its mirror image, (n_orient, n_orient)."""
        normal = self.locations.midline.normal
        matrix = np.eye(3) - 2 * np.outer(normal, normal)
        return (np.eye(1) if self.gain.shape[1] == 1 else matrix).astype("f")

    @cached_property
    def _log_weakness(self) -> Floats:
        """Minus the log of each weighted lead field's norm, over the 95th percentile."""
        sizes = self.weights * norms(self.gain) + 1e-20
        return -np.log(sizes / np.quantile(sizes, 0.95))

    def prior_costs(self, sources: Indices) -> Floats:
        """Return the prior cost of the location of each dipole or pair, shape (n,).

        ``sources`` is as in `lead_fields`, and a pair has the mean cost of its two sides.
        The prior of a location is a power of its lead field's norm times the user's
        weight, because few sources are large enough to be seen where the field is weak.
        """
        power = 1.5
        return 2 * power * self._log_weakness[sources].mean(axis=-1)

    @cached_property
    def typical_field_covariance(self) -> Floats:
        """The mean of ``u u'`` over the unit fields ``u`` of the grid's dipoles.

        Its shape is (n_directions, n_directions), and its trace is one. It weights each
        direction by how much of a typical dipole's field lies along it.
        """
        rows = stack(
            orthonormal_fields(self.gain[self.locations.grid], self.eye_fields[:0])
        )
        return (rows.T @ rows).astype(float) / np.sum(rows**2)

    @cached_property
    def typical_field_root(self) -> Floats:
        """A square matrix ``R`` with ``R' R`` equal to `typical_field_covariance`."""
        weights, axes = np.linalg.eigh(self.typical_field_covariance)
        return (axes * np.sqrt(np.maximum(weights, 0))).T

    @cached_property
    def test_dipoles(self) -> tuple[Indices, Floats]:
        """The dipoles and tied pairs on the grid, which the significance tests try.

        The first array, shape (n, 2), has their source indices; a single dipole has its
        index twice. The second has their lead fields, (n, n_orient, n_directions).
        """
        grid = self.locations.grid
        pairs = self.locations.pairs(grid)
        fields = np.concatenate([self.gain[grid], self.lead_fields(pairs, tied=True)])
        return np.vstack([np.c_[grid, grid], pairs]), fields


def gain_slopes(positions: Floats, gain: Floats) -> Floats:
    """Return the slopes, per m, of a linear regression of the gain on the position.

    ``gain`` has the shape (n_sources, n_orient, n), and the result (3, n_orient, n).
    """
    # A flat sheet of sources says nothing about the direction across it.
    inverse = np.linalg.pinv(positions - positions.mean(axis=0), rcond=0.1)
    return np.tensordot(inverse, gain, 1)


def field_space(gain: Floats, error_covariance: Floats) -> tuple[Floats, Floats]:
    """Return a basis of the subspace of sensor space that holds the sources' fields.

    Parameters
    ----------
    gain : shape (n_sources, n_orient, rank)
        Whitened lead fields.
    error_covariance : shape (rank, rank)
        The whitened covariance of the sensors' errors, which the basis diagonalises.

    Returns
    -------
    basis : shape (rank, n_directions)
        Orthonormal columns that span the gain's strongest directions.
    variances : shape (n_directions,)
        The error's variance along each column, relative to the largest.
    """
    space = GainDirections.of(gain).vectors[:, :MOST_DIRECTIONS]
    variances, rotation = np.linalg.eigh(space.T @ error_covariance @ space)
    return space @ rotation, np.maximum(variances / variances[-1], 1e-12)


def orthonormal(rows: Floats) -> Floats:
    """Return an orthonormal basis of ``rows``, as by Gram-Schmidt in their order."""
    return np.transpose(np.linalg.qr(rows.T)[0])


def with_ridge(grams: Floats, share: float = RIDGE_SHARE) -> Floats:
    """Return Gram matrices, (n_moments, n_moments, ...), with a small diagonal added.

    This keeps a fit from relying on an orientation that is nearly silent. The diagonal is a
    ``share`` of the trace.
    """
    ridge = share * np.einsum("oo...->...", grams) + 1e-30
    return grams + np.multiply.outer(np.eye(len(grams), dtype="f"), ridge)


def gram_matrices(lead_fields: Floats) -> Floats:
    """Return the Gram matrix of each lead field, shape (n_moments, n_moments, n)."""
    rows = lead_fields.swapaxes(0, 1)
    return np.vecdot(rows[:, None], rows, order="C")


def grams_outside(lead_fields: Floats, nuisance: Floats) -> Floats:
    """Return the Gram matrices of lead fields with a nuisance basis projected out.

    The matrices include the ridge, and have the shape (n_moments, n_moments, n).
    """
    overlaps = correlate(lead_fields, nuisance.T).transpose(2, 1, 0).copy()
    grams = with_ridge(gram_matrices(lead_fields))
    return grams - np.einsum("man,mbn->abn", overlaps, overlaps)


def orthonormal_fields(lead_fields: Floats, nuisance: Floats) -> Floats:
    """Return a basis of each lead field after a nuisance basis is projected out.

    ``lead_fields`` and the result have the shape (n, n_moments, n_directions), and
    ``nuisance`` has orthonormal rows. Each basis is orthonormal but for `with_ridge`,
    which shortens the rows of nearly silent orientations.
    """
    inverse = inverses(np.moveaxis(grams_outside(lead_fields, nuisance), 2, 0))
    roots = np.linalg.cholesky(inverse.astype(float)).swapaxes(1, 2).astype("f")
    return roots @ project_out_rows(lead_fields, nuisance)
