"""The preparation that all methods share."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import mne
import numpy as np

from .._common.linalg import Directions, correlate, norms
from .._common.typing import Floats, Indices
from ..noise.model import Noise, surrogates
from . import orientation
from .baseline import fit_noise
from .graph import SourceGraph, source_graph
from .memory import FEWER_SAMPLES, FEWER_SOURCES, check_memory
from .reduction import source_weights
from .sensors import Sensors, match_sensors
from .traits import POINTS, Traits

_NOISE_ROWS = (
    8000  # the data, the surrogates and their transforms, in values per sample
)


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
    spans
        The fitted samples of each Evoked.
    emphasis
        The factor on each Evoked, ``sqrt(nave)``, that evens out their noise.
    listed
        Whether the Evoked came as a list.
    prior : shape (n_sources,)
        The user's weights alone.
    """

    gain: Floats
    scale: Floats
    kept: Indices
    axes: Floats
    normals: Floats
    sensors: Sensors
    forward: mne.Forward
    evokeds: list[mne.Evoked]
    spans: list[slice]
    emphasis: Floats
    listed: bool
    prior: Floats
    adjacency: Any
    traits: Traits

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
        return [
            factor * self.sensors.whitener @ e.data[self.sensors.rows(e.ch_names)]
            for e, factor in zip(self.evokeds, self.emphasis, strict=True)
        ]

    @cached_property
    def data(self) -> Floats:
        """The whitened recordings end to end, shape (rank, n_times)."""
        pairs = zip(self._whitened, self.spans, strict=True)
        return np.hstack([white[:, span] for white, span in pairs])

    @cached_property
    def noises(self) -> list[Noise]:
        """The noise model of each recording."""
        triples = zip(self.evokeds, self._whitened, self.spans, strict=True)
        return [fit_noise(*triple, self.gain) for triple in triples]

    @property
    def lengths(self) -> list[int]:
        return [span.stop - span.start for span in self.spans]

    @property
    def sfreq(self) -> float:
        return float(self.evokeds[0].info["sfreq"])

    @property
    def lowpass(self) -> float:
        return float(max(evoked.info["lowpass"] for evoked in self.evokeds))

    def surrogates(self) -> Iterator[Floats]:
        """Yield what `data` might have been had there been noise alone."""
        yield from surrogates(self.noises, len(self.data))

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

    def to_moments(self, support: Indices, courses: Floats) -> Floats:
        """Convert some sources' time courses from the solvers' units to A·m."""
        emphasis = np.repeat(self.emphasis, self.lengths)
        return courses * self.scale[support, :, None] / emphasis

    def fields(self, support: Indices) -> Floats:
        """Return some sources' gain in the channels' units, per A·m."""
        sources = self.kept[support]
        rows = self.sensors.rows(self.forward["sol"]["row_names"])
        columns = _columns(self.forward)[sources][:, :, rows]
        return _rotation(self.forward, sources, self.axes[support]) @ columns


def prepare(
    evoked: mne.Evoked | list[mne.Evoked],
    forward: mne.Forward,
    noise_cov: mne.Covariance,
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
    adjacency: Any = None,
    use_nave: bool = True,
) -> Problem:
    """Match channels, whiten, orient and weight. No input is changed or copied whole.

    The options up to ``adjacency`` are those of the public methods.
    """
    listed = isinstance(evoked, list | tuple)
    evokeds: list[Any] = list(evoked) if listed else [evoked]
    check_inputs(evokeds, forward, noise_cov)
    spans = [_span(e, tmin, tmax) for e in evokeds]
    looseness = orientation.looseness(forward, loose, traits.surface_loose)
    prior = source_weights(forward["src"], weights, weights_min, labels)
    sensors = match_sensors(evokeds, forward, noise_cov, rank)

    kept = np.flatnonzero(prior)
    normals = orientation.normals(forward)
    axes = orientation.source_axes(forward, looseness, normals, traits.comparable)[kept]
    check_memory({FEWER_SOURCES: 2 * axes[..., 0].size * len(sensors.whitener)})
    gain = _whitened_gain(forward, sensors, kept, axes)

    # MNE's sparse solvers weight by the Frobenius norm of the whitened gain, unlimited.
    strength = norms(gain)
    strength = np.maximum(strength / strength.max(), 1e-6)
    scale = np.tile((prior[kept] / strength ** (depth or 0.0))[:, None], gain.shape[1])
    scale[:, :-1] *= np.sqrt(looseness[kept, None])
    scale /= np.sqrt(np.einsum("jo,joc,joc->", scale**2, gain, gain) / len(gain))
    gain *= scale[:, :, None]

    emphasis = np.sqrt([float(e.nave) if use_nave else 1.0 for e in evokeds])
    return Problem(
        gain, scale, kept, axes, normals[kept],
        sensors, forward, evokeds, spans, emphasis, listed, prior[kept], adjacency, traits,
    )  # fmt: skip


def _columns(forward: mne.Forward) -> Floats:
    """View the forward's gain as (n_sources, n_orient, n_channels)."""
    gain = forward["sol"]["data"]
    return gain.T.reshape(forward["nsource"], -1, len(gain))


def _rotation(forward: mne.Forward, sources: Indices, axes: Floats) -> Floats:
    """Return the matrices that turn the forward's columns into those along ``axes``."""
    if mne.forward.is_fixed_orient(forward):
        return np.ones((len(sources), 1, 1))
    return axes @ orientation.forward_axes(forward)[sources].swapaxes(1, 2)


def _whitened_gain(
    forward: mne.Forward, sensors: Sensors, kept: Indices, axes: Floats
) -> Floats:
    columns, rotation = _columns(forward), _rotation(forward, kept, axes)
    # Zeros in the whitener pick channels much faster than indexing the gain does.
    rows = np.array(sensors.rows(forward["sol"]["row_names"]))
    used = slice(rows.min(), rows.max() + 1)
    whitener = np.zeros((columns.shape[2], len(sensors.whitener)))
    whitener[rows] = sensors.whitener.T
    gain = np.empty((*axes.shape[:2], len(sensors.whitener)))
    for start in range(0, len(kept), 512):  # in blocks that stay in cache
        block = slice(start, start + 512)
        fields = columns[kept[block], :, used].astype(float)
        gain[block] = correlate(rotation[block] @ fields, whitener[used])
    strength = norms(gain)
    if not (np.isfinite(strength).all() and strength.any()):
        raise ValueError(
            "The forward's gain is all zero, or holds NaN or infinite values, on the "
            "fitted channels. Check the sensor positions and recompute it."
        )
    return gain


def check_inputs(evokeds: list[Any], forward: Any, noise_cov: Any) -> None:
    if not evokeds:
        raise ValueError("evoked is an empty list. Pass at least one mne.Evoked.")
    if any(isinstance(evoked, mne.BaseEpochs) for evoked in evokeds):
        raise TypeError(
            "The methods take an Evoked, not Epochs. Fit epochs.average() with "
            "output='fit'; then fit.apply(epochs) gives each trial's time courses."
        )
    expected = [("evoked", evoked, mne.Evoked) for evoked in evokeds]
    expected += [("forward", forward, mne.Forward)]
    expected += [("noise_cov", noise_cov, mne.Covariance)]
    for name, value, kind in expected:
        if not isinstance(value, kind):
            raise TypeError(
                f"{name} must be an mne.{kind.__name__}, got {type(value).__name__}. "
                "The order of the arguments is (evoked, forward, noise_cov)."
            )
    if not np.allclose([e.info["sfreq"] for e in evokeds], evokeds[0].info["sfreq"]):
        raise ValueError("The Evoked differ in sampling rate. Resample them to one.")
    if not all(0 < evoked.nave < np.inf for evoked in evokeds):
        raise ValueError(
            "evoked.nave must be positive. Set it to the number of trials."
        )


def _span(evoked: mne.Evoked, tmin: float | None, tmax: float | None) -> slice:
    """Return the samples from the one nearest tmin to the one nearest tmax."""
    times, half = evoked.times, 0.5 / evoked.info["sfreq"]
    start = 0 if tmin is None else int(np.searchsorted(times, tmin - half))
    stop = len(times) if tmax is None else int(np.searchsorted(times, tmax + half))
    if start >= stop:
        raise ValueError(
            f"tmin={tmin} and tmax={tmax} leave no sample: the data run from "
            f"{times[0]:g} to {times[-1]:g} s. Give both in seconds, tmin first."
        )
    return slice(start, stop)
