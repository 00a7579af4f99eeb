"""Robust geometric fits to electrode positions, a few of which may be outliers."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.spatial.transform import Rotation

from .._utils.linalg import unit
from .._utils.typing import Floats

_N_REWEIGHTINGS = 8


def lengths(vectors: Floats) -> Floats:
    """Return the Euclidean length of vectors along the last axis."""
    return np.linalg.norm(vectors, axis=-1)


def degrees(rotation: Floats) -> float:
    """Return the angle of a rotation matrix, in degrees."""
    return float(np.degrees(Rotation.from_matrix(rotation).magnitude()))


def _cauchy_weights(errors: Floats) -> Floats:
    """Return a Cauchy weight for each error, with twice the median error as the scale."""
    return 1 / (1 + (errors / (2 * np.median(errors) + 1e-30)) ** 2)


def regress(design: Floats, targets: Floats, errors: Floats) -> Floats:
    """Return robust regression coefficients, shape (n_columns, n_targets).

    ``design`` has shape (n_points, n_columns) and ``targets`` (n_points, n_targets). Least
    squares is reweighted iteratively, from ``errors``, a first guess of each point's error.
    """
    for _ in range(_N_REWEIGHTINGS):
        weights = _cauchy_weights(errors)[:, None]
        coefs = np.linalg.lstsq(weights * design, weights * targets)[0]
        errors = lengths(design @ coefs - targets)
    return coefs


def sphere_of(points: Floats) -> tuple[Floats, float]:
    """Return the centre and the radius of a sphere fitted to ``points``, in their unit.

    If there are fewer than six points, or they lie in a plane, the centre is the origin.
    """
    centre = np.zeros(3)
    middle = np.median(points, axis=0)
    spread = np.median(lengths(points - middle))
    if len(points) >= 6 and spread:
        scaled = (points - middle) / spread
        design = np.c_[2 * scaled, np.ones(len(scaled))]
        shift = regress(design, lengths(scaled)[:, None] ** 2, lengths(scaled))[:3, 0]
        if lengths(shift) < 10:  # Otherwise the points lie in a plane.
            centre = middle + spread * shift
    return centre, float(np.median(lengths(points - centre)))


def is_spherical(points: Floats) -> bool:
    """Return whether ``points`` lie on a sphere, to within the rounding of a file.

    Four fifths of them must be within 0.5% of the radius. A head deviates by 4% or more.
    """
    centre, radius = sphere_of(points)
    deviations = abs(lengths(points - centre) / radius - 1)
    return len(points) > 2 and bool(np.quantile(deviations, 0.8) < 0.005)


def elongation(points: Floats) -> float:
    """Return the length along y over the width along x of the head that ``points`` lie on."""
    centre, radius = sphere_of(points)
    rays = unit(points - centre)
    radii = lengths(points - centre) / radius
    design = np.c_[rays**2, rays]
    width, length = regress(design, radii[:, None], abs(radii - 1))[:2, 0]
    return float(length / width)


@dataclass(frozen=True)
class Similarity:
    """The transform ``scale * rotation @ point + shift``, fitted to pairs of points.

    Attributes
    ----------
    scale
        The uniform scale factor.
    rotation : shape (3, 3)
        The rotation. It includes a reflection if the fit was to the mirror image.
    shift : shape (3,)
        The translation.
    errors : shape (n_points,)
        The distance of each transformed point from its target.
    """

    scale: float
    rotation: Floats
    shift: Floats
    errors: Floats

    @classmethod
    def fit(cls, points: Floats, targets: Floats, mirror: bool = False) -> Self:
        """Return the transform that best maps ``points`` to ``targets``, both of shape (n, 3).

        The weighted Procrustes problem (Umeyama 1991) is solved repeatedly, with less weight
        on the points that fit badly. With ``mirror``, the points are first reflected in x.
        """
        errors = lengths(points - np.median(points, axis=0))
        flip = np.diag([-1 if mirror else 1, 1, 1])
        for _ in range(_N_REWEIGHTINGS):
            weights = _cauchy_weights(errors) ** 2
            points_mean = np.average(points, 0, weights)
            targets_mean = np.average(targets, 0, weights)
            centred_points = points - points_mean
            centred_targets = targets - targets_mean
            best = Rotation.align_vectors(
                centred_targets, centred_points @ flip, weights
            )[0]
            rotation = best.as_matrix() @ flip
            rotated = centred_points @ rotation.T
            scale = float(
                weights
                @ np.vecdot(rotated, centred_targets)
                / (weights @ lengths(centred_points) ** 2)
            )
            errors = lengths(scale * rotated - centred_targets)
        return cls(
            scale, rotation, targets_mean - scale * rotation @ points_mean, errors
        )

    def __call__(self, points: Floats) -> Floats:
        """Return the transformed ``points``, shape (..., 3)."""
        return self.scale * points @ self.rotation.T + self.shift

    @property
    def error(self) -> float:
        """The median distance of the transformed points from their targets."""
        return float(np.median(self.errors))

    @property
    def degrees(self) -> float:
        """The angle of the rotation, in degrees."""
        return degrees(self.rotation)
