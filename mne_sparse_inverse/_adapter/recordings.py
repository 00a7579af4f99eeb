"""The recordings to fit: their averages, their spans, and the noise that they show."""

import os
from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import mne
import numpy as np

from .._io.sensors import rows_of
from .._utils.checks import check_memory
from .._utils.process import log_level
from .._utils.typing import Floats, Indices
from .noise import NoiseModel

_FEWEST = 10  # samples that can tell of noise
MethodInput: TypeAlias = (
    mne.Evoked
    | mne.BaseEpochs
    | mne.io.BaseRaw
    | list[mne.Evoked]
    | list[mne.BaseEpochs]
)


@dataclass(frozen=True)
class TrialSums:
    """Sums of ``counts`` trials in a row, less their mean, over ``sqrt(counts)``.

    Each of the ``deviations``, (n, rank, n_times), is so a sample of one trial's noise.
    Of two conditions, each has its own mean, and ``first`` marks the first one's.
    """

    deviations: Floats
    counts: Indices
    in_first_condition: Indices | None = None

    def transformed(self, matrix: Floats) -> "TrialSums":
        return replace(self, deviations=matrix.astype("f") @ self.deviations)

    def with_average(self, average: Floats) -> Floats:
        """Return them with their mean, given that of all trials with unit noise.

        Of two conditions that is their difference, and each sum is returned as a mean.
        """
        if (first := self.in_first_condition) is not None:
            n_groups = np.where(first, first.sum(), np.sum(~first))
            scales = np.sqrt((1 - 1 / n_groups) / self.counts)[:, None, None]
            size = np.sqrt(1 / self.counts[first].sum() + 1 / self.counts[~first].sum())
            means = scales * self.deviations
            means[first] += size * average
            return means.astype("f")
        shares = np.sqrt(self.counts / self.counts.sum())[:, None, None]
        return self.deviations + shares.astype("f") * average.astype("f")


@dataclass(frozen=True)
class Recording:
    """An average, the samples to fit, those of ``noise_span``, and any trials.

    ``live`` marks the samples that are no flat padding. Only those tell of the noise. A
    contrast's average is the difference of its two ``sides``.
    """

    evoked: mne.Evoked
    span: slice
    noise_span: slice | None
    epochs: mne.BaseEpochs | None
    valid: Indices
    steps: tuple[str, ...] = ()  # what was done to it, for the methods paragraph
    conditions: tuple["Recording", ...] = ()

    @property
    def times(self) -> Floats:
        """Those of the live samples."""
        return self.evoked.times[self.valid]

    def samples(self, names: list[str]) -> Floats:
        """Return the live ones, in some channels."""
        return self.evoked.data[rows_of(names, self.evoked.ch_names)][:, self.valid]

    def whitened(self, noise: NoiseModel) -> Floats:
        """Return the same with noise of unit variance."""
        return noise.whiten(self.evoked, self.evoked.nave)[:, self.valid]

    def iter_trials(self, names: list[str]) -> Iterator[Floats]:
        """Yield the live samples of each; without any, of the average."""
        rows = rows_of(names, self.evoked.ch_names)
        for trial in [self.evoked.data] if self.epochs is None else copy(self.epochs):
            yield trial[rows][:, self.valid]

    def within_valid(self, span: slice) -> slice:
        return slice(*(int(self.valid[:end].sum()) for end in (span.start, span.stop)))

    @property
    def has_true_zero(self) -> bool:
        """Whether its mean over time is signal, as the baseline has been cut off."""
        times, baseline = self.times, self.evoked.baseline
        before = (
            baseline is not None and baseline[1] is not None and baseline[1] <= times[0]
        )
        # A recording of fewer seconds was cut to its response, and shows no baseline.
        brief = 0.1
        return bool(before or times[-1] - times[0] < brief)

    def trials(self, names: list[str], whitener: Floats) -> TrialSums | None:
        """Return the whitened trials, if there are several.

        Neighbours are summed, so that memory does not grow with them, and so that the
        sums are independent though the trials overlap.
        """
        if self.conditions:
            one, other = (side.trials(names, whitener) for side in self.conditions)
            return (
                one
                and other
                and TrialSums(
                    np.concatenate([one.deviations, other.deviations]),
                    np.append(one.counts, other.counts),
                    np.repeat([True, False], [len(one.counts), len(other.counts)]),
                )
            )
        nave = self.evoked.nave
        if self.epochs is None:
            return None
        most_groups = 64  # of trials, whose sums stand for them
        n_groups = min(nave // _overlapping(self.epochs), most_groups)
        if n_groups < 2:
            return None
        mean = self.samples(names)
        rows = np.ix_(np.array(rows_of(names, self.epochs.ch_names)), self.valid)
        check_memory({"crop or decimate the Epochs": 2 * n_groups * mean.size})
        groups = np.arange(nave) * n_groups // nave
        sums = np.zeros((n_groups, len(whitener), mean.shape[1]), np.float32)
        with log_level("warning"):
            for group, trial in zip(groups, self.epochs, strict=True):
                sums[group] += whitener @ (trial[rows] - mean)
        counts = np.bincount(groups)
        each = counts.astype("f")[:, None, None]
        sums -= each * (sums.sum(axis=0) / nave)  # offsets that the average has lost
        sums /= np.sqrt(each * (1 - 1 / n_groups))
        # Copies of one trial differ by rounding alone, and tell nothing.
        differ = np.abs(sums).max() > 1e-6 * np.abs(whitener @ mean).max()
        return TrialSums(sums, counts) if differ else None


def event_gaps(epochs: mne.BaseEpochs) -> Floats:
    """Return the steps from each event to the next, in the Epochs' own samples.

    Those one sample apart, as MNE gives Epochs that were made from an array, are far apart.
    After resampling they stay in the samples of the Raw, whose rate MNE keeps privately.
    """
    gaps, sfreq = np.diff(epochs.events[:, 0]).astype(float), epochs.info["sfreq"]
    if gaps.size and np.median(abs(gaps)) <= 1:
        return np.full(len(gaps), np.inf)
    return gaps * sfreq / (getattr(epochs, "_raw_sfreq", None) or sfreq)


def _overlapping(epochs: mne.BaseEpochs) -> int:
    """Return how many trials in a row span two epochs' lengths, if they overlap; else 1."""
    gaps = np.abs(event_gaps(epochs))
    gap = np.median(gaps) if gaps.size else 0
    length = len(epochs.times) - 1
    return int(np.ceil(2 * length / gap)) if 0 < gap < length else 1


def recording(
    given: Any, tmin: float | None, tmax: float | None, noise_span: Any
) -> Recording:
    """Average Epochs, which are neither loaded nor changed, and find the spans."""
    # Epochs keep their place in a loop themselves, and MNE unlocks an Info even to read it.
    # So other threads may use the same ones only if we work on a shallow copy.
    given = copy(given)
    given.info = given.info.copy()
    evoked, epochs = given, None
    if isinstance(given, mne.BaseEpochs):
        epochs = given
        with log_level("warning"):
            if not len(epochs.events) or next(iter(epochs), None) is None:
                raise ValueError(
                    "The Epochs hold no trial: all were dropped. See their drop_log, and "
                    "relax reject or flat."
                )
            evoked = epochs.average("all")  # with any EOG
    span = _samples(evoked, tmin, tmax)
    if span.start >= span.stop:
        raise ValueError(
            f"tmin={tmin} and tmax={tmax} leave no sample: {_extent(evoked)}. Give both "
            "in seconds, tmin first."
        )
    background = None if noise_span is None else _samples(evoked, *noise_span)
    if background and background.stop - background.start < _FEWEST:
        raise ValueError(
            f"noise_span={noise_span} holds fewer than {_FEWEST} samples: "
            f"{_extent(evoked)}. Give a longer one, in seconds, or None."
        )
    if background and background.start <= span.start and span.stop <= background.stop:
        raise ValueError(
            f"noise_span={noise_span} covers all that is fitted, so no signal is left. "
            "Give a stretch apart from the response, or None."
        )
    live = _live(evoked.data)
    # With too little left, the flat samples are no padding but a signal without noise.
    if live.sum() < _FEWEST or not live[span].any():
        live[:] = True
    if background and live[background].sum() < _FEWEST:
        background = None
    return Recording(evoked, span, background, epochs, live)


def _live(data: Floats) -> Indices:
    """Mark the samples that differ from both neighbours, by more than rounding."""
    steps = np.abs(np.diff(np.nan_to_num(data, posinf=0, neginf=0), axis=1))
    moves = (steps > 1e-6 * steps.max(axis=1, keepdims=True, initial=0)).any(axis=0)
    return np.append(moves, True) & np.append(True, moves)


def _samples(evoked: mne.Evoked, tmin: float | None, tmax: float | None) -> slice:
    """Return the samples from the one nearest tmin to the one nearest tmax."""
    times, half = evoked.times, 0.5 / evoked.info["sfreq"]
    start = 0 if tmin is None else int(np.searchsorted(times, tmin - half))
    stop = len(times) if tmax is None else int(np.searchsorted(times, tmax + half))
    return slice(start, stop)


def _extent(evoked: mne.Evoked) -> str:
    return f"the data run from {evoked.times[0]:g} to {evoked.times[-1]:g} s"


_ORDER = "The order of the arguments is (evoked, forward, noise_cov)."


_INSTEAD = {
    (mne.Evoked, mne.BaseEpochs, mne.Forward, mne.Covariance): _ORDER,
    (mne.io.BaseRaw,): "Cut a Raw into mne.Epochs, and pass their average().",
    (str, os.PathLike): "Read the file first, or give its path to fit_batch.",
    (mne.minimum_norm.InverseOperator,): "Pass the forward that it was made from.",
}


def check_inputs(
    recordings: list[Any], forward: Any, noise_cov: Any, learning: bool = False
) -> None:
    """Check the three inputs' kinds. ``learning`` admits Epochs, Raw and no covariance."""
    if not recordings:
        raise ValueError("evoked is an empty list. Pass at least one mne.Evoked.")
    data = (mne.Evoked, mne.BaseEpochs, mne.io.BaseRaw) if learning else mne.Evoked
    expected = [
        ("evoked", one, data, "Evoked" + ", Epochs or Raw" * learning)
        for one in recordings
    ]
    expected += [("forward", forward, mne.Forward, "Forward")]
    if not (learning and noise_cov is None):
        expected += [("noise_cov", noise_cov, mne.Covariance, "Covariance")]
    for name, value, kind, wording in expected:
        if not isinstance(value, kind):
            hints = [
                hint for kinds, hint in _INSTEAD.items() if isinstance(value, kinds)
            ]
            if name == "evoked" and isinstance(value, mne.BaseEpochs):
                hints = ["Pass their average()."]
            problem = f"{name} must be an mne.{wording}, got {type(value).__name__}."
            raise TypeError(" ".join([problem, *hints]))
    check_recordings(recordings)


def check_forward(forward: Any) -> None:
    if not isinstance(forward, mne.Forward):
        raise TypeError(
            f"forward must be an mne.Forward, got {type(forward).__name__}. The order of the "
            "arguments is (data, forward, reference)."
        )


def check_recordings(recordings: list[Any]) -> None:
    if not np.allclose(
        [r.info["sfreq"] for r in recordings], recordings[0].info["sfreq"]
    ):
        raise ValueError("The Evoked differ in sampling rate. Resample them to one.")
    if any(getattr(r, "kind", None) == "standard_error" for r in recordings):
        raise ValueError(
            "This Evoked is a standard error, not a response: it has no sources. Pass the "
            "average, or the Epochs."
        )
    if not all(0 < r.nave < np.inf for r in recordings if isinstance(r, mne.Evoked)):
        raise ValueError(
            "evoked.nave must be positive. Set it to the number of trials."
        )
