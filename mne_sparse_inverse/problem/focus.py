"""What the detection hands on to a solver: where to look, and how to weigh the channels."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from .._common.typing import Floats
from ..detection.candidates import GRID, orthonormal
from ..detection.likelihood import error_variance
from .observation import Observation


@dataclass(frozen=True)
class Split:
    """Whitened data, divided into what the detected sources give and a residual.

    Attributes
    ----------
    fields : shape (n_fields, rank)
        The sources' fields, each made orthonormal to the clearer ones.
    courses : shape (n_fields, n_times)
        The data along them.
    residual : shape (rank, n_times)
        The data in all other directions: noise, and the head model's error.
    firsts
        The row of each source's main field.
    """

    fields: Floats
    courses: Floats
    residual: Floats
    firsts: list[int]

    @classmethod
    def of(cls, data: Floats, whitener: Floats, observation: Observation) -> "Split":
        own = [observation.fields(source) for source in observation.detection.sources]
        fields = orthonormal(np.vstack([whitener[:0], *own]) @ whitener.T)
        firsts = np.cumsum([0, *map(len, own)])[:-1]
        courses, firsts = fields @ data, firsts[firsts < len(fields)]
        return cls(fields, courses, data - fields.T @ courses, firsts.tolist())

    def parts(self) -> list[Floats]:
        """Return what each source adds to the clearer ones, along its main field."""
        return [np.outer(self.fields[row], self.courses[row]) for row in self.firsts]

    @property
    def found(self) -> bool:
        return bool(len(self.fields))

    @property
    def noise(self) -> Floats:
        """The residual, with the energy that noise has in all directions."""
        size = len(self.residual)
        return self.residual * np.sqrt(size / max(size - len(self.fields), 1))


def eye_basis(observation: Observation) -> Floats:
    """Return orthonormal rows that span the whitened topographies of the eyes."""
    topographies = observation.channels @ observation.detection.eye_filters
    return orthonormal((observation.sensors.whitener @ topographies).T)


def without_eyes(observation: Observation) -> Floats:
    """Return the whitener, within the directions that the eyes leave."""
    eyes, whitener = eye_basis(observation), observation.sensors.whitener
    if not len(eyes):
        return whitener
    return np.linalg.qr(eyes.T, mode="complete")[0][:, len(eyes) :].T @ whitener


def allowing_for_error(observation: Observation, whitener: Floats) -> Floats:
    """Return what whitens the noise plus the model's error in the strongest response.

    It keeps to a whitener's directions, and leaves the noise its mean variance.
    """

    def decompose() -> tuple[Floats, Floats]:
        variances, axes = np.linalg.eigh(observation.error(whitener))
        return np.maximum(variances / variances[-1], 1e-12), axes.T @ whitener

    variances, turned = observation.memo.get("error", decompose, whitener)
    topographies = turned @ (observation.channels @ observation.detection.filters)
    error = error_variance(topographies, variances).max(initial=0)
    shares = 1 / (1 + error * variances)
    return np.sqrt(shares / shares.mean())[:, None] * turned


def nearness(observation: Observation, places: Floats, extent: float) -> Floats:
    """Return weights that keep an estimate to the detected sources.

    They are ``exp(-1.5 (d / r)^2)`` at a distance ``d`` below ``r``, and zero beyond. That is
    a source's 90% radius, of 8 mm at least, plus ``extent``. If none was detected,
    one place is left.
    """
    sources = observation.detection.sources
    if not sources:
        return 1.0 * (np.arange(len(places)) == 0)
    distances = cdist(observation.detection.centres, places)
    distances -= distances.min(axis=1, keepdims=True)
    radii = [
        max(source.posterior.radius(source.posterior.centre), GRID / 1.5)
        for source in sources
    ]
    ratios = np.min(distances / (np.c_[radii] + extent), axis=0)
    return np.exp(-1.5 * ratios**2) * (ratios < 1)
