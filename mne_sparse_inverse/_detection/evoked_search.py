"""Find, one after another, the topographies that stand out from the noise."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from .._utils.typing import Floats, Indices
from .average_test import AverageTest
from .candidates import orthonormal
from .likelihood import HEAD_ERROR
from .search import SMALLEST_P, Response, set_aside, step_down
from .subspace import passed_noise
from .trial_test import TrialTest

# Random signs have too few patterns below the first count. Up to the second, a response
# that only some of the trials hold may still show in their average alone.
FEWEST_TRIALS, _ENOUGH_TRIALS = 8, 16


class EvokedSearch:
    """The tests of some recordings, given each one's average and any trials.

    ``first`` marks the trials of one condition, if the average is its difference from another.
    """

    def __init__(
        self,
        averages: Sequence[AverageTest],
        trials: Sequence[Floats | None],
        level: float,
        first: Indices | None = None,
    ) -> None:
        self.averages, self.trials, self.first = averages, trials, first
        self.level = level
        self.candidates = averages[0].candidates
        self.data = np.hstack([average.data for average in averages])
        self.lengths = [average.data.shape[1] for average in averages]
        self.tests: list[tuple[int, AverageTest | TrialTest]] = []
        for index, (average, own) in enumerate(zip(averages, trials, strict=True)):
            count = 0 if own is None else len(own)
            if first is not None:  # so many trials give a mean as sure
                count = min(count, 4 * first.sum() * np.sum(~first) // len(first))
            if own is not None and count >= FEWEST_TRIALS:
                self.tests.append((index, TrialTest(own, average, first)))
            if count < _ENOUGH_TRIALS:
                self.tests.append((index, average))

    def _best(self, among: Indices, basis: Floats) -> Response | None:
        """Return the best match in any recording, corrected for the number of tests."""
        count = len(self.tests)
        matches = [
            replace(match, recording=index)
            for index, test in self.tests
            if (match := test.best(among, basis, self.level / count))
        ]
        best = min(
            matches, key=lambda m: (min(m.p_value, 1), -m.strength), default=None
        )
        return best and replace(best, p_value=float(min(count * best.p_value, 1)))

    def p_value(self, near: Indices, beside: Floats) -> float:
        """Return the chance of what a source at some places adds to fields, given as rows.

        It is held against the maximum of the whole search.
        """
        among = np.flatnonzero(
            np.isin(self.candidates.test_dipoles[0], near).any(axis=1)
        )
        best = self._best(among, orthonormal(beside))
        return max(best.p_value, SMALLEST_P) if best else 1.0

    def __iter__(self) -> Iterator[Response]:
        return (one for one in step_down(self._beside) if one.temporal_filter.size)

    def _beside(self, earlier: list[Response]) -> Response | None:
        """Test with the earlier responses' topographies projected out.

        Those are the observed ones, so no error of the head model passes for a response.
        """
        basis = set_aside(earlier, len(self.data))
        everywhere = np.arange(len(self.candidates.test_dipoles[0]))
        if basis is None or not (best := self._best(everywhere, basis)):
            return None
        average, parts = self.averages[best.recording], [*map(np.zeros, self.lengths)]
        parts[best.recording] = average.temporal_filter(best, basis)
        matched = np.concatenate(parts)
        topography, tested = self.data @ matched, average.coefs[:, best.waveform]
        shown, size = (abs(best.spatial_filter @ x) for x in (topography, tested))
        if earlier and shown < 0.1 * size and best.p_value <= self.level:
            # It is what the baseline added to an earlier topography, and no response.
            return replace(best, p_value=0.0, topography=tested)
        return replace(best, topography=topography, temporal_filter=matched)

    def filters(self, responses: Sequence[Response]) -> Floats:
        """Return their filters as columns, such that each passes its own unit of noise."""
        filters = np.column_stack([one.temporal_filter for one in responses])
        # Where even the head's error in a response would stand out, that is no noise.
        fields = [
            self.data @ one.temporal_filter
            if one.strength * HEAD_ERROR > 1
            else one.spatial_filter
            for one in responses
        ]
        basis = orthonormal(np.array(fields))
        noise = self.data - basis.T @ (basis @ self.data)
        # Real noise is loudest where dipoles are seen, so those directions count most.
        root = self.candidates.typical_field_root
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
