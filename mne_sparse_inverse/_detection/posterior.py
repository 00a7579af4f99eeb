"""Where each dipole of the joint model may lie, given the others."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

import numpy as np

from .._utils.typing import Floats
from .candidates import GRID_SPACING, MIN_LATERAL_DISTANCE, SEARCH_RADIUS, Candidates
from .joint import DIPOLE, TIED, DipoleTerm, JointModel, Kind, without

# In m: how far the cortex's folds put a source from where it is expected, such as at the
# mirror image of its twin.
_SLACK = 0.008
_APART = 2.5  # what a common place must cost two dipoles, if they are to be two sources


@dataclass(frozen=True)
class Posterior:
    """Minus twice the logarithm of each place's odds: its ``costs``, plus any ``anchor``.

    The costs come from the data, and are infinite at places that were not tried.
    """

    positions: Floats
    costs: Floats
    anchor: Floats | float = 0.0

    @classmethod
    def at(cls, place: Floats) -> "Posterior":
        """Return that of a place that is given."""
        return cls(place[None], np.zeros(1))

    def near(self, place: Floats, deviation: float) -> "Posterior":
        """Multiply by a Gaussian with some deviation along each axis."""
        squares = np.sum((self.positions - place) ** 2, axis=1)
        return replace(self, anchor=self.anchor + squares / deviation**2)

    def __mul__(self, other: "Posterior") -> "Posterior":
        costs, anchor = self.costs + other.costs, self.anchor + other.anchor
        return Posterior(self.positions, costs, anchor)

    @cached_property
    def odds(self) -> Floats:
        total = self.costs + self.anchor
        odds = np.exp((total.min() - total) / 2)
        return odds / odds.sum()

    @property
    def mode(self) -> int:
        return int(np.argmax(self.odds))

    @property
    def mean(self) -> Floats:
        return self.odds @ self.positions

    def spread(self, place: Floats) -> float:
        """Return the root mean square distance from a place."""
        return float(np.sqrt(self.odds @ np.sum((self.positions - place) ** 2, axis=1)))

    def separation(self, other: "Posterior") -> float:
        """Return twice the log-likelihood ratio of two places over a common one.

        Within the search's grid, the mesh and the head's error alone would part them.
        """
        if (
            self.mode == other.mode
            or np.linalg.norm(self.mean - other.mean) < GRID_SPACING
        ):
            return 0.0
        return np.min(self.costs + other.costs) - self.costs.min() - other.costs.min()


@dataclass(frozen=True)
class DetectedSource:
    """A dipole that the data call for, alone or as one side of a pair.

    Attributes
    ----------
    moments : shape (n, n_orient)
        The directions that it takes at its likeliest place: one, unless it turns.
    spread
        The root mean square uncertainty, in m, that the ``posterior`` leaves out, such as
        that of its pair as a whole.
    rival
        Where else it may be, if the data cannot tell a pair from one dipole between.
    terms
        Which of the joint model's it comes from.
    tested
        False for that of a discharge that leaves no background to be tested against.
    """

    posterior: Posterior
    moments: Floats
    spread: float = 0.0
    alternative: Floats | None = None
    terms: frozenset[int] = frozenset()
    p_value: float = 1.0
    tested: bool = True

    @property
    def index(self) -> int:
        """Which of the candidates it is."""
        return self.posterior.mode

    @property
    def reach(self) -> float:
        """How far from its mean it may lie: its spread there, widened by `_SLACK`."""
        return float(np.hypot(self.posterior.spread(self.posterior.mean), _SLACK))


def fields_of(
    sources: Sequence[DetectedSource], candidates: Candidates, more: Floats
) -> Floats:
    """Return some rows, and then the sources' fields."""
    return np.vstack([more, *(s.moments @ candidates.gain[s.index] for s in sources)])


def locate(
    model: JointModel, others: Floats, place: Floats, kind: Kind = DIPOLE
) -> Posterior:
    """Return the posterior of an atom near a place, beside other fields given as rows."""
    places = model.locations
    choices = model.choices(kind, places.around(place, SEARCH_RADIUS))
    costs = np.full(len(places.positions), np.inf)
    costs[choices.sources[:, 0]] = model.scan(choices, others)[0]
    return Posterior(places.positions, costs)


def placed(model: JointModel, atoms: list[DipoleTerm]) -> list[DetectedSource]:
    """Return the atoms' dipoles, one for each place; the strongest come first."""
    if not atoms:
        return []
    sources = _joined(
        [
            replace(source, terms=frozenset([index]))
            for index, atom in enumerate(atoms)
            for source in _sides(model, atom, model.fields(without(atoms, index)))
        ]
    )
    candidates, likelihood = model.candidates, model.likelihood
    for index, source in enumerate(sources):  # orient each at its final place
        fields = fields_of(without(sources, index), candidates, model.nuisance)
        moments = []
        for _ in range(min(*source.moments.shape, likelihood.k)):
            moments.append(model.moment(source.index, fields))
            fields = np.vstack([fields, moments[-1] @ candidates.gain[source.index]])
        sources[index] = replace(source, moments=np.array(moments))
    energies = likelihood.shares(fields_of(sources, candidates, model.nuisance))
    owners = np.repeat(range(len(sources)), [len(one.moments) for one in sources])
    totals = np.bincount(owners, energies[len(model.nuisance) :])
    return [sources[index] for index in np.argsort(-totals)]


def _sides(model: JointModel, atom: DipoleTerm, others: Floats) -> list[DetectedSource]:
    """Place an atom. Each side of a pair is then free to leave it by `_SLACK`."""
    places, gain = model.locations, model.candidates.gain
    whole = locate(model, others, places.positions[atom.sources[0]], atom.kind)
    alternative = _rival(model, atom, others)
    if atom.kind == DIPOLE:
        return [DetectedSource(whole, atom.moments, 0.0, alternative)]
    means = [whole.mean, places.midline.mirror(whole.mean)]
    spread = whole.spread(whole.mean)
    field, sides = atom.moments[1] @ gain[atom.sources[1]], {}
    for side in (0, 1, 0):
        beside = np.vstack([others, field])
        own = locate(model, beside, means[side]).near(means[side], _SLACK)
        moment = model.moment(own.mode, beside)
        sides[side] = DetectedSource(own, moment[None], spread, alternative)
        field = moment @ gain[own.mode]
    return [*sides.values()]


def _rival(model: JointModel, atom: DipoleTerm, others: Floats) -> Floats | None:
    """Return the places of a pair that may be the dipole, or the other way round."""
    places, kind = model.locations, TIED if atom.kind == DIPOLE else DIPOLE
    own = model.scan(model.choices(atom.kind, atom.sources[:1]), others)[0]
    undecided = 2 * np.log(9)  # a lead in cost that is wrong one time in ten
    close = model.scan(model.grids[kind], others)[0] < own + undecided
    theirs = places.positions[model.grids[kind].sources[close]]
    # The other explanation must differ in how far it lies from the midline.
    depths = [
        abs(places.midline.side(x)).mean(axis=-1)
        for x in (places.positions[atom.sources], theirs)
    ]
    gaps = (depths[1] - depths[0]) * (1 if atom.kind == DIPOLE else -1)
    return (
        theirs[np.argmax(gaps)]
        if gaps.max(initial=0) > 2 * MIN_LATERAL_DISTANCE
        else None
    )


def _joined(sources: list[DetectedSource]) -> list[DetectedSource]:
    """Make one source, which turns, of dipoles whose places the data cannot tell apart."""
    while len(sources) > 1:
        separation, first, second = min(
            (sources[i].posterior.separation(sources[j].posterior), i, j)
            for i, j in combinations(range(len(sources)), 2)
        )
        if separation > _APART:
            break
        one, other, sources = sources[first], sources[second], without(sources, second)
        sources[first] = DetectedSource(
            one.posterior * other.posterior,
            np.vstack([one.moments, other.moments]),
            min(one.spread, other.spread),
            None if other.alternative is None else one.alternative,
            one.terms | other.terms,
        )
    return sources
