"""The test of a group: the maximum of the people's summed evidence, less one person's."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import starmap

import numpy as np

from .._common.typing import Floats, Indices
from ..detection.gumbel import Gumbel
from .lattice import lattice, near


@dataclass(frozen=True)
class Peak:
    """The largest sum, and the ``promising`` places, where it is nearly as large."""

    p_value: float
    place: Floats
    window: int
    n_people: int
    promising: Floats


def pooled_peak(
    everyone: Iterable[tuple[Indices, Floats]], taken: list[Floats]
) -> Peak:
    """Sum each person's cells and `Evidence.values`, away from the places ``taken``.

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
    null, best = Gumbel.fit(draws * np.sqrt(1 - 1 / len(observed))), float(rest.max())
    row, way, window, promising = _where(rest)
    n_people = sum(
        bool(marks[own == cells[row], way, window].any())
        for (own, _), marks in zip(observed, shown, strict=True)
    )
    chance = null.p_value(best) if best > 0 else 1.0
    return Peak(chance, places[row], window, n_people, places[promising])


def _where(sums: Floats) -> tuple[int, int, int, Indices]:
    """Return the best place, way and window; and mark the places that come near.

    The ways of testing tell the place together, if both come near the maximum.
    """
    tops = sums.max(axis=(0, 2))
    heights = np.einsum("jwk,w->jk", sums, tops >= min(0.75 * tops.max(), tops.max()))
    row, window = divmod(int(np.argmax(heights)), heights.shape[1])
    least = min(0.7 * heights.max(), heights.max())
    return row, int(np.argmax(tops)), window, heights[:, window] >= least
