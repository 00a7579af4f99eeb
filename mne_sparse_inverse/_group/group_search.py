"""Find a group's sources one after another. People are read one at a time."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import joblib
import numpy as np

from .._batch.workers import in_parallel
from .._detection.candidates import orthonormal
from .._detection.likelihood import HEAD_ERROR, Likelihood
from .._detection.posterior import DetectedSource, Posterior
from .._detection.search import most_responses, step_down
from .._detection.sources import TargetSources
from .._utils.linalg import stack
from .._utils.messages import progress
from .._utils.typing import Floats, Indices
from .localisation import LikelihoodGains, place
from .person import PersonSummary
from .person_evidence import PersonEvidence
from .pooling import GroupTerm, pooled_peak

_LEAST_SPREAD = 0.003 * 3**0.5  # m, as the lattice tells a place no better


class GroupSearch:
    """Test, place what passed, project it out of everyone's data, and repeat."""

    def __init__(
        self, paths: list[Path], n_jobs: int | None, seed: int, level: float
    ) -> None:
        self.paths, self.n_jobs, self.seed, self.level = paths, n_jobs, seed, level
        self.found: list[GroupTerm] = []
        self.eyes: list[list[Floats]] = []  # each time, every person's topography
        self.last_p = 1.0
        facts = [(_span(p), len(p["errors"])) for p in map(PersonSummary.read, paths)]
        self.windows = _windows([span for span, _ in facts if span])
        self.most = min(most_responses(size) for _, size in facts)

    def run(self, n_regions: int | None) -> list[GroupTerm]:
        """Go on while the test passes, or until there are so many regions."""
        if n_regions and n_regions > self.most:
            raise ValueError(
                f"n_regions={n_regions} is more than some of these people's sensors can tell "
                f"apart. Ask for at most {self.most}."
            )
        settled = False  # what is only forced must not move what passed
        terms = step_down(lambda _: pooled_peak(self._each(_values), self.centres()))
        for step, term in enumerate(terms):
            self.last_p = term.p_value
            if term.p_value > self.level and not settled:
                settled = True
                self._settle()
            if settled and not n_regions:
                break
            self._place(term, np.random.default_rng([self.seed, step]))
            if len(self.centres()) >= (n_regions or self.most) or len(self.eyes) > 2:
                break
        if not settled:
            self._settle()
        return self.found

    def _settle(self) -> None:
        for index, term in enumerate(self.found if len(self.found) > 1 else []):
            self.found[index] = self._placed_again(term)

    def centres(self, but: GroupTerm | None = None) -> list[Floats]:
        return [c for term in self.found if term is not but for c in term.centres]

    def _each(
        self, function: Callable[..., Any], *given: Any, but: GroupTerm | None = None
    ) -> Iterator[Any]:
        """Yield ``function(index, evidence, *given)`` for everyone, beside what was found."""

        def calls() -> Iterator[Any]:
            for index, person in enumerate(map(PersonSummary.read, self.paths)):
                seed = self.seed, index, len(self.found), len(self.eyes)
                evidence = PersonEvidence(
                    person, self._basis(index, person, but), self.windows, seed
                )
                yield joblib.delayed(function)(index, evidence, *given)

        results = in_parallel(calls(), self.n_jobs, ordered=True)
        yield from progress("Pooling", results, len(self.paths))

    def _basis(
        self, index: int, person: PersonSummary, but: GroupTerm | None
    ) -> Floats:
        """Return the fields of the eyes and of the other terms, each with one orientation.

        The test also sets their observed topographies aside, as for one person.
        """
        rows = [person["artefacts"], *(eyes[index] for eyes in self.eyes)]
        for term in (one for one in self.found if one is not but):
            gain = person["gain"][_sources(term, index, person)]
            topography = term.topographies[index]
            gram = stack(gain) @ stack(gain).T
            ridge = 3e-3 * np.trace(gram) * np.eye(len(gram))
            moments = np.linalg.solve(gram + ridge, stack(gain) @ topography)
            rows += [*np.einsum("so,soc->sc", moments.reshape(gain.shape[:2]), gain)]
            rows += [topography] * (but is None)
        stacked = np.vstack(rows)
        sizes = np.linalg.norm(stacked, axis=1)
        units = stacked[sizes > 0] / sizes[sizes > 0, None]
        if not len(units):
            return units
        _, values, basis = np.linalg.svd(units, full_matrices=False)
        return basis[values > 0.02][: units.shape[1] - 3]

    def _place(self, term: GroupTerm, rng: np.random.Generator) -> None:
        savings = [*self._each(_look, term.peak, term.window)]
        term.topographies = [one.topography for one in savings]
        if (term := place(term, savings, self.centres(), rng)).centres:
            self.found.append(term)
        else:
            self.eyes.append([*self._each(_eye_fields, term.window)])

    def _placed_again(self, term: GroupTerm) -> GroupTerm:
        """Place a term beside all the others, as the later ones may have misled it."""
        savings = [*self._each(_savings, term.topographies, but=term)]
        near = replace(term, promising=np.array(term.centres))
        new = place(near, savings, self.centres(term), np.random.default_rng(self.seed))
        return new if len(new.centres) == len(term.centres) else term

    def guide(self, index: int, most: int, same_data: bool) -> TargetSources:
        """Return where one person's sources are, and how they are oriented."""
        person = PersonSummary.read(self.paths[index])
        midline, positions = person.candidates.locations.midline, person["positions"]
        sources = []
        for term in self.found:
            odds, gain = term.odds[index], person["gain"][_sources(term, index, person)]
            mean = odds @ positions
            spread = np.sqrt(odds @ np.sum((positions - mean) ** 2, axis=1))
            topography = term.topographies[index][:, None]
            likelihood = Likelihood(topography, person.candidates, HEAD_ERROR)
            lead_field = likelihood.weighted(stack(gain)[None])
            moments = likelihood.scan(lead_field, self._basis(index, person, term))[1]
            sides = zip(
                [mean, midline.mirror(mean)],
                np.split(moments, len(gain), 1),
                strict=False,
            )
            sources += [
                DetectedSource(Posterior.at(place), moment, max(spread, _LEAST_SPREAD))
                for place, moment in sides
            ]
        tested = person["filters"], person["ocular_filters"], person["artefacts"]
        set_aside = [*map(str, person.arrays.get("set_aside", []))]
        return TargetSources(sources[:most], tested if same_data else None, set_aside)


def _sources(term: GroupTerm, index: int, person: PersonSummary) -> Indices:
    """Return a person's likeliest source, or two."""
    right, places = int(np.argmax(term.odds[index])), person.candidates.locations
    image = places.midline.mirror(places.positions[right])
    left = int(np.argmin(np.linalg.norm(places.positions - image, axis=1)))
    return np.array([right, left][: len(term.centres)])


def _span(person: PersonSummary) -> tuple[float, float] | None:
    times = [t for _, atoms in person.conditions for t in atoms[atoms[:, 2] > 0, 0]]
    return (min(times), max(times)) if times else None


def _windows(spans: list[tuple[float, float]]) -> Floats:
    """Return windows of 80 and 160 ms that overlap by half; longer ones in a long span.

    They lie at multiples of their step, so that another span has the same ones.
    """
    if not spans:
        return np.full((2, 2), np.nan)
    start, stop = np.min(spans), np.max(spans)
    step = 0.04 * 2 ** np.ceil(np.log2(max((stop - start) / 0.8, 1)))
    windows = []
    for hop in (step, 2 * step):
        first, last = np.round(np.array([start, stop]) / hop)
        edges = np.r_[start, hop * np.arange(first + 1, last), stop]
        windows += [*zip(edges, edges[2:], strict=False)] or [(start, stop)]
    return np.unique(windows, axis=0)


def _values(_: int, evidence: PersonEvidence) -> tuple[Indices, Floats]:
    indices, lead_fields = evidence.tested
    return indices, evidence.values(lead_fields)


def _look(
    _: int, evidence: PersonEvidence, centre: Floats, window: int
) -> LikelihoodGains:
    """Return what explains a person's topography for the dipole nearest a centre."""
    lead_fields = evidence.person["gain"]
    gaps = np.linalg.norm(evidence.person["mni"] - centre, axis=1)
    lead_field = lead_fields[np.argmin(gaps)]
    topography = evidence.topography(lead_field, window)
    savings = LikelihoodGains.of(evidence.person, topography, evidence.basis)
    return savings.sharpened(evidence.dipole_savings(window), gaps < gaps.min() + 0.02)


def _savings(
    index: int, evidence: PersonEvidence, topographies: list[Floats]
) -> LikelihoodGains:
    return LikelihoodGains.of(evidence.person, topographies[index], evidence.basis)


def _eye_fields(_: int, evidence: PersonEvidence, window: int) -> Floats:
    """Return a person's topography in the eyes' time course, and their model's part of it."""
    eyes = orthonormal(evidence.person["eyes"])
    topography = evidence.topography(eyes, window)
    return np.array([topography, eyes.T @ (eyes @ topography)])
