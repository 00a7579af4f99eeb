"""Spatial filters that extract each region's time course and cancel the other regions."""

import numpy as np

from .._detection.likelihood import HEAD_ERROR
from .._results.record import Record
from .._utils.linalg import truncated_svd
from .._utils.typing import Floats
from .finding import Finding

# A region's field is described by at most this many components.
_MAX_COMPONENTS = 12
# A component is kept only if it has this share of the first one's amplitude. A weaker one
# could be due to the error of the head model.
_MIN_COMPONENT_AMPLITUDE = 0.2
# The relative cut-offs of two pseudo-inverses. They keep nearly dependent fields, or
# nearly dependent time courses, from amplifying the noise without bound.
_FIELDS_RCOND = 0.2**3
_COURSES_RCOND = 0.2**2


def region_filters(record: Record, findings: list[Finding]) -> Floats:
    """Return the filters from the fitted channels to the regions' moments in A·m.

    The shape is (n_regions, n_channels).
    """
    if not findings:
        return record.whitener[:0]
    return whitened_filters(record, findings, record.trial_whitener) @ record.whitener


def whitened_filters(
    record: Record, findings: list[Finding], trial_whitener: Floats | None
) -> Floats:
    """Return the filters from whitened data to the regions' moments, (n_regions, rank).

    A region's whitened signal is a sum of components, ``sum_c a_c v_c'``, with fields
    ``a_c`` and time courses ``v_c``. There is one component, or more if the source
    rotates. Each component gets the filter that passes its field, cancels all other
    components' fields, and lets through the least noise. A region's filter is the
    weighted sum of its components' filters that reproduces its total moment.

    If ``trial_whitener`` is given, the noise to minimise is that of single trials,
    which this matrix whitens when it is applied to whitened data.
    """
    # These weights equalise the noise of the conditions, so that a condition with few
    # trials does not dominate the filters.
    factors = [c.average.nave**0.5 if c.average else 1.0 for c in record.conditions]
    weights = np.repeat(factors, [len(c.times) for c in record.conditions])
    fields, courses, loadings = [], [], []
    for finding in findings:
        signal = record.field_of(finding.members, record.moments[finding.members])
        axes, values, rows = truncated_svd(signal * weights, _MAX_COMPONENTS)
        kept = values >= _MIN_COMPONENT_AMPLITUDE * values[0]
        fields.append(axes[:, kept])
        courses.append(values[kept, None] * rows[kept])
        loadings.append(rows[kept] @ (finding.moment(record) * weights) / values[kept])
    gain = np.hstack(fields)
    if record.conditions[0].average is not None:
        data = np.hstack([record.whitener @ c.evoked.data for c in record.conditions])
        gain = _as_observed(gain, np.vstack(courses), data * weights)
    if trial_whitener is None:
        trial_whitener = np.eye(len(gain))
    whitened_gain = trial_whitener @ gain
    lengths = np.linalg.norm(whitened_gain, axis=0)
    unmixing = (
        np.linalg.pinv(whitened_gain / lengths, rcond=_FIELDS_RCOND) / lengths[:, None]
    )
    parts = np.split(unmixing @ trial_whitener, np.cumsum([*map(len, loadings)])[:-1])
    return np.array(
        [loading @ part for loading, part in zip(loadings, parts, strict=True)]
    )


def _as_observed(gain: Floats, courses: Floats, data: Floats) -> Floats:
    """Correct the modelled fields towards those in the data, within the head-model error.

    ``gain`` has fields of unit norm as columns, and ``courses`` has their time courses
    as rows. The correction is the regression of the residual on the courses, outside
    the span of the fields. It is scaled down where its norm exceeds `HEAD_ERROR`.
    """
    errors = (data - gain @ courses) @ np.linalg.pinv(courses, rcond=_COURSES_RCOND)
    errors -= gain @ np.linalg.lstsq(gain, errors)[0]
    steps = np.minimum(HEAD_ERROR**2 / (np.sum(errors**2, axis=0) + 1e-30), 1)
    return gain + errors * steps
