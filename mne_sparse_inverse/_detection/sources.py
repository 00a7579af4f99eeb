"""From the responses that stand out to the sources behind them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np
from scipy.spatial.distance import cdist

from .._utils.typing import Floats
from .candidates import GRID_SPACING, SEARCH_RADIUS, Candidates, orthonormal
from .joint import DIPOLE, JointModel, without
from .posterior import DetectedSource, Posterior, fields_of, locate, placed
from .search import Response, Search

IsArtefact: TypeAlias = Callable[[Response, Floats, Floats], bool]


@dataclass(frozen=True)
class DipoleFit:
    """What the data hold.

    Attributes
    ----------
    sources
        The strongest first.
    responses
        All that were tested, in order; the last one usually failed.
    filters, eye_filters : shape (n_times, n)
        Take the brain's and the eyes' significant responses from the recordings, with
        unit noise.
    artefacts
        Orthonormal rows that span the eyes' topographies.
    from_targets
        Whether a `TargetSources` gave the sources, and their order.
    """

    search: Search
    sources: list[DetectedSource]
    responses: list[Response]
    filters: Floats
    ocular_filters: Floats
    artefacts: Floats
    from_targets: bool

    @property
    def candidates(self) -> Candidates:
        return self.search.candidates

    def position_of(self, response: Response) -> Floats:
        """Return that of its best dipole, or of its pair's right side."""
        source = self.candidates.test_dipoles[0][response.candidate, 0]
        return self.candidates.locations.positions[source].copy()

    @cached_property
    def centres(self) -> Floats:
        return np.reshape([source.posterior.mean for source in self.sources], (-1, 3))

    @cached_property
    def fields(self) -> Floats:
        """The ``artefacts``, and then the sources' fields."""
        return fields_of(self.sources, self.candidates, self.artefacts)


@dataclass(frozen=True, eq=False)
class TargetSources:
    """The sources at which a group or a marked spike asks for one region each.

    Attributes
    ----------
    earlier_search
        The `DipoleFit.filters`, ``ocular_filters`` and ``artefacts`` of the same data, which spare
        a second search.
    artefact_names
        What that search took its artefacts for, if it told.
    """

    sources: list[DetectedSource]
    earlier_search: tuple[Floats, Floats, Floats] | None
    artefact_names: list[str]


def find_sources(
    search: Search,
    is_artefact: IsArtefact,
    n_sources: int | None = None,
    targets: TargetSources | None = None,
) -> DipoleFit:
    """Return the significant sources; or the best ``n_sources``, significant or not.

    ``is_artefact`` is given a response, its topography, and a basis of earlier artefacts.
    """
    if targets and targets.earlier_search:
        return DipoleFit(
            search,
            _guided(search, targets, targets.earlier_search[2]),
            [],
            *targets.earlier_search,
            True,
        )
    found = _Responses(search, is_artefact)
    while found.extend() and found.tested[-1].p_value <= search.level:
        pass
    n_passed, sources = sum(one.p_value <= search.level for one in found.brain), []
    if targets:
        sources = _guided(search, targets, found.topographies()[1])
    elif n_passed and n_sources != 0:
        sources = _significant(search, found.model(slice(n_passed)))
    if n_sources and not targets:
        sources = _filled_up(found, n_passed, sources, n_sources)[:n_sources]
    (brain, eyes), artefacts = found.filters(), found.topographies()[1]
    return DipoleFit(
        search,
        sources,
        found.tested,
        brain[:, :n_passed],
        eyes,
        artefacts,
        bool(targets),
    )


class _Responses:
    """Those tested so far, divided between the brain and the eyes or other artefacts."""

    def __init__(self, search: Search, is_artefact: IsArtefact) -> None:
        self.search, self._is_artefact = search, is_artefact
        self._further = iter(search)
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
        passed = (
            np.array([r.p_value for r in self.tested[: len(ocular)]])
            <= self.search.level
        )
        return self._filters[:, ~ocular], self._filters[:, ocular & passed]

    def topographies(self) -> tuple[Floats, Floats]:
        """Return the brain's as columns, without the eyes'; and a basis of those."""
        brain, eyes = (self.search.data @ filters for filters in self.filters())
        basis = orthonormal(eyes.T)
        return brain - basis.T @ (basis @ brain), basis

    def model(self, which: slice) -> JointModel:
        brain, eyes = self.topographies()
        return JointModel(self.search.candidates, brain[:, which], eyes)


def _significant(search: Search, model: JointModel) -> list[DetectedSource]:
    """Fit the joint model, less any source that does not stand out beside the others.

    The two sides of a pair are tested as one. A lone source answers for the whole search.
    """
    atoms = model.fit()
    while sources := placed(model, atoms):
        chances = []
        for source in sources:
            linked = [one for one in sources if one.terms & source.terms]
            others = [one for one in sources if not one.terms & source.terms]
            reach = SEARCH_RADIUS if others else np.inf
            near = [model.locations.around(s.posterior.mean, reach) for s in linked]
            fields = fields_of(others, model.candidates, model.nuisance)
            chances.append(search.p_value(np.concatenate(near), fields))
        if max(chances) <= search.level:
            return [
                replace(s, p_value=p) for s, p in zip(sources, chances, strict=True)
            ]
        worst = max(sources[np.argmax(chances)].terms)
        atoms = model.swept(without(atoms, worst), n_steady=0)
    return []


def _filled_up(
    found: _Responses, latest: int, sources: list[DetectedSource], count: int
) -> list[DetectedSource]:
    """Add a source for each response from the ``latest`` on, away from the others."""
    while len(sources) < count:
        while latest >= len(found.brain) and found.extend():
            pass
        if not found.brain:
            break
        chance = found.brain[latest].p_value if latest < len(found.brain) else 1.0
        which, latest = min(latest, len(found.brain) - 1), latest + 1
        model = found.model(slice(which, which + 1))
        if not sources:
            sources = [
                replace(s, p_value=chance) for s in placed(model, [model.best([])])
            ]
            continue
        grid, positions = model.locations.grid, model.locations.positions
        gaps = cdist([source.posterior.mean for source in sources], positions[grid])
        if not (free := grid[gaps.min(axis=0) > SEARCH_RADIUS]).size:
            break
        others = fields_of(sources, model.candidates, model.nuisance)
        atom = model.best_of(model.choices(DIPOLE, free), others)[1]
        # Its place stays, lest it drift to what a stronger source leaves unexplained.
        place, costs = positions[atom.sources[0]], np.full(len(positions), np.inf)
        costs[atom.sources], spread = 0, locate(model, others, place).spread(place)
        new = DetectedSource(
            Posterior(positions, costs), atom.moments, spread, p_value=chance
        )
        sources = [*sources, new]
    return sources


def _guided(
    search: Search, targets: TargetSources, artefacts: Floats
) -> list[DetectedSource]:
    """Return the guide's sources on these candidates, each tested beside the others."""
    candidates, places = search.candidates, search.candidates.locations
    anywhere = Posterior(places.positions, np.zeros(len(places.positions)))
    sources = [
        DetectedSource(
            anywhere.near(one.posterior.mean, one.spread / 3**0.5), one.moments
        )
        for one in targets.sources
    ]
    chances = [
        search.p_value(
            places.around(one.posterior.mean, 2 * GRID_SPACING),
            fields_of(without(sources, rank), candidates, artefacts),
        )
        for rank, one in enumerate(targets.sources)
    ]
    return [replace(s, p_value=p) for s, p in zip(sources, chances, strict=True)]
