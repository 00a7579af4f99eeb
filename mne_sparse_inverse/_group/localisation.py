"""Locate a group's source, allowing each person's to lie about a centimetre from it."""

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

# The standard deviation, in m along each axis, of a person's source around the group's.
_PERSON_SPREAD = 0.006
# Each person's prior cost for a term of each kind, given that the group has its location.
_PRIOR_COSTS = {DIPOLE: 2.5, TIED: 4.5, FREE: 9.0}
_OCULAR_PRIOR_COST = 3.5
# The size of each sensor's independent error, relative to the amplitude of a topography.
SENSOR_ERROR = HEAD_ERROR
_N_BOOTSTRAPS = 200


@dataclass(frozen=True)
class LikelihoodGains:
    """How well a term at each of a person's cells explains one of that person's topographies.

    A gain is the fall in `Likelihood.cost`, which is minus twice a log-likelihood, less the
    prior cost of the term's kind. The prior against deep sources is left out, because its
    bias would grow with the number of people.

    Attributes
    ----------
    topography : shape (n_directions,)
        The topography to be explained.
    cells : shape (n_cells,)
        The person's cells of the lattice.
    mni : shape (n_cells, 3)
        The position of the person's source in each cell, in MNI305 coordinates, in m.
    values : shape (n_kinds, n_cells)
        The gain of each of the `KINDS`. A pair is listed under its right dipole.
    ocular
        The gain of an ocular artefact.
    """

    topography: Floats
    cells: Indices
    mni: Floats
    values: Floats
    ocular: float

    @classmethod
    def of(cls, person: PersonSummary, topography: Floats, nuisance: Floats) -> Self:
        """Compute the gains, with the rows of the ``nuisance`` basis projected out."""
        candidates = person.candidates
        every_source = np.arange(len(person["cells"]))
        likelihood = Likelihood(topography[:, None], candidates, SENSOR_ERROR)
        before = likelihood.cost(likelihood.misfit(nuisance))
        values = np.full((len(KINDS), len(every_source)), -_PRIOR_COSTS[FREE], "f")
        for row, kind in zip(values, KINDS, strict=True):
            if kind == DIPOLE:
                sources = every_source[:, None]
            else:
                sources = candidates.locations.pairs(every_source)
            lead_fields = candidates.lead_fields(sources, kind[1])
            after = likelihood.cost(likelihood.misfits(lead_fields, nuisance))
            row[sources[:, 0]] = before - after - _PRIOR_COSTS[kind]
        after = likelihood.cost(
            likelihood.misfits(candidates.eye_fields[None], nuisance)
        )
        ocular = (before - after).item() - _OCULAR_PRIOR_COST
        return cls(
            topography,
            person["cells"].astype("i2"),
            person["mni"].astype("f"),
            values,
            ocular,
        )

    def with_dipole_gains(self, gains: Floats | None, around: Indices) -> Self:
        """Return a copy in which the gains of single dipoles come from other evidence.

        The new ``gains`` are shifted so that the best value among the cells marked by
        ``around`` does not change. If they are None, nothing is replaced.
        """
        if gains is None:
            return self
        values = self.values.copy()
        values[0] = gains - gains[around].max() + values[0, around].max()
        return replace(self, values=values)

    def _log_joint(self, kind: int, centres: Floats) -> Floats:
        """Return log prior plus log-likelihood of each cell, shape (n_centres, n_cells).

        The prior is a Gaussian around each possible centre of the group's source.
        """
        squares = cdist(centres, self.mni, "sqeuclidean") / _PERSON_SPREAD**2
        priors = squares.min(axis=1, keepdims=True) / 2 - squares / 2
        return (
            priors
            - np.log(np.exp(priors).sum(axis=1, keepdims=True))
            + self.values[kind] / 2
        )

    def log_likelihood(self, kind: int, centres: Floats) -> Floats:
        """Return the log-likelihood of each possible centre of the group's source.

        The centres must lie close together, because only the person's sources within 45 mm
        of their mean are summed over.
        """
        close = cdist(self.mni, centres.mean(axis=0)[None])[:, 0] < 0.045
        if not close.any():
            return np.zeros(len(centres))
        nearby = replace(self, mni=self.mni[close], values=self.values[:, close])
        likelihoods = np.exp(nearby._log_joint(kind, centres)).sum(axis=1)
        return _allow_absence(np.log(likelihoods + 1e-30))

    def posterior(self, kind: int, centre: Floats) -> Floats:
        """Return the probability that the person's source is in each cell, given the centre."""
        log_joint = self._log_joint(kind, centre[None])[0]
        joint = np.exp(log_joint - log_joint.max())
        return joint / joint.sum()


def _allow_absence(log_likelihood: Floats) -> Floats:
    """Add the equally probable alternative that the person does not have the source.

    Its log-likelihood is zero, which is also what a person without a cell there contributes.
    """
    return np.logaddexp(log_likelihood, 0)


def localise(
    term: GroupTerm,
    everyone: list[LikelihoodGains],
    taken: list[Floats],
    rng: np.random.Generator,
) -> GroupTerm:
    """Return a copy of a term with its likeliest kind and centre.

    The kind is None if an ocular artefact is likelier than any source in the brain. People
    are weighted so that nobody counts for more than the second strongest person.

    Parameters
    ----------
    term
        The term. The search starts within 2 cm of its promising points or, for a pair, of
        their mirror images.
    everyone
        Each person's gains for that person's topography of the term.
    taken
        The centres of the other terms. Points within 2 cm of them are excluded.
    rng
        The random generator of the bootstrap.
    """
    promising = term.promising
    best_gains = np.array([max(gains.values.max(), 1e-3) for gains in everyone])
    weights = np.minimum(np.sort(best_gains)[-2] / best_gains, 1)
    totals = np.zeros((len(KINDS), len(lattice())))
    for weight, gains in zip(weights, everyone, strict=True):
        totals[:, gains.cells] += weight * _allow_absence(gains.values / 2)
    # The first row is for single dipoles, and the others are for pairs.
    totals[0, ~near(lattice(), promising)] = -np.inf
    mirrored = np.vstack([promising, promising * [-1, 1, 1]])
    totals[1:, ~near(lattice(), mirrored)] = -np.inf
    totals[:, near(lattice(), taken)] = -np.inf
    kind, cell = divmod(int(np.argmax(totals)), len(lattice()))
    ocular_gains = np.array([gains.ocular for gains in everyone])
    if weights @ _allow_absence(ocular_gains / 2) > totals.max():
        return replace(term, kind=None)
    if KINDS[kind] != DIPOLE:
        # Mirrored moments help to recognise a pair, but bias it towards the midline. So a
        # pair is located with free moments.
        kind = KINDS.index(FREE)
        cell = int(np.argmax(totals[kind]))
    centre, radius = _refine_centre(
        everyone, weights, kind, lattice()[cell], taken, rng
    )
    posteriors = [gains.posterior(kind, centre).astype("f") for gains in everyone]
    return replace(term, kind=kind, centre=centre, radius=radius, posteriors=posteriors)


def _refine_centre(
    everyone: list[LikelihoodGains],
    weights: Floats,
    kind: int,
    start: Floats,
    taken: list[Floats],
    rng: np.random.Generator,
) -> tuple[Floats, float]:
    """Return the posterior mean of the centre on a finer grid around ``start``, and a radius.

    The radius holds 90% of the centres that bootstrap samples of the people give.
    """
    centres = start + np.mgrid[-6:7, -6:7, -6:7].reshape(3, -1).T * STEP / 3
    # The person with the most cells tells which points of the grid lie in the brain.
    sources = max(everyone, key=lambda gains: len(gains.mni)).mni
    distances = cdist(centres, sources).min(axis=1)
    centres = centres[(distances <= max(STEP, distances.min())) & ~near(centres, taken)]
    log_likelihoods = weights[:, None] * [
        gains.log_likelihood(kind, centres) for gains in everyone
    ]
    n_people = len(everyone)
    counts = rng.multinomial(n_people, np.full(n_people, 1 / n_people), _N_BOOTSTRAPS)
    sums = np.vstack([np.ones(n_people), counts]) @ log_likelihoods
    likelihoods = np.exp(sums - sums.max(axis=1, keepdims=True))
    centre, *resampled = likelihoods @ centres / likelihoods.sum(axis=1, keepdims=True)
    radius = np.quantile(np.linalg.norm(resampled - centre, axis=1), 0.9)
    return centre, float(radius)
