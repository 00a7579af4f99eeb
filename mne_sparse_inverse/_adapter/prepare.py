"""The preparation that all methods share."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, TypeVar

import mne
import numpy as np

from .._detection.guidance import Split, nearness, noise_for
from .._detection.sources import Dipoles
from .._detection.subspace import Subspace, signal_subspace
from .._utils.cache import Memo
from .._utils.linalg import Directions
from .._utils.typing import Floats, Indices
from . import orientation
from .cleaning import lone_channels, without_offsets
from .continuous import span_of
from .contrast import contrasted
from .gain import rotation_to, weighted_gain
from .graph import SourceGraph, source_graph
from .inputs import check_inputs
from .memory import FEWER_SAMPLES, FEWER_SOURCES, check_memory
from .noise import NoiseModel
from .observation import Observation
from .options import DEFAULTS, Options
from .recordings import Recording, Recordings, recording
from .scan import Scan
from .source_weights import source_weights
from .traits import POINTS, Traits

_Result = TypeVar("_Result")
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
    noise
        The model that the solvers work in: without the eyes, if `mended`.
    dipoles, guided
        See `pose`.
    emphasis
        The factor on each Evoked, ``sqrt(nave)``, that evens out their noise.
    prior : shape (n_sources,)
        The weights on places alone: the user's, and the dipoles' if ``guided``.
    loose
        The least of the sources'.
    signed
        Whether the sources are loose only to allow for wrong normals, so that their
        amplitudes keep a sign.
    head_memo, memo
        What fits may share if they have the same forward; and if the same ``gain`` too.
    """

    gain: Floats
    scale: Floats
    kept: Indices
    axes: Floats
    normals: Floats
    noise: NoiseModel
    observation: Observation
    dipoles: Dipoles | None
    guided: bool
    emphasis: Floats
    prior: Floats
    adjacency: Any
    traits: Traits
    loose: float
    signed: bool
    head_memo: Memo
    memo: Memo

    @property
    def forward(self) -> mne.Forward:
        return self.observation.forward

    @property
    def mended(self) -> bool:
        return self.observation.mended

    @property
    def recordings(self) -> list[Recording]:
        return self.observation.recordings

    @property
    def directions(self) -> Directions:
        """The directions in which the sensors see the kept sources."""
        return self.memo.get("directions", lambda: Directions.of(self.gain))

    @cached_property
    def graph(self) -> SourceGraph:
        """The neighbourhoods of the kept sources."""
        make = partial(source_graph, self.forward, self.adjacency)
        whole = self.head_memo.get("whole graph", make, self.adjacency)
        return self.on_graph("graph", lambda: whole.restrict(self.kept))

    def on_graph(self, name: str, make: Callable[[], _Result], *given: Any) -> _Result:
        """Share what depends on the graph, and not on the sensors."""
        return self.head_memo.get(name, make, self.adjacency, self.kept, *given)

    def whitened(self, whitener: Floats) -> Floats:
        """Return the fitted spans end to end, with unit noise under a whitener."""
        rows = self.noise.rows
        return np.hstack(
            [
                whitener
                @ (factor * one.evoked.data[rows(one.evoked.ch_names), one.span])
                for one, factor in zip(self.recordings, self.emphasis, strict=True)
            ]
        )

    @cached_property
    def data(self) -> Floats:
        """What the solvers fit, shape (rank, n_times): nothing, where no weight is left."""
        data = self.whitened(self.noise.whitener)
        return 0 * data if self.guided and not self.found.sources else data

    @property
    def found(self) -> Dipoles:
        """The `dipoles`, for the steps that cannot do without."""
        assert self.dipoles is not None
        return self.dipoles

    @cached_property
    def split(self) -> Split:
        return Split.of(self.data, self.noise.whitener, self.observation, self.found)

    def nearness(self, centres: Floats, extent: float = 0.0) -> Floats:
        """Return weights on atoms with some centres; ones, unless the fit is guided."""
        if not self.guided:
            return np.ones(len(centres))
        return nearness(self.found, centres, extent)

    def components(self, rank: int | None = None) -> Subspace:
        """Return the components in time of what was detected: ``rank``, or those it has."""
        space = self.directions.holding(0.995)
        split = self.split
        noise = space.T @ split.residual if space.shape[1] >= 24 else split.residual
        return signal_subspace(split.courses, noise, self.lengths, self.sfreq, rank)

    @cached_property
    def subspace(self) -> Subspace:
        """The components; by default only as many as the responses or sources call for."""
        if not self.mended:
            return self.components()
        dipoles = self.found
        if any(source.p_value > dipoles.search.level for source in dipoles.sources):
            return self.components(len(self.split.fields))
        n_atoms = len({atom for source in dipoles.sources for atom in source.atoms})
        most = max(dipoles.filters.shape[1], n_atoms or len(dipoles.sources), 1)
        whole = self.components()
        return Subspace(whole.filters[:, :most], min(whole.n_signal, most))

    @property
    def positions(self) -> Floats:
        return self.forward["source_rr"][self.kept]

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
        rows = self.noise.rows(self.forward["sol"]["row_names"])
        columns = orientation.forward_columns(self.forward)[sources][:, :, rows]
        return rotation_to(self.forward, sources, self.axes[support, :3]) @ columns


def prepare(
    evoked: Recordings,
    forward: mne.Forward,
    noise_cov: mne.Covariance | None,
    traits: Traits = POINTS,
    options: Options | None = None,
    **model: Any,
) -> Problem:
    """Return the problem as it is stated, for those who need no test: `observe`, `pose`."""
    return pose(observe(evoked, forward, noise_cov, options or {}), traits, **model)


def pose(
    observation: Observation,
    traits: Traits,
    dipoles: Dipoles | None = None,
    guided: bool = False,
    *,
    loose: orientation.Loose = "auto",
    depth: float | None = None,
    adjacency: Any = None,
    use_nave: bool = True,
    screened: bool = False,
) -> Problem:
    """Whiten, orient and weight the gain.

    A mended observation is whitened as its ``dipoles`` say, without the eyes. If ``guided``,
    they also weight the sources. ``screened`` suits a solver that only glances at most
    sources: the whitener is triangular, which spares a third of its product with the
    gain, and that keeps the forward's precision.
    """
    forward, noise, prior = observation.forward, observation.stated, observation.prior
    head = observation.head_memo
    recordings = observation.recordings
    mend = observation.mended
    looseness = orientation.looseness(forward, loose, traits.surface_loose)
    if mend or not noise.given:
        noise = observation.noise
    if dipoles and guided:
        cortex, near = observation.cortex, np.zeros(len(prior))
        near[cortex] = nearness(dipoles, forward["source_rr"][cortex], traits.extent)
        prior = prior * (near if traits.tapered else near > 0)
    if dipoles and mend:
        noise = noise_for(observation, dipoles)
    elif screened:
        triangular = np.asarray(np.linalg.qr(noise.whitener, "r"))
        noise = replace(noise, whitener=triangular)
    precision = forward["sol"]["data"].dtype.char if screened and not mend else "d"
    normals = head.get("normals", lambda: orientation.normals(forward))
    choices = prior, looseness, traits.comparable, depth, precision
    memo = head.get("model", Memo, noise.names, noise.whitener, *choices)
    arrays = memo.get("gain", lambda: weighted_gain(forward, noise, normals, *choices))
    signed = traits.extended and loose == "auto" and 0 < looseness.max() < 1
    emphasis = np.sqrt([float(r.evoked.nave) if use_nave else 1.0 for r in recordings])
    return Problem(
        *arrays, noise, observation, dipoles, guided, emphasis,
        prior[prior > 0], adjacency, traits, float(looseness.min()), signed, head, memo,
    )  # fmt: skip


def observe(
    evoked: Recordings,
    forward: mne.Forward,
    noise_cov: mne.Covariance | None,
    given: Options,
    mend: bool = False,
) -> Observation:
    """Match channels, and find the spans and the noise. No input is changed or copied whole.

    ``mend`` allows for offsets, lone channels, the eyes and a covariance that is wrong.
    """
    listed = isinstance(evoked, list | tuple)
    members: list[Any] = list(evoked) if listed else [evoked]
    check_inputs(members, forward, noise_cov, learning=True)
    options: Options = DEFAULTS | given
    spans = options["tmin"], options["tmax"], options["noise_span"]
    if contrast := options["contrast"]:
        recordings, listed = [contrasted(members, contrast, *spans)], False
    else:
        recordings = [
            (span_of if isinstance(one, mne.io.BaseRaw) else recording)(one, *spans)
            for one in members
        ]
    n_times = sum(one.span.stop - one.span.start for one in recordings)
    check_memory({FEWER_SAMPLES: _NOISE_ROWS * n_times})
    prior = source_weights(
        forward["src"], options["weights"], options["weights_min"], options["labels"]
    )
    scan = Scan.of(
        [one.evoked for one in recordings], forward, noise_cov, prior, options["rank"], mend,
        [side.each_trial for side in recordings[0].sides],
        partial(lone_channels, recordings) if mend else None,
    )  # fmt: skip
    if mend:
        recordings = [without_offsets(one, scan.stated) for one in recordings]
    return Observation(
        **vars(scan), recordings=recordings, options=options, listed=listed, mended=mend
    )
