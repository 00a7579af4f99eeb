"""The detector's entry point: which sources in prepared data stand out from the noise."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._adapter.prepare import PreparedData
from .._adapter.recordings import Recording
from .._utils.cache import Cache
from .._utils.typing import Floats
from .artefacts import is_ocular
from .average_test import AverageTest
from .candidates import GRID_SPACING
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
    """

    data: PreparedData
    space: SearchSpace
    search: EvokedSearch
    dipoles: DipoleFit

    @property
    def noise_origin(self) -> str:
        """Where the tests took the noise level from, as `NoiseSummary.level` states it."""
        return " and ".join(sorted(_noise_origins(self.data)))

    def whitened_fields(self, whitener: Floats) -> list[Floats]:
        """Return the whitened fields of each source, each of shape (n_moments, rank)."""
        return [
            self.space.fields(source) @ whitener.T for source in self.dipoles.sources
        ]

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
        p_value = self.search.p_value(near, known)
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
    inputs = data, space, eog, level, n_regions, targets
    if targets:
        return Detection(data, space, *_search(*inputs))
    key = _contents(data), eog.eog, level, n_regions
    return Detection(data, space, *space.cache.call(_search, *inputs, key=key))


def _search(
    data: PreparedData,
    space: SearchSpace,
    eog: EOG,
    level: float,
    n_regions: int | None,
    targets: TargetSources | None,
) -> tuple[EvokedSearch, DipoleFit]:
    """Run the tests and fit the dipoles."""
    valid = np.concatenate([recording.valid for recording in data.recordings])

    def is_artefact(response: Response, topography: Floats, nuisance: Floats) -> bool:
        temporal_filter = np.zeros(len(valid))
        temporal_filter[valid] = response.temporal_filter
        verdict = eog.verdict(temporal_filter)
        return is_ocular(space.candidates, topography, verdict, nuisance)

    search = _make_search(data, space, level)
    dipoles = find_sources(search, is_artefact, n_regions, targets)
    knows_noise = any(average.known_noise for average in search.averages) or any(
        data.trials
    )
    if n_regions is None and not (knows_noise or targets):
        dipoles = with_strongest_source(dipoles, search.averages, is_artefact)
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
        usable = trials if trials and len(trials.counts) >= FEWEST_TRIALS else None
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
    return EvokedSearch(averages, all_trials, level, in_first_condition)


def _noise_origins(data: PreparedData) -> set[str]:
    """Return the names of what tells the noise level in each of the recordings."""
    origins = set()
    for recording, trials in zip(data.recordings, data.trials, strict=True):
        if trials and len(trials.counts) >= FEWEST_TRIALS:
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
