"""Fits to a cloud of electrodes, a few of which may be far astray."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.spatial.transform import Rotation

from .._utils.linalg import unit
from .._utils.typing import Floats


def lengths(vectors: Floats) -> Floats:
    return np.linalg.norm(vectors, axis=-1)


def degrees(rotation: Floats) -> float:
    return float(np.degrees(Rotation.from_matrix(rotation).magnitude()))


def _weights(errors: Floats) -> Floats:
    """Return Cauchy weights, on the scale of twice the median error."""
    return 1 / (1 + (errors / (2 * np.median(errors) + 1e-30)) ** 2)


def regress(design: Floats, targets: Floats, errors: Floats) -> Floats:
    """Return robust coefficients, by reweighting from a first guess of the errors."""
    for _ in range(8):
        weights = _weights(errors)[:, None]
        coefs = np.linalg.lstsq(weights * design, weights * targets)[0]
        errors = lengths(design @ coefs - targets)
    return coefs


def sphere_of(points: Floats) -> tuple[Floats, float]:
    """Return a centre and a radius. Too few points to tell are taken about the origin."""
    centre = np.zeros(3)
    middle = np.median(points, axis=0)
    spread = np.median(lengths(points - middle))
    if len(points) >= 6 and spread:
        near = (points - middle) / spread
        design = np.c_[2 * near, np.ones(len(near))]
        shift = regress(design, lengths(near)[:, None] ** 2, lengths(near))[:3, 0]
        if lengths(shift) < 10:  # else they lie in a plane
            centre = middle + spread * shift
    return centre, float(np.median(lengths(points - centre)))


def is_spherical(points: Floats) -> bool:
    """Tell a sphere, to the rounding of a file, from a head, which is 4% or more off one."""
    centre, radius = sphere_of(points)
    gaps = abs(lengths(points - centre) / radius - 1)
    return len(points) > 2 and bool(np.quantile(gaps, 0.8) < 0.005)


def elongation(points: Floats) -> float:
    """Return a head's length along y over its width along x."""
    centre, radius = sphere_of(points)
    rays, radii = unit(points - centre), lengths(points - centre) / radius
    design = np.c_[rays**2, rays]
    width, length = regress(design, radii[:, None], abs(radii - 1))[:2, 0]
    return float(length / width)


@dataclass(frozen=True)
class Similarity:
    """The map ``scale * rotation @ point + shift``, and the errors that it leaves."""

    scale: float
    rotation: Floats
    shift: Floats
    errors: Floats

    @classmethod
    def fit(cls, points: Floats, targets: Floats, mirror: bool = False) -> Self:
        """Solve the weighted Procrustes problem (Umeyama 1991), reweighting the points."""
        errors = lengths(points - np.median(points, axis=0))
        flip = np.diag([(-1) ** mirror, 1, 1])
        for _ in range(8):
            weights = _weights(errors) ** 2
            start, end = (np.average(x, 0, weights) for x in (points, targets))
            moved, wanted = points - start, targets - end
            best = Rotation.align_vectors(wanted, moved @ flip, weights)[0]
            rotation = best.as_matrix() @ flip
            turned = moved @ rotation.T
            scale = float(
                weights @ np.vecdot(turned, wanted) / (weights @ lengths(moved) ** 2)
            )
            errors = lengths(scale * turned - wanted)
        return cls(scale, rotation, end - scale * rotation @ start, errors)

    def __call__(self, points: Floats) -> Floats:
        return self.scale * points @ self.rotation.T + self.shift

    @property
    def error(self) -> float:
        return float(np.median(self.errors))

    @property
    def degrees(self) -> float:
        return degrees(self.rotation)
