"""A contrast among trials, and the relabellings that give its null distribution."""

from dataclasses import dataclass, replace
from math import comb
from typing import Self

import numpy as np
from scipy import sparse

from .._utils.typing import Floats, Indices


@dataclass(frozen=True)
class Contrast:
    """A difference between conditions, as a weighted sum of one value for each segment.

    The contrast of ``values`` is ``weights @ units @ values``. A *unit* is what gets
    relabelled as a whole: a trial, or the difference within a pair.

    Attributes
    ----------
    kind : "independent" | "paired" | "continuous"
        The design, which decides how the units are relabelled.
    units : shape (n_units, n_segments)
        The matrix that averages the segments into units.
    weights : shape (n_units,)
        The weights that give the difference of the conditions' means from the units.
    """

    kind: str
    units: sparse.csr_array
    weights: Floats

    @classmethod
    def between(cls, trials: Indices, in_data: Indices, continuous: bool) -> Self:
        """Return the contrast between two separate sets of trials.

        Parameters
        ----------
        trials : shape (n_segments,)
            The trial of each segment, within its condition.
        in_data : shape (n_segments,)
            True for the segments of the data, and False for those of the reference.
        continuous
            Whether the trials are consecutive pieces of continuous recordings.
        """
        units = _means(2 * trials + ~in_data)
        first = units @ in_data > 0.5
        weights = np.where(first, 1 / first.sum(), -1 / (~first).sum())
        return cls("continuous" if continuous else "independent", units, weights)

    @classmethod
    def within(cls, trials: Indices, parts: Indices, factors: Floats) -> Self:
        """Return a paired contrast, between the parts of each trial.

        Parameters
        ----------
        trials, parts : shape (n_segments,)
            The trial of each segment, and the index of the part that it belongs to.
        factors : shape (n_parts,)
            The weight of each part's mean. They sum to zero.
        """
        units = sum(
            factor * _means(trials, parts == part)
            for part, factor in enumerate(factors)
        )
        n_units = len(np.unique(trials))
        return cls("paired", sparse.csr_array(units), np.full(n_units, 1 / n_units))

    def sorted_by(self, powers: Floats) -> Self:
        """Return an equivalent contrast whose units are sorted by power.

        ``powers`` has a value for each segment. A seed then gives each unit the same random
        labels, in whatever order the trials came. The pieces of continuous recordings stay
        in their order in time, which their relabelling needs.
        """
        if self.kind == "continuous":
            return self
        order = np.argsort(abs(self.units) @ powers, kind="stable")
        return replace(self, units=self.units[order], weights=self.weights[order])

    @property
    def n_relabellings(self) -> int:
        """The number of relabellings that differ by more than their sign, at most 2**63."""
        n_units = len(self.weights)
        n_first = int(np.sum(self.weights > 0))
        if self.kind == "paired":
            return 2 ** (min(n_units, 64) - 1)
        count = comb(n_units, n_first)
        if 2 * n_first == n_units:  # Swapping equal groups only changes the sign.
            count //= 2
        return min(count, 2**63)

    def relabelled(self, rng: np.random.Generator, n_draws: int) -> Floats:
        """Return weights drawn under the null hypothesis, shape (n_units, n_draws).

        Pairs get random signs, and independent trials are permuted. A permutation would not
        be valid for continuous recordings, whose power drifts, about as much on all slow
        time scales. There, one half of each recording, from a random start, is compared
        with its other half.
        """
        weights = np.tile(self.weights[:, None], n_draws)
        if self.kind == "paired":
            return weights * rng.choice([-1, 1], weights.shape)
        if self.kind == "independent":
            return rng.permuted(weights, axis=0)
        for in_condition in (self.weights > 0, self.weights < 0):
            fractions = np.linspace(0, 1, in_condition.sum(), endpoint=False)
            phases = fractions[:, None] + rng.random(n_draws)
            halves = np.where(phases % 1 < 0.5, 1.0, -1.0)
            weights[in_condition] = (
                np.sqrt(2) * (halves - halves.mean(axis=0)) / in_condition.sum()
            )
        return weights

    def deviations(self, values: Floats) -> Floats:
        """Return the units' deviations from their null mean, along the last axis.

        That mean is zero for pairs, and otherwise the mean of all units. No relabelling
        changes the norm of the deviations.
        """
        if self.kind == "paired":
            return values
        return values - values.mean(axis=-1, keepdims=True)

    def error(self, values: Floats) -> Floats:
        """Return the standard error of the contrast of ``values``, shape (..., n_units)."""
        variance = np.zeros(values.shape[:-1])
        for in_condition in (self.weights > 0, self.weights < 0):
            if in_condition.sum() > 1:
                variance += (
                    values[..., in_condition].var(axis=-1, ddof=1) / in_condition.sum()
                )
        return np.sqrt(variance * (2 if self.kind == "continuous" else 1))


def _means(groups: Indices, used: Indices | bool = True) -> sparse.csr_array:
    """Return the matrix, (n_groups, n_members), that averages each group's used members."""
    rows = np.unique(groups, return_inverse=True)[1]
    used = np.broadcast_to(used, rows.shape)
    shares = used / np.maximum(np.bincount(rows, used), 1)[rows]
    return sparse.csr_array((shares, (rows, np.arange(len(rows)))))
