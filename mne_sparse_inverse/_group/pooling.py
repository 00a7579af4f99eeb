"""The group's test: sum the people's evidence, leave one person out, take the maximum."""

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
    """A response that a group shows: a dipole, a mirrored pair, or an ocular artefact.

    The test sets the attributes up to ``n_people``, and localisation sets the others.
    Positions are in MNI305 coordinates, in m.

    Attributes
    ----------
    p_value
        The p-value, corrected for the search over locations and windows.
    peak : shape (3,)
        Where the pooled evidence is largest.
    promising : shape (n_points, 3)
        The points at which the pooled evidence is nearly as large.
    window
        The index of the latency window in which the evidence is largest.
    n_people
        The number of people whose own evidence at the peak is significant at 5%, or the
        `_fewest_people` if that is larger.
    kind
        An index into `KINDS`. It is None before localisation, and for an ocular artefact.
    centre : shape (3,)
        The location of the dipole, or of the right dipole of a pair.
    radius
        The uncertainty of the centre, from a bootstrap over people.
    topographies
        Each person's topography of the response.
    posteriors
        For each person, the posterior probability that the source lies in each cell.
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
    posteriors: list[Floats] = field(default_factory=list)

    @property
    def centres(self) -> list[Floats]:
        """The centre of each of the term's dipoles: none, one, or the right and the left."""
        n_dipoles = 0 if self.kind is None else KINDS[self.kind][0]
        return [self.centre, self.centre * [-1, 1, 1]][:n_dipoles]


def pooled_peak(
    everyone: Iterable[tuple[Indices, Floats]], taken: list[Floats], level: float
) -> GroupTerm:
    """Sum the people's evidence, and return its maximum as a term with a p-value.

    Each sum is divided by its standard deviation under the null hypothesis. The maximum is
    taken without the person whose absence lowers it most, and the null distribution is
    scaled to one person fewer. So this tests whether at least two people have a source.

    Parameters
    ----------
    everyone
        For each person, the tested cells and their `PersonEvidence.values`.
    taken
        The centres of the earlier sources, whose surroundings are not searched.
    level
        The significance level, at which people are counted.
    """
    sums: dict[int, Floats] = {}
    observed = []
    significant = []
    for person_cells, values in everyone:
        observed.append((person_cells, values[..., 0].astype("f2")))
        # 1.64 is the one-sided 5% point of the normal distribution.
        significant.append(values[..., 0] > 1.64 * values[..., 1:].std(axis=3) + 1e-6)
        for cell, row in zip(person_cells.tolist(), values, strict=True):
            sums[cell] = sums[cell] + row if cell in sums else row.copy()
    cells = np.array(sorted(sums))
    totals = np.array([sums[cell] for cell in cells])
    positions = lattice()[cells]
    deviations = totals[..., 1:].std(axis=3)
    scales = 1 / (deviations + 0.1 * deviations.mean() + 1e-9)
    scales[near(positions, taken)] = 0

    def scores_without(person_cells: Indices, values: Floats) -> Floats:
        others = totals[..., 0].copy()
        others[np.searchsorted(cells, person_cells)] -= values
        return others * scales

    scores = min(starmap(scores_without, observed), key=np.max)
    null_maxima = np.max(totals[..., 1:] * scales[..., None], axis=(0, 1, 2))
    null = fit_gumbel_null(null_maxima * np.sqrt(1 - 1 / len(observed)))
    maximum = float(scores.max())
    p_value = float(null.sf(maximum)) if maximum > 0 else 1.0
    row, variant, window, promising = _locate_maximum(scores)
    n_people = sum(
        bool(mask[person_cells == cells[row], variant, window].any())
        for (person_cells, _), mask in zip(observed, significant, strict=True)
    )
    if p_value <= level:
        peak = variant, window
        shares = [values[own == cells[row], *peak].sum() for own, values in observed]
        proven = _fewest_people(
            scales[row, *peak] * np.array(shares), null_maxima, level
        )
        n_people = max(n_people, proven)
    return GroupTerm(p_value, positions[row], positions[promising], window, n_people)


def _fewest_people(scores: Floats, null_maxima: Floats, level: float) -> int:
    """Return how many people must have a significant source, from their scores at its peak.

    The group's test proves two. One more is proven for each further person, strongest first,
    without whom the sum stays significant. This is a partial conjunction test.
    """
    sums = np.cumsum(np.sort(scores))[::-1][2:]
    remaining = np.arange(len(sums), 0, -1) / len(scores)
    passed = fit_gumbel_null(null_maxima).sf(sums / np.sqrt(remaining)) <= level
    return 2 + int(np.cumprod(passed).sum())


def _locate_maximum(scores: Floats) -> tuple[int, int, int, Indices]:
    """Return the best row, test variant and window, and a mask of the nearly as good rows.

    ``scores`` has shape (n_cells, n_variants, n_windows). If both variants of the test come
    close to the maximum, their sum decides the location and the window.
    """
    maxima = scores.max(axis=(0, 2))
    # Each min() keeps the best value above its threshold even if that value is negative.
    used_variants = maxima >= min(0.75 * maxima.max(), maxima.max())
    combined = np.einsum("jwk,w->jk", scores, used_variants)
    row, window = divmod(int(np.argmax(combined)), combined.shape[1])
    threshold = min(0.7 * combined.max(), combined.max())
    return row, int(np.argmax(maxima)), window, combined[:, window] >= threshold
