"""Align marked spikes, and sort them into types by their fields."""

from dataclasses import dataclass

import numpy as np
from scipy import stats

from .._utils.linalg import unit
from .._utils.typing import Floats, Indices

_MOST_TYPES = 8
# The largest cosine between the noise-free fields of two types.
_MAX_COSINE = 0.8
# The chance that the spikes of one focus can be split into two groups that seem separated.
_SPLIT_LEVEL = 0.05


@dataclass(frozen=True)
class Sorting:
    """An assignment of spikes to types.

    Attributes
    ----------
    types : shape (n_spikes,)
        The type of each spike, numbered from zero.
    shifts : shape (n_spikes,)
        The index of each spike's shift in time.
    fields : shape (n_spikes, n_directions)
        The field of each spike at that shift.
    scores : shape (n_spikes,)
        The energy that each spike's type explains, less the prior cost of its shift.
    """

    types: Indices
    shifts: Indices
    fields: Floats
    scores: Floats

    @property
    def contributions(self) -> Floats:
        """The spikes' fields, with their norms capped at the median so that none dominates."""
        sizes = np.linalg.norm(self.fields, axis=1, keepdims=True)
        return unit(self.fields) * np.minimum(sizes, np.median(sizes))

    @property
    def sums(self) -> Floats:
        """The sum of the `contributions` to each type, shape (n_types, n_directions)."""
        return np.eye(self.types.max() + 1)[self.types].T @ self.contributions

    @property
    def templates(self) -> Floats:
        """The types' unit fields without each spike, (n_spikes, n_types, n_directions)."""
        membership = np.eye(len(self.sums))[self.types]
        return unit(self.sums - membership[:, :, None] * self.contributions[:, None])


def sort_spikes(fields: Floats, lags: Floats) -> tuple[Indices, Indices]:
    """Align spikes in time, and cluster them by their fields.

    A spike takes the type and the shift that maximise ``max(u'z, 0)^2`` less a prior cost,
    which is ``lag^2`` plus a constant for any shift. Here ``z`` is the spike's field at
    that shift, and ``u`` is the unit field of the type's other spikes. Types are added for
    as long as all of them stay distinct.

    Parameters
    ----------
    fields : shape (n_spikes, n_directions, n_shifts)
        The field of each spike at each shift, with noise of unit variance.
    lags : shape (n_shifts,)
        The size of each shift, in units of the usual error of a mark.

    Returns
    -------
    types : shape (n_spikes,)
        The type of each spike, or -1 for an outlier that resembles no other. If all are
        outliers, each is a type of its own.
    shifts : shape (n_spikes,)
        The index of each spike's shift.
    """
    # Any shift costs as much as two standard deviations of noise would gain. Otherwise
    # noise could be aligned into a spike.
    prior_costs = lags**2 + 4 * (lags > lags.min())
    # Before there are types, a spike's peak is where its energy is largest. The taper
    # keeps that from being its slow wave, which may be larger.
    peaks = np.argmax(
        np.sum(fields**2, axis=1) * np.exp(-(lags**2) / 8) - prior_costs, axis=1
    )
    peak_fields = fields[np.arange(len(fields)), :, peaks]
    if len(fields) == 1:
        return np.zeros(1, int), peaks
    sorting = _cluster(fields, prior_costs, unit(peak_fields).sum(axis=0)[None])
    while len(sorting.sums) < _MOST_TYPES:
        # Try each of the spikes that are explained worst as the seed of a further type.
        unexplained = np.sum(peak_fields**2, axis=1) - sorting.scores
        proposals = [
            _cluster(fields, prior_costs, np.vstack([sorting.sums, peak_fields[seed]]))
            for seed in np.argsort(-unexplained / np.sum(peak_fields**2, axis=1))[:12]
        ]
        proposals = [
            proposal
            for proposal in proposals
            if len(proposal.sums) > len(sorting.sums) and _are_distinct(proposal)
        ]
        if not proposals:
            break
        sorting = max(proposals, key=lambda proposal: proposal.scores.sum())
    energies = np.sum(peak_fields**2, axis=1)
    # An outlier's field is far above the noise, and its type explains little of it.
    outliers = (energies > 5 * fields.shape[1]) & (sorting.scores < 0.1 * energies)
    if outliers.all():
        return np.arange(len(fields)), peaks
    return np.where(outliers, -1, sorting.types), sorting.shifts


def _cluster(fields: Floats, prior_costs: Floats, seeds: Floats) -> Sorting:
    """Return the sorting that is reached from seed fields, (n_types, n_directions).

    As in k-means, assigning and shifting the spikes alternates with updating the types.
    """
    rows = np.arange(len(fields))
    templates = unit(seeds)[None]
    previous = np.zeros(0)
    for _ in range(10):
        scores = np.maximum(templates @ fields, 0) ** 2 - prior_costs
        best = scores.reshape(len(fields), -1).argmax(axis=1)
        types, shifts = np.divmod(best, len(prior_costs))
        sorting = Sorting(
            np.unique(types, return_inverse=True)[1],
            shifts,
            fields[rows, :, shifts],
            scores[rows, types, shifts],
        )
        if np.array_equal(best, previous):
            break
        templates = sorting.templates
        previous = best
    return sorting


def _are_distinct(sorting: Sorting) -> bool:
    """Return whether all types have two or more spikes, and each pair is well separated."""
    counts = np.bincount(sorting.types)
    templates = sorting.templates
    if counts.min() < 2:
        return False
    correlations = np.einsum("nkd,nd->nk", templates, sorting.fields)
    # The noise averages out of products between different spikes, so each spike's product
    # with itself is left out.
    members = np.eye(len(counts))[sorting.types]
    squares = members.T @ np.sum(sorting.contributions**2, axis=1)
    products = sorting.sums @ sorting.sums.T - np.diag(squares)
    sizes = np.sqrt(np.maximum(np.diag(products), 1e-30))
    # What sets a type apart must exceed the largest energy that noise has along any
    # direction, because the type was chosen from these same spikes.
    noise_maximum = (np.sqrt(len(correlations)) + np.sqrt(sorting.fields.shape[1])) ** 2
    for first, second in zip(*np.triu_indices(len(counts), 1), strict=True):
        cosine = products[first, second] / (sizes[first] * sizes[second])
        angles = np.arctan2(
            correlations[:, second] - correlations[:, first],
            abs(correlations[:, [first, second]]).sum(1),
        )
        sides = [angles[sorting.types == index] for index in (first, second)]
        energies = (
            np.sum(sorting.sums[[first, second]] ** 2, axis=1) / counts[[first, second]]
        )
        if (
            cosine > _MAX_COSINE
            or not _are_separated(*sides)
            or energies.min() * (1 - max(cosine, 0) ** 2) < noise_maximum
        ):
            return False
    return True


def _are_separated(lower: Floats, upper: Floats) -> bool:
    """Return whether two groups of values lie further apart than the best split of one would.

    This is a t-test, corrected for the number of ways in which the values could have been
    split. It asks for a gap of about 3.5 standard deviations among hundreds of spikes, 4 among
    twenty, and 10 among five, whose standard deviation is hardly known.
    """
    count = len(lower) + len(upper)
    deviations = np.concatenate([lower - lower.mean(), upper - upper.mean()])
    variance = np.sum(deviations**2) / (count - 2)
    error = np.sqrt(variance * (1 / len(lower) + 1 / len(upper)))
    # The critical value hardly changes beyond 200 values, and its level would underflow.
    capped = min(count, 200)
    critical = (
        stats.t.isf(_SPLIT_LEVEL / 2.0**capped, capped - 2) * (count / capped) ** 0.5
    )
    return bool(upper.mean() - lower.mean() > critical * error)
