"""One time course for several sources."""

import numpy as np

from .._utils.linalg import stack
from .._utils.typing import Floats, Indices
from .record import Record


def main_course(record: Record, members: Indices) -> Floats:
    """Return the time course, of unit norm, of the main field that some sources give.

    The moments' own main course may belong to large ones that cancel.
    """
    if (key := members.tobytes()) in record.main_courses:
        return record.main_courses[key]
    moments = record.moments[members]
    rows = record.field_of(members, moments)
    rows = rows if rows.any() else stack(moments)
    course = rows[np.argmax(np.sum(rows**2, axis=1))]
    for _ in range(10):  # power iteration
        course = (rows @ course) @ rows
        course /= np.linalg.norm(course)
    return record.main_courses.setdefault(key, course)


def total_moment(moments: Floats, course: Floats) -> Floats:
    """Sum sources, each along its direction in a time course."""
    pattern = moments @ course
    sizes = np.linalg.norm(pattern, axis=1, keepdims=True)
    total = (pattern / np.where(sizes, sizes, 1)).ravel() @ stack(moments)
    outward = pattern.sum() if moments.shape[1] == 1 else total[np.argmax(abs(total))]
    return -total if outward < 0 else total
