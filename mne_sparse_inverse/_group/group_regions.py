"""Put the group's search and the people's fits together."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from .._regions.measures import nearest, peak_of
from .._regions.region import during
from .._results.power_record import PowerRecord
from .._results.sparse_fit import SparseFit
from .._utils.typing import Floats
from .._version import __version__
from .group_record import GroupRecord, GroupRegion, PersonCourse
from .group_search import GroupSearch
from .person import PersonSummary

# In m: a head model and an affine map to MNI space err in much the same way for everyone.
_SHARED_ERROR = 0.012


def assemble_group(
    method: str,
    params: dict[str, Any],
    search: GroupSearch,
    fits: Mapping[Any, SparseFit],
    failed: dict[Any, str],
    warnings: dict[Any, list[str]],
) -> GroupRecord:
    sides = [(term, k) for term in search.found for k in range(len(term.centres))]
    sides = sides[: params["n_regions"] or search.most]
    windows = [search.windows[term.window] for term, _ in sides]
    courses, n_templates = list[PersonCourse](), 0
    for name, fit in fits.items():
        n_templates += fit._record.sources.template
        courses += _courses(name, fit, windows) if sides else []
    regions, rhythm = [], bool(np.isnan(search.windows).any())
    for rank, (term, side) in enumerate(sides):
        twin = rank + 1 - 2 * side if len(term.centres) > 1 else len(sides)
        change = float(np.mean([one.facts[rank, 2] for one in courses]))
        regions.append(
            GroupRegion(
                term.centres[side],
                float(np.hypot(term.radius, _SHARED_ERROR)),
                term.p_value,
                term.n_people,
                twin if twin < len(sides) else None,
                None if rhythm else tuple(windows[rank].tolist()),
                change if rhythm else None,
                search.level,
            )
        )
    people = map(PersonSummary.read, search.paths)
    n_with_trials = sum(
        all(c.shape[1] > 1 for c, _ in one.conditions) for one in people
    )
    return GroupRecord(
        method, params, __version__, regions, courses, failed, len(search.paths), n_templates,
        n_with_trials, bool(search.eyes), warnings,
    )  # fmt: skip


def _courses(
    name: Any, fit: SparseFit, windows: list[Floats]
) -> Iterator[PersonCourse]:
    """Yield each condition's, with its peaks in the group's windows."""
    record, regions = fit._record, fit.regions()
    for index, condition in enumerate(record.conditions):
        comment, axis = condition.name or "", condition.times
        if isinstance(record, PowerRecord):
            levels = 10 * np.log10(record.power.spectra)
            values = levels[:, 0] - (
                levels[:, 1]
                if levels.shape[1] > 1
                else levels[:, 0].mean(axis=1, keepdims=True)
            )
            facts = [
                (region.peak_moment, np.nan, region.power_change) for region in regions
            ]
            yield PersonCourse(
                name, comment, record.power.freqs, values, np.array(facts, float)
            )
            continue
        values = np.array([during(region, index)[1] for region in regions])
        peaks = [
            peak_of(axis[span], course[span])
            for course, span in zip(
                values, (nearest(axis, w) for w in windows), strict=True
            )
        ]
        facts = [(*peak, np.nan) for peak in peaks]
        filtered = fit._filters @ condition.evoked.data
        yield PersonCourse(
            name,
            comment,
            axis,
            values,
            np.array(facts),
            filtered,
            condition.evoked.nave,
        )
