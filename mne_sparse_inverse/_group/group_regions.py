"""Combine the group's search and the people's fits into a `GroupRecord`."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from .._regions.measures import peak_and_latency, samples_in_window
from .._regions.region import course_in_condition
from .._results.power_record import PowerRecord
from .._results.sparse_fit import SparseFit
from .._utils.typing import Floats
from .._version import __version__
from .group_record import GroupRecord, GroupRegion, PersonCourse
from .group_search import GroupSearch
from .person import PersonSummary

# The location error, in m, that the head model and the affine map to MNI space cause in
# much the same way for everyone. A bootstrap over people cannot reveal it.
_SHARED_ERROR = 0.012


def assemble_group(
    method: str,
    params: dict[str, Any],
    search: GroupSearch,
    fits: Mapping[Any, SparseFit],
    failed: dict[Any, str],
    warnings: dict[Any, list[str]],
) -> GroupRecord:
    """Return the record of a group's regions and of each person's time courses in them.

    Parameters
    ----------
    method
        The name of the method that fitted the people.
    params
        The options of the call, including ``n_regions``.
    search
        The finished search.
    fits
        Each person's fit at the group's regions, by name.
    failed
        The reason why each of the other people could not be used.
    warnings
        The texts of each person's warnings.
    """
    # Each dipole is a region, so a mirrored pair gives two: its sides 0 and 1.
    dipoles = [
        (term, side) for term in search.found for side in range(len(term.centres))
    ]
    dipoles = dipoles[: params["n_regions"] or search.max_regions]
    windows = [search.windows[term.window] for term, _ in dipoles]
    courses: list[PersonCourse] = []
    n_templates = 0
    for name, fit in fits.items():
        n_templates += fit._record.sources.template
        if dipoles:
            courses += _courses(name, fit, windows)
    is_rhythm = bool(np.isnan(search.windows).any())
    regions = []
    for index, (term, side) in enumerate(dipoles):
        twin = index + 1 if side == 0 else index - 1
        has_twin = len(term.centres) > 1 and twin < len(dipoles)
        change = float(np.mean([course.facts[index, 2] for course in courses]))
        regions.append(
            GroupRegion(
                center=term.centres[side],
                confidence_radius=float(np.hypot(term.radius, _SHARED_ERROR)),
                p_value=term.p_value,
                n_people=term.n_people,
                twin=twin if has_twin else None,
                window=None if is_rhythm else tuple(windows[index].tolist()),
                power_change=change if is_rhythm else None,
                level=search.level,
            )
        )
    n_with_trials = sum(
        all(coefs.shape[1] > 1 for coefs, _ in person.conditions)
        for person in map(PersonSummary.read, search.paths)
    )
    return GroupRecord(
        method=method,
        params=params,
        version=__version__,
        regions=regions,
        courses=courses,
        failed=failed,
        n_people=len(search.paths),
        n_templates=n_templates,
        n_with_trials=n_with_trials,
        eyes=bool(search.ocular_fields),
        warnings=warnings,
    )


def _courses(
    person: Any, fit: SparseFit, windows: list[Floats]
) -> Iterator[PersonCourse]:
    """Yield a person's courses in each condition, with their peaks in the regions' windows."""
    record, regions = fit._record, fit.regions()
    for index, condition in enumerate(record.conditions):
        name = condition.name or ""
        if isinstance(record, PowerRecord):
            decibels = 10 * np.log10(record.power.spectra)
            if decibels.shape[1] > 1:
                reference = decibels[:, 1]
            else:  # Without a reference, a spectrum is shown relative to its own mean.
                reference = decibels[:, 0].mean(axis=1, keepdims=True)
            values = decibels[:, 0] - reference
            facts = [
                (region.peak_moment, np.nan, region.power_change) for region in regions
            ]
            yield PersonCourse(
                person, name, record.power.freqs, values, np.array(facts, float)
            )
            continue
        times = condition.times
        values = np.array([course_in_condition(region, index)[1] for region in regions])
        facts = []
        for course, window in zip(values, windows, strict=True):
            span = samples_in_window(times, window)
            facts.append((*peak_and_latency(times[span], course[span]), np.nan))
        filtered = fit._filters @ condition.evoked.data
        yield PersonCourse(
            person,
            name,
            times,
            values,
            np.array(facts),
            filtered,
            condition.evoked.nave,
        )
