"""The inverse problem as arrays, and the way back from a solution to moments in A·m."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import mne
import numpy as np

from .._utils.cache import Cache
from .._utils.checks import (
    FEWER_SAMPLES,
    FEWER_SOURCES,
    VALUES_PER_SAMPLE,
    check_memory,
)
from .._utils.linalg import GainDirections
from .._utils.typing import Floats, Indices
from .forward import Loose, PreparedForward, forward_columns, looseness, source_normals
from .gain import WeightedGain, rotation_to, weighted_gain
from .graph import SourceGraph, source_graph
from .noise import NoiseModel
from .prepare import DataOptions, PreparedData, prepare
from .recordings import MethodInput, Recording


@dataclass(frozen=True)
class SourceModel:
    """The kind of source that a method looks for, which the shared steps adapt to.

    Attributes
    ----------
    extended
        Whether the estimate is a map over the source space, and not a few points.
    surface_loose
        The value of ``loose`` that ``"auto"`` stands for on a cortical surface.
    common_axes
        Whether the method compares or sums the moments of neighbouring sources, which
        must then be expressed along the same axes.
    extent
        How far, in m, a guided estimate may reach beyond the uncertainty of a dipole.
    tapered
        Whether guidance weights each source by its distance from the dipoles. If not, it
        only selects the sources, and the method weights its own atoms.
    """

    extended: bool
    surface_loose: float
    common_axes: bool = False
    extent: float = 0.0
    tapered: bool = True


POINTS = SourceModel(extended=False, surface_loose=0.2)
DIPOLES = SourceModel(extended=False, surface_loose=1.0, extent=0.03, tapered=False)
PATTERNS = SourceModel(extended=True, surface_loose=0.2, extent=0.025)
SHEETS = SourceModel(extended=True, surface_loose=0.0, common_axes=True, extent=0.025)
WAVELETS = replace(SHEETS, surface_loose=0.1)
PATCHES = replace(WAVELETS, extent=0.03, tapered=False)


@dataclass(frozen=True)
class Adjustments:
    """What the detector asks `make_problem` to use in place of the prepared values.

    Attributes
    ----------
    noise
        The noise model to whiten with.
    data : shape (rank, n_times)
        The whitened data to fit.
    source_weights : shape (n_sources,)
        The weight on each of the forward's sources, which includes the user's weight.
    """

    noise: NoiseModel
    data: Floats
    source_weights: Floats


@dataclass(frozen=True)
class Problem:
    """An inverse problem ``data = gain' @ sources + noise``, with white noise.

    Attributes
    ----------
    data : shape (rank, n_times)
        The whitened data. The fitted spans of all recordings lie end to end.
    gain : shape (n_kept, n_orient, rank)
        The whitened gain of the kept sources, times ``scale``.
    scale : shape (n_kept, n_orient)
        The moment, in A·m, that one unit of each column stands for. It is the product
        of the depth weight, the orientation weight and the source weight.
    kept : shape (n_kept,)
        The indices of the kept sources in the forward: those with a non-zero weight.
    axes : shape (n_kept, n_orient, 3)
        The direction of each column, in head coordinates.
    normals : shape (n_kept, 3)
        The direction that ``pick_ori="normal"`` keeps.
    cache
        What methods derive from ``gain``. Fits with the same gain share it.
    source_weights : shape (n_kept,)
        The weights that depend on position alone: the user's, and those of guidance.
    noise
        The noise model that the data and the gain were whitened with.
    prepared
        The recordings that the data come from.
    source_model, adjacency
        As given to `make_problem`.
    loose
        The smallest value of ``loose`` among the sources.
    signed
        Whether the orientations are loose only to allow for errors in the normals, so
        that the amplitudes keep their sign.
    """

    data: Floats
    gain: Floats
    scale: Floats
    kept: Indices
    axes: Floats
    normals: Floats
    cache: Cache
    source_weights: Floats
    noise: NoiseModel
    prepared: PreparedData
    source_model: SourceModel
    adjacency: Any
    loose: float
    signed: bool

    @property
    def forward(self) -> PreparedForward:
        """The forward solution of the fitted channels, with all its sources."""
        return self.prepared.model.forward

    @property
    def positions(self) -> Floats:
        """The kept sources in head coordinates, in m, shape (n_kept, 3)."""
        return self.forward["source_rr"][self.kept]

    @property
    def directions(self) -> GainDirections:
        """The directions in whitened sensor space that the kept sources reach."""
        return self.cache.call(GainDirections.of, self.gain)

    @property
    def graph_key(self) -> tuple[Any, ...]:
        """The values that `graph` depends on, as a key for the forward's cache."""
        return self.adjacency, self.kept

    @cached_property
    def graph(self) -> SourceGraph:
        """The graph that joins neighbours among the kept sources."""
        cache = self.forward.cache
        whole = cache.call(
            source_graph, self.forward, self.adjacency, key=self.adjacency
        )
        return cache.call(SourceGraph.restrict, whole, self.kept, key=self.graph_key)

    @property
    def recordings(self) -> list[Recording]:
        """The recordings, in the order in which they lie in `data`."""
        return self.prepared.recordings

    @property
    def evokeds(self) -> list[mne.Evoked]:
        """The average of each recording, with all its channels and samples."""
        return [recording.evoked for recording in self.recordings]

    @property
    def spans(self) -> list[slice]:
        """The fitted samples of each recording."""
        return [recording.span for recording in self.recordings]

    @property
    def lengths(self) -> list[int]:
        """The number of fitted samples in each recording."""
        return [span.stop - span.start for span in self.spans]

    @property
    def nave_factors(self) -> Floats:
        """The factor, ``sqrt(nave)``, by which each sample was scaled, shape (n_times,)."""
        return np.repeat(self.prepared.nave_factors, self.lengths)

    @property
    def sfreq(self) -> float:
        """The sampling rate, in Hz."""
        return float(self.evokeds[0].info["sfreq"])

    @property
    def lowpass(self) -> float:
        """The highest low-pass frequency of any recording, in Hz."""
        return float(max(evoked.info["lowpass"] for evoked in self.evokeds))

    def check_memory(self, needs: dict[str, float] | None = None) -> None:
        """Raise a MemoryError unless a method's arrays and the shared ones fit in memory.

        ``needs`` maps the advice that would reduce an array to its number of values.
        """
        is_volume = self.forward["src"].kind in ("volume", "mixed")
        dense = self.source_model.extended or is_volume
        estimate = 2 * self.forward["nsource"] * self.gain.shape[1] if dense else 0
        shared: dict[str, float] = {
            FEWER_SOURCES: 3 * self.gain.size,
            FEWER_SAMPLES: (VALUES_PER_SAMPLE + estimate) * sum(self.lengths),
        }
        check_memory(shared)
        check_memory(shared | (needs or {}))

    def in_ampere_metres(self, support: Indices, coefs: Floats) -> Floats:
        """Convert the coefficients of some sources to A·m, by undoing their ``scale``.

        ``coefs`` has shape (n_active, n_orient, n). A fourth axis, the normal, is added
        into the three axes of the head.
        """
        moments = coefs * self.scale[support, :, None]
        if moments.shape[1] < 4:
            return moments
        return self.axes[support].swapaxes(1, 2) @ moments

    def to_moments(self, support: Indices, courses: Floats) -> Floats:
        """Convert time courses that explain `data` to the recordings' moments, in A·m."""
        return self.in_ampere_metres(support, courses) / self.nave_factors

    def fields(self, support: Indices) -> Floats:
        """Return the gain for `to_moments`' results, in the channels' units per A·m.

        The shape is (n_active, n_orient, n_channels).
        """
        sources = self.kept[support]
        rows = self.noise.rows(self.forward["sol"]["row_names"])
        columns = forward_columns(self.forward)[sources][:, :, rows]
        return rotation_to(self.forward, sources, self.axes[support, :3]) @ columns


def make_problem(
    data: PreparedData,
    source_model: SourceModel,
    adjustments: Adjustments | None = None,
    *,
    loose: Loose = "auto",
    depth: float | None = None,
    adjacency: Any = None,
    screened: bool = False,
) -> Problem:
    """Whiten the data, and whiten, orient and weight the gain.

    Parameters
    ----------
    data
        The recordings and the model of their channels.
    source_model
        The kind of source that the method looks for.
    adjustments
        The detector's whitener and source weights. None keeps those of ``data``.
    loose, depth, adjacency
        The options of the same names of the public methods.
    screened
        Whether the solver only screens most of the sources, and so tolerates a faster
        preparation. Without adjustments, the gain then keeps the forward's precision,
        and the whitener is made triangular, which spares a third of their product.
    """
    forward, precision = data.model.forward, "d"
    loose_values = looseness(forward, loose, source_model.surface_loose)
    if adjustments is None:
        noise = data.noise
        if screened:
            noise = replace(
                noise, whitener=np.asarray(np.linalg.qr(noise.whitener, "r"))
            )
            precision = forward["sol"]["data"].dtype.char
        adjustments = Adjustments(
            noise, data.whitened(noise.whitener), data.model.source_weights
        )

    noise, weights = adjustments.noise, adjustments.source_weights
    normals = forward.cache.call(source_normals, forward)
    choices = weights, loose_values, source_model.common_axes, depth, precision
    gain: WeightedGain = forward.cache.call(
        weighted_gain,
        forward,
        noise,
        normals,
        *choices,
        key=(noise.names, noise.whitener, choices),
    )
    return Problem(
        data=adjustments.data,
        **gain._asdict(),
        source_weights=weights[weights > 0],
        noise=noise,
        prepared=data,
        source_model=source_model,
        adjacency=adjacency,
        loose=float(loose_values.min()),
        signed=source_model.extended and loose == "auto" and 0 < loose_values.max() < 1,
    )


def plain_problem(
    evoked: MethodInput,
    forward: mne.Forward,
    noise_cov: mne.Covariance | None,
    source_model: SourceModel = POINTS,
    options: DataOptions | None = None,
    **model: Any,
) -> Problem:
    """Return the problem that MNE's objects state, with no cleaning and no guidance.

    Parameters
    ----------
    evoked, forward, noise_cov, options
        As for `prepare`.
    source_model, **model
        As for `make_problem`.
    """
    data = prepare(evoked, forward, noise_cov, options or {})
    return make_problem(data, source_model, **model)
