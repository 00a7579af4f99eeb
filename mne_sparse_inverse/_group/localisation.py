"""Where a group's source lies, if each person's lies about a centimetre from there."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.spatial.distance import cdist

from .._detection.joint import DIPOLE, FREE, KINDS, TIED
from .._detection.likelihood import HEAD_ERROR, Likelihood
from .._utils.typing import Floats, Indices
from .lattice import STEP, lattice, near
from .person import PersonSummary
from .pooling import GroupTerm

_SHIFT = 0.006  # m along each axis, between a person's source and the group's
# What each person pays for a term, at a place that is the group's.
_PRICES = {DIPOLE: 2.5, TIED: 4.5, FREE: 9.0}
_EYES_PRICE = 3.5


@dataclass(frozen=True)
class LikelihoodGains:
    """What a term at each of a person's places would save in explaining a topography.

    Attributes
    ----------
    values : shape (n_kinds, n_cells)
        In units of `Likelihood.cost`. Each kind has paid its price. The
        prior against depth is left out, as its pull would grow with the number of people.
    eyes
        The same for the eyes.
    """

    topography: Floats
    cells: Indices
    mni: Floats
    values: Floats
    eyes: float

    @classmethod
    def of(cls, person: PersonSummary, topography: Floats, others: Floats) -> Self:
        candidates, everywhere = person.candidates, np.arange(len(person["cells"]))
        likelihood = Likelihood(topography[:, None], candidates, HEAD_ERROR)
        before = likelihood.cost(likelihood.misfit(others))
        values = np.full((len(KINDS), len(everywhere)), -_PRICES[FREE], "f")
        for own, kind in zip(values, KINDS, strict=True):
            sources = (
                everywhere[:, None]
                if kind == DIPOLE
                else candidates.locations.pairs(everywhere)
            )
            lead_fields = candidates.lead_fields(sources, kind[1])
            after = likelihood.cost(likelihood.misfits(lead_fields, others))
            own[sources[:, 0]] = before - after - _PRICES[kind]
        after = likelihood.cost(likelihood.misfits(candidates.eye_fields[None], others))
        eyes = (before - after).item() - _EYES_PRICE
        return cls(
            topography,
            person["cells"].astype("i2"),
            person["mni"].astype("f"),
            values,
            eyes,
        )

    def sharpened(self, dipoles: Floats | None, around: Indices) -> Self:
        """Take the dipoles' savings from other evidence, at the same best value ``around``."""
        if dipoles is None:
            return self
        values = self.values.copy()
        values[0] = dipoles - dipoles[around].max() + values[0, around].max()
        return replace(self, values=values)

    def _log_odds(self, kind: int, centres: Floats) -> Floats:
        """Return those of each of the person's places, given each centre."""
        squares = cdist(centres, self.mni, "sqeuclidean") / _SHIFT**2
        priors = squares.min(axis=1, keepdims=True) / 2 - squares / 2
        return (
            priors
            - np.log(np.exp(priors).sum(axis=1, keepdims=True))
            + self.values[kind] / 2
        )

    def support(self, kind: int, centres: Floats) -> Floats:
        """Return the log-likelihood of some centres, which are near each other."""
        close = cdist(self.mni, centres.mean(axis=0)[None])[:, 0] < 0.045
        if not close.any():
            return np.zeros(len(centres))
        own = replace(self, mni=self.mni[close], values=self.values[:, close])
        return _or_not(np.log(np.exp(own._log_odds(kind, centres)).sum(axis=1) + 1e-30))

    def odds(self, kind: int, centre: Floats) -> Floats:
        """Return the posterior of the person's own place."""
        log_odds = self._log_odds(kind, centre[None])[0]
        odds = np.exp(log_odds - log_odds.max())
        return odds / odds.sum()


def _or_not(log_likelihood: Floats) -> Floats:
    """Allow that a person is as likely to lack the source, as one without a cell there does."""
    return np.logaddexp(log_likelihood, 0)


def place(
    term: GroupTerm,
    everyone: list[LikelihoodGains],
    taken: list[Floats],
    rng: np.random.Generator,
) -> GroupTerm:
    """Return the term with its likeliest kind and centre; with none if the eyes are likelier.

    It lies within 2 cm of a promising place, and of none that is ``taken``.
    Nobody counts for more than the second strongest person does.
    """
    promising = term.promising
    tops = np.array([max(one.values.max(), 1e-3) for one in everyone])
    weights = np.minimum(np.sort(tops)[-2] / tops, 1)
    totals = np.zeros((len(KINDS), len(lattice())))
    for weight, one in zip(weights, everyone, strict=True):
        totals[:, one.cells] += weight * _or_not(one.values / 2)
    totals[0, ~near(lattice(), promising)] = -np.inf
    mirrored = np.vstack([promising, promising * [-1, 1, 1]])
    totals[1:, ~near(lattice(), mirrored)] = -np.inf
    totals[:, near(lattice(), taken)] = -np.inf
    kind, cell = divmod(int(np.argmax(totals)), len(lattice()))
    if weights @ _or_not(np.array([one.eyes for one in everyone]) / 2) > totals.max():
        return replace(term, kind=None)
    if kind:  # a tie helps to choose a pair, but draws it inward
        kind, cell = 2, int(np.argmax(totals[2]))
    centre, radius = _refined(everyone, weights, kind, lattice()[cell], taken, rng)
    odds = [one.odds(kind, centre).astype("f") for one in everyone]
    return replace(term, kind=kind, centre=centre, radius=radius, odds=odds)


def _refined(
    everyone: list[LikelihoodGains],
    weights: Floats,
    kind: int,
    start: Floats,
    taken: list[Floats],
    rng: np.random.Generator,
) -> tuple[Floats, float]:
    """Take the posterior mean on a finer grid; and again for resamples of the people."""
    centres = start + np.mgrid[-6:7, -6:7, -6:7].reshape(3, -1).T * STEP / 3
    sources = cdist(centres, max(everyone, key=lambda one: len(one.mni)).mni).min(
        axis=1
    )
    centres = centres[(sources <= max(STEP, sources.min())) & ~near(centres, taken)]
    supports = weights[:, None] * [one.support(kind, centres) for one in everyone]
    counts = rng.multinomial(
        len(everyone), np.full(len(everyone), 1 / len(everyone)), 200
    )
    sums = np.vstack([np.ones(len(everyone)), counts]) @ supports
    odds = np.exp(sums - sums.max(axis=1, keepdims=True))
    centre, *others = odds @ centres / odds.sum(axis=1, keepdims=True)
    radius = np.quantile(np.linalg.norm(others - centre, axis=1), 0.9)
    return centre, float(radius)
