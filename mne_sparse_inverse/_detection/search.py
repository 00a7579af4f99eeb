"""The one search: a maximum statistic, its null by resampling, and a loop that repeats it.

An evoked response, a rhythm and a group each bring a statistic and a way to resample.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol, TypeVar

import numpy as np
from scipy.stats import gumbel_r

from .._utils.typing import Floats, Indices
from .candidates import Candidates, orthonormal

LEVEL = 0.02  # of significance, for the whole search
SMALLEST_P = 5e-4  # real noise was checked no further into the tail
N_DRAWS = 256
RIDGE = (
    0.05  # of the mean variance, added to a covariance that a test takes from its data
)
_MOST = 12  # responses
_Tested = TypeVar("_Tested", bound=Any)


@dataclass(frozen=True)
class Response:
    """What stands out most, and how it fared in the test.

    Attributes
    ----------
    p_value
        Corrected for the search.
    strength
        The amplitude, over the one that would just be significant.
    candidate
        The best of `Candidates.tested`.
    spatial_filter : shape (n_directions,)
        Gives its time course, and passes nothing of the fields that were set aside.
    waveform, recording
        Where in time it stands out most.
    topography : shape (n_directions,)
        What is set aside before the next test.
    temporal_filter : shape (n_times,)
        Takes that from the search's data.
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
    """Yields responses in turn. ``data`` times their ``filters`` gives their topographies."""

    data: Floats
    candidates: Candidates
    level: float

    def __iter__(self) -> Iterator[Response]: ...

    def filters(self, responses: Sequence[Response]) -> Floats: ...

    def p_value(self, near: Indices, beside: Floats) -> float: ...


def fit_gumbel_null(maxima: Floats) -> Any:
    """Return the Gumbel law with the mean and the variance of some resampled maxima."""
    return gumbel_r(*gumbel_r.fit_loc_scale(maxima.astype(float)))


def step_down(best: Callable[[list[_Tested]], _Tested | None]) -> Iterator[_Tested]:
    """Yield the ``best`` beside all earlier ones, while there is any.

    As in any step-down test, none has a smaller ``p_value`` than those before it.
    """
    found: list[_Tested] = []
    while new := best(found):
        chance = max(SMALLEST_P, *(one.p_value for one in [*found, new]))
        found.append(replace(new, p_value=min(chance, 1.0)))
        yield found[-1]


def set_aside(responses: Sequence[Response], n_directions: int) -> Floats | None:
    """Return a basis of their topographies; None if that leaves no room for another."""
    if len(responses) >= most_responses(n_directions):
        return None
    rows = [response.topography for response in responses]
    return orthonormal(np.reshape(rows, (-1, n_directions)))


def most_responses(n_directions: int) -> int:
    """Return how many leave enough directions to tell the noise from."""
    return int(np.clip(n_directions // 3, 1, _MOST))


def check_n_regions(n_regions: int | None, rank: int) -> None:
    if n_regions and n_regions > (most := most_responses(rank)):
        raise ValueError(
            f"n_regions={n_regions} is more than these sensors can tell apart. Ask for at "
            f"most {most}."
        )
