"""What a group's fit consists of."""

from dataclasses import dataclass, field
from typing import Any

from .._detection.search import LEVEL
from .._regions.region import p_in_words
from .._utils.messages import place
from .._utils.typing import Floats


@dataclass(frozen=True, repr=False)
class GroupRegion:
    """A source that a group shows.

    Attributes
    ----------
    center : array, shape (3,)
        The middle of the people's sources, in MNI305 coordinates, in m.
    confidence_radius : float
        In m, for that middle: from resampling the people, and the head models' errors.
    p_value : float
        How often noise alone, in all people but the one who shows it most, would give as
        much evidence anywhere, beside the regions before it. So it tests whether two or
        more of these people have the source, not whether most do.
    n_people : int
        In how many it shows, by each one's own test at that place alone, at 5%.
    twin : int | None
        The index of its mirror image, if the two were found as a pair.
    window : tuple of float | None
        The latencies in which it stands out most, in s. None for a change in power.
    power_change : float | None
        The mean of the people's, in dB; None for an evoked response.
    level : float
        The test's.
    """

    center: Floats
    confidence_radius: float
    p_value: float
    n_people: int
    twin: int | None
    window: tuple[float, float] | None
    power_change: float | None
    level: float = LEVEL

    @property
    def significant(self) -> bool:
        """Whether it passed the test, at its `level`."""
        return self.p_value <= self.level

    def __repr__(self) -> str:
        return f"<GroupRegion | {', '.join(facts_of(self))}>"


def facts_of(region: GroupRegion) -> list[str]:
    what = "{:z.0f} to {:z.0f} ms".format(*(1e3 * t for t in region.window or (0, 0)))
    return [
        f"{place(region.center, 'MNI')} ± {1e3 * region.confidence_radius:.0f} mm",
        what if region.window else f"{region.power_change:+.1f} dB",
        f"in {region.n_people} people",
        f"p {p_in_words(region.p_value, region.level)}",
    ]


@dataclass(frozen=True)
class PersonCourse:
    """One person's regions in one condition: time courses in A·m, or spectra.

    The last two are None for a rhythm, and before format 4.
    """

    person: Any
    condition: str
    axis: Floats  # times in s, or frequencies in Hz
    values: Floats  # (n_regions, n), for a spectrum in dB of data over reference
    facts: Floats  # (n_regions, 3): the amplitude, the latency and the change in power
    filtered: Floats | None = None  # like the values, but linear in the data
    n_trials: float | None = None


@dataclass(frozen=True)
class GroupRecord:
    """All that a group's fit knows, but for the people's fits. This is the saved format."""

    method: str
    params: dict[str, Any]
    version: str
    regions: list[GroupRegion]
    courses: list[PersonCourse]
    failed: dict[Any, str]
    n_people: int
    n_templates: int
    n_with_trials: int
    eyes: bool
    warnings: dict[Any, list[str]] = field(default_factory=dict)
