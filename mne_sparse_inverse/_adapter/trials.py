"""Sum the trials of Epochs into a bounded number of groups, whatever their order."""

from copy import copy
from dataclasses import dataclass, replace

import mne
import numpy as np

from .._utils.checks import check_memory
from .._utils.process import log_level
from .._utils.typing import Floats, Indices

# Trials are summed into at most so many groups.
_MAX_TRIAL_GROUPS = 64
# The exponent with which `_cluster` prefers small groups. At 4 they are so even that the test
# of a response keeps about 97% of its energy, and leaving out a trial changes about three.
_EVENNESS = 4.0


@dataclass(frozen=True)
class TrialSums:
    """Whitened sums of groups of trials, which stand in for the single trials.

    Attributes
    ----------
    deviations : shape (n_groups, rank, n_times)
        The sum of each group of trials after the average was subtracted from them, scaled to
        have the variance of one trial's noise. In a contrast, the average is that of the
        group's condition.
    counts : shape (n_groups,)
        The number of trials in each group.
    in_first_condition : shape (n_groups,) | None
        In a contrast, a mask of the groups that belong to the first condition.
    """

    deviations: Floats
    counts: Indices
    in_first_condition: Indices | None = None

    @classmethod
    def single(cls, count: int, rank: int, n_times: int) -> "TrialSums":
        """Return the sums of trials that form only one group, which is their average."""
        return cls(np.zeros((1, rank, n_times), "f"), np.array([count]))

    def transformed(self, matrix: Floats) -> "TrialSums":
        """Return the sums after a further whitening ``matrix``, shape (new_rank, rank)."""
        return replace(self, deviations=matrix.astype("f") @ self.deviations)

    def with_average(self, average: Floats) -> Floats:
        """Return the groups with the response added back, shape (n_groups, rank, n_times).

        ``average``, shape (rank, n_times), is the average of all trials, with unit noise.
        In a contrast it is the difference of the conditions. It is then added to the first
        condition's groups alone, and each group is returned as the mean of its trials.
        """
        if (first := self.in_first_condition) is not None:
            n_groups = np.where(first, first.sum(), np.sum(~first))
            scales = np.sqrt((1 - 1 / n_groups) / self.counts)[:, None, None]
            size = np.sqrt(1 / self.counts[first].sum() + 1 / self.counts[~first].sum())
            means = scales * self.deviations
            means[first] += size * average
            return means.astype("f")
        shares = np.sqrt(self.counts / self.counts.sum())[:, None, None]
        # Undoing the deviations' scaling restores the sums exactly. Otherwise every group
        # would hold a negative multiple of the average, which would dominate a quiet one.
        scale = (1 - 1 / len(self.counts)) ** 0.5
        return scale * self.deviations + shares.astype("f") * average.astype("f")


def sum_trials(
    epochs: mne.BaseEpochs,
    picks: tuple[Indices, ...],
    mean: Floats,
    whitener: Floats,
) -> TrialSums | None:
    """Return the trials of one condition, whitened and summed in groups.

    The groups keep memory from growing with the number of trials. Trials that overlap are
    summed with their neighbours in time, so that the sums are independent. Other trials are
    grouped by `_sort_keys`. Neither depends on the order in which the Epochs hold them.

    Parameters
    ----------
    epochs
        The trials, none of which is still to be rejected. They are read one at a time.
    picks
        The index that selects the fitted channels and the valid samples from a trial.
    mean : shape (n_channels, n_valid)
        The average of the trials.
    whitener : shape (rank, n_channels)
        The whitener of a single trial.

    Returns
    -------
    sums
        None if there are fewer than two groups, or if all the trials are the same.
    """
    n_trials = len(epochs.events)
    min_size = _min_group_size(epochs)
    n_groups = min(n_trials // min_size, _MAX_TRIAL_GROUPS)
    if n_groups < 2:
        return None
    check_memory({"crop or decimate the Epochs": 2 * n_groups * mean.size})
    sums = np.zeros((n_groups, len(whitener), mean.shape[1]), np.float32)
    with log_level("warning"):
        if min_size > 1:
            groups = ranks(epochs.events[:, 0]) * n_groups // n_trials
        else:
            groups = _cluster(_sort_keys(epochs, picks, whitener), n_groups)
        for group, trial in zip(groups, copy(epochs), strict=True):
            sums[group] += whitener @ (trial[picks] - mean)
    counts = np.bincount(groups)
    group_sizes = counts.astype("f")[:, None, None]
    # An offset that was removed from the average is still in the trials.
    sums -= group_sizes * (sums.sum(axis=0) / n_trials)
    sums /= np.sqrt(group_sizes * (1 - 1 / n_groups))
    # Copies of one trial differ only by rounding, which says nothing about the noise.
    differ = np.abs(sums).max() > 1e-6 * np.abs(whitener @ mean).max()
    return TrialSums(sums, counts) if differ else None


def _sort_keys(
    epochs: mne.BaseEpochs, picks: tuple[Indices, ...], whitener: Floats
) -> Floats:
    """Return a number for each trial, by which the trials are put in a standard order.

    It is the norm of the trial's whitened topography in one fixed waveform of white noise.
    A trial's sign does not change it, so groups of trials with symmetric noise are symmetric
    too, as a test by random signs requires. The order does not depend on the data's units,
    offsets or order of channels. The whole trial's norm would serve too, but it would sort
    the trials by the size of their response, and so inflate the variance between groups.
    """
    waveform = np.random.default_rng(0).standard_normal(picks[1].size)
    waveform -= waveform.mean()
    return np.array(
        [np.linalg.norm(whitener @ (trial[picks] @ waveform)) for trial in copy(epochs)]
    )


def _cluster(keys: Floats, n_groups: int) -> Indices:
    """Return the group of each trial, with the groups numbered in the order of their keys.

    The two neighbouring groups that are closest and smallest are merged, until ``n_groups``
    remain. Leaving out a trial then changes only a few groups. Cutting the sorted trials into
    equal parts would change most of them, and with them the p-values.
    """
    totals = np.log(np.sort(keys) + np.finfo(float).tiny)
    sizes = np.ones(len(keys), int)
    while len(sizes) > n_groups:
        # Equal keys get a small distance, so that their groups stay even too.
        distances = np.diff(totals / sizes) + 1e-6
        left = np.argmin(distances * (sizes[:-1] + sizes[1:]) ** _EVENNESS)
        totals[left] += totals[left + 1]
        sizes[left] += sizes[left + 1]
        totals, sizes = np.delete(totals, left + 1), np.delete(sizes, left + 1)
    return np.repeat(np.arange(n_groups), sizes)[ranks(keys)]


def ranks(values: Floats) -> Indices:
    """Return the rank of each value, from zero. Equal values keep their order."""
    return np.argsort(np.argsort(values, kind="stable"))


def event_gaps(epochs: mne.BaseEpochs) -> Floats:
    """Return the interval from each event to the next in time, in the Epochs' samples.

    MNE numbers the trials in place of their events if it makes Epochs from an array. Those
    intervals are returned as infinite, also after some of the trials were selected. After
    resampling, events are still counted in the samples of the Raw, whose rate MNE keeps only
    in a private attribute.
    """
    order = np.argsort(epochs.events[:, 0])
    gaps = np.diff(epochs.events[order, 0]).astype(float)
    sfreq = epochs.info["sfreq"]
    are_numbers = (gaps <= 1) | (gaps == np.diff(epochs.selection[order]))
    if 2 * are_numbers.sum() > len(gaps):
        return np.full(len(gaps), np.inf)
    return gaps * sfreq / (getattr(epochs, "_raw_sfreq", None) or sfreq)


def _min_group_size(epochs: mne.BaseEpochs) -> int:
    """Return how many consecutive trials span two epoch lengths; 1 without overlap."""
    gaps = event_gaps(epochs)
    gap = np.median(gaps) if gaps.size else 0
    length = len(epochs.times) - 1
    return int(np.ceil(2 * length / gap)) if 0 < gap < length else 1
