"""Summarise the time courses of several sources in a single time course."""

import numpy as np

from .._utils.linalg import stack
from .._utils.typing import Floats, Indices
from .record import Record
from .record_parts import MainComponent


def main_component(record: Record, members: Indices) -> MainComponent:
    """Return the dominant time course of some active sources' field, with its size.

    The field is used because the dominant course of the moments may belong to large moments
    whose fields cancel.
    """
    if (key := members.tobytes()) in record.main_components:
        return record.main_components[key]
    moments = record.moments[members]
    field = record.field_of(members, moments)
    rows = field if field.any() else stack(moments)
    course = rows[np.argmax(np.vecdot(rows, rows))]
    for _ in range(10):  # This is a power iteration.
        course = (rows @ course) @ rows
        course /= np.linalg.norm(course)
    amplitude = float(np.linalg.norm(field @ course))
    component = MainComponent(course, amplitude, float(np.vdot(field, field)))
    return record.main_components.setdefault(key, component)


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
