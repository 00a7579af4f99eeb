"""When each region begins, and which leads which."""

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


def with_onsets(
    record: Record, findings: list[Finding], probes: Floats
) -> list[Finding]:
    """Give them their `Finding.onsets`. ``probes`` are dipoles' fields in the channels.

    A draw adds two things to a region's course, as its filter amplifies them: what a dipole
    at a random place sees of the residual; and a random share of each other region's course,
    which the head model's error lets through.
    """
    if not findings:
        return findings
    filters = whitened_filters(record, findings, None)
    count, rng = len(findings), np.random.default_rng(0)
    basis = orthonormal(filters)
    fields = rng.choice(stack(probes), _N_DRAWS) @ record.whitener.T
    fields = unit(fields - fields @ basis.T @ basis) * rng.choice(
        [-1, 1], (_N_DRAWS, 1)
    )
    # The basis's directions draw their noise apart, so neighbours' is correlated.
    orders = rng.permuted(np.tile(np.arange(_N_DRAWS), (len(basis), 1)), axis=1)
    noises = np.tensordot(filters @ basis.T, fields[orders], 1)

    courses = np.array([one.moment(record) for one in findings])
    sizes = [one.size(record) for one in findings] / np.linalg.norm(courses, axis=1)
    leaks = (
        HEAD_ERROR
        * np.outer(np.linalg.norm(filters, axis=1), sizes)
        * (1 - np.eye(count))
    )
    leaks = leaks[:, None] * rng.standard_normal((count, _N_DRAWS, count))

    onsets = np.empty((count, len(record.conditions), 1 + _N_DRAWS))
    for index, own in enumerate(record.by_condition(courses)):
        condition = record.conditions[index]
        residual = np.subtract(*record.whitened(condition))
        for rank, course in enumerate(own):
            noise = noises[rank] @ residual
            draws = np.vstack([course, course + noise + leaks[rank] @ own])
            samples = half_rise(draws, float(np.std(noise)))
            onsets[rank, index] = condition.times[0] + samples / condition.info["sfreq"]
    return [replace(one, onsets=own) for one, own in zip(findings, onsets, strict=True)]


def onset_of(
    finding: Finding, condition: int
) -> tuple[float, tuple[float, float]] | tuple[None, None]:
    """Return the onset and its interval, in s, if they are determined."""
    if finding.onsets is None or not (
        interval := interval_of(finding.onsets[condition])
    ):
        return None, None
    return float(finding.onsets[condition, 0]), interval


def lags_of(findings: list[Finding], condition: int) -> list[tuple[int, int, Floats]]:
    """Return each pair, the earlier first, with its lag and that one's interval; or NaN."""
    pairs = []
    for one, other in combinations(range(len(findings)), 2):
        first, second = findings[one].onsets, findings[other].onsets
        known = all(onset_of(findings[k], condition)[1] for k in (one, other))
        if first is None or second is None or not known:
            pairs.append((one, other, np.full(3, np.nan)))
            continue
        lags = second[condition] - first[condition]
        lags = lags[~np.isnan(lags)]
        if lags[0] < 0:
            one, other, lags = other, one, -lags
        pairs.append((one, other, np.array([lags[0], *(interval_of(lags) or ())])))
    return pairs


def propagation(record: Record, findings: list[Finding]) -> "DataFrame":
    import pandas as pd  # slow to import

    rows = [
        [first + 1, second + 1, *lag, lag[1] > 0, condition.name]
        for index, condition in enumerate(record.conditions)
        for first, second, lag in lags_of(findings, index)
    ]
    columns = {
        "first": int, "second": int, "lag": float, "lag_low": float, "lag_high": float,
        "determined": bool, "condition": object,
    }  # fmt: skip
    table = pd.DataFrame(rows, columns=[*columns]).astype(columns)
    return table if record.is_list else table.drop(columns="condition")


def spread_in_words(record: Record, findings: list[Finding]) -> list[str]:
    """Return a sentence for each pair whose onsets are known."""
    sentences = []
    for index, condition in enumerate(record.conditions):
        where = f" in {condition.name or index + 1}" * (len(record.conditions) > 1)
        for first, second, (lag, low, high) in lags_of(findings, index):
            amount = (
                f"{1e3 * lag:z.0f} ms ({1e3 * low:z.0f} to {1e3 * high:z.0f}){where}"
            )
            if low > 0:
                sentences.append(f"Region {first + 1} leads {second + 1} by {amount}.")
            elif low <= 0:
                sentences.append(
                    f"The order of regions {first + 1} and {second + 1} is not determined: "
                    f"{amount}."
                )
    return sentences


TAIL = 0.05  # of the draws, beyond each end of an interval


def half_rise(courses: Floats, deviation: float) -> Floats:
    """Return each row's onset in samples; NaN if it is under way from the start.

    That is where it last crosses half of its peak, before it first exceeds that by three
    ``deviation`` of its noise. A steady rhythm is never quiet for long enough to have one.
    """
    sizes, samples = abs(courses), np.arange(courses.shape[1])
    peaks, rows = sizes.max(axis=1, keepdims=True), np.arange(len(courses))
    first = np.argmax(sizes >= np.minimum(peaks / 2 + 3 * deviation, peaks), axis=1)
    excess = np.sign(courses[rows, first])[:, None] * courses - peaks / 2
    below, early = excess < 0, samples < first[:, None]
    before = np.where(below & early, samples, -1).max(axis=1)
    after = np.where(below & ~early, samples, len(samples)).min(axis=1)
    quiet = before >= 0.6 * (after - before)  # a sine's share of its lobe is a half
    low, high = excess[rows, before], excess[rows, before + 1]
    return np.where(quiet, before - low / np.where(quiet, high - low, 1), np.nan)


def interval_of(draws: Floats) -> tuple[float, float] | None:
    """Return the central 90% of an estimate's draws, and it; None if many are undetermined.

    The estimate comes first.
    """
    if np.isnan(draws[0]) or np.isnan(draws).mean() > 2 * TAIL:
        return None
    low, high = np.nanquantile(draws, [TAIL, 1 - TAIL])
    return float(min(low, draws[0])), float(max(high, draws[0]))
