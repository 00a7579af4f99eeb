"""Find, one after another, the topographies that stand out from the noise."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Protocol, SupportsIndex

import numpy as np

from .._common import checks
from .._common.typing import Floats, Indices
from ..noise.subspace import passed_noise
from .average import Average, Match
from .candidates import Candidates, orthonormal
from .likelihood import HEAD_ERROR
from .signs import Signs

SMALLEST_P = 5e-4  # real noise was checked no further into the tail
LEVELS = checks.number("a probability from 0.001 to 0.2", lambda x: 1e-3 <= x <= 0.2)
_MOST = 12  # responses
# Random signs have too few patterns below the first count. Up to the second, a response
# that only some of the trials hold may still show in their average alone.
FEWEST_TRIALS, _ENOUGH_TRIALS = 8, 16


@dataclass(frozen=True)
class Response:
    """A topography, when it appears, and how it fared in the test.

    Attributes
    ----------
    source
        The one whose dipole or pair matched it best.
    recording, sample
        Where it stands out most.
    field : shape (n_directions,)
        The part of it that was tested.
    temporal_filter : shape (n_times,)
        Takes it from the recordings, end to end.
    """

    p_value: float
    strength: float
    source: int
    recording: int
    sample: int
    field: Floats
    temporal_filter: Floats


def most_responses(n_directions: int) -> int:
    """Return how many leave enough directions to tell the noise from."""
    return int(np.clip(n_directions // 3, 1, _MOST))


def check_n_regions(n_regions: SupportsIndex | None, rank: int) -> None:
    if n_regions and int(n_regions) > (most := most_responses(rank)):
        raise ValueError(
            f"n_regions={n_regions} is more than these sensors can tell apart. Ask for at "
            f"most {most}."
        )


class Searching(Protocol):
    """Yields responses in turn. ``data`` times their ``filters`` gives their topographies."""

    data: Floats
    candidates: Candidates
    level: float

    def __iter__(self) -> Iterator[Response]: ...

    def filters(self, responses: Sequence[Response]) -> Floats: ...

    def p_value(self, near: Indices, beside: Floats) -> float: ...


class Search:
    """The tests of some recordings, given each one's average and any trials."""

    def __init__(
        self,
        averages: Sequence[Average],
        trials: Sequence[Floats | None],
        level: float,
    ) -> None:
        self.averages, self.level = averages, level
        self.candidates = averages[0].candidates
        self.data = np.hstack([average.data for average in averages])
        self.lengths = [average.data.shape[1] for average in averages]
        self.tests: list[tuple[int, Average | Signs]] = []
        for index, (average, own) in enumerate(zip(averages, trials, strict=True)):
            if own is not None and len(own) >= FEWEST_TRIALS:
                self.tests.append((index, Signs(own, average)))
            if own is None or len(own) < _ENOUGH_TRIALS:
                self.tests.append((index, average))

    def _best(self, among: Indices, basis: Floats) -> tuple[int, Match] | None:
        """Return the best match in any recording, corrected for the number of tests."""
        level = self.level / len(self.tests)
        found = [(index, test.best(among, basis, level)) for index, test in self.tests]
        matches = [(index, match) for index, match in found if match]
        if not matches:
            return None
        index, match = min(
            matches, key=lambda m: (min(m[1].p_value, 1), -m[1].strength)
        )
        chance = float(np.clip(len(self.tests) * match.p_value, SMALLEST_P, 1))
        return index, replace(match, p_value=chance)

    def p_value(self, near: Indices, beside: Floats) -> float:
        """Return the chance of what a source at some places adds to fields, given as rows.

        It is held against the maximum of the whole search.
        """
        among = np.flatnonzero(np.isin(self.candidates.tested[0], near).any(axis=1))
        best = self._best(among, orthonormal(beside))
        return best[1].p_value if best else 1.0

    def __iter__(self) -> Iterator[Response]:
        """Yield responses, each tested with the earlier ones' topographies projected out.

        Those are the observed ones, so no error of the head model passes for a response.
        """
        sources = self.candidates.tested[0][:, 0]
        basis, chance = np.zeros((0, len(self.data))), 0.0
        while len(basis) < most_responses(len(self.data)):
            if not (best := self._best(np.arange(len(sources)), basis)):
                return
            index, match = best
            parts = [np.zeros(length) for length in self.lengths]
            parts[index] = self.averages[index].temporal_filter(match, basis)
            matched, average = np.concatenate(parts), self.averages[index]
            topography, tested = self.data @ matched, average.coefs[:, match.atom]
            shown, size = (abs(match.spatial_filter @ x) for x in (topography, tested))
            if len(basis) and shown < 0.1 * size and match.p_value <= self.level:
                # It is what the baseline added to an earlier topography, and no response.
                basis = orthonormal(np.vstack([basis, tested]))
                continue
            chance = max(chance, match.p_value)
            yield Response(
                chance, match.strength, sources[match.candidate], index,
                average.waveforms.centres[match.atom], match.spatial_filter, matched,
            )  # fmt: skip
            basis = orthonormal(np.vstack([basis, topography]))

    def filters(self, responses: Sequence[Response]) -> Floats:
        """Return their filters as columns, such that each passes its own unit of noise."""
        filters = np.column_stack([one.temporal_filter for one in responses])
        # Where even the head's error in a response would stand out, that is no noise.
        fields = [
            self.data @ one.temporal_filter
            if one.strength * HEAD_ERROR > 1
            else one.field
            for one in responses
        ]
        basis = orthonormal(np.array(fields))
        noise = self.data - basis.T @ (basis @ self.data)
        # Real noise is loudest where dipoles are seen, so those directions count most.
        root = self.candidates.typical_root
        covariance = passed_noise(root @ noise, filters, self.lengths)
        covariance /= max(1 - np.sum((root @ basis.T) ** 2), 0.01)
        floor = 1e-7 * np.sum((self.data @ filters) ** 2) + 1e-3 * np.diag(covariance)
        root = np.linalg.cholesky(covariance + np.diag(floor))
        filters = np.linalg.solve(root, filters.T).T
        # A little of a strong response can swamp a weak one. Taking it out adds no noise
        # to speak of.
        for index in range(1, len(responses)):
            topographies = self.data @ filters[:, : index + 1]
            leaks = np.linalg.lstsq(topographies[:, :-1], topographies[:, -1])[0]
            leaked = np.sum((topographies[:, :-1] @ leaks) ** 2)
            if leaked > np.sum(topographies[:, -1] ** 2) / 2 and abs(leaks).max() < 0.3:
                filters[:, index] -= filters[:, :index] @ leaks
        return filters
