"""The record of a group's fit. The fields of these classes are the saved format."""

from dataclasses import dataclass, field
from typing import Any

from .._detection.search import LEVEL
from .._regions.region import p_in_words
from .._utils.messages import position_in_mm
from .._utils.typing import Floats


@dataclass(frozen=True, repr=False)
class GroupRegion:
    """A source that a group shows.

    Attributes
    ----------
    center : array, shape (3,)
        The centre of the people's sources, in MNI305 coordinates, in m.
    confidence_radius : float
        The uncertainty of that centre, in m. It combines a bootstrap over people with the
        error that the head models share.
    p_value : float
        How often noise alone, in all people but the one who shows it most, would give as
        much evidence anywhere, once the earlier regions are projected out. So it tests
        whether two or more of these people have the source, not whether most do.
    n_people : int
        The number of people who show the source, each tested at that location alone and at
        a level of 5%. If the pooled evidence proves it in more people, it is that number. So
        it is at least two for a significant region.
    twin : int | None
        The index of its mirror image, if the two were found as a pair.
    window : tuple of float | None
        The latencies in which it stands out most, in s. None for a change in power.
    power_change : float | None
        The mean change in power over people, in dB; None for an evoked response.
    level : float
        The significance level of the test.
    orientation : array, shape (3,) | None
        The people's mean direction in MNI305 coordinates, along which the group's time course
        is positive. None for a change in power, and in a file from before format 5.
    """

    center: Floats
    confidence_radius: float
    p_value: float
    n_people: int
    twin: int | None
    window: tuple[float, float] | None
    power_change: float | None
    level: float = LEVEL
    orientation: Floats | None = None

    @property
    def significant(self) -> bool:
        """Whether the region passed the test, at its `level`."""
        return self.p_value <= self.level

    def __repr__(self) -> str:
        return f"<GroupRegion | {', '.join(facts_of(self))}>"


def facts_of(region: GroupRegion) -> list[str]:
    """Return phrases for a region's location, latency or power, people and p-value."""
    if region.window:
        start, stop = region.window
        effect = f"{1e3 * start:z.0f} to {1e3 * stop:z.0f} ms"
    else:
        effect = f"{region.power_change:+.1f} dB"
    return [
        f"{position_in_mm(region.center, 'MNI')} ± {1e3 * region.confidence_radius:.0f} mm",
        effect,
        f"in {region.n_people} people",
        f"p {p_in_words(region.p_value, region.level)}",
    ]


@dataclass(frozen=True)
class PersonCourse:
    """The time courses or spectra of the group's regions in one person and one condition.

    Attributes
    ----------
    person, condition
        The names of the person and of the condition.
    axis : shape (n_points,)
        The times in s, or the frequencies in Hz.
    values : shape (n_regions, n_points)
        The time courses of `filtered_courses` in A·m, or the spectra in dB of the data over
        the reference. Before format 5 the time courses were those of the person's fit.
    facts : shape (n_regions, 3)
        The peak amplitude, its latency, and the change in power. What does not apply is NaN.
        From format 5 on it is None for time courses, which are measured when a table is made.
    filtered : shape (n_regions, n_points)
        Only in format 4, time courses that unlike its ``values`` are linear in the data.
    n_trials
        The number of trials or segments, if the file's format recorded it.
    """

    person: Any
    condition: str
    axis: Floats
    values: Floats
    facts: Floats | None = None
    filtered: Floats | None = None
    n_trials: float | None = None

    @property
    def linear(self) -> Floats | None:
        """The time courses that are linear in the data, or None if there are none."""
        return self.values if self.facts is None else self.filtered


@dataclass(frozen=True)
class GroupRecord:
    """Everything that a group's fit knows and saves, apart from the people's fits.

    Attributes
    ----------
    method, params, version
        The name of the method, the options of the call, and the package's version.
    regions
        The group's regions, in the order in which they were found.
    courses
        The time courses or spectra, for each person and condition.
    failed
        The reason why each person without a fit could not be used, by name.
    n_people
        The number of people whose evidence was pooled.
    n_templates
        The number of people who were fitted on the template head.
    n_with_trials
        The number of people who were tested on trials, and not on an average.
    eyes
        Whether the group shares an ocular artefact, which was projected out.
    warnings
        The texts of the warnings, for each person who has any.
    """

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
