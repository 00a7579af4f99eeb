"""The user's data as recordings: an average, the span to fit, and the trials behind it.

The module also checks the types of the three inputs that every method takes.
"""

import os
from collections.abc import Callable, Iterator
from copy import copy
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import mne
import numpy as np

from .._io.sensors import rows_of
from .._utils.messages import Remedy, with_remedies
from .._utils.process import log_level
from .._utils.typing import Floats, Indices
from .noise import NoiseModel
from .trials import TrialSums, sum_trials

MethodInput: TypeAlias = (
    mne.Evoked
    | mne.BaseEpochs
    | mne.io.BaseRaw
    | list[mne.Evoked]
    | list[mne.BaseEpochs]
)

# Fewer samples than this say nothing about the noise.
_MIN_NOISE_SAMPLES = 10
# A recording shorter than this, in s, is taken to be cut to its response, with no baseline.
_MIN_DURATION_WITH_BASELINE = 0.1

# The advice for an argument of the wrong type, by the type that it has.
_ADVICE_BY_TYPE = {
    (mne.Evoked, mne.BaseEpochs, mne.Forward, mne.Covariance): (
        "The order of the arguments is (evoked, forward, noise_cov)."
    ),
    (mne.io.BaseRaw,): "Cut a Raw into mne.Epochs, and pass their average().",
    (str, os.PathLike): "Read the file first, or give its path to fit_batch.",
    (mne.minimum_norm.InverseOperator,): "Pass the forward that it was made from.",
}


@dataclass(frozen=True)
class Recording:
    """One average to fit, with its spans and the trials that it came from.

    Attributes
    ----------
    evoked
        The average, with all its channels and samples.
    span
        The samples to fit.
    noise_span
        The samples that hold only background, if any are known.
    epochs
        The trials in the average, if the user passed Epochs.
    valid : shape (n_times,)
        A mask of the samples that are not flat padding. Only these show the noise.
    steps
        Sentences for the methods paragraph on what was done to the recording.
    conditions
        In a contrast, the two recordings whose difference is ``evoked``.
    """

    evoked: mne.Evoked
    span: slice
    noise_span: slice | None
    epochs: mne.BaseEpochs | None
    valid: Indices
    steps: tuple[str, ...] = ()
    conditions: tuple["Recording", ...] = ()

    @property
    def times(self) -> Floats:
        """The times of the valid samples, in s."""
        return self.evoked.times[self.valid]

    def samples(self, names: list[str]) -> Floats:
        """Return the valid samples of the average, shape (len(names), n_valid)."""
        return self.evoked.data[rows_of(names, self.evoked.ch_names)][:, self.valid]

    def whitened(self, noise: NoiseModel) -> Floats:
        """Return the valid samples of the average with unit noise, shape (rank, n_valid)."""
        return noise.whiten(self.evoked, self.evoked.nave)[:, self.valid]

    def iter_trials(self, names: list[str]) -> Iterator[Floats]:
        """Yield the valid samples of each trial, shape (len(names), n_valid).

        A recording without trials yields its average.
        """
        rows = rows_of(names, self.evoked.ch_names)
        for trial in [self.evoked.data] if self.epochs is None else copy(self.epochs):
            yield trial[rows][:, self.valid]

    def corrected(self, correct: Callable[[Floats], Floats], step: str) -> "Recording":
        """Return a copy whose averages are ``correct(data)``, with a sentence on that step.

        The trials are not copied. They enter a fit only as deviations from their average.
        """
        evoked = self.evoked.copy()
        evoked.data = correct(evoked.data)
        conditions = tuple(one.corrected(correct, step) for one in self.conditions)
        return replace(
            self, evoked=evoked, conditions=conditions, steps=(*self.steps, step)
        )

    def within_valid(self, span: slice) -> slice:
        """Convert a span of all the samples to the same span of the valid samples."""
        return slice(*(int(self.valid[:end].sum()) for end in (span.start, span.stop)))

    @property
    def has_true_zero(self) -> bool:
        """Whether the mean over time is signal, because the baseline was cut off."""
        times = self.times
        baseline = self.evoked.baseline
        if baseline is not None and baseline[1] is not None and baseline[1] <= times[0]:
            return True
        return bool(times[-1] - times[0] < _MIN_DURATION_WITH_BASELINE)

    def trials(self, names: list[str], whitener: Floats) -> TrialSums | None:
        """Return the trials on the channels ``names``, whitened and summed in groups.

        The result is None for an Evoked, and wherever `sum_trials` gives None.
        """
        if self.conditions:
            first, second = (
                condition.trials(names, whitener) for condition in self.conditions
            )
            if (first or second) and all(
                one.epochs is not None for one in self.conditions
            ):
                first, second = (
                    sums
                    or TrialSums.single(
                        one.evoked.nave, len(whitener), self.valid.sum()
                    )
                    for sums, one in zip((first, second), self.conditions, strict=True)
                )
            if first is None or second is None:
                return None
            return TrialSums(
                np.concatenate([first.deviations, second.deviations]),
                np.append(first.counts, second.counts),
                np.repeat([True, False], [len(first.counts), len(second.counts)]),
            )
        if self.epochs is None:
            return None
        picks = np.ix_(np.array(rows_of(names, self.epochs.ch_names)), self.valid)
        return sum_trials(self.epochs, picks, self.samples(names), whitener)


def make_recording(
    given: Any, tmin: float | None, tmax: float | None, noise_span: Any
) -> Recording:
    """Return the recording of an Evoked or of Epochs.

    Parameters
    ----------
    given
        An Evoked, or Epochs, which are averaged but neither loaded nor changed.
    tmin, tmax
        The span to fit, in s. None stands for the first or the last sample.
    noise_span
        The start and stop, in s, of a stretch that holds only background, or None.
    """
    # Epochs store the position of a loop over them, and MNE unlocks an Info even to read it.
    # A shallow copy lets other threads use the same objects at the same time.
    given = copy(given)
    given.info = given.info.copy()
    evoked, epochs = given, None
    if isinstance(given, mne.BaseEpochs):
        epochs = given
        with log_level("warning"):
            if not len(epochs.events) or next(iter(epochs), None) is None:
                error = ValueError(
                    "The Epochs hold no trial: all were dropped. See their drop_log, and "
                    "relax reject or flat."
                )
                raise with_remedies(error, Remedy.SET_REJECT)
            evoked = epochs.average("all")  # Keep the EOG channels too.
            if evoked.nave < len(epochs.events):
                # Epochs that are not loaded still list the events of rejected trials.
                epochs.drop_bad()
    span = _sample_span(evoked, tmin, tmax)
    if span.start >= span.stop:
        raise ValueError(
            f"tmin={tmin} and tmax={tmax} leave no sample: {_describe_times(evoked)}. "
            "Give both in seconds, tmin first."
        )
    background = None if noise_span is None else _sample_span(evoked, *noise_span)
    if background and background.stop - background.start < _MIN_NOISE_SAMPLES:
        raise ValueError(
            f"noise_span={noise_span} holds fewer than {_MIN_NOISE_SAMPLES} samples: "
            f"{_describe_times(evoked)}. Give a longer one, in seconds, or None."
        )
    if background and background.start <= span.start and span.stop <= background.stop:
        raise ValueError(
            f"noise_span={noise_span} covers all that is fitted, so no signal is left. "
            "Give a stretch apart from the response, or None."
        )
    valid = _valid_samples(evoked.data)
    # If too few samples remain, the flat ones are not padding but a signal without noise.
    if valid.sum() < _MIN_NOISE_SAMPLES or not valid[span].any():
        valid[:] = True
    if background and valid[background].sum() < _MIN_NOISE_SAMPLES:
        background = None
    return Recording(evoked, span, background, epochs, valid)


def _sample_span(evoked: mne.Evoked, tmin: float | None, tmax: float | None) -> slice:
    """Return the samples from the one nearest tmin to the one nearest tmax."""
    times, half_sample = evoked.times, 0.5 / evoked.info["sfreq"]
    start = 0 if tmin is None else int(np.searchsorted(times, tmin - half_sample))
    stop = (
        len(times) if tmax is None else int(np.searchsorted(times, tmax + half_sample))
    )
    return slice(start, stop)


def _describe_times(evoked: mne.Evoked) -> str:
    """Return a clause for error messages that gives the time range of the data."""
    return f"the data run from {evoked.times[0]:g} to {evoked.times[-1]:g} s"


def _valid_samples(data: Floats) -> Indices:
    """Return a mask of the samples that differ from both neighbours by more than rounding."""
    differences = np.abs(np.diff(np.nan_to_num(data, posinf=0, neginf=0), axis=1))
    changes = (
        differences > 1e-6 * differences.max(axis=1, keepdims=True, initial=0)
    ).any(axis=0)
    return np.append(changes, True) & np.append(True, changes)


def check_inputs(
    recordings: list[Any], forward: Any, noise_cov: Any, learning: bool = False
) -> None:
    """Check the types of a method's three inputs, and then apply `check_recordings`.

    Parameters
    ----------
    recordings
        The user's data, as a list.
    forward, noise_cov
        The user's forward solution and covariance.
    learning
        Whether the method can learn the noise from the data. It then accepts Epochs and Raw
        as well as Evoked, and None for the covariance.
    """
    if not recordings:
        raise ValueError("evoked is an empty list. Pass at least one mne.Evoked.")
    data_types: Any = mne.Evoked
    data_wording = "Evoked"
    if learning:
        data_types = mne.Evoked, mne.BaseEpochs, mne.io.BaseRaw
        data_wording = "Evoked, Epochs or Raw"
    expected = [("evoked", data, data_types, data_wording) for data in recordings]
    expected += [("forward", forward, mne.Forward, "Forward")]
    if not (learning and noise_cov is None):
        expected += [("noise_cov", noise_cov, mne.Covariance, "Covariance")]
    for name, value, kind, wording in expected:
        if not isinstance(value, kind):
            hints = [
                hint
                for kinds, hint in _ADVICE_BY_TYPE.items()
                if isinstance(value, kinds)
            ]
            if name == "evoked" and isinstance(value, mne.BaseEpochs):
                hints = ["Pass their average()."]
            problem = f"{name} must be an mne.{wording}, got {type(value).__name__}."
            raise TypeError(" ".join([problem, *hints]))
    check_recordings(recordings)


def check_forward(forward: Any) -> None:
    """Raise a TypeError unless the second argument of `power_contrast` is a forward."""
    if not isinstance(forward, mne.Forward):
        raise TypeError(
            f"forward must be an mne.Forward, got {type(forward).__name__}. The order of the "
            "arguments is (data, forward, reference)."
        )


def check_recordings(recordings: list[Any]) -> None:
    """Check that the recordings share a sampling rate, and that each Evoked is an average."""
    if not np.allclose(
        [data.info["sfreq"] for data in recordings], recordings[0].info["sfreq"]
    ):
        raise ValueError("The Evoked differ in sampling rate. Resample them to one.")
    if any(getattr(data, "kind", None) == "standard_error" for data in recordings):
        raise ValueError(
            "This Evoked is a standard error, not a response: it has no sources. Pass the "
            "average, or the Epochs."
        )
    if not all(
        0 < data.nave < np.inf for data in recordings if isinstance(data, mne.Evoked)
    ):
        raise ValueError(
            "evoked.nave must be positive. Set it to the number of trials."
        )
