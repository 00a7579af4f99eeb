"""The joint model: oriented dipoles and mirrored pairs, each with a time course of its own.

It is fitted by alternating projection (Ziskind and Wax 1988; Adler, Wax and Pantazis 2022).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np

from .._utils.typing import Floats, Indices
from .candidates import GRID_SPACING, Candidates
from .likelihood import Likelihood, WeightedLeadFields

_Item = TypeVar("_Item")
# A kind is the number of dipoles, and whether their moments are mirror images.
Kind = tuple[int, bool]
KINDS = DIPOLE, TIED, FREE = (1, False), (2, True), (2, False)
# Minus twice the logarithm of the prior of one place and orientation of each kind.
PRIOR_COSTS = {DIPOLE: 7.0, TIED: 7.0, FREE: 12.0}
_IN_STEP = 3.0  # the same, of a source that has no topography of its own


@dataclass(frozen=True)
class DipoleTerm:
    """One dipole, or a pair with its right side first, that has one time course.

    Attributes
    ----------
    moments : shape (n_dipoles, n_orient)
    prior_cost
        Its kind's, and its place's `Candidates.prior`.
    """

    kind: Kind
    sources: Indices
    moments: Floats
    field: Floats
    prior_cost: float


@dataclass(frozen=True)
class TermChoices:
    """The atoms of one kind at some places, with their orientations still open."""

    kind: Kind
    sources: Indices
    lead_fields: WeightedLeadFields
    prior_costs: Floats


class JointModel:
    """Explains the topographies of a `Likelihood`, beside some ``nuisance`` fields.

    One criterion decides the atoms' places, kinds and number: the likelihood's cost, plus
    each atom's price, plus the `Likelihood.occam` factor of its time course.
    """

    def __init__(
        self, candidates: Candidates, topographies: Floats, nuisance: Floats
    ) -> None:
        self.candidates, self.locations = candidates, candidates.locations
        self.likelihood, self.nuisance = Likelihood(topographies, candidates), nuisance

    @cached_property
    def grids(self) -> dict[Kind, TermChoices]:
        return {kind: self.choices(kind, self.locations.grid) for kind in KINDS}

    def choices(self, kind: Kind, among: Indices) -> TermChoices:
        sources = among[:, None] if kind == DIPOLE else self.locations.pairs(among)
        lead_fields = self.candidates.lead_fields(sources, kind[1])
        prior_costs = PRIOR_COSTS[kind] + self.candidates.prior_costs(sources)
        return TermChoices(
            kind, sources, self.likelihood.weighted(lead_fields), prior_costs
        )

    def fields(self, atoms: Sequence[DipoleTerm]) -> Floats:
        return np.vstack([self.nuisance, *(atom.field for atom in atoms)])

    def prior_cost(self, atoms: Sequence[DipoleTerm]) -> float:
        courses = self.likelihood.occam(self.fields(atoms))[len(self.nuisance) :]
        surplus = _IN_STEP * max(len(atoms) - self.likelihood.k, 0)
        return float(courses.sum() + surplus + sum(atom.prior_cost for atom in atoms))

    def criterion(self, atoms: Sequence[DipoleTerm]) -> float:
        cost = self.likelihood.cost(self.likelihood.misfit(self.fields(atoms)))
        return float(cost) + self.prior_cost(atoms)

    def scan(self, choices: TermChoices, others: Floats) -> tuple[Floats, Floats]:
        """Return each choice's cost and price beside some fields, and its best moment."""
        misfits, moments = self.likelihood.scan(choices.lead_fields, others)
        return self.likelihood.cost(misfits) + choices.prior_costs, moments

    def best_of(self, choices: TermChoices, others: Floats) -> tuple[float, DipoleTerm]:
        costs, moments = self.scan(choices, others)
        best, kind = np.argmin(costs), choices.kind
        gain = self.candidates.gain[choices.sources[best]]
        own = np.tile(moments[best], 1 + kind[1]).reshape(gain.shape[:2])
        if kind == TIED:
            own[1] = own[0] @ self.candidates.reflection
        field = np.einsum("so,soc->c", own, gain)
        return costs[best], DipoleTerm(
            kind, choices.sources[best], own, field, choices.prior_costs[best]
        )

    def moment(self, source: int, others: Floats) -> Floats:
        """Return the best orientation at one place, beside some fields."""
        at = self.choices(DIPOLE, np.array([source]))
        return self.scan(at, others)[1][0]

    def best(self, atoms: Sequence[DipoleTerm]) -> DipoleTerm:
        """Return the best atom beside some: on the grid, and then around its best place."""
        others, grids = self.fields(atoms), self.grids.values()
        rough = [self.best_of(grid, others) for grid in grids if len(grid.sources)]
        atom = min(rough, key=lambda one: one[0])[1]
        near = self.locations.around(
            self.locations.positions[atom.sources[0]], GRID_SPACING
        )
        return self.best_of(self.choices(atom.kind, near), others)[1]

    def swept(self, atoms: list[DipoleTerm], n_steady: int = 1) -> list[DipoleTerm]:
        """Replace each atom by the best one beside the others, until none moves.

        The last ``n_steady`` are the best ones already.
        """
        index, value = 0, self.criterion(atoms)
        settled = 0.2  # a fall in the criterion that changes the odds by a tenth
        while n_steady < len(atoms):
            new = [*atoms]
            new[index] = self.best(without(atoms, index))
            fall = value - self.criterion(new)
            if fall > 0:
                atoms, value = new, value - fall
            n_steady = 1 if fall > settled else n_steady + 1
            index = (index + 1) % len(atoms)
        return atoms

    def fit(self) -> list[DipoleTerm]:
        """Start with an atom for each topography; add and drop while the criterion falls.

        Sources that are exactly in step share a topography, and come in only by adding.
        """
        atoms: list[DipoleTerm] = []
        for _ in range(self.likelihood.k):
            atoms.append(self.best(atoms))
        atoms = more = self.swept(atoms)
        # Sources in step mask each other, so go on while a perfect fit would still win.
        while (
            self.prior_cost(more) + PRIOR_COSTS[DIPOLE] < self.criterion(atoms)
            and 2 * len(self.fields(more)) < self.nuisance.shape[1]
        ):
            more = self.swept([*more, self.best(more)])
            atoms = min(atoms, more, key=self.criterion)
        while len(atoms) > 1:
            rests = [without(atoms, index) for index in range(len(atoms))]
            fewer = self.swept(min(rests, key=self.criterion), n_steady=0)
            if self.criterion(fewer) > self.criterion(atoms):
                break
            atoms = fewer
        return atoms


def without(items: Sequence[_Item], index: int) -> list[_Item]:
    return [*items[:index], *items[index + 1 :]]
