"""From the responses that stand out to the sources behind them."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import TypeAlias

import numpy as np
from scipy.spatial.distance import cdist

from .._common.typing import Floats
from .average import LEVEL
from .candidates import LATERAL, Candidates, orthonormal
from .guide import Guide
from .likelihood import Likelihood
from .posterior import Posterior, locate, locate_pair, nearest, rival
from .responses import Response, Searching
from .selection import APART, DIPOLE, KINDS, Selection, Term, without

IsArtefact: TypeAlias = Callable[[Response, Floats, Floats], bool]


@dataclass(frozen=True)
class Source:
    """A dipole that the data call for, alone or as one side of a pair.

    Attributes
    ----------
    index
        Which of the candidates it is.
    moments : shape (n, n_orient)
        The directions that it takes: one, unless it turns.
    spread
        The root mean square uncertainty, in m, that the ``posterior`` leaves out, such as
        that of its pair as a whole.
    rival
        See `posterior.rival`.
    twin
        The ``index`` of its partner in the other hemisphere.
    """

    index: int
    p_value: float
    posterior: Posterior
    spread: float
    rival: Floats | None
    twin: int | None
    moments: Floats = field(default_factory=lambda: np.zeros(0))


@dataclass(frozen=True)
class Detection:
    """What the data hold.

    Attributes
    ----------
    sources
        The clearest first.
    responses
        All that were tested, in order; the last one usually failed.
    filters, eye_filters : shape (n_times, n)
        Take the brain's and the eyes' responses from the recordings, with unit noise.
    """

    search: Searching
    sources: list[Source]
    responses: list[Response]
    filters: Floats
    eye_filters: Floats

    @property
    def candidates(self) -> Candidates:
        return self.search.candidates

    @property
    def centres(self) -> Floats:
        """The sources' `Posterior.centre`."""
        return np.reshape([source.posterior.centre for source in self.sources], (-1, 3))

    def p_value(self, source: int) -> float:
        """Return the chance of what one more dipole adds to the responses that were found."""
        found = self.search.data @ np.hstack([self.filters, self.eye_filters])
        return self.search.p_value(source, found.T)


def detect(
    search: Searching, is_artefact: IsArtefact, n_sources: int | Guide | None = None
) -> Detection:
    """Return the significant sources; or the best ``n_sources``, significant or not.

    ``is_artefact`` is given a response, its topography, and a basis of earlier artefacts.
    """
    found = _Responses(search, is_artefact)
    while found.extend() and found.tested[-1].significant:
        pass
    if isinstance(n_sources, Guide):
        sources = _guided(search, n_sources, found.topographies()[1])
    else:
        # The response that failed stays in: part of a weaker source may lie in it.
        sources = []
        if found.brain and found.brain[0].significant:
            selection = found.selection()
            sources = _sources(found, selection, _explain(found, selection))
        if n_sources:
            sources = _filled_up(found, sources, n_sources)[:n_sources]
        sources = _with_twins(sources, search.candidates)
    brain, eyes = found.filters()
    passed = [response.significant for response in found.brain]
    return Detection(search, sources, found.tested, brain[:, passed], eyes)


class _Responses:
    """Those tested so far, divided between the brain and the eyes or other artefacts."""

    def __init__(self, search: Searching, is_artefact: IsArtefact) -> None:
        self.search, self._is_artefact, self._further = (
            search,
            is_artefact,
            iter(search),
        )
        self.tested: list[Response] = []
        self._ocular: list[bool] = []
        self._filters = np.zeros((search.data.shape[1], 0))

    @property
    def brain(self) -> list[Response]:
        return [
            r for r, ocular in zip(self.tested, self._ocular, strict=True) if not ocular
        ]

    def extend(self) -> bool:
        """Test one more; return whether any was left."""
        if not (response := next(self._further, None)):
            return False
        search, eyes = self.search, self.topographies()[1]
        self.tested.append(response)
        self._filters = search.filters(self.tested)
        topography = search.data @ self._filters[:, -1]
        topography -= eyes.T @ (eyes @ topography)
        response = replace(response, temporal_filter=self._filters[:, -1])
        self._ocular.append(self._is_artefact(response, topography, eyes))
        return True

    def filters(self) -> tuple[Floats, Floats]:
        """Return the brain's, and those of the eyes that are significant."""
        ocular = np.array(self._ocular, bool)
        passed = np.array([response.significant for response in self.tested], bool)
        return self._filters[:, ~ocular], self._filters[:, ocular & passed]

    def topographies(self) -> tuple[Floats, Floats]:
        """Return the brain's as columns, without the eyes'; and a basis of those."""
        brain, eyes = (self.search.data @ filters for filters in self.filters())
        basis = orthonormal(eyes.T)
        return brain - basis.T @ (basis @ brain), basis

    def selection(self, which: list[int] | slice = slice(None)) -> Selection:
        candidates, (brain, eyes) = self.search.candidates, self.topographies()
        return Selection(
            candidates, Likelihood(brain[:, which], candidates.errors), eyes
        )


def _explain(found: _Responses, selection: Selection) -> dict[Term, float]:
    """Return the terms that pass the test, with their p-values.

    A term has that of the first response to which it adds most. One that leads in none,
    being in step with a stronger one, is tested beside the other terms.
    """
    n_passed = sum(response.significant for response in found.brain)
    terms = selection.select(n_passed)
    # Each response was tested outside the earlier ones' topographies.
    novel = orthonormal(found.topographies()[0].T)
    while True:
        fields, parts = _fields(selection, terms), _moments(selection, terms)
        added = [
            np.einsum("kc,mc,mk->k", novel, own, amplitudes)
            for own, (_, amplitudes) in zip(fields, parts, strict=True)
        ]
        leaders, chances = np.argmax(np.abs(added), axis=0)[:n_passed].tolist(), {}
        for index, term in enumerate(terms):
            if index in leaders:
                chances[term] = found.brain[leaders.index(index)].p_value
            else:
                beside = np.vstack([selection.nuisance, *without(fields, index)])
                chance = min(found.search.p_value(one, beside) for one in term.sources)
                chances[term] = max(chance, found.brain[0].p_value)
        worst = max(terms, key=chances.__getitem__)
        if chances[worst] <= LEVEL:
            return chances
        terms = selection.relocated([term for term in terms if term != worst])


def _moments(selection: Selection, terms: list[Term]) -> list[tuple[Floats, Floats]]:
    """Return each term's main moments, and their amplitudes in the responses, as rows."""
    lead_fields = [selection.lead_field(term) for term in terms]
    fitted = selection.likelihood.moments(selection.fields(terms))
    stops = np.cumsum([len(selection.nuisance), *map(len, lead_fields)])
    parts = []
    turning = 0.3  # of a source's main amplitude; a weaker orientation is error
    for lead_field, own in zip(lead_fields, np.split(fitted, stops)[1:-1], strict=True):
        _, sizes, amplitudes = np.linalg.svd(lead_field.T @ own, full_matrices=False)
        amplitudes = amplitudes[sizes >= turning * sizes[0]]
        parts.append((amplitudes @ own.T, amplitudes))
    return parts


def _fields(selection: Selection, terms: list[Term]) -> list[Floats]:
    parts = zip(terms, _moments(selection, terms), strict=True)
    return [moments @ selection.lead_field(term) for term, (moments, _) in parts]


def _sources(
    found: _Responses, selection: Selection, chances: dict[Term, float]
) -> list[Source]:
    """Place each term's dipoles, in their own time courses; the clearest come first."""
    terms = list(chances)
    candidates, topographies = selection.candidates, found.topographies()[0]
    positions, fields = selection.places.positions, _fields(selection, terms)
    sources: list[Source] = []
    for index, term in enumerate(terms):
        others = np.vstack([selection.nuisance, *without(fields, index)])
        basis = orthonormal(others)
        own = fields[index] - fields[index] @ basis.T @ basis
        seen = topographies @ orthonormal(own @ topographies).T
        if term.kind == DIPOLE:
            placed = [
                (locate(candidates, seen, others, positions[term.sources[0]]), 0.0)
            ]
        else:
            placed = locate_pair(candidates, seen, others, term)
        other = rival(selection, term, without(terms, index))
        sides = [nearest(positions, posterior.mode) for posterior, _ in placed]
        twins = sides[::-1] if len(sides) > 1 else [None]
        for side, twin, (posterior, spread) in zip(sides, twins, placed, strict=True):
            if all(side != source.index for source in sources):
                sources.append(
                    Source(side, chances[term], posterior, spread, other, twin)
                )
    dipoles = [Term((source.index,)) for source in sources]
    moments = [own for own, _ in _moments(selection, dipoles)]
    sizes = [np.sum(own**2) for own in _fields(selection, dipoles)]
    order = sorted(range(len(sources)), key=lambda i: (sources[i].p_value, -sizes[i]))
    return [replace(sources[index], moments=moments[index]) for index in order]


def _filled_up(found: _Responses, sources: list[Source], count: int) -> list[Source]:
    """Add a source for each further response, beside those that there are."""
    latest = sum(response.significant for response in found.brain)
    while len(sources) < count:
        while latest >= len(found.brain) and found.extend():
            pass
        if not found.brain:
            break
        chance = found.brain[latest].p_value if latest < len(found.brain) else 1.0
        which, latest = [min(latest, len(found.brain) - 1)], latest + 1
        selection, others = found.selection(which), [Term((s.index,)) for s in sources]
        if not (
            best := selection.best(others, [DIPOLE] if others else KINDS, 2 * APART)
        ):
            break
        term = best[1]
        if not others:
            sources = _sources(found, found.selection(), {term: chance})
            continue
        place, topography = (
            selection.places.positions[term.sources[0]],
            found.topographies()[0],
        )
        wide = locate(
            selection.candidates, topography[:, which], selection.fields(others), place
        )
        # Its place stays, lest it drift to what a stronger source leaves unexplained.
        posterior, spread = wide.near(place, APART / 10), wide.spread(place)
        moments = _moments(selection, [*others, term])[-1][0]
        sources = [
            *sources,
            Source(term.sources[0], chance, posterior, spread, None, None, moments),
        ]
    return sources


def _guided(search: Searching, guide: Guide, artefacts: Floats) -> list[Source]:
    """Return the guide's sources, each tested beside the others."""
    candidates = search.candidates
    positions = candidates.places.positions
    indices = [nearest(positions, place) for place in guide.places]
    fields = [
        m[None] @ candidates.gain[k]
        for m, k in zip(guide.moments, indices, strict=True)
    ]
    sources = []
    for rank, (place, twin) in enumerate(zip(guide.places, guide.twins, strict=True)):
        near = candidates.places.around(positions[indices[rank]], 2 * APART)
        posterior = Posterior(positions[near], 0.0 * near).near(
            place, guide.deviations[rank]
        )
        chance = search.p_value(
            indices[rank], np.vstack([artefacts, *without(fields, rank)])
        )
        partner = None if twin is None else indices[twin]
        sources.append(
            Source(
                indices[rank],
                chance,
                posterior,
                0.0,
                None,
                partner,
                guide.moments[[rank]],
            )
        )
    return sources


def _with_twins(sources: list[Source], candidates: Candidates) -> list[Source]:
    """Link also the lone dipoles that are each other's mirror image."""
    lone = [source for source in sources if source.twin is None]
    if len(lone) < 2:
        return sources
    midline = candidates.places.midline
    centres = np.array([source.posterior.mean for source in lone])
    gaps, sides = cdist(centres, midline.mirror(centres)), midline.side(centres)
    gaps[np.outer(sides, sides) > -(LATERAL**2)] = np.inf
    partners = gaps.argmin(axis=1)
    mirrored = 0.025  # m: a source this near another's mirror image is its twin
    twins = {
        lone[one].index: lone[other].index
        for one, other in enumerate(partners)
        if partners[other] == one and gaps[one, other] < mirrored
    }
    return [replace(one, twin=twins.get(one.index, one.twin)) for one in sources]
