"""Combine the group's search and the people's fits into a `GroupRecord`."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from .._results.power_record import PowerChange, PowerRecord
from .._results.sparse_fit import SparseFit
from .._version import __version__
from .filters import PersonFilters, filtered_courses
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
    names: list[Any],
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
    names
        The names of the people in that search, in order.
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
    is_rhythm = bool(np.isnan(search.windows).any())
    courses: list[PersonCourse] = []
    changes: list[Any] = []
    orientations: Any = [None] * len(dipoles)
    n_templates = 0
    for name, fit in fits.items():
        n_templates += fit._record.sources.template
        if dipoles and isinstance(fit._record, PowerRecord):
            courses += _spectra(name, fit._record.power)
            changes.append([region.power_change for region in fit.regions()])
    if dipoles and not is_rhythm:
        centres = np.array([term.centres[side] for term, side in dipoles])
        everyone = {
            name: PersonFilters(
                PersonSummary.read(path), centres, bool(params["contrast"])
            )
            for name, path in zip(names, search.paths, strict=True)
        }
        orientations, filtered = filtered_courses(everyone, windows)
        courses = [
            PersonCourse(name, condition, times, values, n_trials=count)
            for name, condition, count, times, values in filtered
        ]
    regions = []
    for index, (term, side) in enumerate(dipoles):
        twin = index + 1 if side == 0 else index - 1
        has_twin = len(term.centres) > 1 and twin < len(dipoles)
        regions.append(
            GroupRegion(
                center=term.centres[side],
                confidence_radius=float(np.hypot(term.radius, _SHARED_ERROR)),
                p_value=term.p_value,
                n_people=term.n_people,
                twin=twin if has_twin else None,
                window=None if is_rhythm else tuple(windows[index].tolist()),
                power_change=float(np.mean(changes, axis=0)[index])
                if is_rhythm
                else None,
                level=search.level,
                orientation=orientations[index],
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


def _spectra(person: Any, power: PowerChange) -> Iterator[PersonCourse]:
    """Yield a person's spectra in each condition of the data, in dB over the reference."""
    for condition in power.conditions or []:
        decibels = 10 * np.log10(condition.spectra)
        if len(power.names) > 1:
            reference = 10 * np.log10(power.spectra[:, 1])
        else:  # Without a reference, a spectrum is shown relative to its own mean.
            reference = decibels.mean(axis=1, keepdims=True)
        latencies = np.full(len(decibels), np.nan)
        yield PersonCourse(
            person,
            condition.name,
            power.freqs,
            decibels - reference,
            np.c_[condition.moments, latencies, condition.decibels],
            n_trials=condition.count,
        )
