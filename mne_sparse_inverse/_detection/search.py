"""The scheme that all significance tests share.

The maximum of a statistic over all locations is compared with its distribution under the
null hypothesis. The best topography is then projected out, and the test is repeated. An
evoked response, a rhythm and a group each bring a statistic and a null distribution.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol, TypeVar

import numpy as np
from scipy.stats import gumbel_r

from .._utils.messages import Remedy, with_remedies
from .._utils.typing import Floats, Indices
from .candidates import MOST_DIRECTIONS, Candidates, orthonormal

# The default significance level of a whole search.
LEVEL = 0.02
# No smaller p-value is reported, as real noise was checked no further into the tail.
SMALLEST_P = 5e-4
# The number of resamplings that a null distribution is fitted to.
N_DRAWS = 256
# A covariance that a test estimates from its data is regularised by this share of its
# mean variance.
RIDGE = 0.05
_Tested = TypeVar("_Tested", bound=Any)


@dataclass(frozen=True)
class Response:
    """A topography with a time course, and the result of testing it against the noise.

    Attributes
    ----------
    p_value
        The p-value, corrected for the whole search.
    strength
        The amplitude, divided by the amplitude that would just be significant.
    candidate
        The index of the best-fitting entry of `Candidates.test_dipoles`.
    spatial_filter : shape (n_directions,)
        The filter that gives the response's time course. It passes nothing of the
        topographies that were projected out.
    waveform, recording
        The indices of the waveform and the recording in which the response is strongest.
    topography : shape (n_directions,)
        The observed topography, which is projected out before the next test.
    temporal_filter : shape (n_times,)
        The filter that extracts this topography from `Search.data`.
    """

    p_value: float
    strength: float
    candidate: int
    spatial_filter: Floats
    waveform: int = 0
    recording: int = 0
    topography: Floats = field(default_factory=lambda: np.zeros(0))
    temporal_filter: Floats = field(default_factory=lambda: np.zeros(0))


class Search(Protocol):
    """A sequence of significance tests on one kind of data.

    Attributes
    ----------
    data : shape (n_directions, n_times)
        The whitened data that the responses' topographies are extracted from.
    candidates
        The dipoles that are tested.
    level
        The significance level of the whole search.
    """

    data: Floats
    candidates: Candidates
    level: float

    def __iter__(self) -> Iterator[Response]:
        """Yield the responses, each found with the earlier ones projected out."""

    def filters(self, responses: Sequence[Response]) -> Floats:
        """Return the responses' filters, shape (n_times, n_responses).

        ``data @ filters`` gives their topographies, with noise of unit variance.
        """

    def p_value(self, near: Indices, nuisance: Floats) -> float:
        """Return the p-value of the best source among the source indices ``near``.

        The rows of ``nuisance``, shape (n_nuisance, n_directions), are projected out
        first. The statistic is compared with the null maximum of the whole search.
        """


def fit_gumbel_null(maxima: Floats, widening: float = 1.0) -> Any:
    """Return SciPy's Gumbel distribution with the mean and variance of resampled maxima.

    Its scale is then multiplied by ``widening``.
    """
    location, scale = gumbel_r.fit_loc_scale(maxima.astype(float))
    return gumbel_r(location, widening * scale)


def step_down(
    find_next: Callable[[list[_Tested]], _Tested | None],
) -> Iterator[_Tested]:
    """Yield the results of a step-down test, with p-values that never decrease.

    ``find_next`` takes the list of earlier results. It returns the next one, a dataclass
    with a ``p_value``, or None to stop. The p-values are kept between `SMALLEST_P` and 1.
    """
    found: list[_Tested] = []
    while new := find_next(found):
        p_value = max(SMALLEST_P, *(result.p_value for result in [*found, new]))
        found.append(replace(new, p_value=min(p_value, 1.0)))
        yield found[-1]


def topography_basis(responses: Sequence[Response], n_directions: int) -> Floats | None:
    """Return an orthonormal basis of the responses' topographies, as rows.

    The result is None once there are `most_responses`, which ends a search.
    """
    if len(responses) >= most_responses(n_directions):
        return None
    rows = [response.topography for response in responses]
    return orthonormal(np.reshape(rows, (-1, n_directions)))


def most_responses(n_directions: int) -> int:
    """Return the most responses that leave enough directions to estimate the noise."""
    return max(min(n_directions, MOST_DIRECTIONS) // 3, 1)


def check_n_regions(n_regions: int | None, rank: int) -> None:
    """Raise an error if data of this rank cannot give ``n_regions`` regions."""
    if n_regions and n_regions > (most := most_responses(rank)):
        message = (
            f"n_regions={n_regions} is more than these sensors can tell apart. Ask for at "
            f"most {most}."
        )
        raise with_remedies(ValueError(message), Remedy.SET_N_REGIONS)
