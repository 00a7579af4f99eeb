"""Estimate when each region becomes active, and the lags between regions.

A region's onset is the time at which its moment has risen to half of its peak. The
uncertainty of onsets and lags comes from random draws, which add noise and leakage from
the other regions to each time course.
"""

from dataclasses import replace
from itertools import combinations
from typing import TYPE_CHECKING

import numpy as np

from .._detection.candidates import orthonormal
from .._detection.likelihood import HEAD_ERROR
from .._results.record import Record
from .._utils.linalg import stack, unit
from .._utils.typing import Floats
from .filters import whitened_filters
from .finding import Finding

if TYPE_CHECKING:
    from pandas import DataFrame

_N_DRAWS = 200
_TAIL = 0.05  # The share of the draws that lies beyond each end of an interval.
# Activity crosses the brain in tens of ms. Regions whose onsets are further apart than this, in
# s, are taken for separate events, such as a spike and its slow wave or a later artefact.
_LONGEST_LAG = 0.15


def with_onsets(
    record: Record, findings: list[Finding], gain_sample: Floats
) -> list[Finding]:
    """Return the findings with their `Finding.onsets`.

    Each draw adds two errors to a region's time course, both scaled by how much its
    filter amplifies them. One is the residual along the field of a dipole at a random
    position. The other is a random share of every other region's course, which the
    head-model error lets through the filter.

    ``gain_sample`` holds the lead fields to draw from, and has shape (n_sampled,
    n_orient, n_channels).
    """
    if not findings:
        return findings
    filters = whitened_filters(record, findings, None)
    count = len(findings)
    rng = np.random.default_rng(0)
    basis = orthonormal(filters)
    fields = rng.choice(stack(gain_sample), _N_DRAWS) @ record.whitener.T
    signs = rng.choice([-1, 1], (_N_DRAWS, 1))
    fields = unit(fields - fields @ basis.T @ basis) * signs
    # Each direction of the basis gets independent noise. Regions with similar filters,
    # such as neighbours, therefore get correlated noise.
    orders = rng.permuted(np.tile(np.arange(_N_DRAWS), (len(basis), 1)), axis=1)
    noise_filters = np.tensordot(filters @ basis.T, fields[orders], 1)

    courses = np.array([finding.moment(record) for finding in findings])
    sizes = [finding.size(record) for finding in findings] / np.linalg.norm(
        courses, axis=1
    )
    leaks = (
        HEAD_ERROR
        * np.outer(np.linalg.norm(filters, axis=1), sizes)
        * (1 - np.eye(count))
    )
    leaks = leaks[:, None] * rng.standard_normal((count, _N_DRAWS, count))

    onsets = np.empty((count, len(record.conditions), 1 + _N_DRAWS))
    for index, condition_courses in enumerate(record.by_condition(courses)):
        condition = record.conditions[index]
        residual = np.subtract(*record.whitened(condition))
        for rank, course in enumerate(condition_courses):
            noise = noise_filters[rank] @ residual
            draws = np.vstack(
                [course, course + noise + leaks[rank] @ condition_courses]
            )
            samples = half_rise(draws, float(np.std(noise)))
            onsets[rank, index] = condition.times[0] + samples / condition.info["sfreq"]
    return [
        replace(finding, onsets=region_onsets)
        for finding, region_onsets in zip(findings, onsets, strict=True)
    ]


def onset_of(
    finding: Finding, condition: int
) -> tuple[float, tuple[float, float]] | tuple[None, None]:
    """Return a region's onset in a condition and its 90% interval, in s, or two Nones."""
    if finding.onsets is None:
        return None, None
    interval = _interval_of(finding.onsets[condition])
    if interval is None:
        return None, None
    return float(finding.onsets[condition, 0]), interval


def _lags_of(findings: list[Finding], condition: int) -> list[tuple[int, int, Floats]]:
    """Return the indices of each pair of regions, the earlier first, and their lag.

    The lag is an array of its estimate and the two ends of its 90% interval, in s. All
    three are NaN if either region has no onset.
    """
    pairs = []
    for earlier, later in combinations(range(len(findings)), 2):
        first, second = findings[earlier].onsets, findings[later].onsets
        known = all(onset_of(findings[k], condition)[1] for k in (earlier, later))
        if first is None or second is None or not known:
            pairs.append((earlier, later, np.full(3, np.nan)))
            continue
        lags = second[condition] - first[condition]
        lags = lags[~np.isnan(lags)]
        if lags[0] < 0:
            earlier, later, lags = later, earlier, -lags
        pairs.append((earlier, later, np.array([lags[0], *(_interval_of(lags) or ())])))
    return pairs


def _is_determined(lag: Floats) -> bool:
    """Return whether a lag is surely positive, and short enough to be a spread."""
    return bool(lag[1] > 0 and lag[0] <= _LONGEST_LAG)


def propagation(record: Record, findings: list[Finding]) -> "DataFrame":
    """Return the table of `SparseFit.propagation`, with a row for each pair of regions."""
    import pandas as pd  # It is slow to import.

    rows = [
        [first + 1, second + 1, *lag, _is_determined(lag), condition.name]
        for index, condition in enumerate(record.conditions)
        for first, second, lag in _lags_of(findings, index)
    ]
    columns = {
        "first": int,
        "second": int,
        "lag": float,
        "lag_low": float,
        "lag_high": float,
        "determined": bool,
        "condition": object,
    }
    table = pd.DataFrame(rows, columns=[*columns]).astype(columns)
    return table if record.is_list else table.drop(columns="condition")


def propagation_in_words(record: Record, findings: list[Finding]) -> list[str]:
    """Return a sentence on the order of each pair of regions whose onsets are known."""
    sentences = []
    for index, condition in enumerate(record.conditions):
        where = ""
        if len(record.conditions) > 1:
            where = f" in {condition.name or index + 1}"
        for first, second, (lag, low, high) in _lags_of(findings, index):
            amount = (
                f"{1e3 * lag:z.0f} ms ({1e3 * low:z.0f} to {1e3 * high:z.0f}){where}"
            )
            if lag > _LONGEST_LAG:
                sentences.append(
                    f"Region {second + 1} begins {amount} after region {first + 1}, which is "
                    "too late to be its spread."
                )
            elif low > 0:
                sentences.append(f"Region {first + 1} leads {second + 1} by {amount}.")
            elif low <= 0:  # An unknown lag is NaN, and gets no sentence.
                sentences.append(
                    f"The order of regions {first + 1} and {second + 1} is not determined: "
                    f"{amount}."
                )
    return sentences


def half_rise(courses: Floats, noise_std: float) -> Floats:
    """Return the onset of each row of ``courses``, in samples and interpolated between them.

    The first sample whose magnitude exceeds half of the peak by three times
    ``noise_std``, or reaches the peak, marks the response. The onset is the last
    crossing of half of the peak before that sample. It is NaN if the activity is under
    way from the start, as for a steady rhythm, which is never quiet for long enough.
    """
    magnitudes = abs(courses)
    peaks = magnitudes.max(axis=1, keepdims=True)
    rows, samples = np.arange(len(courses)), np.arange(courses.shape[1])
    first = np.argmax(
        magnitudes >= np.minimum(peaks / 2 + 3 * noise_std, peaks), axis=1
    )
    excess = np.sign(courses[rows, first])[:, None] * courses - peaks / 2
    below = excess < 0
    early = samples < first[:, None]
    before = np.where(below & early, samples, -1).max(axis=1)
    after = np.where(below & ~early, samples, len(samples)).min(axis=1)
    # A sine stays below half of its peak for half as long as its lobe stays above. An
    # onset must follow a longer quiet stretch than that.
    quiet = before >= 0.6 * (after - before)
    low, high = excess[rows, before], excess[rows, before + 1]
    return np.where(quiet, before - low / np.where(quiet, high - low, 1), np.nan)


def _interval_of(draws: Floats) -> tuple[float, float] | None:
    """Return the central 90% interval of some draws, widened to include the estimate.

    ``draws[0]`` is the estimate. The result is None if the estimate is NaN, or if more
    than 10% of the draws are.
    """
    if np.isnan(draws[0]) or np.isnan(draws).mean() > 2 * _TAIL:
        return None
    low, high = np.nanquantile(draws, [_TAIL, 1 - _TAIL])
    return float(min(low, draws[0])), float(max(high, draws[0]))
