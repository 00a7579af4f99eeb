"""What the dipoles hand on to a solver: where to look, and how to weigh the channels."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from .._adapter.noise import NoiseModel
from .._adapter.observation import Observation
from .._utils.typing import Floats
from .candidates import orthonormal
from .joint import without
from .likelihood import error_weights, own_error
from .sources import Dipoles


@dataclass(frozen=True)
class Split:
    """Whitened data, divided into what the dipoles give and a residual.

    Attributes
    ----------
    fields : shape (n_fields, rank)
        The dipoles' fields, each made orthonormal to the stronger ones.
    courses : shape (n_fields, n_times)
        The data along them.
    residual : shape (rank, n_times)
        The data in all other directions: noise, and the head model's error.
    own
        Each dipole's fields, as they are.
    parts
        What each dipole's main field adds to all that the others' places can give.
    """

    fields: Floats
    courses: Floats
    residual: Floats
    own: list[Floats]
    parts: list[Floats]

    @classmethod
    def of(
        cls, data: Floats, whitener: Floats, observation: Observation, dipoles: Dipoles
    ) -> "Split":
        own = [observation.fields(source) @ whitener.T for source in dipoles.sources]
        fields = orthonormal(np.vstack([data.T[:0], *own]))
        whole = [
            observation.lead_field(one.index) @ whitener.T for one in dipoles.sources
        ]
        novel = [
            orthonormal(np.vstack([*without(whole, index), rows[:1]]))[-1]
            for index, rows in enumerate(own)
        ]
        courses, parts = fields @ data, [np.outer(row, row @ data) for row in novel]
        return cls(fields, courses, data - fields.T @ courses, own, parts)

    @property
    def noise(self) -> Floats:
        """The residual, with the energy that noise has in all directions."""
        size = len(self.residual)
        return self.residual * np.sqrt(size / max(size - len(self.fields), 1))


def noise_for(observation: Observation, dipoles: Dipoles) -> NoiseModel:
    """Return the joint model's noise, which is blind to the eyes.

    The channels' own errors are added as far as it is a guess. It keeps its mean variance.
    """
    noise = observation.noise.blind(observation.channels @ dipoles.eye_filters)
    if not (noise.guessed and dipoles.filters.size):
        return noise

    def decompose() -> tuple[Floats, Floats]:
        variances, axes = np.linalg.eigh(observation.error(noise.whitener))
        return np.maximum(variances / variances[-1], 1e-12), axes.T

    variances, turn = observation.memo.get("error", decompose, noise.whitener)
    topographies = turn @ (noise.whitener @ (observation.channels @ dipoles.filters))
    weights = error_weights(topographies, variances, own_error(dipoles.candidates))
    return noise.then(weights[:, None] / np.sqrt(np.mean(weights**2)) * turn)


def nearness(dipoles: Dipoles, places: Floats, extent: float) -> Floats:
    """Return the weights that the dipoles give to some places.

    They are the `taper` of the distance, over a dipole's `Source.reach` plus ``extent``.
    Without dipoles, one place is left.
    """
    if not dipoles.sources:
        return 1.0 * (np.arange(len(places)) == 0)
    distances = cdist(dipoles.centres, places)
    distances -= distances.min(axis=1, keepdims=True)
    radii = [source.reach for source in dipoles.sources]
    return taper(np.min(distances / (np.c_[radii] + extent), axis=0))


def taper(ratios: Floats) -> Floats:
    """Return a Gaussian with a root mean square radius of one, cut off there."""
    return np.exp(-1.5 * ratios**2) * (ratios < 1)
