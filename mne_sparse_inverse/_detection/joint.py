"""The joint model: oriented dipoles and mirrored pairs, each with a time course of its own.

It is fitted by alternating projection (Ziskind and Wax 1988; Adler, Wax and Pantazis 2022).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import TypeVar

import numpy as np

from .._utils.linalg import unit
from .._utils.typing import Floats, Indices
from .candidates import GRID_SPACING, Candidates, with_ridge
from .likelihood import Likelihood, WeightedLeadFields

_Item = TypeVar("_Item")
# A kind is the number of dipoles, and whether their moments are mirror images.
Kind = tuple[int, bool]
KINDS = DIPOLE, TIED, FREE = (1, False), (2, True), (2, False)
# The prior cost of choosing a location and an orientation for a term of each kind. The cost
# of a free pair keeps a twin from taking up noise, but it also limits how weak a real twin
# may be, such as the auditory cortex on the side of the stimulated ear.
PRIOR_COSTS = {DIPOLE: 7.0, TIED: 7.0, FREE: 13.0}
# The further prior cost of each term beyond the number of topographies. Such a source
# must be synchronous with another.
_SYNCHRONY_COST = 3.0
# The prior cost of giving a dipole an extent.
_EXTENT_COST = 5.0
# In m. A quadrupole that shifts the current by this much costs as much as leaving all of
# the dipole's field unexplained.
_EXTENT_SCALE = 0.1
# The search for more terms stops after this many additions that do not lower the criterion.
_PATIENCE = 3
# When two dipoles are moved together, each tries at most this many locations.
_MOST_JOINT_MOVES = 48


@dataclass(frozen=True)
class DipoleTerm:
    """One dipole, or a pair with its right side first, that has one time course.

    Attributes
    ----------
    kind
        The number of dipoles, and whether their moments are mirror images.
    sources : shape (n_dipoles,)
        The indices of its dipoles among the candidates.
    moments : shape (n_dipoles, n_orient)
        The orientation and relative size of each dipole.
    field : shape (n_directions,)
        Its whitened field, with that of any quadrupoles that stand for its extent.
    prior_cost
        The prior cost of its kind, of its location and of any extent.
    """

    kind: Kind
    sources: Indices
    moments: Floats
    field: Floats
    prior_cost: float


@dataclass(frozen=True)
class TermChoices:
    """The possible terms of one kind at some locations, with orientations still open."""

    kind: Kind
    sources: Indices
    lead_fields: WeightedLeadFields
    prior_costs: Floats


class JointModel:
    """Explains the topographies of a `Likelihood`, with ``nuisance`` fields projected out.

    One criterion decides the terms' locations, kinds and number: the likelihood's cost,
    plus each term's prior cost, plus the `Likelihood.occam_costs` of its time course.
    """

    def __init__(
        self, candidates: Candidates, topographies: Floats, nuisance: Floats
    ) -> None:
        self.candidates = candidates
        self.locations = candidates.locations
        self.likelihood = Likelihood(topographies, candidates)
        self.nuisance = nuisance

    @cached_property
    def grids(self) -> dict[Kind, TermChoices]:
        """The terms of each kind on the coarse grid."""
        return {kind: self.choices(kind, self.locations.grid) for kind in KINDS}

    def choices(self, kind: Kind, among: Indices) -> TermChoices:
        """Return the terms of one kind whose (right) source index is in ``among``."""
        sources = among[:, None] if kind == DIPOLE else self.locations.pairs(among)
        lead_fields = self.candidates.lead_fields(sources, kind[1])
        prior_costs = PRIOR_COSTS[kind] + self.candidates.prior_costs(sources)
        return TermChoices(
            kind, sources, self.likelihood.weighted(lead_fields), prior_costs
        )

    def fields(self, terms: Sequence[DipoleTerm]) -> Floats:
        """Return the model's nuisance fields and then the terms' fields, as rows."""
        return np.vstack([self.nuisance, *(term.field for term in terms)])

    def prior_cost(self, terms: Sequence[DipoleTerm]) -> float:
        """Return the prior cost of the terms and of their time courses."""
        courses = self.likelihood.occam_costs(self.fields(terms))[len(self.nuisance) :]
        surplus = _SYNCHRONY_COST * max(len(terms) - self.likelihood.k, 0)
        return float(courses.sum() + surplus + sum(term.prior_cost for term in terms))

    def criterion(self, terms: Sequence[DipoleTerm]) -> float:
        """Return minus twice the log-posterior of some terms, which the fit minimises."""
        cost = self.likelihood.cost(self.likelihood.misfit(self.fields(terms)))
        return float(cost) + self.prior_cost(terms)

    def scan(self, choices: TermChoices, nuisance: Floats) -> tuple[Floats, Floats]:
        """Return each choice's cost, with its prior cost, and its best unit moment.

        The rows of ``nuisance`` are projected out.
        """
        misfits, moments = self.likelihood.scan(choices.lead_fields, nuisance)
        return self.likelihood.cost(misfits) + choices.prior_costs, moments

    def best_of(
        self, choices: TermChoices, nuisance: Floats
    ) -> tuple[float, DipoleTerm]:
        """Return the lowest cost in a `scan` of ``choices``, and the term that has it."""
        costs, moments = self.scan(choices, nuisance)
        best = np.argmin(costs)
        kind = choices.kind
        gain = self.candidates.gain[choices.sources[best]]
        term_moments = np.tile(moments[best], 1 + kind[1]).reshape(gain.shape[:2])
        if kind == TIED:
            term_moments[1] = term_moments[0] @ self.candidates.reflection
        field = np.einsum("so,soc->c", term_moments, gain)
        return costs[best], DipoleTerm(
            kind, choices.sources[best], term_moments, field, choices.prior_costs[best]
        )

    def moment(self, source: int, nuisance: Floats) -> Floats:
        """Return the best unit moment of one source, with ``nuisance`` projected out."""
        choices = self.choices(DIPOLE, np.array([source]))
        return self.scan(choices, nuisance)[1][0]

    def best(self, terms: Sequence[DipoleTerm], extended: bool = True) -> DipoleTerm:
        """Return the best term to add to ``terms``: found on the grid, and then refined.

        It may have an extent if ``extended``.
        """
        nuisance = self.fields(terms)
        grids = self.grids.values()
        coarse = [self.best_of(grid, nuisance) for grid in grids if len(grid.sources)]
        term = min(coarse, key=_cost)[1]
        choices = [self._refined(term, nuisance)]
        if extended:
            # A wide patch fits a pair better than a dipole, until that dipole has an extent.
            if term.kind != DIPOLE:
                choices.append(self._refined(coarse[0][1], nuisance))
            choices += [self._with_extent(focal, nuisance) for _, focal in choices]
        return min(choices, key=_cost)[1]

    def _refined(self, term: DipoleTerm, nuisance: Floats) -> tuple[float, DipoleTerm]:
        """Return the cost of the best term near one on the grid, and that term."""
        centre = self.locations.positions[term.sources[0]]
        near = self.locations.around(centre, GRID_SPACING)
        return self.best_of(self.choices(term.kind, near), nuisance)

    def _with_extent(
        self, term: DipoleTerm, nuisance: Floats
    ) -> tuple[float, DipoleTerm]:
        """Return the cost of a term with a quadrupole beside each dipole, and that term.

        To first order, the field of a patch is that of a dipole plus a combination of the
        derivatives of the lead field with respect to position. They share the dipole's
        time course, so they cannot absorb a neighbour that has a time course of its own.
        """
        candidates, likelihood = self.candidates, self.likelihood
        dipole = candidates.lead_fields(term.sources[None], term.kind[1])[0]
        rows = np.vstack([dipole, *map(candidates.gain_gradient, term.sources)])
        rows[len(dipole) :] *= _EXTENT_SCALE
        fields, n_moments = rows * likelihood.weights, len(dipole)
        gram = fields @ fields.T
        ridge = np.mean(np.diag(gram)[:n_moments]) * np.eye(len(rows) - n_moments)
        gram[:n_moments, :n_moments] = with_ridge(gram[:n_moments, :n_moments])
        gram[n_moments:, n_moments:] += ridge
        weighted = WeightedLeadFields(fields[None], gram[:, :, None])
        (misfit,), (moment,) = likelihood.scan(weighted, nuisance)
        prior_cost = term.prior_cost + _EXTENT_COST * len(term.sources)
        extended = replace(term, field=moment @ rows, prior_cost=prior_cost)
        return float(likelihood.cost(misfit)) + prior_cost, extended

    def sweep(
        self, terms: list[DipoleTerm], n_steady: int = 1, extended: bool = True
    ) -> list[DipoleTerm]:
        """Return the terms after each was refitted in turn, until none moves.

        The last ``n_steady`` terms are known to be the best already, given the others.
        ``extended`` is as in `best`.
        """
        index = 0
        value = self.criterion(terms)
        settled = 0.2  # a fall in the criterion that changes the odds by a tenth
        while n_steady < len(terms):
            new = [*terms]
            new[index] = self.best(without(terms, index), extended)
            fall = value - self.criterion(new)
            if fall > 0:
                terms = new
                value = value - fall
            n_steady = 1 if fall > settled else n_steady + 1
            index = (index + 1) % len(terms)
        return terms

    def with_last_two_moved(self, terms: list[DipoleTerm]) -> list[DipoleTerm]:
        """Return the terms after the last dipole and its nearest one were moved together.

        Two synchronous neighbours can make up for each other's displacement, so that a
        `sweep` moves neither. The terms are returned unchanged if no move is better.
        """
        *others, last = terms
        positions, reach = self.locations.positions, 2 * GRID_SPACING
        here = positions[last.sources[0]]
        gaps = [np.linalg.norm(positions[term.sources[0]] - here) for term in others]
        partner = others.pop(int(np.argmin(gaps)))
        if {last.kind, partner.kind} != {DIPOLE} or min(gaps) > 2 * reach:
            return terms
        firsts, seconds = (
            self.locations.around(positions[term.sources[0]], reach)
            for term in (partner, last)
        )
        step = 1 + max(len(firsts), len(seconds)) // _MOST_JOINT_MOVES
        sources = np.array([*product(firsts[::step], seconds[::step])])
        pairs = TermChoices(
            FREE,
            sources,
            self.likelihood.weighted(self.candidates.lead_fields(sources, False)),
            self.candidates.prior_costs(sources),
        )
        pair = self.best_of(pairs, self.fields(others))[1]
        moved = [*others]
        for source, moment in zip(
            pair.sources[:, None], unit(pair.moments), strict=True
        ):
            field = moment @ self.candidates.gain[source[0]]
            cost = self.choices(DIPOLE, source).prior_costs[0]
            moved.append(DipoleTerm(DIPOLE, source, moment[None], field, cost))
        moved = self.sweep(moved[::-1], n_steady=0, extended=False)
        return min(terms, moved, key=self.criterion)

    def fit(self) -> list[DipoleTerm]:
        """Return the terms that minimise the criterion.

        The fit starts with a term for each topography, and adds and drops terms while the
        criterion falls. Exactly synchronous sources share a topography, so they are found
        only by adding. Extents are allowed only after that, because an extent could
        otherwise take up part of a synchronous source, which would then never be found.
        """
        terms: list[DipoleTerm] = []
        for _ in range(self.likelihood.k):
            terms.append(self.best(terms, extended=False))
        terms = more = self.sweep(terms, extended=False)
        # Synchronous sources mask each other, so go on while a perfect fit would win.
        while (
            self.prior_cost(more) + PRIOR_COSTS[DIPOLE] < self.criterion(terms)
            and len(more) < len(terms) + _PATIENCE
            and 2 * len(self.fields(more)) < self.nuisance.shape[1]
        ):
            more = self.sweep([*more, self.best(more, extended=False)], extended=False)
            more = self.with_last_two_moved(more)
            terms = min(terms, more, key=self.criterion)
        terms = self.sweep(terms, n_steady=0)
        while len(terms) > 1:
            rests = [without(terms, index) for index in range(len(terms))]
            fewer = self.sweep(min(rests, key=self.criterion), n_steady=0)
            if self.criterion(fewer) > self.criterion(terms):
                break
            terms = fewer
        return terms


def _cost(cost_and_term: tuple[float, DipoleTerm]) -> float:
    return cost_and_term[0]


def without(items: Sequence[_Item], index: int) -> list[_Item]:
    """Return a list of the items without the one at ``index``."""
    return [*items[:index], *items[index + 1 :]]
