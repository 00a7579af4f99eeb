"""What the dipoles hand on to a solver: a whitener, source weights and a noise level."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.spatial.distance import cdist

from .._adapter.measurement import MeasurementModel
from .._adapter.noise import NoiseModel
from .._adapter.problem import Adjustments, Problem, SourceModel
from .._utils.typing import Floats
from .candidates import orthonormal
from .detect import Detection
from .joint import without
from .likelihood import error_weights, sensor_error
from .sources import DipoleFit
from .subspace import TemporalComponents, signal_subspace


@dataclass(frozen=True)
class SignalSplit:
    """Whitened data, divided into a signal and a residual.

    The signal consists of the dipoles' fields, or of the significant responses' topographies.

    Attributes
    ----------
    basis : shape (n_fields, rank)
        The signal's fields, each made orthonormal to the stronger ones.
    courses : shape (n_fields, n_times)
        The data along the rows of ``basis``.
    residual : shape (rank, n_times)
        The data in all other directions, which hold the noise. Beside dipoles they also
        hold the head model's error.
    fields
        The whitened fields of each dipole or response, each of shape (n_moments, rank).
    parts
        For each dipole or response, the data of shape (rank, n_times) that its main field
        explains and that the others cannot, in any orientation.
    """

    basis: Floats
    courses: Floats
    residual: Floats
    fields: list[Floats]
    parts: list[Floats]

    @classmethod
    def of(cls, data: Floats, whitener: Floats, detection: Detection) -> Self:
        """Divide ``data``, which were whitened by ``whitener``, by the detected dipoles."""
        fields = detection.whitened_fields(whitener)
        lead_fields = [
            detection.space.lead_field(source.index) @ whitener.T
            for source in detection.dipoles.sources
        ]
        return cls._along(data, fields, lead_fields)

    @classmethod
    def of_responses(cls, data: Floats, whitener: Floats, detection: Detection) -> Self:
        """Divide ``data`` by the significant responses' topographies, without any dipole."""
        topographies = detection.data.valid_samples @ detection.dipoles.filters
        fields = list((whitener @ topographies).T[:, None])
        return cls._along(data, fields, fields)

    @classmethod
    def _along(
        cls, data: Floats, fields: list[Floats], lead_fields: list[Floats]
    ) -> Self:
        basis = orthonormal(np.vstack([data.T[:0], *fields]))
        unique_directions = [
            orthonormal(np.vstack([*without(lead_fields, index), rows[:1]]))[-1]
            for index, rows in enumerate(fields)
        ]
        courses = basis @ data
        parts = [np.outer(row, row @ data) for row in unique_directions]
        return cls(basis, courses, data - basis.T @ courses, fields, parts)

    @property
    def noise(self) -> Floats:
        """The residual, scaled up to the energy that the noise has in all directions."""
        rank = len(self.residual)
        return self.residual * np.sqrt(rank / max(rank - len(self.basis), 1))


@dataclass(frozen=True)
class Guidance(Adjustments):
    """The detector's `Adjustments` to a problem, and what a method needs to set its penalty.

    Attributes
    ----------
    detection
        The detector's outcome.
    guided
        Whether the dipoles confine the estimate to their surroundings.
    levelling : shape (rank, rank) | None
        The matrix that `levelled` has multiplied the whitened data by, if any.
    """

    detection: Detection
    guided: bool
    levelling: Floats | None = None

    @classmethod
    def of(cls, detection: Detection, source_model: SourceModel, guided: bool) -> Self:
        """Derive the adjustments for a method that looks for some kind of source."""
        data = detection.data
        dipoles = detection.dipoles
        noise = _refined_noise(detection) if data.cleaned else data.noise
        whitened = data.whitened(noise.whitener)
        weights = data.model.source_weights
        if guided:
            indices = detection.space.indices
            near = np.zeros(len(weights))
            positions = data.model.forward["source_rr"][indices]
            near[indices] = _distance_weights(dipoles, positions, source_model.extent)
            weights = weights * (near if source_model.tapered else near > 0)
            if not dipoles.sources:  # There is no signal that a guided fit may explain.
                whitened = np.zeros_like(whitened)
        return cls(noise, whitened, weights, detection, guided)

    @cached_property
    def split(self) -> SignalSplit:
        """The data to fit, divided by the dipoles if `uses_dipoles`, else by the responses."""
        if self.uses_dipoles:
            return self.dipole_split
        return SignalSplit.of_responses(self.data, self.noise.whitener, self.detection)

    @cached_property
    def dipole_split(self) -> SignalSplit:
        """The data to fit, divided by the dipoles."""
        return SignalSplit.of(self.data, self.noise.whitener, self.detection)

    @property
    def head_error(self) -> float:
        """The head model's error, as a share of a field's amplitude."""
        return self.detection.dipoles.candidates.head_error

    @property
    def uses_dipoles(self) -> bool:
        """Whether the penalty and the temporal components may depend on the dipoles.

        In an unguided fit they do so only for a source that no significant response shows.
        """
        sources = self.detection.dipoles.sources
        untested = not all(source.tested for source in sources)
        return self.guided or self.has_forced_source or untested

    def on_whitened_data(self, operator: Floats) -> Floats:
        """Convert an operator on `data`, (..., rank), to one on data that are not levelled."""
        return operator if self.levelling is None else operator @ self.levelling

    @property
    def has_forced_source(self) -> bool:
        """Whether ``n_regions`` or a group asked for a source that is not significant."""
        level = self.detection.search.level
        return any(source.p_value > level for source in self.detection.dipoles.sources)

    def atom_weights(self, centres: Floats, extent: float = 0.0) -> Floats:
        """Return the weight, from 0 to 1, of atoms with some centres; ones if unguided.

        ``centres`` has shape (n_atoms, 3), and ``extent`` widens the reach of every
        dipole. Both are in m.
        """
        if not self.guided:
            return np.ones(len(centres))
        return _distance_weights(self.detection.dipoles, centres, extent)

    def components(
        self, problem: Problem, rank: int | None = None
    ) -> TemporalComponents:
        """Return the temporal components of the detected signal.

        If ``rank`` is None, there are as many as rise above the noise. In cleaned data
        there are also no more than the responses or the dipoles call for.
        """
        cleaned = self.detection.data.cleaned
        dipoles = self.detection.dipoles
        if rank or not cleaned:
            return self._components(problem, rank)
        if self.has_forced_source:
            return self._components(problem, len(self.split.basis))
        sources = dipoles.sources if self.uses_dipoles else []
        n_terms = len({term for source in sources for term in source.terms})
        most = max(dipoles.filters.shape[1], n_terms or len(sources), 1)
        found = self._components(problem, None)
        return TemporalComponents(found.filters[:, :most], min(found.n_signal, most))

    def _components(self, problem: Problem, rank: int | None) -> TemporalComponents:
        # The noise that matters lies where sources are seen, if that leaves enough of it.
        seen = problem.directions.holding_share(0.995)
        residual = self.split.residual
        noise = seen.T @ residual if seen.shape[1] >= 24 else residual
        return signal_subspace(
            self.split.courses, noise, problem.lengths, problem.sfreq, rank
        )


def noise_without_artefacts(
    detection: Detection, cause: str | None = None
) -> NoiseModel:
    """Return the estimated noise model without all artefacts, or those of one cause."""
    data, dipoles = detection.data, detection.dipoles
    chosen = np.array([cause in (None, name) for name in dipoles.artefact_names], bool)
    topographies = data.valid_samples @ dipoles.artefact_filters[:, chosen]
    return data.estimated_noise.project_out(topographies)


def _refined_noise(detection: Detection) -> NoiseModel:
    """Return the noise model under which the dipoles were fitted.

    It projects out the artefacts. As far as the covariance was shrunk, it also
    allows for an independent error in each sensor. Its mean variance does not change.
    """
    data = detection.data
    dipoles = detection.dipoles
    noise = noise_without_artefacts(detection)
    if not (noise.shrinkage and dipoles.filters.size):
        return noise
    variances, rotation = data.model.forward.cache.call(
        _sensor_error_axes,
        data.model,
        noise.whitener,
        key=(data.model.gain_key, noise.whitener),
    )
    topographies = rotation @ (noise.whitener @ (data.valid_samples @ dipoles.filters))
    weights = error_weights(topographies, variances, sensor_error(dipoles.candidates))
    return noise.transformed(weights[:, None] / np.sqrt(np.mean(weights**2)) * rotation)


def _sensor_error_axes(
    model: MeasurementModel, whitener: Floats
) -> tuple[Floats, Floats]:
    """Return the relative variances of the whitened sensor errors, and their axes as rows."""
    variances, axes = np.linalg.eigh(model.sensor_error_covariance(whitener))
    return np.maximum(variances / variances[-1], 1e-12), axes.T


def _distance_weights(dipoles: DipoleFit, positions: Floats, extent: float) -> Floats:
    """Return a weight for each position, which falls with the distance from the dipoles.

    It is the `gaussian_taper` of the distance over the dipole's `DetectedSource.reach`
    plus ``extent``. Without dipoles only the first position keeps a weight, so that the
    solver still has a problem to solve.
    """
    if not dipoles.sources:
        return 1.0 * (np.arange(len(positions)) == 0)
    distances = cdist(dipoles.centres, positions)
    distances -= distances.min(axis=1, keepdims=True)
    radii = np.array([source.reach for source in dipoles.sources]) + extent
    return gaussian_taper(np.min(distances / radii[:, None], axis=0))


def gaussian_taper(ratios: Floats) -> Floats:
    """Return ``exp(-1.5 r^2)`` for distance ratios ``r`` below one, and zero beyond.

    In three dimensions this Gaussian has a root mean square radius of one.
    """
    return np.exp(-1.5 * ratios**2) * (ratios < 1)
