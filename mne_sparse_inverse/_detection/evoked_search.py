"""Find, one after another, the evoked responses that stand out from the noise."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from .._utils.linalg import unit
from .._utils.typing import Floats, Indices
from .average_test import AverageTest
from .background_test import BackgroundTest
from .candidates import orthonormal
from .search import SMALLEST_P, Response, step_down, topography_basis
from .subspace import passed_noise
from .trial_test import ENOUGH_TRIALS, TrialTest

# With fewer trials than this, there are too few patterns of random signs for a test.
FEWEST_TRIALS = 8
# A test, with the index of the recording that it tests.
_Test = tuple[int, AverageTest | BackgroundTest | TrialTest]


class EvokedSearch:
    """The `Search` for evoked responses in one or more recordings.

    Each recording is tested by its trials, by its average, or by both if it has few trials.
    A contrast of trials is only tested by relabelling them, because a burst in one of a few
    trials would pass for a response in their average.

    Parameters
    ----------
    averages
        The test of each recording's average.
    trials
        Each recording's trials, shape (n_trials, n_directions, n_times), or None.
    level
        The significance level of the whole search.
    in_first_condition : shape (n_trials,)
        For a contrast of two conditions, a mask of the first condition's trials. It is
        kept as an attribute.
    sfreq
        The sampling rate in Hz, by which a long background is recognised.

    Attributes
    ----------
    data : shape (n_directions, n_times)
        The averages, end to end.
    tests
        Each test that is run, with the index of its recording.
    """

    def __init__(
        self,
        averages: Sequence[AverageTest],
        trials: Sequence[Floats | None],
        level: float,
        in_first_condition: Indices | None = None,
        sfreq: float = np.inf,
    ) -> None:
        self.averages = averages
        self.trials = trials
        self.in_first_condition = in_first_condition
        self.level = level
        self.candidates = averages[0].candidates
        self.data = np.hstack([average.data for average in averages])
        self.lengths = [average.data.shape[1] for average in averages]
        self.sfreq = sfreq
        self.tests = [*self._make_tests()]

    def _make_tests(self) -> Iterator[_Test]:
        is_contrast = self.in_first_condition is not None
        for index, (average, trials) in enumerate(
            zip(self.averages, self.trials, strict=True)
        ):
            if trials is not None:
                yield index, TrialTest(trials, average, self.in_first_condition)
            if trials is None or (len(trials) < ENOUGH_TRIALS and not is_contrast):
                yield index, BackgroundTest.if_possible(average, self.sfreq)

    @property
    def smallest_p_value(self) -> float:
        """The smallest p-value that a contrast of these trials can give, or else zero."""
        tests = (test for _, test in self.tests if isinstance(test, TrialTest))
        return max((test.smallest_p_value for test in tests), default=0.0)

    def set_aside(self, topography: Floats) -> None:
        """Remove a huge artefact from the data of all later tests, and from their nulls.

        Projecting it out as a nuisance is not enough. It would still dominate the null
        distributions, and its presumed error would hide the responses around it in time.
        """
        direction = unit(topography)
        matrix = np.eye(len(direction)) - np.outer(direction, direction)
        self.averages = [average.transformed(matrix) for average in self.averages]
        self.trials = [
            None if one is None else matrix.astype("f") @ one for one in self.trials
        ]
        self.tests = [*self._make_tests()]

    def _best(
        self, among: Indices, nuisance: Floats, tests: list[_Test]
    ) -> Response | None:
        """Return the best response of any test, with Bonferroni's correction for them all."""
        matches = [
            replace(match, recording=index)
            for index, test in tests
            if (match := test.best(among, nuisance, self.level, len(tests)))
        ]
        best = min(
            matches,
            key=lambda match: (min(match.p_value, 1), -match.strength),
            default=None,
        )
        return best and replace(best, p_value=float(min(best.p_value, 1)))

    def p_value(self, near: Indices, nuisance: Floats) -> float:
        """Return the p-value of a source near some locations; see `Search.p_value`."""
        return self._p_value(near, nuisance, self.tests)

    def recording_p_values(self, near: Indices, nuisance: Floats) -> tuple[float, ...]:
        """Return a source's `p_value` in each recording, as if that were tested alone."""
        return tuple(
            self._p_value(
                near, nuisance, [test for test in self.tests if test[0] == index]
            )
            for index in range(len(self.averages))
        )

    def _p_value(self, near: Indices, nuisance: Floats, tests: list[_Test]) -> float:
        among = np.flatnonzero(
            np.isin(self.candidates.test_dipoles[0], near).any(axis=1)
        )
        best = self._best(among, orthonormal(nuisance), tests)
        return max(best.p_value, SMALLEST_P) if best else 1.0

    def __iter__(self) -> Iterator[Response]:
        """Yield the responses in turn, whether or not they are significant."""
        responses = step_down(self._next_response)
        return (response for response in responses if response.temporal_filter.size)

    def _next_response(self, earlier: list[Response]) -> Response | None:
        """Return the best response with the earlier topographies projected out, or None.

        The observed topographies are projected out, and not the fields of fitted dipoles,
        so that the head model's error cannot pass for a further response.
        """
        nuisance = topography_basis(earlier, len(self.data))
        everywhere = np.arange(len(self.candidates.test_dipoles[0]))
        if nuisance is None or not (
            best := self._best(everywhere, nuisance, self.tests)
        ):
            return None
        average = self.averages[best.recording]
        parts = [np.zeros(length) for length in self.lengths]
        parts[best.recording] = average.temporal_filter(best, nuisance)
        matched = np.concatenate(parts)
        topography = self.data @ matched
        tested = average.coefs[:, best.waveform]
        filtered_amplitude, tested_amplitude = (
            abs(best.spatial_filter @ x) for x in (topography, tested)
        )
        if (
            earlier
            and filtered_amplitude < 0.1 * tested_amplitude
            and best.p_value <= self.level
        ):
            # This is what the baseline added to an earlier topography, and no response.
            # Without a temporal filter it is projected out, but not reported.
            return replace(best, p_value=0.0, topography=tested)
        return replace(best, topography=topography, temporal_filter=matched)

    def filters(self, responses: Sequence[Response]) -> Floats:
        """Return the responses' temporal filters, shape (n_times, n_responses).

        The filters are scaled and combined so that the noise that they pass has unit
        variance and is uncorrelated between them.
        """
        filters = np.column_stack([response.temporal_filter for response in responses])
        # The noise is what the responses leave. If a response is so strong that even
        # its head-model error would be significant, its observed topography is removed,
        # so that this error does not count as noise.
        fields = [
            self.data @ response.temporal_filter
            if response.strength * self.candidates.head_error > 1
            else response.spatial_filter
            for response in responses
        ]
        basis = orthonormal(np.array(fields))
        noise = self.data - basis.T @ (basis @ self.data)
        # Real noise is largest along the fields of dipoles, so those directions count most.
        root = self.candidates.typical_field_root
        covariance = passed_noise(root @ noise, filters, self.lengths)
        covariance /= max(1 - np.sum((root @ basis.T) ** 2), 0.01)
        # Slow parts of the responses remain in that residual, so it may overstate the noise.
        bounds = [self.averages[one.recording].most_noise_in(one) for one in responses]
        factors = np.sqrt(np.minimum(bounds / (np.diag(covariance) + 1e-100), 1))
        covariance *= np.outer(factors, factors)
        floor = 1e-7 * np.sum((self.data @ filters) ** 2, axis=0) + 1e-3 * np.diag(
            covariance
        )
        cholesky = np.linalg.cholesky(covariance + np.diag(floor))
        filters = np.linalg.solve(cholesky, filters.T).T
        # A small leak of a strong response can swamp a weak one. Subtracting the leak
        # adds hardly any noise.
        for index in range(1, len(responses)):
            topographies = self.data @ filters[:, : index + 1]
            leaks = np.linalg.lstsq(topographies[:, :-1], topographies[:, -1])[0]
            leaked = np.sum((topographies[:, :-1] @ leaks) ** 2)
            if leaked > np.sum(topographies[:, -1] ** 2) / 2 and abs(leaks).max() < 0.3:
                filters[:, index] -= filters[:, :index] @ leaks
        return filters
