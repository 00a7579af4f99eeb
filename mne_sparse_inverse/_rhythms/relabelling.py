"""A contrast among trials, and the relabellings that give its null distribution."""

from dataclasses import dataclass
from math import comb
from typing import Self

import numpy as np
from scipy import sparse

from .._utils.typing import Floats, Indices


@dataclass(frozen=True)
class Contrast:
    """A weighted sum of values that each belong to a segment of data.

    Attributes
    ----------
    kind : "independent" | "paired" | "continuous"
    units : shape (n_units, n_segments)
        Averages segments into trials, or into the differences of pairs.
    weights : shape (n_units,)
        Takes the difference of the conditions' means from those.
    """

    kind: str
    units: sparse.csr_array
    weights: Floats

    @classmethod
    def between(cls, trials: Indices, in_data: Indices, continuous: bool) -> Self:
        """Compare two sets of trials, given each segment's trial and condition."""
        units = _means(2 * trials + ~in_data)
        first = units @ in_data > 0.5
        weights = np.where(first, 1 / first.sum(), -1 / (~first).sum())
        return cls("continuous" if continuous else "independent", units, weights)

    @classmethod
    def within(cls, trials: Indices, parts: Indices, factors: Floats) -> Self:
        """Combine the parts of each trial by some factors, which sum to zero."""
        units = sum(
            factor * _means(trials, parts == part)
            for part, factor in enumerate(factors)
        )
        n_units = len(np.unique(trials))
        return cls("paired", sparse.csr_array(units), np.full(n_units, 1 / n_units))

    @property
    def n_relabellings(self) -> int:
        """How many differ by more than their sign."""
        n_units, n_first = len(self.weights), int(np.sum(self.weights > 0))
        if self.kind == "paired":
            return 2 ** (min(n_units, 64) - 1)
        return min(comb(n_units, n_first) // (1 + (2 * n_first == n_units)), 2**63)

    def relabelled(self, rng: np.random.Generator, n_draws: int) -> Floats:
        """Return weights under the null hypothesis, shape (n_units, n_draws).

        Pairs get random signs, and independent trials are permuted. Continuous recordings
        drift, and power fluctuates about as much on all slow scales. So there one half of
        each recording, from a random start, is set against its other half.
        """
        weights = np.tile(self.weights[:, None], n_draws)
        if self.kind == "paired":
            return weights * rng.choice([-1, 1], weights.shape)
        if self.kind == "independent":
            return rng.permuted(weights, axis=0)
        for own in (self.weights > 0, self.weights < 0):
            phases = np.linspace(0, 1, own.sum(), endpoint=False)[:, None] + rng.random(
                n_draws
            )
            halves = np.where(phases % 1 < 0.5, 1.0, -1.0)
            weights[own] = np.sqrt(2) * (halves - halves.mean(axis=0)) / own.sum()
        return weights

    def spread(self, values: Floats) -> Floats:
        """Return deviations along the last axis, whose size no relabelling alters."""
        return (
            values
            if self.kind == "paired"
            else values - values.mean(axis=-1, keepdims=True)
        )

    def error(self, values: Floats) -> Floats:
        """Return the standard error of the contrast of units along the last axis."""
        variance = np.zeros(values.shape[:-1])
        for own in (self.weights > 0, self.weights < 0):
            if own.sum() > 1:
                variance += values[..., own].var(axis=-1, ddof=1) / own.sum()
        return np.sqrt(variance * (2 if self.kind == "continuous" else 1))


def _means(groups: Indices, used: Indices | bool = True) -> sparse.csr_array:
    """Return the matrix that averages each group's used members."""
    rows = np.unique(groups, return_inverse=True)[1]
    used = np.broadcast_to(used, rows.shape)
    shares = used / np.maximum(np.bincount(rows, used), 1)[rows]
    return sparse.csr_array((shares, (rows, np.arange(len(rows)))))
