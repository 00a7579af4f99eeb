"""The posterior distribution of each dipole's location, given the other dipoles."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

import numpy as np

from .._utils.typing import Floats
from .candidates import GRID_SPACING, MIN_LATERAL_DISTANCE, SEARCH_RADIUS, Candidates
from .joint import DIPOLE, TIED, DipoleTerm, JointModel, Kind, without

# How far, in m, the folds of the cortex put a source from where it is expected, such as
# from the mirror image of its partner in the other hemisphere.
_ANATOMICAL_SCATTER = 0.008
# Two dipoles are two sources only if a common location raises their cost by more than this.
_MIN_SEPARATION = 2.5


@dataclass(frozen=True)
class Posterior:
    """A probability distribution of one source over a set of positions.

    Each probability is proportional to ``exp(-(costs + prior_costs) / 2)``.

    Attributes
    ----------
    positions : shape (n_positions, 3)
        In head coordinates, in m.
    costs : shape (n_positions,)
        The joint model's cost of a source at each position. It is infinite at positions
        that were not tried.
    prior_costs : shape (n_positions,)
        The cost from any Gaussian priors that `near` has added, or else zero.
    """

    positions: Floats
    costs: Floats
    prior_costs: Floats | float = 0.0

    @classmethod
    def at(cls, position: Floats) -> "Posterior":
        """Return the distribution of a source that is known to lie at ``position``."""
        return cls(position[None], np.zeros(1))

    def near(self, position: Floats, deviation: float) -> "Posterior":
        """Return the distribution times a Gaussian prior around ``position``.

        ``deviation`` is the prior's standard deviation along each axis, in m.
        """
        squares = np.sum((self.positions - position) ** 2, axis=1)
        return replace(self, prior_costs=self.prior_costs + squares / deviation**2)

    def __mul__(self, other: "Posterior") -> "Posterior":
        """Return the distribution of a location that two sources have in common."""
        costs = self.costs + other.costs
        prior_costs = self.prior_costs + other.prior_costs
        return Posterior(self.positions, costs, prior_costs)

    @cached_property
    def probabilities(self) -> Floats:
        """The probability of each position, shape (n_positions,)."""
        total = self.costs + self.prior_costs
        probabilities = np.exp((total.min() - total) / 2)
        return probabilities / probabilities.sum()

    @property
    def mode(self) -> int:
        """The index of the most probable position."""
        return int(np.argmax(self.probabilities))

    @property
    def mean(self) -> Floats:
        """The mean position in m, shape (3,)."""
        return self.probabilities @ self.positions

    def spread(self, position: Floats) -> float:
        """Return the root mean square distance of the source from ``position``, in m."""
        return float(
            np.sqrt(
                self.probabilities @ np.sum((self.positions - position) ** 2, axis=1)
            )
        )

    def separation(self, other: "Posterior") -> float:
        """Return twice the log-likelihood ratio of two locations against a common one.

        It is zero for sources that are closer than `GRID_SPACING`, because the mesh and
        the head model's error alone could separate those.
        """
        if (
            self.mode == other.mode
            or np.linalg.norm(self.mean - other.mean) < GRID_SPACING
        ):
            return 0.0
        return np.min(self.costs + other.costs) - self.costs.min() - other.costs.min()


@dataclass(frozen=True)
class DetectedSource:
    """A dipole that the detector found, alone or as one side of a mirrored pair.

    Attributes
    ----------
    posterior
        The distribution of its location.
    moments : shape (n_moments, n_orient)
        Its orientations at its most probable location. There is one, unless it rotates.
    spread
        The root mean square uncertainty, in m, that ``posterior`` leaves out, such as
        that of the location of its pair as a whole.
    alternative : shape (1, 3) or (2, 3)
        If the data cannot tell a mirrored pair from one dipole nearer the midline, the
        positions of the explanation that was not chosen. Otherwise None.
    terms
        The indices of the joint model's terms that it comes from.
    p_value
        Its p-value, corrected for the whole search.
    tested
        False for the strongest source of data whose noise cannot be known.
    condition_p_values
        For a list of recordings, its p-value in each one alone. Otherwise None.
    is_paired
        Whether it is one side of a mirrored pair. The prior costs of ``posterior`` then keep it
        near its side of the pair.
    """

    posterior: Posterior
    moments: Floats
    spread: float = 0.0
    alternative: Floats | None = None
    terms: frozenset[int] = frozenset()
    p_value: float = 1.0
    tested: bool = True
    condition_p_values: tuple[float, ...] | None = None
    is_paired: bool = False

    @property
    def index(self) -> int:
        """The index, among the candidates, of its most probable location."""
        return self.posterior.mode

    @property
    def reach(self) -> float:
        """How far it may lie from its mean position, in m.

        This is the posterior's spread, combined with `_ANATOMICAL_SCATTER`.
        """
        return float(
            np.hypot(self.posterior.spread(self.posterior.mean), _ANATOMICAL_SCATTER)
        )


def fields_of(
    sources: Sequence[DetectedSource], candidates: Candidates, nuisance: Floats
) -> Floats:
    """Return the rows of ``nuisance``, and then a field for each moment of each source.

    The fields are whitened, and the result has the shape (n_rows, n_directions).
    """
    return np.vstack(
        [
            nuisance,
            *(source.moments @ candidates.gain[source.index] for source in sources),
        ]
    )


def locate(
    model: JointModel, nuisance: Floats, position: Floats, kind: Kind = DIPOLE
) -> Posterior:
    """Return the posterior of one term's location within `SEARCH_RADIUS` of a position.

    Parameters
    ----------
    model
        The joint model, which holds the topographies to explain.
    nuisance : shape (n_nuisance, n_directions)
        The fields that are projected out, such as those of the other terms.
    position : shape (3,)
        The centre of the search, in m.
    kind
        The kind of term. The location of a pair is that of its right side.
    """
    locations = model.locations
    choices = model.choices(kind, locations.around(position, SEARCH_RADIUS))
    costs = np.full(len(locations.positions), np.inf)
    costs[choices.sources[:, 0]] = model.scan(choices, nuisance)[0]
    return Posterior(locations.positions, costs)


def locate_sources(model: JointModel, terms: list[DipoleTerm]) -> list[DetectedSource]:
    """Return the sources that a model's terms describe, the strongest first.

    A mirrored pair gives two sources. Dipoles whose locations the data cannot tell apart
    give one.
    """
    if not terms:
        return []
    sources = _merge_unresolved(
        [
            replace(source, terms=frozenset([index]))
            for index, term in enumerate(terms)
            for source in _locate_term(model, term, model.fields(without(terms, index)))
        ]
    )
    candidates = model.candidates
    likelihood = model.likelihood
    # Fit the orientations of each source again, at its final location.
    for index, source in enumerate(sources):
        fields = fields_of(without(sources, index), candidates, model.nuisance)
        moments = []
        for _ in range(min(*source.moments.shape, likelihood.k)):
            moments.append(model.moment(source.index, fields))
            fields = np.vstack([fields, moments[-1] @ candidates.gain[source.index]])
        sources[index] = replace(source, moments=np.array(moments))
    energies = likelihood.explained_energies(
        fields_of(sources, candidates, model.nuisance)
    )
    owners = np.repeat(range(len(sources)), [len(source.moments) for source in sources])
    totals = np.bincount(owners, energies[len(model.nuisance) :])
    return [sources[index] for index in np.argsort(-totals)]


def _locate_term(
    model: JointModel, term: DipoleTerm, nuisance: Floats
) -> list[DetectedSource]:
    """Return the source of a dipole, or the two sources of a mirrored pair.

    A pair is first located as a whole. Each side is then located by itself, under a prior
    that lets it deviate by about `_ANATOMICAL_SCATTER`.
    """
    locations = model.locations
    gain = model.candidates.gain
    term_posterior = locate(
        model, nuisance, locations.positions[term.sources[0]], term.kind
    )
    alternative = _alternative_positions(model, term, nuisance)
    if term.kind == DIPOLE:
        return [DetectedSource(term_posterior, term.moments, 0.0, alternative)]
    means = [term_posterior.mean, locations.midline.mirror(term_posterior.mean)]
    spread = term_posterior.spread(term_posterior.mean)
    opposite_field = term.moments[1] @ gain[term.sources[1]]
    sides = {}
    for side in (0, 1, 0):  # The right side is fitted again once the left has moved.
        side_nuisance = np.vstack([nuisance, opposite_field])
        posterior = locate(model, side_nuisance, means[side]).near(
            means[side], _ANATOMICAL_SCATTER
        )
        moment = model.moment(posterior.mode, side_nuisance)
        sides[side] = DetectedSource(
            posterior, moment[None], spread, alternative, is_paired=True
        )
        opposite_field = moment @ gain[posterior.mode]
    return [*sides.values()]


def _alternative_positions(
    model: JointModel, term: DipoleTerm, nuisance: Floats
) -> Floats | None:
    """Return the positions of a pair that fits about as well as a dipole, or vice versa.

    The result is None if there is no such alternative to ``term``.
    """
    locations = model.locations
    other_kind = TIED if term.kind == DIPOLE else DIPOLE
    term_cost = model.scan(model.choices(term.kind, term.sources[:1]), nuisance)[0]
    undecided = 2 * np.log(9)  # the difference in cost that means odds of nine to one
    close = model.scan(model.grids[other_kind], nuisance)[0] < term_cost + undecided
    alternatives = locations.positions[model.grids[other_kind].sources[close]]
    # The other explanation must differ in how far it lies from the midline.
    lateral_distances = [
        abs(locations.midline.side(positions)).mean(axis=-1)
        for positions in (locations.positions[term.sources], alternatives)
    ]
    gaps = (lateral_distances[1] - lateral_distances[0]) * (
        1 if term.kind == DIPOLE else -1
    )
    if gaps.max(initial=0) > 2 * MIN_LATERAL_DISTANCE:
        return alternatives[np.argmax(gaps)]
    return None


def _merge_unresolved(sources: list[DetectedSource]) -> list[DetectedSource]:
    """Merge dipoles whose locations the data cannot tell apart into rotating sources.

    The two sides of a pair stay apart, because the joint model has already preferred them to
    one dipole between them.
    """
    while separations := [
        (sources[i].posterior.separation(sources[j].posterior), i, j)
        for i, j in combinations(range(len(sources)), 2)
        if not sources[i].terms & sources[j].terms
    ]:
        separation, first, second = min(separations)
        if separation > _MIN_SEPARATION:
            break
        kept = sources[first]
        merged = sources[second]
        sources = without(sources, second)
        sources[first] = DetectedSource(
            kept.posterior * merged.posterior,
            np.vstack([kept.moments, merged.moments]),
            min(kept.spread, merged.spread),
            None if merged.alternative is None else kept.alternative,
            kept.terms | merged.terms,
            is_paired=kept.is_paired or merged.is_paired,
        )
    return sources
