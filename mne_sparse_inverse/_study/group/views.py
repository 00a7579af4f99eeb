"""A group's regions on FreeSurfer's average: names, mean curves and an estimate."""

from pathlib import Path
from typing import Any

import mne
import numpy as np

from ..._problem.anatomy.bundled import AVERAGES, HEMIS, fsaverage5, has_atlas
from ..._problem.anatomy.subject import Subject
from ..._problem.anatomy.wall import is_wall
from ..._utils.typing import Floats
from ...datasets.template import average_subject
from .record import GroupRecord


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


def curves(record: GroupRecord) -> tuple[Floats, Floats]:
    """Return the axis that all share, and (n_conditions, n_people, n_regions, n) on it.

    The sign of a time course is arbitrary, so each person's is turned to agree with the
    first principal component of all, whose peak is made positive.
    """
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
    values = np.array(
        [
            [
                [np.interp(axis, courses[k].axis, row) for row in courses[k].values]
                for k in indices
            ]
            for indices in conditions_of(record)
        ]
    )
    for rank, region in enumerate(record.regions):
        if region.window:
            rows = np.hstack([*values[:, :, rank]])
            rows /= np.linalg.norm(rows, axis=1, keepdims=True) + 1e-30
            main = np.linalg.svd(rows, full_matrices=False)[2][0]
            agree = rows @ main * main[np.argmax(abs(main))] >= 0
            values[:, :, rank] *= np.where(agree, 1, -1)[:, None]
    return axis, values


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
        ratios = (gaps - gaps.min()) / region.confidence_radius
        shapes.append(np.exp(-1.5 * ratios**2) * (ratios < 1))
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
