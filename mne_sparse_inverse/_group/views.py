"""A group's regions on FreeSurfer's average: names, mean curves and an estimate."""

from pathlib import Path
from typing import Any

import mne
import numpy as np

from .._anatomy.bundled import AVERAGES, HEMIS, fsaverage5, has_atlas
from .._anatomy.subject import Subject
from .._anatomy.volumes import is_wall
from .._detection.guidance import gaussian_taper
from .._regions.measures import main_lobe, nearest, within
from .._utils.linalg import unit
from .._utils.typing import Floats
from ..datasets.template import average_subject
from .group_record import GroupRecord


def cortex() -> list[Floats]:
    """Return each hemisphere's points, in MNI305, in m."""
    return [fsaverage5("white", hemi)[0] / 1e3 for hemi in HEMIS]


def names_of(record: GroupRecord, subjects_dir: Any, parc: str) -> list[str | None]:
    """Name each region after the nearest parcel of its hemisphere, within 15 mm."""
    folder = subjects_dir or mne.get_config("SUBJECTS_DIR") or ""
    subjects = (Subject(name, Path(folder).expanduser()) for name in AVERAGES)
    subject = next((one for one in subjects if one.has(f"label/lh.{parc}.annot")), None)
    if not (record.regions and (subject or has_atlas() or parc != "aparc")):
        return [None] * len(record.regions)
    parcels = [
        p for p in (subject or average_subject()).parcels(parc) if not is_wall(p.name)
    ]
    names = []
    for centre in (region.center for region in record.regions):
        own = [p for p in parcels if p.hemi == ("lh" if centre[0] < 0 else "rh")]
        gaps = [np.linalg.norm(p.pos - centre, axis=1).min(initial=1) for p in own]
        names.append(own[np.argmin(gaps)].name if min(gaps) < 0.015 else None)
    return names


def conditions_of(record: GroupRecord) -> list[list[int]]:
    """Return the indices of everyone's first condition among the courses, then the second's."""
    own: dict[Any, list[int]] = {}
    for index, course in enumerate(record.courses):
        own.setdefault(course.person, []).append(index)
    return [list(indices) for indices in zip(*own.values(), strict=False)]


def _on_one_axis(record: GroupRecord, linear: bool) -> tuple[Floats, Floats]:
    """Return the axis that all share, and (n_conditions, n_people, n_regions, n) on it."""
    courses = record.courses
    start, stop = max(c.axis[0] for c in courses), min(c.axis[-1] for c in courses)
    axis = max(
        (c.axis[(c.axis >= start - 1e-9) & (c.axis <= stop + 1e-9)] for c in courses),
        key=len,
    )
    if not axis.size:
        raise ValueError(
            "The people's spans have no time in common. See each of the fits."
        )
    rows = [
        c.filtered if linear and c.filtered is not None else c.values for c in courses
    ]
    values = [
        [[np.interp(axis, courses[k].axis, row) for row in rows[k]] for k in indices]
        for indices in conditions_of(record)
    ]
    return axis, np.array(values)


def agreement(record: GroupRecord) -> tuple[Floats, list[tuple[float, float]]]:
    """Return the signs, (n_people, n_regions), that make people agree; and each main lobe.

    The sign of a time course is arbitrary. So each person's is turned to agree with the first
    principal component of all, whose peak in the region's window is positive. That goes by the
    mean of all a person's trials, which says nothing of how conditions differ in them.
    """
    axis, values = _on_one_axis(record, linear=True)
    counts = [
        [record.courses[k].n_trials or 1 for k in own] for own in conditions_of(record)
    ]
    weights = np.c_[[1, -1]] if record.params["contrast"] else np.array(counts)
    pooled = unit(np.sum(weights[:, :, None, None] * values, axis=0))
    signs, lobes = np.ones(pooled.shape[:2]), []
    for rank, region in enumerate(record.regions):
        main = np.linalg.svd(pooled[:, rank], full_matrices=False)[2][0]
        window = nearest(axis, region.window)
        peak = window.start + int(np.argmax(abs(main[window])))
        signs[pooled[:, rank] @ main * main[peak] < 0, rank] = -1
        lobes.append(main_lobe(axis, main, peak))
    return signs, lobes


def polarities_in(record: GroupRecord, signs: Floats, window: Any) -> Floats:
    """Return the side of zero on which each region's median person lies in a window."""
    if window is None:
        return np.ones(len(record.regions))
    axis, values = _on_one_axis(record, linear=True)
    means = signs * values[..., within(axis, window)].mean(axis=(0, 3))
    return np.where(np.median(means, axis=0) < 0, -1.0, 1.0)


def curves(record: GroupRecord) -> tuple[Floats, Floats]:
    """Return the axis that all share, and (n_conditions, n_people, n_regions, n) on it.

    Time courses are turned to their `agreement`. Whoever is over four times the median
    person's size is scaled down to that, so that no wrong unit or gain decides a mean.
    """
    axis, values = _on_one_axis(record, linear=False)
    if record.regions[0].window is None:
        return axis, values
    sizes = np.sqrt(np.sum(values**2, axis=(0, 2, 3))) + 1e-300
    scales = np.minimum(4 * np.median(sizes) / sizes, 1)
    return axis, values * (scales[:, None] * agreement(record)[0])[:, :, None]


def estimates(record: GroupRecord, subject: str) -> list[mne.SourceEstimate]:
    """Return each condition's: every region's mean, as a Gaussian over its radius."""
    points = np.vstack(hemispheres := cortex())
    vertices = [np.arange(len(one)) for one in hemispheres]
    if not record.regions:
        return [mne.SourceEstimate(np.zeros((len(points), 1)), vertices, 0, 1, subject)]
    shapes = []
    for region in record.regions:
        gaps = np.linalg.norm(points - region.center, axis=1)
        gaps += (np.arange(len(points)) < len(vertices[0])) != (region.center[0] < 0)
        shapes.append(gaussian_taper((gaps - gaps.min()) / region.confidence_radius))
    maps = np.transpose(shapes)
    if record.regions[0].window is None:
        data = maps @ np.array(
            [[region.power_change] for region in record.regions], float
        )
        return [mne.SourceEstimate(data, vertices, 0, 1, subject)]
    times, values = curves(record)
    step = np.ptp(times) / (len(times) - 1) if len(times) > 1 else 1.0
    return [
        mne.SourceEstimate(
            maps / maps.sum(axis=0) @ mean, vertices, times[0], step, subject
        )
        for mean in values.mean(axis=1)
    ]
