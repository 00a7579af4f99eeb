"""Each region's linear filter, which cancels the other regions' fields."""

import numpy as np

from ..._inference.likelihood import HEAD_ERROR
from ..._utils.typing import Floats
from ..record import Record
from .finding import Finding


def region_filters(record: Record, findings: list[Finding]) -> Floats:
    """Return the map from the fitted channels to the regions' moments, (n_regions, n_channels).

    A region's whitened signal is ``sum_c a_c v_c'``: one component, or more if it turns. Least
    squares on the fields ``a_c`` of all regions gives each ``v_c`` without the others. The
    region's time course is a sum of those.
    """
    # The noise is then alike in all conditions, so that no filter favours one of few trials.
    sizes = [c.average.nave**0.5 if c.average else 1.0 for c in record.conditions]
    weights = np.repeat(sizes, [len(c.times) for c in record.conditions])
    fields, sums = [], []
    for finding in findings:
        signal = record.field_of(finding.members, record.moments[finding.members])
        axes, values, courses = np.linalg.svd(signal * weights, full_matrices=False)
        own = values >= HEAD_ERROR * values[0]
        fields.append(axes[:, own])
        sums.append(courses[own] @ (finding.moment(record) * weights) / values[own])
    if not findings:
        return record.whitener[:0]
    unmixing = np.linalg.pinv(np.hstack(fields), rcond=HEAD_ERROR**3) @ record.whitener
    parts = np.split(unmixing, np.cumsum([*map(len, sums)])[:-1])
    return np.array([own @ part for own, part in zip(sums, parts, strict=True)])
