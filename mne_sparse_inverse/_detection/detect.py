"""The detector's entry point: which sources in prepared data stand out from the noise."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from .._adapter.forward import PreparedForward
from .._adapter.prepare import PreparedData
from .._adapter.recordings import Recording
from .._adapter.trials import TrialSums
from .._utils.cache import Cache
from .._utils.process import collect_warnings
from .._utils.typing import Floats
from .artefacts import best_artefact
from .average_test import AverageTest
from .candidates import GRID_SPACING, SEARCH_RADIUS, Candidates
from .competitors import PULSE, competitors
from .evoked_search import FEWEST_TRIALS, EvokedSearch
from .joint import JointModel, without
from .known_noise import KnownNoise
from .ocular import EOG
from .posterior import DetectedSource, fields_of, locate
from .search import LEVEL, Response, check_n_regions
from .search_space import SearchSpace
from .sources import DipoleFit, TargetSources, find_sources
from .untested import with_strongest_source
from .waveforms import Waveforms

# The test of an average is corrected for a search over at least this many seconds, so that
# its threshold does not depend on how tightly a response was cropped.
_SHORTEST_SEARCH = 0.5
# One family of test waveforms has this width in s, whatever the sampling rate.
_REFERENCE_WIDTH = 0.02


@dataclass(frozen=True)
class Detection:
    """The outcome of the detector on some data.

    Attributes
    ----------
    data
        The data that were searched.
    space
        The dipoles that were tried.
    search
        The significance tests, which can also test a further location.
    dipoles
        The sources that were found, and the artefacts that were set aside.
    eog
        The EOG channels of the data.
    unweighted
        If ``labels`` or ``weights`` favour any sources, the outcome without them.
    """

    data: PreparedData
    space: SearchSpace
    search: EvokedSearch
    dipoles: DipoleFit
    eog: EOG
    unweighted: "Detection | None" = None

    @property
    def noise_origin(self) -> str:
        """Where the tests took the noise level from, as `NoiseSummary.level` states it."""
        return " and ".join(sorted(_noise_origins(self.data)))

    def whitened_fields(self, whitener: Floats) -> list[Floats]:
        """Return the whitened fields of each source, each of shape (n_moments, rank)."""
        return [
            self.space.fields(source) @ whitener.T for source in self.dipoles.sources
        ]

    def unborrowed_p_value(self, position: Floats) -> float:
        """Return the p-value of a source that only the weights put at a position, or zero.

        Any dipole takes up part of a strong response elsewhere, and would get its p-value. So
        a source that the unweighted search lacks is tested with that search's projected out.
        """
        if self.unweighted is None:
            return 0.0
        free = self.unweighted.dipoles
        if cdist([position], free.centres).min(initial=np.inf) <= SEARCH_RADIUS:
            return 0.0
        near = self.space.candidates.locations.around(position, SEARCH_RADIUS)
        return self.search.p_value(near, free.fields)

    def test_location(self, position: Floats, course: Floats) -> DetectedSource:
        """Localise and test a further source, with the detected sources projected out.

        An unguided estimate may have peaks that no dipole accounts for. This gives such a
        peak its uncertainty and its p-value.

        Parameters
        ----------
        position : shape (3,)
            The centre of the peak in head coordinates, in m.
        course : shape (n_times,)
            Its time course over the fitted spans, of unit norm.
        """
        space = self.space
        known = self.dipoles.fields
        data = space.basis.T @ self.data.whitened(space.noise.whitener)
        noise = np.sqrt(np.mean((data - np.outer(data @ course, course)) ** 2)) or 1.0
        model = JointModel(space.candidates, data @ course[:, None] / noise, known)
        near = model.locations.around(position, 2 * GRID_SPACING)
        p_value = max(
            self.search.p_value(near, known), self.unborrowed_p_value(position)
        )
        return DetectedSource(locate(model, known, position), data[:0], p_value=p_value)


def detect(
    data: PreparedData,
    level: float = LEVEL,
    n_regions: int | None = None,
    targets: TargetSources | None = None,
) -> Detection:
    """Test the data against the noise, and explain what passes by dipoles.

    Fits of the same data on one `PreparedForward` share the result.

    Parameters
    ----------
    data
        The recordings and the model of their channels.
    level
        The significance level of the whole search.
    n_regions
        The number of sources to return, significant or not. None returns the
        significant ones, and zero only runs the tests.
    targets
        The sources to return in place of those that a search would find.
    """
    check_n_regions(n_regions, len(data.model.initial_noise.whitener))
    space = SearchSpace.of(data.model, data.estimated_noise)
    eog = EOG([recording.evoked for recording in data.recordings], data.model.names)
    is_weighted = data.model.source_weights.min() < 1
    unweighted = _without_weights(data, level) if is_weighted else None
    brain = (unweighted.space if unweighted else space).candidates
    inputs = data, space, brain, eog, level, n_regions, targets
    if targets:
        return Detection(data, space, *_search(*inputs), eog, unweighted)
    key = _contents(data), eog.eog, level, n_regions
    found = space.cache.call(_search, *inputs, key=key)
    detection = Detection(data, space, *found, eog, unweighted)
    return (
        _without_borrowed_sources(detection, bool(n_regions))
        if unweighted
        else detection
    )


def _without_weights(data: PreparedData, level: float) -> Detection:
    """Search all of the forward's sources, with equal weights.

    The search gets a cache of its own, so that it does not displace that of the fit.
    """
    model = data.model
    forward = PreparedForward(model.forward, model.forward.cache.call(Cache))
    model = replace(model, forward=forward, source_weights=np.ones(forward["nsource"]))
    with collect_warnings():  # The fit gives the same warnings.
        return detect(replace(data, model=model), level)


def _without_borrowed_sources(detection: Detection, keep_all: bool) -> Detection:
    """Return a weighted search without the sources that fail `Detection.unborrowed_p_value`.

    With ``keep_all``, such a source is kept, with that p-value.
    """
    sources = []
    for source in detection.dipoles.sources:
        p_value = detection.unborrowed_p_value(source.posterior.mean)
        if keep_all or not source.tested or p_value <= detection.search.level:
            sources.append(replace(source, p_value=max(source.p_value, p_value)))
    return replace(detection, dipoles=replace(detection.dipoles, sources=sources))


def _search(
    data: PreparedData,
    space: SearchSpace,
    brain: Candidates,
    eog: EOG,
    level: float,
    n_regions: int | None,
    targets: TargetSources | None,
) -> tuple[EvokedSearch, DipoleFit]:
    """Run the tests and fit the dipoles. Artefacts compete with all of the ``brain``."""
    search = _make_search(data, space, level)

    def find_cause(
        response: Response, topography: Floats, nuisance: Floats
    ) -> str | None:
        remainder = topography - nuisance.T @ (nuisance @ topography)
        sources = competitors(data, search, eog, response.temporal_filter, remainder)
        cause = best_artefact(brain, sources, topography, nuisance)[0]
        if not (cause and sources[-1] is PULSE):
            return cause
        # A pulse counts as one even if a source in the scalp fits it, under the stimulator.
        if response.p_value <= level:
            search.set_aside(topography)
        return PULSE.name

    dipoles = find_sources(search, find_cause, n_regions, targets)
    knows_noise = any(average.known_noise for average in search.averages) or any(
        data.trials
    )
    if n_regions is None and not (knows_noise or targets):
        dipoles = with_strongest_source(dipoles, search.averages, find_cause)
    if data.is_list:
        dipoles = replace(dipoles, sources=_with_condition_p_values(search, dipoles))
    return search, dipoles


def _with_condition_p_values(
    search: EvokedSearch, dipoles: DipoleFit
) -> list[DetectedSource]:
    """Return the sources, each tested in every recording with the others projected out."""
    candidates, sources = search.candidates, []
    for index, source in enumerate(dipoles.sources):
        others = fields_of(
            without(dipoles.sources, index), candidates, dipoles.artefacts
        )
        near = candidates.locations.around(source.posterior.mean, 2 * GRID_SPACING)
        p_values = search.recording_p_values(near, others)
        sources.append(replace(source, condition_p_values=p_values))
    return sources


def _make_search(data: PreparedData, space: SearchSpace, level: float) -> EvokedSearch:
    """Return the tests of each recording's average and, if there are enough, its trials."""
    averages = []
    all_trials = []
    for recording, trials in zip(data.recordings, data.trials, strict=True):
        average = space.basis.T @ recording.whitened(data.estimated_noise)
        usable = trials if _can_be_resampled(trials) else None
        waveforms = _waveforms(recording, usable is not None, data.model.forward.cache)
        span = recording.within_valid(recording.span)
        background = recording.noise_span and recording.within_valid(
            recording.noise_span
        )
        n_searched = _SHORTEST_SEARCH * recording.evoked.info["sfreq"]
        noise = data.estimated_noise
        known_noise = KnownNoise.of(
            average,
            background or slice(0, int(np.sum(recording.times < 0))),
            is_measured=noise.origin == "noise_cov" and not noise.shrinkage,
        )
        averages.append(
            AverageTest(
                average,
                waveforms,
                span,
                background,
                space.candidates,
                n_searched,
                known_noise,
            )
        )
        all_trials.append(
            usable.transformed(space.basis.T).with_average(average) if usable else None
        )
    in_first_condition = data.trials[0].in_first_condition if data.trials[0] else None
    return EvokedSearch(
        averages,
        all_trials,
        level,
        in_first_condition,
        data.recordings[0].evoked.info["sfreq"],
    )


def _can_be_resampled(trials: TrialSums | None) -> bool:
    """Return whether trials are tested. Those of a contrast are, however few they are."""
    return trials is not None and (
        trials.in_first_condition is not None or len(trials.counts) >= FEWEST_TRIALS
    )


def _noise_origins(data: PreparedData) -> set[str]:
    """Return the names of what tells the noise level in each of the recordings."""
    origins = set()
    for recording, trials in zip(data.recordings, data.trials, strict=True):
        if _can_be_resampled(trials):
            origins.add("trials")
        else:
            origins.add("noise_span" if recording.noise_span else "residual")
    return origins


def _contents(data: PreparedData) -> list[Any]:
    """Return everything about the data that the tests depend on, as a cache key."""
    layouts = [
        (
            recording.span,
            recording.noise_span,
            recording.has_true_zero,
            recording.valid,
            recording.times < 0,
            recording.evoked.info["sfreq"],
            _shortest_period(recording),
        )
        for recording in data.recordings
    ]
    trial_contents = [
        trials and (trials.deviations, trials.counts, trials.in_first_condition)
        for trials in data.trials
    ]
    return [data.valid_samples, trial_contents, layouts, data.is_list]


def _shortest_period(recording: Recording) -> float:
    """Return the period of the highest frequency in the pass band, in samples."""
    info = recording.evoked.info
    return float(info["sfreq"] / min(info["lowpass"], info["sfreq"] / 2))


def _waveforms(recording: Recording, with_trials: bool, cache: Cache) -> Waveforms:
    """Return the test waveforms that lie within the recording's pass band.

    Cosines are included only with trials, as an average alone cannot tell a steady
    response from a background rhythm.
    """
    period = _shortest_period(recording)
    span = recording.within_valid(recording.span)
    n_cosines = (
        min(int(2 * (span.stop - span.start) / period), 200) if with_trials else 0
    )
    # The spectrum of a bump peaks at 0.15 cycles per width, and a width of 0.7 samples
    # is still sampled well enough.
    width = _REFERENCE_WIDTH * recording.evoked.info["sfreq"]
    finest = width * 2 ** np.ceil(np.log2(max(period / 9, 0.7) / width))
    layout = len(recording.times), finest, recording.has_true_zero, span, n_cosines
    return cache.call(Waveforms, *layout, key=layout)
