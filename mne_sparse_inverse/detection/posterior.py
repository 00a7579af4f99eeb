"""Where one source may lie, given the others."""

from dataclasses import dataclass

import numpy as np

from .._common.typing import Floats
from .candidates import LATERAL, Candidates
from .likelihood import Likelihood
from .selection import DIPOLE, FREE, TIED, Selection, Term

_SCANNED = 0.05  # m around a source
_ASYMMETRY = (
    0.008  # m along each axis, between one side of a pair and the other's image
)
_UNDECIDED = 2 * np.log(9)  # a lead in cost that is wrong one time in ten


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
    def mean(self) -> Floats:
        return self.odds @ self.positions

    def spread(self, place: Floats) -> float:
        """Return the root mean square distance from a place."""
        return float(np.sqrt(self.odds @ np.sum((self.positions - place) ** 2, axis=1)))


def locate(
    candidates: Candidates, topographies: Floats, others: Floats, place: Floats
) -> Posterior:
    """Return the posterior of a dipole near a place, beside other fields given as rows."""
    positions = candidates.places.positions
    distances = np.linalg.norm(positions - place, axis=1)
    near = np.flatnonzero(distances <= distances.min() + _SCANNED)
    likelihood = Likelihood(topographies, candidates.errors)
    misfits = likelihood.misfits(candidates.gain[near], others)[1]
    return Posterior(positions[near], likelihood.cost(misfits).sum(axis=1))


def locate_pair(
    candidates: Candidates, topographies: Floats, others: Floats, pair: Term
) -> list[tuple[Posterior, float]]:
    """Return each side's posterior, and the spread of the pair as a whole.

    The pair is placed first. Each side is then free to leave it by `_ASYMMETRY`.
    """
    places, likelihood = candidates.places, Likelihood(topographies, candidates.errors)
    pairs = places.pairs(places.around(places.positions[pair.sources[0]], _SCANNED))
    misfits = likelihood.misfits(candidates.lead_fields(pairs), others)[1]
    costs = likelihood.cost(misfits).sum(axis=1)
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
    kinds = [TIED, FREE] if term.kind == DIPOLE else [DIPOLE]
    if not (found := selection.best(others, kinds)):
        return None
    positions = selection.places.positions
    own, theirs = positions[list(term.sources)], positions[list(found[1].sources)]
    apart = np.linalg.norm(own[:, None] - theirs, axis=2).min() > LATERAL
    lead = selection.saving([term], others) - found[0]
    return theirs if apart and lead < _UNDECIDED else None


def nearest(positions: Floats, place: Floats) -> int:
    return int(np.argmin(np.sum((positions - place) ** 2, axis=1)))
