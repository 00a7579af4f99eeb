"""The preparation that all methods share."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import mne
import numpy as np

from .._common.linalg import Directions, correlate, norms
from .._common.typing import Floats, Indices
from ..noise.detection import Detection, Reference, detect
from ..noise.subspace import Subspace, signal_subspace
from . import covariance, orientation
from .channels import match_channels
from .graph import SourceGraph, source_graph
from .inputs import check_inputs, in_head_frame
from .memory import FEWER_SAMPLES, FEWER_SOURCES, check_memory
from .recordings import Recording, Recordings, recording
from .reduction import source_weights
from .sensors import Sensors, make_whitener
from .traits import POINTS, Traits

_NOISE_ROWS = 8000  # the data, the residual and their transforms, in values per sample


@dataclass(frozen=True)
class Problem:
    """An inverse problem as arrays, with what leads back to MNE's objects.

    Attributes
    ----------
    gain : shape (n_sources, n_orient, rank)
        The whitened gain of the kept sources, times ``scale``.
    scale : shape (n_sources, n_orient)
        The moment, in A·m, that one unit of each column stands for: the product of
        the depth, orientation and user's weights.
    kept : shape (n_sources,)
        Which of the forward's sources these are.
    axes : shape (n_sources, n_orient, 3)
        The direction of each column, in head coordinates.
    normals : shape (n_sources, 3)
        The direction that ``pick_ori="normal"`` keeps.
    trials
        Each recording's whitened `Recording.deviations`.
    emphasis
        The factor on each Evoked, ``sqrt(nave)``, that evens out their noise.
    listed
        Whether the Evoked came as a list.
    prior : shape (n_sources,)
        The user's weights alone.
    signed
        Whether the sources are loose only to allow for wrong normals, so that their
        amplitudes keep a sign.
    """

    gain: Floats
    scale: Floats
    kept: Indices
    axes: Floats
    normals: Floats
    sensors: Sensors
    forward: mne.Forward
    recordings: list[Recording]
    trials: list[Floats | None]
    emphasis: Floats
    listed: bool
    prior: Floats
    adjacency: Any
    traits: Traits
    signed: bool

    @cached_property
    def directions(self) -> Directions:
        """The directions in which the sensors see the kept sources."""
        return Directions.of(self.gain)

    @cached_property
    def graph(self) -> SourceGraph:
        """The neighbourhoods of the kept sources."""
        return source_graph(self.forward, self.adjacency).restrict(self.kept)

    @cached_property
    def _whitened(self) -> list[Floats]:
        pairs = zip(self.evokeds, self.emphasis, strict=True)
        return [self.sensors.whiten(evoked, factor**2) for evoked, factor in pairs]

    @cached_property
    def data(self) -> Floats:
        """The whitened recordings end to end, shape (rank, n_times)."""
        pairs = zip(self._whitened, self.spans, strict=True)
        return np.hstack([white[:, span] for white, span in pairs])

    @cached_property
    def detection(self) -> Detection:
        """What stands out from the noise, with orientations as free as the forward's."""
        if self.gain.shape[1] > 1 and self.scale[:, :3].all():
            gain = self.gain[:, :3].astype(np.float32)
            gain /= self.scale.astype(np.float32)[:, :3, None]
        else:
            axes = orientation.forward_axes(self.forward)[self.kept]
            gain = _whitened_gain(self.forward, self.sensors, self.kept, axes, "f")
        parts = zip(
            self.recordings, self._whitened, self.trials, self.lengths, strict=True
        )
        references = [
            Reference(n, r.evoked.nave, trials, r.background and white[:, r.background])
            for r, white, trials, n in parts
        ]
        return detect(self.data, gain, references, self.sensors.guessed)

    @cached_property
    def subspace(self) -> Subspace:
        """The components in time of what stands out."""
        return signal_subspace(self.detection, self.lengths, self.sfreq)

    @property
    def positions(self) -> Floats:
        return self.forward["source_rr"][self.kept]

    @property
    def magnetic(self) -> bool:
        """Whether any fitted channel is MEG."""
        return set(self.evokeds[0].get_channel_types(self.sensors.names)) != {"eeg"}

    @property
    def evokeds(self) -> list[mne.Evoked]:
        return [one.evoked for one in self.recordings]

    @property
    def spans(self) -> list[slice]:
        return [one.span for one in self.recordings]

    @property
    def lengths(self) -> list[int]:
        return [span.stop - span.start for span in self.spans]

    @property
    def sfreq(self) -> float:
        return float(self.evokeds[0].info["sfreq"])

    @property
    def lowpass(self) -> float:
        return float(max(evoked.info["lowpass"] for evoked in self.evokeds))

    def reserve(self, needs: dict[str, float] | None = None) -> None:
        """Check that a method's own `check_memory` needs fit beside the shared ones."""
        dense = self.traits.extended or self.forward["src"].kind in ("volume", "mixed")
        estimate = 2 * dense * self.forward["nsource"] * self.gain.shape[1]
        shared = {
            FEWER_SOURCES: 3 * self.gain.size,
            FEWER_SAMPLES: (_NOISE_ROWS + estimate) * sum(self.lengths),
        }
        check_memory(shared)
        check_memory(shared | (needs or {}))

    def in_ampere_metres(self, support: Indices, coefs: Floats) -> Floats:
        """Undo some sources' ``scale``, and fold a fourth axis into the other three."""
        moments = coefs * self.scale[support, :, None]
        if moments.shape[1] < 4:
            return moments
        return self.axes[support].swapaxes(1, 2) @ moments

    def to_moments(self, support: Indices, courses: Floats) -> Floats:
        """Convert some sources' whitened time courses to each recording's moments."""
        emphasis = np.repeat(self.emphasis, self.lengths)
        return self.in_ampere_metres(support, courses) / emphasis

    def fields(self, support: Indices) -> Floats:
        """Return the gain for those moments, in the channels' units per A·m."""
        sources = self.kept[support]
        rows = self.sensors.rows(self.forward["sol"]["row_names"])
        columns = orientation.forward_columns(self.forward)[sources][:, :, rows]
        return _rotation(self.forward, sources, self.axes[support, :3]) @ columns


def prepare(
    evoked: Recordings,
    forward: mne.Forward,
    noise_cov: mne.Covariance | None,
    traits: Traits = POINTS,
    *,
    loose: orientation.Loose = "auto",
    depth: float | None = None,
    rank: Any = None,
    weights: Any = None,
    weights_min: float = 0.0,
    labels: Any = None,
    tmin: float | None = None,
    tmax: float | None = None,
    noise_span: Any = None,
    adjacency: Any = None,
    mend: bool = False,
    use_nave: bool = True,
) -> Problem:
    """Match channels, whiten, orient and weight. No input is changed or copied whole.

    The options up to ``adjacency`` are those of the public methods. ``mend``
    allows a better whitener than that of the covariance as it is.
    """
    listed = isinstance(evoked, list | tuple)
    given: list[Any] = list(evoked) if listed else [evoked]
    check_inputs(given, forward, noise_cov, learning=True)
    forward = in_head_frame(forward)
    recordings = [recording(one, tmin, tmax, noise_span) for one in given]
    evokeds = [one.evoked for one in recordings]
    looseness = orientation.looseness(forward, loose, traits.surface_loose)
    prior = source_weights(forward["src"], weights, weights_min, labels)
    sensors, trials = _whiten(recordings, forward, noise_cov, rank, mend)

    kept = np.flatnonzero(prior)
    normals = orientation.normals(forward)
    axes = orientation.source_axes(forward, looseness, normals, traits.comparable)[kept]
    check_memory({FEWER_SOURCES: 2 * axes[..., 0].size * len(sensors.whitener)})
    gain = _whitened_gain(forward, sensors, kept, axes)

    # MNE's sparse solvers weight by the Frobenius norm of the whitened gain, unlimited.
    strength = norms(gain[:, :3])
    strength = np.maximum(strength / strength.max(), 1e-6)
    scale = orientation.spreads(looseness[kept], gain.shape[1])
    scale *= (prior[kept] / strength ** (depth or 0.0))[:, None]
    scale /= np.sqrt(np.einsum("jo,joc,joc->", scale**2, gain, gain) / len(gain))
    gain *= scale[:, :, None]

    signed = traits.extended and loose == "auto" and 0 < looseness.max() < 1
    emphasis = np.sqrt([float(e.nave) if use_nave else 1.0 for e in evokeds])
    return Problem(
        gain, scale, kept, axes, normals[kept],
        sensors, forward, recordings, trials, emphasis, listed, prior[kept],
        adjacency, traits, signed,
    )  # fmt: skip


def _whiten(
    recordings: list[Recording],
    forward: mne.Forward,
    noise_cov: mne.Covariance | None,
    rank: Any,
    mend: bool,
) -> tuple[Sensors, list[Floats | None]]:
    """Return the fitted channels with their whitener, and the whitened trials."""
    info = recordings[0].evoked.info
    names, dropped = match_channels([r.evoked for r in recordings], forward, noise_cov)
    probes = covariance.probe_gain(forward, names, info)
    _check_gain(probes)
    start = noise_cov or covariance.even_covariance(probes, names, info)
    mend = mend or noise_cov is None
    whitener = make_whitener(start, info, names, rank, mend)
    sensors = Sensors(names, whitener, dropped, noise_cov is not None)
    trials = [one.deviations(names, whitener) for one in recordings]
    if not mend:
        return sensors, trials
    sensors, matrix = covariance.adapt(sensors, probes, noise_cov, recordings, trials)
    return sensors, [None if t is None else matrix.astype("f") @ t for t in trials]


def _rotation(forward: mne.Forward, sources: Indices, axes: Floats) -> Floats:
    """Return the matrices that turn the forward's columns into those along ``axes``."""
    if mne.forward.is_fixed_orient(forward):
        return np.ones((len(sources), 1, 1))
    return axes @ orientation.forward_axes(forward)[sources].swapaxes(1, 2)


def _whitened_gain(
    forward: mne.Forward,
    sensors: Sensors,
    kept: Indices,
    axes: Floats,
    precision: str = "d",
) -> Floats:
    columns = orientation.forward_columns(forward)
    rotation = _rotation(forward, kept, axes).astype(precision)
    # Zeros in the whitener pick channels much faster than indexing the gain does.
    rows = np.array(sensors.rows(forward["sol"]["row_names"]))
    used = slice(rows.min(), rows.max() + 1)
    whitener = np.zeros((columns.shape[2], len(sensors.whitener)))
    whitener[rows] = sensors.whitener.T
    gain = np.empty((*axes.shape[:2], len(sensors.whitener)), precision)
    for start in range(0, len(kept), 512):  # in blocks that stay in cache
        block = slice(start, start + 512)
        fields = columns[kept[block], :, used].astype(precision)
        gain[block] = correlate(rotation[block] @ fields, whitener[used])
    _check_gain(gain)
    return gain


def _check_gain(gain: Floats) -> None:
    if not (gain.any() and np.isfinite(gain.sum())):
        raise ValueError(
            "The forward's gain is all zero, or holds NaN or infinite values, on the "
            "fitted channels. Check the sensor positions and recompute it."
        )
