"""Find a group's sources one after another.

People's summaries are read from disk one at a time, so that they need not all be in memory.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import joblib
import numpy as np

from .._batch.workers import in_parallel
from .._detection.candidates import orthonormal
from .._detection.likelihood import Likelihood
from .._detection.posterior import DetectedSource, Posterior
from .._detection.search import most_responses, step_down
from .._detection.sources import TargetSources
from .._utils.linalg import stack
from .._utils.messages import Remedy, progress, with_remedies
from .._utils.typing import Floats, Indices
from .localisation import SENSOR_ERROR, LikelihoodGains, localise
from .person import PersonSummary
from .person_evidence import PersonEvidence
from .pooling import GroupTerm, pooled_peak

# The smallest uncertainty of a person's source, in m, because the lattice is no finer.
_LEAST_SPREAD = 0.003 * 3**0.5


class GroupSearch:
    """Test the group, locate what is significant, project it out of all data, and repeat.

    Parameters
    ----------
    paths
        The file of each person's `PersonSummary`.
    n_jobs
        The number of workers.
    seed
        The random seed of the null draws and of the bootstrap.
    level
        The significance level.

    Attributes
    ----------
    found
        The dipoles and mirrored pairs that were found, in order.
    ocular_fields
        For each ocular artefact that was found, the fields to project out of each person.
    last_p_value
        The p-value of the latest test.
    windows : shape (n_windows, 2)
        The latency windows, as in `PersonEvidence`.
    max_regions
        The number of regions that every person's sensors can tell apart.
    """

    def __init__(
        self, paths: list[Path], n_jobs: int | None, seed: int, level: float
    ) -> None:
        self.paths = paths
        self.n_jobs = n_jobs
        self.seed = seed
        self.level = level
        self.found: list[GroupTerm] = []
        self.ocular_fields: list[list[Floats]] = []
        self.last_p_value = 1.0
        spans, limits = [], []
        for person in map(PersonSummary.read, paths):
            if span := _tested_span(person):
                spans.append(span)
            limits.append(most_responses(len(person["error_variances"])))
        self.windows = _latency_windows(spans)
        self.max_regions = min(limits)

    def run(self, n_regions: int | None) -> None:
        """Add terms to ``found`` while they are significant, or until there are ``n_regions``.

        The search also stops at the third ocular artefact.
        """
        if n_regions and n_regions > self.max_regions:
            message = (
                f"n_regions={n_regions} is more than some of these people's sensors can "
                f"tell apart. Ask for at most {self.max_regions}."
            )
            raise with_remedies(ValueError(message), Remedy.SET_N_REGIONS)
        # The significant terms get their final locations before any term is forced by
        # n_regions, so that a forced term cannot move them.
        relocated = False
        terms = step_down(
            lambda _: pooled_peak(
                self._for_each_person(_tested_values), self.centres(), self.level
            )
        )
        for step, term in enumerate(terms):
            self.last_p_value = term.p_value
            if term.p_value > self.level and not relocated:
                relocated = True
                self._relocate_all()
            if relocated and not n_regions:
                break
            self._add(term, np.random.default_rng([self.seed, step]))
            has_enough = len(self.centres()) >= (n_regions or self.max_regions)
            if has_enough or len(self.ocular_fields) > 2:
                break
        if not relocated:
            self._relocate_all()

    def centres(self, without: GroupTerm | None = None) -> list[Floats]:
        """Return the MNI305 centres of all dipoles found, except those of ``without``."""
        terms = [term for term in self.found if term is not without]
        return [centre for term in terms for centre in term.centres]

    def _for_each_person(
        self, function: Callable[..., Any], *args: Any, without: GroupTerm | None = None
    ) -> Iterator[Any]:
        """Yield ``function(index, evidence, *args)`` for each person, in order.

        In the `PersonEvidence`, all terms found so far except ``without`` are projected out.
        """

        def calls() -> Iterator[Any]:
            for index, person in enumerate(map(PersonSummary.read, self.paths)):
                seed = self.seed, index, len(self.found), len(self.ocular_fields)
                basis = self._nuisance_basis(index, person, without)
                evidence = PersonEvidence(person, basis, self.windows, seed)
                yield joblib.delayed(function)(index, evidence, *args)

        results = in_parallel(calls(), self.n_jobs, ordered=True)
        yield from progress("Pooling", results, len(self.paths))

    def _nuisance_basis(
        self, index: int, person: PersonSummary, without: GroupTerm | None
    ) -> Floats:
        """Return orthonormal rows that span a person's artefacts and the terms' fields.

        Each dipole contributes the field of its best orientation. If no term is left out,
        the basis is for a new term, and then it also holds the terms' observed topographies,
        as in the test of a single person. At least three directions are left free.
        """
        rows = [person["artefacts"], *(fields[index] for fields in self.ocular_fields)]
        for term in self.found:
            if term is without:
                continue
            gain = person["gain"][_likeliest_sources(term, index, person)]
            topography = term.topographies[index]
            gram = stack(gain) @ stack(gain).T
            ridge = 3e-3 * np.trace(gram) * np.eye(len(gram))
            moments = np.linalg.solve(gram + ridge, stack(gain) @ topography)
            rows += [*np.einsum("so,soc->sc", moments.reshape(gain.shape[:2]), gain)]
            if without is None:
                rows.append(topography)
        fields = np.vstack(rows)
        norms = np.linalg.norm(fields, axis=1)
        unit_fields = fields[norms > 0] / norms[norms > 0, None]
        if not len(unit_fields):
            return unit_fields
        _, singular_values, basis = np.linalg.svd(unit_fields, full_matrices=False)
        return basis[singular_values > 0.02][: unit_fields.shape[1] - 3]

    def _add(self, term: GroupTerm, rng: np.random.Generator) -> None:
        """Locate a new term, and keep it either as a source or as an ocular artefact."""
        everyone = list(self._for_each_person(_gains_at_peak, term.peak, term.window))
        term.topographies = [gains.topography for gains in everyone]
        term = localise(term, everyone, self.centres(), rng)
        if term.centres:
            self.found.append(term)
        else:
            fields = list(self._for_each_person(_ocular_fields, term.window))
            self.ocular_fields.append(fields)

    def _relocate_all(self) -> None:
        """Locate each term again, with all the others projected out.

        The terms that were found later may have biased its first location. A new location is
        kept only if the term still has the same number of dipoles.
        """
        if len(self.found) < 2:
            return
        for index, term in enumerate(self.found):
            everyone = list(
                self._for_each_person(_gains_of, term.topographies, without=term)
            )
            start = replace(term, promising=np.array(term.centres))
            rng = np.random.default_rng(self.seed)
            moved = localise(start, everyone, self.centres(term), rng)
            if len(moved.centres) == len(term.centres):
                self.found[index] = moved

    def targets_for(self, index: int, limit: int, same_data: bool) -> TargetSources:
        """Return the locations and orientations of the group's sources in one person.

        Parameters
        ----------
        index
            The person's index in ``paths``.
        limit
            The largest number of sources to return.
        same_data
            Whether the person's fit uses the data that were summarised, and not the
            conditions of a contrast. If so, the person's own test need not be repeated.
        """
        person = PersonSummary.read(self.paths[index])
        midline = person.candidates.locations.midline
        positions = person["positions"]
        sources = []
        for term in self.found:
            posterior = term.posteriors[index]
            mean = posterior @ positions
            spread = np.sqrt(posterior @ np.sum((positions - mean) ** 2, axis=1))
            spread = max(spread, _LEAST_SPREAD)
            gain = person["gain"][_likeliest_sources(term, index, person)]
            topography = term.topographies[index][:, None]
            likelihood = Likelihood(topography, person.candidates, SENSOR_ERROR)
            lead_field = likelihood.weighted(stack(gain)[None])
            nuisance = self._nuisance_basis(index, person, term)
            moments = np.split(likelihood.scan(lead_field, nuisance)[1], len(gain), 1)
            # A single dipole has only one moment, so the mirror image is then not used.
            for position, moment in zip(
                [mean, midline.mirror(mean)], moments, strict=False
            ):
                sources.append(DetectedSource(Posterior.at(position), moment, spread))
        earlier_search = None
        if same_data:
            earlier_search = (
                person["filters"],
                person["artefact_filters"],
                person["artefacts"],
            )
        artefact_names = [str(name) for name in person["artefact_names"]]
        return TargetSources(sources[:limit], earlier_search, artefact_names)


def _likeliest_sources(term: GroupTerm, index: int, person: PersonSummary) -> Indices:
    """Return the index of a person's likeliest source and, for a pair, of its mirror image."""
    locations = person.candidates.locations
    right = int(np.argmax(term.posteriors[index]))
    image = locations.midline.mirror(locations.positions[right])
    left = int(np.argmin(np.linalg.norm(locations.positions - image, axis=1)))
    return np.array([right, left][: len(term.centres)])


def _tested_span(person: PersonSummary) -> tuple[float, float] | None:
    """Return the first and last latency at which a person is tested; None for a rhythm."""
    times: list[float] = []
    for _, waveforms in person.conditions:
        times.extend(waveforms[waveforms[:, 2] > 0, 0])
    return (min(times), max(times)) if times else None


def _latency_windows(spans: list[tuple[float, float]]) -> Floats:
    """Return the windows that cover the people's spans, shape (n_windows, 2), in s.

    The windows last 80 and 160 ms and overlap by half. Their lengths double as often as
    needed if the span is longer than 0.8 s. Their edges lie at multiples of their step, so
    that another span has the same windows. A rhythm has no spans, and gets two rows of NaN.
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


# The following functions run in the workers, through `GroupSearch._for_each_person`.


def _tested_values(index: int, evidence: PersonEvidence) -> tuple[Indices, Floats]:
    """Return a person's tested cells, and the evidence at each."""
    cells, lead_fields = evidence.tested
    return cells, evidence.values(lead_fields)


def _gains_at_peak(
    index: int, evidence: PersonEvidence, peak: Floats, window: int
) -> LikelihoodGains:
    """Return the gains for the topography that a person shows nearest the group's peak."""
    person = evidence.person
    distances = np.linalg.norm(person["mni"] - peak, axis=1)
    topography = evidence.topography(person["gain"][np.argmin(distances)], window)
    gains = LikelihoodGains.of(person, topography, evidence.basis)
    around = distances < distances.min() + 0.02
    return gains.with_dipole_gains(evidence.dipole_gains(window), around)


def _gains_of(
    index: int, evidence: PersonEvidence, topographies: list[Floats]
) -> LikelihoodGains:
    """Return the gains for a person's topography of a term that was found earlier."""
    return LikelihoodGains.of(evidence.person, topographies[index], evidence.basis)


def _ocular_fields(index: int, evidence: PersonEvidence, window: int) -> Floats:
    """Return a person's ocular topography, and its projection on the fields of the eyes."""
    eyes = orthonormal(evidence.person["eye_fields"])
    topography = evidence.topography(eyes, window)
    return np.array([topography, eyes.T @ (eyes @ topography)])
