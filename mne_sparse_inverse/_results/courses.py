"""Summarise the time courses of several sources in a single time course."""

import numpy as np

from .._utils.linalg import stack
from .._utils.typing import Floats, Indices
from .record import Record


def main_course(record: Record, members: Indices) -> Floats:
    """Return the dominant time course of the field that the active sources ``members`` give.

    It is the first right singular vector of their whitened field, so it has unit norm
    and shape (n_times,), with all conditions end to end. The field is used because the
    dominant course of the moments may belong to large moments whose fields cancel.
    """
    if (key := members.tobytes()) in record.main_courses:
        return record.main_courses[key]
    moments = record.moments[members]
    rows = record.field_of(members, moments)
    rows = rows if rows.any() else stack(moments)
    course = rows[np.argmax(np.sum(rows**2, axis=1))]
    for _ in range(10):  # This is a power iteration.
        course = (rows @ course) @ rows
        course /= np.linalg.norm(course)
    return record.main_courses.setdefault(key, course)


def total_moment(moments: Floats, course: Floats) -> Floats:
    """Return the signed sum of the moments of some sources, shape (n_times,).

    ``moments`` has shape (n_sources, n_orient, n_times). Each source is taken along the
    direction in which it follows ``course``, so that opposite sources add up. With one
    orientation, the sign is that of the sources' net moment. Otherwise the peak is
    positive.
    """
    pattern = moments @ course
    sizes = np.linalg.norm(pattern, axis=1, keepdims=True)
    total = (pattern / np.where(sizes, sizes, 1)).ravel() @ stack(moments)
    peak = total[np.argmax(abs(total))]
    polarity = pattern.sum() if moments.shape[1] == 1 else peak
    return -total if polarity < 0 else total
