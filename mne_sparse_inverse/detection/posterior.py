"""Where one source may lie, given the others."""

from dataclasses import dataclass

import numpy as np

from .._common.typing import Floats
from .candidates import LATERAL, Candidates
from .likelihood import Likelihood
from .selection import DIPOLE, PRICES, TIED, Selection, Term

_SCANNED = 0.05  # m around a source
# In m along each axis, between one side of a pair and the other's image.
_ASYMMETRY = 0.008


@dataclass(frozen=True)
class Posterior:
    """Some places, and minus twice the logarithm of their odds."""

    positions: Floats
    costs: Floats

    def near(self, place: Floats, deviation: float) -> "Posterior":
        """Multiply by a Gaussian with some deviation along each axis."""
        squares = np.sum((self.positions - place) ** 2, axis=1)
        return Posterior(self.positions, self.costs + squares / deviation**2)

    @property
    def odds(self) -> Floats:
        odds = np.exp((self.costs.min() - self.costs) / 2)
        return odds / odds.sum()

    @property
    def mode(self) -> Floats:
        return self.positions[np.argmin(self.costs)]

    @property
    def mean(self) -> Floats:
        return self.odds @ self.positions

    @property
    def centre(self) -> Floats:
        """The mean under the squared odds, which a long tail into the depth pulls less."""
        return Posterior(self.positions, 2 * self.costs).mean

    def spread(self, place: Floats) -> float:
        """Return the root mean square distance from a place."""
        return float(np.sqrt(self.odds @ np.sum((self.positions - place) ** 2, axis=1)))

    def radius(self, place: Floats, more: float = 0.0) -> float:
        """Return the distance from a place that holds 90%, given ``more`` spread."""
        return 1.25 * float(np.hypot(self.spread(place), more))


def locate(
    candidates: Candidates, topographies: Floats, others: Floats, place: Floats
) -> Posterior:
    """Return the posterior of a dipole near a place, beside other fields given as rows."""
    positions = candidates.places.positions
    distances = np.linalg.norm(positions - place, axis=1)
    near = np.flatnonzero(distances <= distances.min() + _SCANNED)
    likelihood = Likelihood(topographies, candidates.errors)
    misfits = likelihood.misfits(candidates.gain[near], others)[1]
    costs = likelihood.cost(misfits).sum(axis=1) + candidates.prior(near[:, None])
    return Posterior(positions[near], costs)


def locate_pair(
    candidates: Candidates, topographies: Floats, others: Floats, pair: Term
) -> list[tuple[Posterior, float]]:
    """Return each side's posterior, and the spread of the pair as a whole.

    The pair is placed first. Each side is then free to leave it by `_ASYMMETRY`.
    """
    places, likelihood = candidates.places, Likelihood(topographies, candidates.errors)
    pairs = places.pairs(places.around(places.positions[pair.sources[0]], _SCANNED))
    misfits = likelihood.misfits(candidates.lead_fields(pairs), others)[1]
    costs = likelihood.cost(misfits).sum(axis=1) + candidates.prior(pairs)
    priors = [Posterior(places.positions[side], costs) for side in pairs.T]
    sources, sides = list(pairs[np.argmin(costs)]), {}
    for side in (0, 1, 0):
        beside = np.vstack([others, candidates.gain[sources[1 - side]]])
        mean = priors[side].mean
        sides[side] = locate(candidates, topographies, beside, mean).near(
            mean, _ASYMMETRY
        )
        sources[side] = nearest(places.positions, sides[side].mean)
    return [(sides[i], prior.spread(prior.mean)) for i, prior in enumerate(priors)]


def rival(selection: Selection, term: Term, others: list[Term]) -> Floats | None:
    """Return where else the source may be, if the data cannot tell a pair from a dipole.

    The result has a row for each dipole of the other explanation.
    """
    places, fields = selection.places, selection.fields(others)
    own = places.positions[list(term.sources)]
    if term.kind == DIPOLE:
        # Two hemispheres in step pass for a deep dipole so easily that a pair is held
        # to be possible at no higher price, and with the head model excused.
        sources, savings = selection.scan(TIED, fields, excused=selection.excused)
        savings = savings + PRICES[TIED] - PRICES[DIPOLE]
        lead = selection.saving([term], others, selection.excused) - savings
    else:
        sources, savings = selection.scan(DIPOLE, fields)
        lead = selection.saving([term], others) - savings
    undecided = 2 * np.log(9)  # a lead in cost that is wrong one time in ten
    theirs = places.positions[sources[lead < undecided]]
    # The other explanation must differ in how far it lies from the midline.
    depths = [abs(places.midline.side(x)).mean(axis=-1) for x in (own, theirs)]
    gaps = (depths[1] - depths[0]) * (1 if term.kind == DIPOLE else -1)
    return theirs[np.argmax(gaps)] if gaps.max(initial=0) > 1.5 * LATERAL else None


def nearest(positions: Floats, place: Floats) -> int:
    return int(np.argmin(np.sum((positions - place) ** 2, axis=1)))
