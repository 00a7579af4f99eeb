"""Derive anatomical names, comparable time courses and source estimates from a group."""

from pathlib import Path
from typing import Any

import mne
import numpy as np

from .._anatomy.bundled import AVERAGE_SUBJECTS, HEMIS, fsaverage5, has_atlas
from .._anatomy.subject import Subject
from .._anatomy.volumes import is_medial_wall_name
from .._detection.guidance import gaussian_taper
from .._regions.measures import checked_window_samples, samples_in_window
from .._utils.linalg import main_lobe, unit
from .._utils.typing import Floats
from ..datasets.template import average_subject
from .group_record import GroupRecord


def cortex() -> list[Floats]:
    """Return the white-surface vertices of each hemisphere of fsaverage5, in MNI305, in m."""
    return [fsaverage5("white", hemi)[0] / 1e3 for hemi in HEMIS]


def names_of(record: GroupRecord, subjects_dir: Any, parc: str) -> list[str | None]:
    """Return the name of the nearest parcel of ``parc`` in each region's hemisphere.

    A name is None if no parcel lies within 15 mm, or if the default atlas is not available.
    The parcels are those of an average subject in ``subjects_dir``, or else the template's.
    """
    folder = subjects_dir or mne.get_config("SUBJECTS_DIR") or ""
    averages = (Subject(name, Path(folder).expanduser()) for name in AVERAGE_SUBJECTS)
    annotation = f"label/lh.{parc}.annot"
    subject = next((average for average in averages if average.has(annotation)), None)
    if not (record.regions and (subject or has_atlas() or parc != "aparc")):
        return [None] * len(record.regions)
    parcels = [
        p
        for p in (subject or average_subject()).parcels(parc)
        if not is_medial_wall_name(p.name)
    ]
    names = []
    for region in record.regions:
        hemi = "lh" if region.center[0] < 0 else "rh"
        same_side = [parcel for parcel in parcels if parcel.hemi == hemi]
        distances = [
            np.linalg.norm(parcel.pos - region.center, axis=1).min(initial=1)
            for parcel in same_side
        ]
        names.append(
            same_side[np.argmin(distances)].name if min(distances) < 0.015 else None
        )
    return names


def conditions_of(record: GroupRecord) -> list[list[int]]:
    """Return, for each condition, the index of each person's entry in ``record.courses``."""
    by_person: dict[Any, list[int]] = {}
    for index, course in enumerate(record.courses):
        by_person.setdefault(course.person, []).append(index)
    return [list(indices) for indices in zip(*by_person.values(), strict=False)]


def trial_counts(record: GroupRecord) -> list[list[float]]:
    """Return each person's number of trials in each condition, or one where it is unknown."""
    return [
        [record.courses[index].n_trials or 1 for index in indices]
        for indices in conditions_of(record)
    ]


def _on_common_axis(record: GroupRecord, linear: bool) -> tuple[Floats, Floats]:
    """Return the finest axis within the range that all people share, and the courses on it.

    The courses have shape (n_conditions, n_people, n_regions, n_points). With ``linear``,
    they are the `PersonCourse.linear` ones where those exist.
    """
    courses = record.courses
    start = max(course.axis[0] for course in courses)
    stop = min(course.axis[-1] for course in courses)
    axis = max(
        (c.axis[(c.axis >= start - 1e-9) & (c.axis <= stop + 1e-9)] for c in courses),
        key=len,
    )
    if not axis.size:
        raise ValueError(
            "The people's spans have no time in common. See each of the fits."
        )
    rows = [c.linear if linear and c.linear is not None else c.values for c in courses]
    values = [
        [[np.interp(axis, courses[k].axis, row) for row in rows[k]] for k in indices]
        for indices in conditions_of(record)
    ]
    return axis, np.array(values)


def align_signs(record: GroupRecord) -> tuple[Floats, list[tuple[float, float]]]:
    """Return the signs that make people's time courses agree, and each region's main lobe.

    The lobe is that of the people's first principal component, around its peak in the region's
    window. It is taken in the mean of all of a person's trials, which does not reveal how the
    conditions differ, or else in the contrast. The people's orientations already make their
    signs agree. In a file from before format 5, a course is flipped to agree with the
    component.

    Returns
    -------
    signs : shape (n_people, n_regions)
        The factors, 1 or -1.
    lobes
        The times, in s, between which each component stays above half of that peak.
    """
    axis, values = _on_common_axis(record, linear=True)
    if record.params["contrast"]:
        weights = np.array([[1], [-1]])
    else:
        weights = np.array(trial_counts(record))
    pooled = unit(np.sum(weights[:, :, None, None] * values, axis=0))
    signs = np.ones(pooled.shape[:2])
    lobes = []
    for index, region in enumerate(record.regions):
        component = np.linalg.svd(pooled[:, index], full_matrices=False)[2][0]
        window = samples_in_window(axis, region.window)
        peak = window.start + int(np.argmax(abs(component[window])))
        if region.orientation is None:
            signs[pooled[:, index] @ component * component[peak] < 0, index] = -1
        lobes.append(main_lobe(axis, component, peak))
    return signs, lobes


def polarities_in(record: GroupRecord, signs: Floats, window: Any) -> Floats:
    """Return the sign of each region's mean amplitude in a window, in the median person.

    ``signs`` are those of `align_signs`. Without a window, all polarities are positive.
    """
    if window is None:
        return np.ones(len(record.regions))
    axis, values = _on_common_axis(record, linear=True)
    means = signs * values[..., checked_window_samples(axis, window)].mean(axis=(0, 3))
    return np.where(np.median(means, axis=0) < 0, -1.0, 1.0)


def curves(record: GroupRecord) -> tuple[Floats, Floats]:
    """Return a common axis, and the people's time courses or spectra ready for averaging.

    The curves have shape (n_conditions, n_people, n_regions, n_points). Time courses are
    flipped by `align_signs`. A person whose courses are over four times as large as the
    median person's is scaled down to that limit, so that no wrong unit or gain decides a mean.
    """
    axis, values = _on_common_axis(record, linear=False)
    if record.regions[0].window is None:
        return axis, values
    norms = np.sqrt(np.sum(values**2, axis=(0, 2, 3))) + 1e-300
    scales = np.minimum(4 * np.median(norms) / norms, 1)
    signs, _ = align_signs(record)
    return axis, values * (scales[:, None] * signs)[:, :, None]


def estimates(record: GroupRecord, subject: str) -> list[mne.SourceEstimate]:
    """Return a source estimate on the average cortex for each condition.

    Each region's mean over people is spread as a Gaussian over its confidence radius. The
    estimates are labelled with the name ``subject``.
    """
    hemispheres = cortex()
    points = np.vstack(hemispheres)
    vertices = [np.arange(len(hemisphere)) for hemisphere in hemispheres]
    if not record.regions:
        return [mne.SourceEstimate(np.zeros((len(points), 1)), vertices, 0, 1, subject)]
    is_left = np.arange(len(points)) < len(vertices[0])
    tapers = []
    for region in record.regions:
        distances = np.linalg.norm(points - region.center, axis=1)
        # Adding a metre keeps the region out of the other hemisphere.
        distances[is_left != (region.center[0] < 0)] += 1
        tapers.append(
            gaussian_taper((distances - distances.min()) / region.confidence_radius)
        )
    maps = np.transpose(tapers)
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
