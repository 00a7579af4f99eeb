"""A forward as the joint model scans it."""

from dataclasses import dataclass
from functools import cached_property

import mne
import numpy as np

from .._inference.candidates import Candidates, Midline, Places, field_space
from .._inference.posterior import Source
from .._utils.linalg import correlate
from .._utils.memo import Memo
from .._utils.typing import Floats, Indices
from . import covariance, orientation
from .anatomy.wall import medial_wall
from .eyes import eye_fields
from .gain import check_gain, rotation_to, whitened_gain
from .sensors import Sensors, kinds_of


@dataclass(frozen=True)
class Scan:
    """The places to try, on the fitted channels.

    Attributes
    ----------
    stated
        Those channels, with the whitener of ``noise_cov`` as it is.
    probes
        The `covariance.probe_gain`.
    allowed
        The forward's sources that labels and weights leave.
    head_memo
        What fits may share if they have the same forward.
    """

    forward: mne.Forward
    info: mne.Info
    stated: Sensors
    probes: Floats
    allowed: Indices
    head_memo: Memo

    @cached_property
    def cortex(self) -> Indices:
        """The allowed sources, without the medial wall unless nothing else is left."""
        wall = self.head_memo.get("wall", lambda: medial_wall(self.forward["src"]))
        inside = wall[self.allowed]
        return self.allowed if inside.all() else self.allowed[~inside]

    @cached_property
    def magnetic(self) -> bool:
        """Whether any fitted channel is MEG."""
        return set(kinds_of(self.info, self.stated.names)) != {"eeg"}

    def error(self, whitener: Floats) -> Floats:
        """Return the whitened covariance of an error alike in all channels of a type."""
        sizes = covariance.type_energies(self.probes, self.stated.names, self.info)
        return (whitener * sizes) @ whitener.T

    def axes(self, sources: Indices) -> Floats:
        """Return the directions of the candidates' moments."""
        if mne.forward.is_fixed_orient(self.forward):
            return orientation.forward_axes(self.forward)[sources]
        return np.broadcast_to(np.eye(3), (len(sources), 3, 3))

    def candidates(self, whitener: Floats) -> tuple[Candidates, Floats]:
        """Return them, and the basis of the whitened space in which they are given."""
        forward, cortex = self.forward, self.cortex
        positions = np.asarray(forward["source_rr"], float)
        places = self.head_memo.get(
            "places",
            lambda: Places.of(positions[cortex], Midline.of(positions)),
            cortex,
        )
        space, errors = field_space(
            correlate(self.probes, whitener.T), self.error(whitener)
        )
        reduced = Sensors(self.stated.names, space.T @ whitener)
        gain = whitened_gain(forward, reduced, cortex, self.axes(cortex), "f")
        check_gain(gain)
        gain /= max(gain.max(), -gain.min())  # its squares must fit in single precision
        eyes = eye_fields(forward, reduced.names) @ reduced.whitener.T
        eyes /= abs(eyes).max() or 1.0
        return Candidates(places, gain, eyes.astype("f"), errors), space

    def lead_field(self, candidate: int) -> Floats:
        """Return one candidate's in the channels' units per A·m, (n_orient, n_channels)."""
        index = self.cortex[[candidate]]
        rows = self.stated.rows(self.forward["sol"]["row_names"])
        columns = orientation.forward_columns(self.forward)[index][:, :, rows]
        return (rotation_to(self.forward, index, self.axes(index)) @ columns)[0]

    def fields(self, source: Source) -> Floats:
        """Return a dipole's fields in the channels, as rows of any size."""
        return source.moments @ self.lead_field(source.index)
