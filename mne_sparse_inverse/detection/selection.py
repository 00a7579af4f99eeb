"""Choose the dipoles and pairs that explain some responses, by stepwise regression."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from scipy.spatial.distance import cdist

from .._common.typing import Floats, Indices
from .candidates import GRID, Candidates
from .likelihood import ALWAYS_LEFT, Likelihood

_Item = TypeVar("_Item")
# A kind is the number of dipoles, and whether their moments are mirror images. Its price
# is what finding a place must save, in units of `Likelihood.cost`.
Kind = tuple[int, bool]
KINDS = DIPOLE, TIED, FREE = (1, False), (2, True), (2, False)
PRICES = {DIPOLE: 4.0, TIED: 6.5, FREE: 9.0}
# A wrong head leaves a share of a field's energy that one more term could take: this
# much, or as much as so many of the directions in sensor space hold.
_EXCUSED_SHARE, _EXCUSED_DIRECTIONS = 0.06, 4.5
APART = 0.02  # m; nearer dipoles would only draw the shape of one source


@dataclass(frozen=True)
class Term:
    """One dipole or a pair, right side first."""

    sources: tuple[int, ...]
    tied: bool = False

    @property
    def kind(self) -> Kind:
        return len(self.sources), self.tied


class Selection:
    """Models of the responses in a `Likelihood`, beside some ``nuisance`` fields.

    A term saves, in each response, the fall in cost less one for each of its moments, if
    that is positive; and it pays its price once. The best kind and place are those that
    save most. To stay, a term must save something when the head model is excused more.
    """

    def __init__(
        self, candidates: Candidates, likelihood: Likelihood, nuisance: Floats
    ) -> None:
        self.candidates, self.likelihood = candidates, likelihood
        self.places, self.nuisance = candidates.places, nuisance
        self.excused = max(_EXCUSED_SHARE, _EXCUSED_DIRECTIONS / nuisance.shape[1])
        self._best: dict[Hashable, tuple[float, Term] | None] = {}
        self._grids: dict[Kind, tuple[Indices, Floats, Floats]] = {}

    def lead_field(self, term: Term) -> Floats:
        """Return it with free moments: a tie only helps to choose and place a pair."""
        return self.candidates.lead_fields(np.array([term.sources]))[0]

    def fields(self, terms: Sequence[Term]) -> Floats:
        return np.vstack([self.nuisance, *map(self.lead_field, terms)])

    def scan(
        self,
        kind: Kind,
        others: Floats,
        among: Indices | None = None,
        excused: float = ALWAYS_LEFT,
    ) -> tuple[Indices, Floats]:
        """Return the terms of a kind at some places, or on the grid, and their savings."""
        sources, lead_fields, grams = self._prepared(kind, among)
        prices = PRICES[kind] + self.candidates.prior(sources)
        return sources, self._savings(lead_fields, others, grams, excused) - prices

    def _prepared(
        self, kind: Kind, among: Indices | None
    ) -> tuple[Indices, Floats, Floats]:
        if among is None:
            if kind not in self._grids:
                self._grids[kind] = self._prepared(kind, self.places.grid)
            return self._grids[kind]
        sources = among[:, None] if kind == DIPOLE else self.places.pairs(among)
        lead_fields = self.candidates.lead_fields(sources, kind[1])
        return sources, lead_fields, self.likelihood.grams(lead_fields)

    def _savings(
        self,
        lead_fields: Floats,
        others: Floats,
        grams: Floats | None = None,
        excused: float = ALWAYS_LEFT,
    ) -> Floats:
        misfits = self.likelihood.misfits(lead_fields, others, grams)
        before, after = (self.likelihood.cost(one, excused) for one in misfits)
        falls = before - after - lead_fields.shape[1]
        return np.maximum(falls, 0.01 * falls).sum(axis=1)  # the slope breaks ties

    def saving(
        self,
        terms: Sequence[Term],
        others: Sequence[Term],
        excused: float = ALWAYS_LEFT,
    ) -> float:
        own = [
            self.candidates.lead_fields(np.array([t.sources]), t.tied) for t in terms
        ]
        price = sum(map(self._price, terms))
        saved = self._savings(np.hstack(own), self.fields(others), excused=excused)
        return float(saved[0]) - price

    def best(
        self,
        others: Sequence[Term],
        kinds: Sequence[Kind] = KINDS,
        apart: float = APART,
    ) -> tuple[float, Term] | None:
        """Return the term that saves most beside others: on the grid, and then nearby."""
        key = frozenset(others), tuple(kinds), apart
        if key not in self._best:
            self._best[key] = self._search(others, kinds, apart)
        return self._best[key]

    def _search(
        self, others: Sequence[Term], kinds: Sequence[Kind], apart: float
    ) -> tuple[float, Term] | None:
        fields, positions = self.fields(others), self.places.positions
        taken = positions[[source for term in others for source in term.sources]]
        clear = (cdist(taken, positions) > apart).all(axis=0)

        def pick(kind: Kind, among: Indices | None) -> list[tuple[float, Term]]:
            sources, savings = self.scan(kind, fields, among)
            free = np.flatnonzero(clear[sources.T].all(axis=0))
            if not free.size:
                return []
            best = free[np.argmax(savings[free])]
            return [(savings[best], Term(tuple(sources[best].tolist()), kind[1]))]

        rough = [one for kind in kinds for one in pick(kind, None)]
        least = max((saving for saving, _ in rough), default=0.0) - PRICES[DIPOLE]
        found = [
            close
            for saving, term in rough
            if saving >= least
            for close in pick(
                term.kind, self.places.around(positions[term.sources[0]], GRID)
            )
        ]
        return max(found, key=lambda one: one[0], default=None)

    def _price(self, term: Term) -> float:
        return PRICES[term.kind] + float(self.candidates.prior(np.array(term.sources)))

    def _misfits(self, terms: Sequence[Term]) -> Floats:
        return self.likelihood.beside(self.fields(terms))[0]

    def _worth(
        self, term: Term, model: list[Term], fewer: list[Term], n_passed: int
    ) -> float:
        """Return what a model saves over one without a term, with the head model excused.

        That is infinite if the term accounts for most of a significant response.
        """
        likelihood, before, after = self.likelihood, *map(self._misfits, (fewer, model))
        main = before - after > np.maximum(1 - likelihood.noise, 0.2) / 2
        if main[:n_passed].any():
            return np.inf
        falls = np.subtract(
            *(likelihood.cost(x, self.excused) for x in (before, after))
        )
        n_moments = len(self.lead_field(term))
        savings = falls - np.clip(falls, 0, n_moments)
        return float(savings.sum()) - self._price(term)

    def select(self, n_passed: int) -> list[Term]:
        """Add terms until two in a row fail to pay, then drop those that do not.

        The first ``n_passed`` responses are significant. A term is weighed against the
        others at their best places without it, lest two that lean on each other both stay.
        """
        terms: list[Term] = []
        n_failed, n_directions = 0, self.nuisance.shape[1]
        while n_failed < 2 and (new := self.best(terms)):
            more = [*terms, new[1]]
            if terms and len(self.fields(more)) > 2 * n_directions / 3:
                break
            pays = not terms or self._worth(new[1], more, terms, n_passed) > 0
            # Sources in step mask each other, but only where much is left to explain.
            left = self.likelihood.cost(self._misfits(terms), self.excused)
            if not pays and np.maximum(left, 0).sum() < PRICES[DIPOLE]:
                break
            n_failed = 0 if pays else n_failed + 1
            terms = self.relocated(more) if terms else more
        terms = self._unpaired(terms)
        while len(terms) > 1:
            rests = [without(terms, index) for index in range(len(terms))]
            worths = [
                self._worth(t, terms, r, n_passed)
                for t, r in zip(terms, rests, strict=True)
            ]
            for index in np.argsort(worths):
                rest = self.relocated(rests[index])
                worth = self._worth(terms[index], terms, rest, n_passed)
                if min(worth, worths[index]) <= 0:
                    terms = rest
                    break
            else:
                break
        return terms

    def relocated(
        self,
        terms: list[Term],
        fixed: Sequence[Term] = (),
        kinds: Sequence[Kind] = KINDS,
    ) -> list[Term]:
        """Replace each term by the best one beside the others, until none moves far."""
        terms, positions = list(terms), self.places.positions
        n_steady = 0
        for step in range(4 * len(terms)):
            old = terms[index := step % len(terms)]
            best = self.best([*fixed, *without(terms, index)], kinds)
            new = terms[index] = best[1] if best else old
            shift = np.linalg.norm(
                positions[new.sources[0]] - positions[old.sources[0]]
            )
            n_steady = n_steady + 1 if new.kind == old.kind and shift < GRID / 2 else 1
            if n_steady >= len(terms) and step >= len(terms) - 1:
                break
        return terms

    def _unpaired(self, terms: list[Term]) -> list[Term]:
        """Replace a pair by two dipoles anywhere, if that pays."""
        for pair in [term for term in terms if term.kind != DIPOLE]:
            others = [term for term in terms if term != pair]
            two = self.relocated([Term((s,)) for s in pair.sources], others, [DIPOLE])
            apart, paired = (
                self.saving(x, others, self.excused) for x in (two, [pair])
            )
            if apart > paired:
                terms = others + two
        return terms


def without(items: Sequence[_Item], index: int) -> list[_Item]:
    return [*items[:index], *items[index + 1 :]]
