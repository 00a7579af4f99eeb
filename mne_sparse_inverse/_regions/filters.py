"""Each region's linear filter, which cancels the other regions' fields."""

import numpy as np

from .._detection.likelihood import HEAD_ERROR
from .._results.record import Record
from .._utils.linalg import leading
from .._utils.typing import Floats
from .finding import Finding


def region_filters(record: Record, findings: list[Finding]) -> Floats:
    """Return the map from the fitted channels to the regions' moments, as rows."""
    if not findings:
        return record.whitener[:0]
    return whitened_filters(record, findings, record.trial_whitener) @ record.whitener


def whitened_filters(
    record: Record, findings: list[Finding], finer: Floats | None
) -> Floats:
    """Return the same from whitened data. ``finer`` whitens single trials on top of that.

    A region's whitened signal is ``sum_c a_c v_c'``: one component, or more if it turns. Of
    the filters that pass one field ``a_c`` and cancel all others, these pass the least noise
    of single trials. The region's time course is a sum of their outputs.
    """
    # The noise is then alike in all conditions, so that no filter favours one of few trials.
    sizes = [c.average.nave**0.5 if c.average else 1.0 for c in record.conditions]
    weights = np.repeat(sizes, [len(c.times) for c in record.conditions])
    fields, courses, sums = [], [], []
    for finding in findings:
        signal = record.field_of(finding.members, record.moments[finding.members])
        axes, values, rows = leading(signal * weights, 12)
        own = values >= HEAD_ERROR * values[0]
        fields.append(axes[:, own])
        courses.append(values[own, None] * rows[own])
        sums.append(rows[own] @ (finding.moment(record) * weights) / values[own])
    gain = np.hstack(fields)
    if record.conditions[0].average is not None:
        data = (
            np.hstack([record.whitener @ c.evoked.data for c in record.conditions])
            * weights
        )
        gain = _as_observed(gain, np.vstack(courses), data)
    finer = np.eye(len(gain)) if finer is None else finer
    sizes = np.linalg.norm(finer @ gain, axis=0)
    unmixing = np.linalg.pinv(finer @ gain / sizes, rcond=HEAD_ERROR**3) / np.c_[sizes]
    parts = np.split(unmixing @ finer, np.cumsum([*map(len, sums)])[:-1])
    return np.array([own @ part for own, part in zip(sums, parts, strict=True)])


def _as_observed(gain: Floats, courses: Floats, data: Floats) -> Floats:
    """Move unit fields towards what the data show, as far as the head's error accounts for."""
    errors = (data - gain @ courses) @ np.linalg.pinv(courses, rcond=HEAD_ERROR**2)
    errors -= gain @ np.linalg.lstsq(gain, errors)[0]
    return gain + errors * np.minimum(
        HEAD_ERROR**2 / (np.sum(errors**2, axis=0) + 1e-30), 1
    )
