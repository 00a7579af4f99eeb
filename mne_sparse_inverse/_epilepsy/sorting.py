"""Align marked spikes, and sort them into types by their fields."""

from dataclasses import dataclass

import numpy as np

from .._utils.linalg import unit
from .._utils.typing import Floats, Indices

_MOST_TYPES = 8
_MOST_ALIKE = 0.8  # the cosine between two types' fields, without the noise
_APART = 3.0  # the gap between two types, over their spikes' deviation along it


@dataclass(frozen=True)
class Sorting:
    """Each spike's type, its shift, its field then, and the energy that its type explains."""

    types: Indices
    shifts: Indices
    fields: Floats
    scores: Floats

    @property
    def parts(self) -> Floats:
        """What each adds to its type's field. None counts for more than the median one."""
        sizes = np.linalg.norm(self.fields, axis=1, keepdims=True)
        return unit(self.fields) * np.minimum(sizes, np.median(sizes))

    @property
    def sums(self) -> Floats:
        return np.eye(self.types.max() + 1)[self.types].T @ self.parts

    @property
    def templates(self) -> Floats:
        """Each type's unit field without each spike, (n_spikes, n_types, n_directions)."""
        own = np.eye(len(self.sums))[self.types]
        return unit(self.sums - own[:, :, None] * self.parts[:, None])


def sort_spikes(fields: Floats, lags: Floats) -> tuple[Indices, Indices]:
    """Return each spike's type, or -1 if it is like no other; and the index of its shift.

    ``fields``, (n_spikes, n_directions, n_shifts), have noise of unit variance, and the
    shifts' ``lags`` are in units of the marks' usual error. A spike takes the type and shift
    that maximise ``max(u'z, 0)^2 - lag^2``, where ``u`` is the type's unit field in the other
    spikes. Types are added while all stay `_distinct`.
    """
    # To move a mark at all costs two deviations, lest noise be aligned into a spike.
    prior_costs = lags**2 + 4 * (lags > lags.min())
    # With no type to match, the taper keeps a spike from its larger slow wave.
    peaks = np.argmax(
        np.sum(fields**2, axis=1) * np.exp(-(lags**2) / 8) - prior_costs, axis=1
    )
    own = fields[np.arange(len(fields)), :, peaks]
    if len(fields) == 1:
        return np.zeros(1, int), peaks
    sorting = _settled(fields, prior_costs, unit(own).sum(axis=0)[None])
    while len(sorting.sums) < _MOST_TYPES:
        left = np.sum(own**2, axis=1) - sorting.scores
        tries = [
            _settled(fields, prior_costs, np.vstack([sorting.sums, own[seed]]))
            for seed in np.argsort(-left / np.sum(own**2, axis=1))[:12]
        ]
        tries = [x for x in tries if len(x.sums) > len(sorting.sums) and _distinct(x)]
        if not tries:
            break
        sorting = max(tries, key=lambda one: one.scores.sum())
    energies = np.sum(own**2, axis=1)
    # Its own field is far above the noise, and its type explains little of it.
    strays = (energies > 5 * fields.shape[1]) & (sorting.scores < 0.1 * energies)
    if strays.all():
        return np.arange(len(fields)), peaks
    return np.where(strays, -1, sorting.types), sorting.shifts


def _settled(fields: Floats, prior_costs: Floats, seeds: Floats) -> Sorting:
    """Assign and shift the spikes in turn with taking the types' fields, from some seeds."""
    rows, templates, last = np.arange(len(fields)), unit(seeds)[None], np.zeros(0)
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
        if np.array_equal(best, last):
            break
        templates, last = sorting.templates, best
    return sorting


def _distinct(sorting: Sorting) -> bool:
    """Tell whether every two types differ in their fields, and have a gap between them."""
    counts, templates = np.bincount(sorting.types), sorting.templates
    if counts.min() < 2:
        return False
    pulls = np.einsum("nkd,nd->nk", templates, sorting.fields)
    # Products of different spikes' fields hold no noise, on average.
    members = np.eye(len(counts))[sorting.types]
    squares = members.T @ np.sum(sorting.parts**2, axis=1)
    products = sorting.sums @ sorting.sums.T - np.diag(squares)
    sizes = np.sqrt(np.maximum(np.diag(products), 1e-30))
    # A type stands out from the noise, though it was chosen among so many spikes.
    chance = (np.sqrt(len(pulls)) + np.sqrt(sorting.fields.shape[1])) ** 2
    for one, other in zip(*np.triu_indices(len(counts), 1), strict=True):
        cosine = products[one, other] / (sizes[one] * sizes[other])
        angles = np.arctan2(
            pulls[:, other] - pulls[:, one], abs(pulls[:, [one, other]]).sum(1)
        )
        sides = [angles[sorting.types == index] for index in (one, other)]
        spread = np.sqrt(np.mean(np.concatenate([x - x.mean() for x in sides]) ** 2))
        own = np.sum(sorting.sums[[one, other]] ** 2, axis=1) / counts[[one, other]]
        if (
            cosine > _MOST_ALIKE
            or sides[1].mean() - sides[0].mean() < _APART * spread
            or own.min() * (1 - max(cosine, 0) ** 2) < chance
        ):
            return False
    return True
