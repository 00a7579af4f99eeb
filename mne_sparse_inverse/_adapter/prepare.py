"""The first step of every method: from MNE's objects to checked, matched recordings."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypedDict

import mne
import numpy as np

from .._utils.checks import FEWER_SAMPLES, VALUES_PER_SAMPLE, check_memory
from .._utils.typing import Floats
from .cleaning import OUTLIER_CHANNEL, find_outlier_channels, remove_offsets
from .continuous import recording_from_raw
from .contrast import contrast_recording, select_conditions
from .flat_trials import without_flat_trials
from .gain import source_weights
from .line_noise import remove_line_noise
from .lost_rank import without_lost_directions
from .measurement import MeasurementModel
from .noise import NoiseModel
from .noise_estimation import estimate_noise
from .rank_mismatch import RankMismatch
from .recordings import MethodInput, Recording, check_inputs, make_recording
from .trials import TrialSums
from .whitening import shrinkage_whitener


class DataOptions(TypedDict, total=False):
    """The public options that select the data and the sources to fit."""

    rank: Any
    weights: Any
    weights_min: float
    labels: Any
    tmin: float | None
    tmax: float | None
    noise_span: tuple[float | None, float | None] | None
    contrast: tuple[str, str] | None


@dataclass(frozen=True)
class PreparedData:
    """The recordings to fit and the model of their channels, before any source is sought.

    Attributes
    ----------
    model
        The fitted channels, with their forward solution and covariance.
    recordings
        One recording for each Evoked, Epochs or Raw, or one for a contrast.
    nave_factors : shape (n_recordings,)
        The factor, ``sqrt(nave)``, that gives each average the noise of a single trial.
    is_list
        Whether the user passed a list, and so expects a list of results.
    has_noise_span
        Whether the user named a stretch of pure noise.
    cleaned
        Whether offsets, line noise and outlier channels were removed. See `prepare`.
    """

    model: MeasurementModel
    recordings: list[Recording]
    nave_factors: Floats
    is_list: bool
    has_noise_span: bool
    cleaned: bool

    @cached_property
    def _estimate(self) -> tuple[NoiseModel, list[TrialSums | None]]:
        initial = self.model.initial_noise
        trials = [
            recording.trials(initial.names, initial.whitener)
            for recording in self.recordings
        ]
        noise, matrix = estimate_noise(self.model, self.recordings, trials)
        return noise, [sums.transformed(matrix) if sums else None for sums in trials]

    @property
    def estimated_noise(self) -> NoiseModel:
        """The noise after the covariance was checked against the data, or learned from them."""
        return self._estimate[0]

    @property
    def trials(self) -> list[TrialSums | None]:
        """Each recording's trials, whitened by `estimated_noise`; None for an Evoked."""
        return self._estimate[1]

    @property
    def noise(self) -> NoiseModel:
        """The noise to fit with: the user's covariance as it is, unless it is regularised."""
        model = self.model
        return self.estimated_noise if model.regularised else model.initial_noise

    @property
    def steps(self) -> list[str]:
        """Sentences on what was done to the channels, and then to each recording."""
        return self.model.steps + [
            step for recording in self.recordings for step in recording.steps
        ]

    def whitened(self, whitener: Floats) -> Floats:
        """Return the fitted spans end to end, shape (rank, n_times), with unit noise."""
        rows = self.model.initial_noise.rows
        parts = []
        for item, factor in zip(self.recordings, self.nave_factors, strict=True):
            data = item.evoked.data[rows(item.evoked.ch_names), item.span]
            parts.append(whitener @ (factor * data))
        return np.hstack(parts)

    @cached_property
    def valid_samples(self) -> Floats:
        """All samples but flat padding, end to end, times ``sqrt(nave)``.

        The shape is (n_channels, n_valid), and the samples are not whitened.
        """
        return np.hstack(
            [
                factor * recording.samples(self.model.names)
                for recording, factor in zip(
                    self.recordings, self.nave_factors, strict=True
                )
            ]
        )

    def trial_whitener(self, whitener: Floats) -> Floats | None:
        """Return the matrix that whitens single trials when applied after ``whitener``.

        It shrinks the trials' covariance less than a fit does, because filtering single
        trials is less sensitive to errors of the head model than localisation is. The
        result is None if no recording has trials.
        """
        if not (trials := [sums for sums in self.trials if sums]):
            return None
        change = np.linalg.lstsq(self.estimated_noise.whitener.T, whitener.T)[0].T
        shortest = min(sums.deviations.shape[2] for sums in trials)
        samples = np.concatenate(
            [sums.transformed(change).deviations[:, :, :shortest] for sums in trials]
        )
        matrix = np.eye(len(change), dtype="f")
        for _ in range(3):  # Each pass undoes most of the previous pass's shrinkage.
            matrix = shrinkage_whitener(matrix @ samples)[0].astype("f") @ matrix
        return matrix


def prepare(
    evoked: MethodInput,
    forward: mne.Forward,
    noise_cov: mne.Covariance | None,
    options: DataOptions,
    clean: bool = False,
    use_nave: bool = True,
) -> PreparedData:
    """Check the inputs, match their channels, and cut out the spans to fit.

    Parameters
    ----------
    evoked, forward, noise_cov
        The inputs of a public method. They are not modified.
    options
        The options of the call. Those that are missing take their defaults.
    clean
        Whether to remove constant offsets, line noise and outlier channels, and to
        regularise the covariance. Otherwise the data and the covariance are used as they are.
    use_nave
        Whether to scale each average by ``sqrt(nave)``. MNE's sparse solvers do not.
    """
    is_list = isinstance(evoked, list | tuple)
    members: list[Any] = list(evoked) if is_list else [evoked]
    check_inputs(members, forward, noise_cov, learning=True)
    spans = options.get("tmin"), options.get("tmax"), options.get("noise_span")
    if contrast := options.get("contrast"):
        conditions = [
            make_recording(member, *spans)
            for member in select_conditions(members, contrast)
        ]
        recordings = [contrast_recording(conditions, contrast, *spans)]
        is_list = False
    else:
        recordings = [
            recording_from_raw(member, *spans)
            if isinstance(member, mne.io.BaseRaw)
            else make_recording(member, *spans)
            for member in members
        ]
    n_times = sum(item.span.stop - item.span.start for item in recordings)
    check_memory({FEWER_SAMPLES: VALUES_PER_SAMPLE * n_times})

    weights = source_weights(
        forward["src"],
        options.get("weights"),
        options.get("weights_min", 0.0),
        options.get("labels"),
    )
    evokeds = [item.evoked for item in recordings]
    model = MeasurementModel.of(
        evokeds, forward, noise_cov, weights, options.get("rank"), clean
    )
    if any(isinstance(member, mne.BaseEpochs) for member in members):
        recordings, steps = without_flat_trials(
            conditions if contrast else recordings, model.names, *spans
        )
        if contrast:
            recordings = [contrast_recording(recordings, contrast, *spans)]
        recordings[0] = replace(recordings[0], steps=recordings[0].steps + steps)
    if contrast:
        trials = [
            condition.iter_trials(model.names) for condition in recordings[0].conditions
        ]
        model = model.without_mismatch(RankMismatch.of(trials, model.info, model.names))
    if model.regularised:
        model = without_lost_directions(model, recordings)
    if clean:
        if not any(isinstance(member, mne.io.BaseRaw) for member in members):
            recordings = [
                remove_line_noise(item, model.initial_noise) for item in recordings
            ]
        if outliers := find_outlier_channels(recordings, model):
            model = model.without_channels(outliers, OUTLIER_CHANNEL)
            model = without_lost_directions(model, recordings)
        recordings = [remove_offsets(item, model.initial_noise) for item in recordings]

    factors = np.sqrt(
        [float(item.evoked.nave) if use_nave else 1.0 for item in recordings]
    )
    has_noise_span = options.get("noise_span") is not None
    return PreparedData(model, recordings, factors, is_list, has_noise_span, clean)
