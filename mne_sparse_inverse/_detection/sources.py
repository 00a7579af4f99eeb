"""Find the sources behind the significant responses, and set the artefacts aside."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import TypeAlias

import numpy as np
from scipy.spatial.distance import cdist

from .._utils.typing import Floats, Indices
from .candidates import GRID_SPACING, SEARCH_RADIUS, Candidates, orthonormal
from .joint import DIPOLE, JointModel, without
from .posterior import DetectedSource, Posterior, fields_of, locate, locate_sources
from .search import Response, Search

# Takes a response, its topography and a basis of the earlier responses' topographies. Returns
# the cause for which the response is set aside, or None if it comes from the brain.
FindCause: TypeAlias = Callable[[Response, Floats, Floats], str | None]


@dataclass(frozen=True)
class DipoleFit:
    """The sources and the artefacts that a search found.

    Attributes
    ----------
    search
        The significance tests.
    sources
        The sources, the strongest first.
    responses
        All responses that were tested, in order. The last is usually not significant.
    filters : shape (n_times, n_responses)
        The temporal filters that extract the brain's significant responses from the
        search's data, with noise of unit variance.
    artefact_filters : shape (n_times, n_artefacts)
        The same for the significant artefacts.
    artefact_names
        The cause of each of those artefacts.
    artefacts : shape (n_artefacts, n_directions)
        An orthonormal basis of the artefacts' topographies.
    from_targets
        Whether a `TargetSources` gave the sources and their order.
    """

    search: Search
    sources: list[DetectedSource]
    responses: list[Response]
    filters: Floats
    artefact_filters: Floats
    artefact_names: list[str]
    artefacts: Floats
    from_targets: bool

    @property
    def candidates(self) -> Candidates:
        """The dipoles that the search could choose from."""
        return self.search.candidates

    def position_of(self, response: Response) -> Floats:
        """Return the position, in m, of a response's best dipole or its pair's right side."""
        source = self.candidates.test_dipoles[0][response.candidate, 0]
        return self.candidates.locations.positions[source].copy()

    @property
    def causes(self) -> list[str]:
        """The distinct causes of the artefacts, in the order in which they were found."""
        return [name for name in dict.fromkeys(self.artefact_names) if name]

    @cached_property
    def centres(self) -> Floats:
        """The posterior mean position of each source in m, shape (n_sources, 3)."""
        return np.reshape([source.posterior.mean for source in self.sources], (-1, 3))

    @cached_property
    def fields(self) -> Floats:
        """The rows of ``artefacts`` and then the sources' fields, (n_rows, n_directions)."""
        return fields_of(self.sources, self.candidates, self.artefacts)


@dataclass(frozen=True, eq=False)
class TargetSources:
    """The sources at which a group or a marked spike asks for one region each.

    Attributes
    ----------
    sources
        The position, the uncertainty and the orientations of each source.
    earlier_search
        The ``filters``, ``artefact_filters`` and ``artefacts`` of a `DipoleFit` of the same
        data, which save a second search; or None.
    artefact_names
        The causes of that search's artefacts.
    """

    sources: list[DetectedSource]
    earlier_search: tuple[Floats, Floats, Floats] | None
    artefact_names: list[str]


def find_sources(
    search: Search,
    find_cause: FindCause,
    n_sources: int | None = None,
    targets: TargetSources | None = None,
) -> DipoleFit:
    """Test responses until one is not significant, and explain the others by dipoles.

    Parameters
    ----------
    search
        The significance tests.
    find_cause
        Decides whether a response is set aside as an artefact.
    n_sources
        The number of sources to return, significant or not. None returns the significant
        ones, and zero only runs the tests.
    targets
        The sources to test and return in place of fitted ones.
    """
    if targets and targets.earlier_search:
        filters, artefact_filters, artefacts = targets.earlier_search
        sources = _test_targets(search, targets, artefacts)
        names = targets.artefact_names
        return DipoleFit(
            search,
            sources,
            [],
            filters,
            artefact_filters,
            names,
            artefacts,
            from_targets=True,
        )
    found = _TestedResponses(search, find_cause, classify_all=bool(n_sources))
    while found.test_next():
        if not found.tested[-1].p_value <= search.level:
            break
    n_passed = sum(response.p_value <= search.level for response in found.brain)
    sources = []
    if targets:
        sources = _test_targets(search, targets, found.topographies()[1])
    elif n_passed and n_sources != 0:
        sources = _significant_sources(search, found.model(slice(n_passed)))
    if n_sources and not targets:
        sources = _add_forced_sources(found, n_passed, sources, n_sources)[:n_sources]
    filters, artefact_filters = found.filters()
    artefacts = found.topographies()[1]
    return DipoleFit(
        search,
        sources,
        found.tested,
        filters[:, :n_passed],
        artefact_filters,
        found.artefact_names,
        artefacts,
        from_targets=bool(targets),
    )


class _TestedResponses:
    """The responses tested so far, divided into brain activity and artefacts.

    A response that is not significant is classified only with ``classify_all``, which is for a
    fit that may force a source on it.
    """

    def __init__(
        self, search: Search, find_cause: FindCause, classify_all: bool
    ) -> None:
        self.search = search
        self._classify_all = classify_all
        self._find_cause = find_cause
        self._remaining = iter(search)
        self.tested: list[Response] = []
        self._causes: list[str | None] = []
        self._filters = np.zeros((search.data.shape[1], 0))

    @property
    def brain(self) -> list[Response]:
        """The tested responses that are not artefacts."""
        return [*compress(self.tested, self._masks()[0])]

    @property
    def artefact_names(self) -> list[str]:
        """The causes of the significant artefacts."""
        return [str(cause) for cause in compress(self._causes, self._masks()[1])]

    def _masks(self) -> tuple[Indices, Indices]:
        """Return masks of the brain's responses, and of the significant artefacts."""
        is_brain = np.array([cause is None for cause in self._causes], bool)
        passed = np.array(
            [one.p_value <= self.search.level for one in self.tested], bool
        )
        return is_brain, passed & ~is_brain

    def test_next(self) -> bool:
        """Test and classify one more response. Return False if none was left."""
        if not (response := next(self._remaining, None)):
            return False
        self.tested.append(response)
        self._filters = self.search.filters(self.tested)
        if not (self._classify_all or response.p_value <= self.search.level):
            self._causes.append(None)
            return True
        topographies = (self.search.data @ self._filters).T
        earlier = orthonormal(topographies[:-1])
        response = replace(response, temporal_filter=self._filters[:, -1])
        self._causes.append(self._find_cause(response, topographies[-1], earlier))
        return True

    def filters(self) -> tuple[Floats, Floats]:
        """Return the temporal filters of the brain's responses and of significant artefacts."""
        is_brain, is_artefact = self._masks()
        return self._filters[:, is_brain], self._filters[:, is_artefact]

    def topographies(self) -> tuple[Floats, Floats]:
        """Return the brain's topographies as columns, and a basis of the artefacts as rows.

        The artefacts are projected out of the brain's topographies.
        """
        brain, artefacts = (self.search.data @ filters for filters in self.filters())
        basis = orthonormal(artefacts.T)
        return brain - basis.T @ (basis @ brain), basis

    def model(self, which: slice) -> JointModel:
        """Return the joint model of a slice of the brain's responses."""
        brain, artefacts = self.topographies()
        return JointModel(self.search.candidates, brain[:, which], artefacts)


def _significant_sources(search: Search, model: JointModel) -> list[DetectedSource]:
    """Fit the joint model, and drop terms until every source is significant.

    Each source is tested near its location, with the other sources projected out. The two
    sides of a pair are tested as one. If there are no other sources, it is tested at all
    locations, and so has the p-value of the whole search.
    """
    terms = model.fit()
    while sources := locate_sources(model, terms):
        p_values = []
        for source in sources:
            linked = [other for other in sources if other.terms & source.terms]
            others = [other for other in sources if not other.terms & source.terms]
            radius = SEARCH_RADIUS if others else np.inf
            near = [model.locations.around(s.posterior.mean, radius) for s in linked]
            fields = fields_of(others, model.candidates, model.nuisance)
            p_values.append(search.p_value(np.concatenate(near), fields))
        if max(p_values) <= search.level:
            return [
                replace(s, p_value=p) for s, p in zip(sources, p_values, strict=True)
            ]
        worst = max(sources[np.argmax(p_values)].terms)
        terms = model.sweep(without(terms, worst), n_steady=0)
    return []


def _add_forced_sources(
    found: _TestedResponses,
    next_response: int,
    sources: list[DetectedSource],
    count: int,
) -> list[DetectedSource]:
    """Return ``sources`` with more added, significant or not, until there are ``count``.

    Each new source explains one response, from the index ``next_response`` on, and lies
    more than `SEARCH_RADIUS` from the others. The last response is used again if they run
    out. There may be fewer sources if no response or no location is left.
    """
    while len(sources) < count:
        while next_response >= len(found.brain) and found.test_next():
            pass
        if not found.brain:
            break
        p_value = (
            found.brain[next_response].p_value
            if next_response < len(found.brain)
            else 1.0
        )
        which = min(next_response, len(found.brain) - 1)
        next_response = next_response + 1
        model = found.model(slice(which, which + 1))
        if not sources:
            sources = [
                replace(s, p_value=p_value)
                for s in locate_sources(model, [model.best([])])
            ]
            continue
        grid = model.locations.grid
        positions = model.locations.positions
        gaps = cdist([source.posterior.mean for source in sources], positions[grid])
        if not (free := grid[gaps.min(axis=0) > SEARCH_RADIUS]).size:
            break
        nuisance = fields_of(sources, model.candidates, model.nuisance)
        term = model.best_of(model.choices(DIPOLE, free), nuisance)[1]
        # The source is fixed at this grid point. Otherwise it could drift towards what a
        # stronger source leaves unexplained.
        position = positions[term.sources[0]]
        costs = np.full(len(positions), np.inf)
        costs[term.sources] = 0
        spread = locate(model, nuisance, position).spread(position)
        new = DetectedSource(
            Posterior(positions, costs), term.moments, spread, p_value=p_value
        )
        sources = [*sources, new]
    return sources


def _test_targets(
    search: Search, targets: TargetSources, artefacts: Floats
) -> list[DetectedSource]:
    """Return the targets as sources on the search's candidates, with their p-values.

    Each is tested near its position, with the artefacts and the other targets projected out.
    """
    candidates = search.candidates
    locations = search.candidates.locations
    uniform = Posterior(locations.positions, np.zeros(len(locations.positions)))
    # A spread is a distance in three dimensions, so each axis has a third of its square.
    sources = [
        DetectedSource(
            uniform.near(target.posterior.mean, target.spread / 3**0.5), target.moments
        )
        for target in targets.sources
    ]
    p_values = [
        search.p_value(
            locations.around(target.posterior.mean, 2 * GRID_SPACING),
            fields_of(without(sources, index), candidates, artefacts),
        )
        for index, target in enumerate(targets.sources)
    ]
    return [replace(s, p_value=p) for s, p in zip(sources, p_values, strict=True)]
