"""The dipoles that the detector may choose from, with their whitened lead fields."""

from dataclasses import dataclass, field
from typing import Self

import mne
import numpy as np
from scipy.spatial import KDTree

from .._adapter.forward import (
    PreparedForward,
    check_gain,
    forward_axes,
    forward_columns,
)
from .._adapter.gain import rotation_to, whitened_gain
from .._adapter.measurement import MeasurementModel
from .._adapter.noise import NoiseModel
from .._anatomy.source_space import is_template, medial_wall
from .._io.sensors import channel_types_of
from .._utils.cache import Cache
from .._utils.linalg import correlate
from .._utils.typing import Floats, Indices
from .candidates import Candidates, Locations, Midline, field_space
from .competitors import outside_sources
from .likelihood import HEAD_ERROR
from .posterior import DetectedSource

# The error of a head model, as a share of a field's amplitude. With a person's own MRI it
# comes from the coregistration and the conductivities. A template also has the wrong
# shape, which matters more for EEG than for MEG.
_INDIVIDUAL_ERROR = 0.1
_TEMPLATE_MEG_ERROR = 0.14
_TEMPLATE_EEG_ERROR = HEAD_ERROR


@dataclass(frozen=True)
class SearchSpace:
    """The link between the detector's arrays and the forward solution.

    Attributes
    ----------
    forward
        The forward solution of the fitted channels.
    noise
        The noise model that the lead fields were whitened with.
    indices : shape (n_candidates,)
        The index in the forward of each candidate. These are the allowed sources
        without the medial wall, unless that would leave none.
    candidates
        The lead fields, as the detector sees them.
    basis : shape (rank, n_directions)
        The directions in whitened sensor space along which ``candidates`` are given.
    gain_unit
        The factor that turns the candidates' lead fields into whitened fields per A·m.
    cache
        What the detector found among these candidates.
    """

    forward: PreparedForward
    noise: NoiseModel
    indices: Indices
    candidates: Candidates
    basis: Floats
    gain_unit: float
    cache: Cache = field(default_factory=Cache)

    @classmethod
    def of(cls, model: MeasurementModel, noise: NoiseModel) -> Self:
        """Return the search space of a model's allowed sources under a noise model."""
        key = model.gain_key, noise.whitener, noise.shrinkage, model.source_weights
        return model.forward.cache.call(cls._build, model, noise, key=key)

    @classmethod
    def _build(cls, model: MeasurementModel, noise: NoiseModel) -> Self:
        forward = model.forward
        whitener = noise.whitener
        on_wall = forward.cache.call(medial_wall, forward)[model.allowed]
        indices = model.allowed if on_wall.all() else model.allowed[~on_wall]
        locations = forward.cache.call(_locations, forward, indices, key=indices)

        basis, errors = field_space(
            correlate(model.gain_sample, whitener.T),
            model.sensor_error_covariance(whitener),
        )
        reduced = noise.transformed(basis.T)
        gain = whitened_gain(forward, reduced, indices, _axes(forward, indices), "f")
        check_gain(gain)
        # The squares of the gain must fit in single precision.
        gain_unit = float(max(gain.max(), -gain.min()))
        gain /= gain_unit
        outside = outside_sources(model, reduced.whitener)
        eyes = outside[0].lead_fields[0]

        weights = model.source_weights[indices]
        error = max(
            _head_error(model, noise.shrinkage),
            forward.cache.call(_discretisation_error, forward),
        )
        candidates = Candidates(
            locations, gain, eyes, errors, noise.shrinkage, weights, error, outside
        )
        return cls(forward, noise, indices, candidates, basis, gain_unit)

    def axes(self, candidates: int | Indices) -> Floats:
        """Return the directions of candidates' moments in head coordinates.

        The shape is (n_orient, 3) for one index, and (n, n_orient, 3) for several.
        """
        axes = _axes(self.forward, np.atleast_1d(self.indices[candidates]))
        return axes if np.ndim(candidates) else axes[0]

    def lead_field(self, candidate: int) -> Floats:
        """Return a candidate's lead field in the channels' units per A·m.

        The shape is (n_orient, n_channels).
        """
        index = self.indices[[candidate]]
        rows = self.noise.rows(self.forward["sol"]["row_names"])
        columns = forward_columns(self.forward)[index][:, :, rows]
        rotation = rotation_to(self.forward, index, _axes(self.forward, index))
        return (rotation @ columns)[0]

    def fields(self, source: DetectedSource) -> Floats:
        """Return the field of each orientation that a source takes, (n, n_channels).

        The fields are not whitened, and their size is arbitrary.
        """
        return source.moments @ self.lead_field(source.index)


def _head_error(model: MeasurementModel, shrinkage: float) -> float:
    """Return the error of the head model, as a share of a whitened field's amplitude.

    A whitener that is guessed and not measured magnifies the error of EEG, as it trusts the
    same head model. ``shrinkage`` says how much of the whitener is guessed.
    """
    on_template = model.forward.cache.call(is_template, model.forward)
    if "eeg" not in channel_types_of(model.info, model.names):
        return _TEMPLATE_MEG_ERROR if on_template else _INDIVIDUAL_ERROR
    if on_template:
        return _TEMPLATE_EEG_ERROR
    return _INDIVIDUAL_ERROR + shrinkage * (HEAD_ERROR - _INDIVIDUAL_ERROR)


def _discretisation_error(forward: mne.Forward) -> float:
    """Return the error in a field that comes from moving its source to the nearest vertex.

    That moves it by about half the spacing, and a field changes altogether over about 5 cm.
    """
    positions = forward["source_rr"]
    spacing = np.median(KDTree(positions).query(positions[::10], k=[2])[0])
    return min(float(spacing) / 2 / 0.05, HEAD_ERROR)


def _locations(forward: mne.Forward, indices: Indices) -> Locations:
    """Return the positions of some sources, with the midline of the whole source space."""
    positions = np.asarray(forward["source_rr"], float)
    return Locations.of(positions[indices], Midline.of(positions))


def _axes(forward: mne.Forward, indices: Indices) -> Floats:
    """Return the head's axes for free sources, or else their normals: (n, n_orient, 3)."""
    if mne.forward.is_fixed_orient(forward):
        return forward_axes(forward)[indices]
    return np.broadcast_to(np.eye(3), (len(indices), 3, 3))
