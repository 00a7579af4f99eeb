"""The test of a group: the maximum of the people's summed evidence, less one person's."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import starmap

import numpy as np

from .._detection.joint import KINDS
from .._detection.search import fit_gumbel_null
from .._utils.typing import Floats, Indices
from .lattice import lattice, near


@dataclass
class GroupTerm:
    """What a group shows: a dipole, a mirrored pair, or the eyes.

    Attributes
    ----------
    peak, promising
        Where the pooled evidence is largest, and where it is nearly as large.
    kind, centre, radius
        Once it is placed: one of `KINDS`, unless it is the eyes; the centre in MNI space,
        which is a pair's right; and the bootstrap's radius.
    topographies, odds
        Each person's, and the posterior of that person's own place.
    """

    p_value: float
    peak: Floats
    promising: Floats
    window: int
    n_people: int
    kind: int | None = None
    centre: Floats = field(default_factory=lambda: np.zeros(3))
    radius: float = 0.0
    topographies: list[Floats] = field(default_factory=list)
    odds: list[Floats] = field(default_factory=list)

    @property
    def centres(self) -> list[Floats]:
        count = 0 if self.kind is None else KINDS[self.kind][0]
        return [self.centre, self.centre * [-1, 1, 1]][:count]


def pooled_peak(
    everyone: Iterable[tuple[Indices, Floats]], taken: list[Floats]
) -> GroupTerm:
    """Sum each person's cells and `PersonEvidence.values`, away from the places ``taken``.

    Each sum is divided by its null deviation. The maximum is taken without the person whose
    absence lowers it most, and the null's is scaled to as many people. So this tests whether
    at least two people have a source.
    """
    sums: dict[int, Floats] = {}
    observed, shown = [], []
    for own, values in everyone:
        observed.append((own, values[..., 0].astype("f2")))
        shown.append(values[..., 0] > 1.64 * values[..., 1:].std(axis=3) + 1e-6)
        for cell, row in zip(own.tolist(), values, strict=True):
            sums[cell] = sums[cell] + row if cell in sums else row.copy()
    cells = np.array(sorted(sums))
    totals, places = np.array([sums[cell] for cell in cells]), lattice()[cells]
    deviations = totals[..., 1:].std(axis=3)
    scales = 1 / (deviations + 0.1 * deviations.mean() + 1e-9)
    scales[near(places, taken)] = 0

    def without(own: Indices, values: Floats) -> Floats:
        rest = totals[..., 0].copy()
        rest[np.searchsorted(cells, own)] -= values
        return rest * scales

    rest = min(starmap(without, observed), key=np.max)
    draws = np.max(totals[..., 1:] * scales[..., None], axis=(0, 1, 2))
    null, best = (
        fit_gumbel_null(draws * np.sqrt(1 - 1 / len(observed))),
        float(rest.max()),
    )
    row, way, window, promising = _where(rest)
    n_people = sum(
        bool(marks[own == cells[row], way, window].any())
        for (own, _), marks in zip(observed, shown, strict=True)
    )
    chance = float(null.sf(best)) if best > 0 else 1.0
    return GroupTerm(chance, places[row], places[promising], window, n_people)


def _where(sums: Floats) -> tuple[int, int, int, Indices]:
    """Return the best place, way and window; and mark the places that come near.

    The ways of testing tell the place together, if both come near the maximum.
    """
    tops = sums.max(axis=(0, 2))
    heights = np.einsum("jwk,w->jk", sums, tops >= min(0.75 * tops.max(), tops.max()))
    row, window = divmod(int(np.argmax(heights)), heights.shape[1])
    least = min(0.7 * heights.max(), heights.max())
    return row, int(np.argmax(tops)), window, heights[:, window] >= least
