"""The few directions in time along which the data rise above the noise."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._solvers.dictionaries.gabor import GaborFrame, gabor_scales
from .._utils.linalg import square_root
from .._utils.typing import Floats

ABOVE_NOISE = 25.0  # variances; in a given time course the luckiest field has about 15


@dataclass(frozen=True)
class TemporalComponents:
    """Filters in time, shape (n_times, rank), through which the noise has unit variance.

    The first ``n_signal`` of them pass more than noise alone would.
    """

    filters: Floats
    n_signal: int


def signal_subspace(
    courses: Floats,
    noise: Floats,
    lengths: Sequence[int],
    sfreq: float,
    rank: int | None = None,
) -> TemporalComponents:
    """Return the data's leading components: ``rank``, or the significant ones.

    ``courses`` are the data along the sources' fields, and ``noise`` is the residual.
    Noise is kept out of the choice twice over. The fields that stand out count most, and
    each time-frequency cell counts by how far they rise above the noise in it.
    """
    wsizes, _ = gabor_scales("auto", "auto", sfreq)
    frame = GaborFrame(lengths, wsizes, [max(size // 4, 2) for size in wsizes])
    n_fields = max(len(noise) - len(courses), 1)
    stop_band = 0.02  # of the mean power: a stop band is never quite empty
    floor = stop_band * np.mean(noise**2) + 1e-9 * np.sum(courses**2) + 1e-30
    # Only the residual's scatter in time counts, which may take fewer rows.
    found, rest = (
        frame.analysis(rows[:, None]) for rows in (courses, square_root(noise.T).T)
    )
    expected = np.einsum("jmk,jmk->k", rest, rest) / n_fields
    expected += stop_band * expected.mean() + 1e-3 * floor / len(expected)
    power = np.sum(found**2, axis=1).max(axis=0, initial=1e-30)
    chance = 2.0  # times the noise's power, which a cell must exceed to count
    weights = np.sqrt(np.maximum(1 - chance * expected / power, 0.005) / expected)
    rows = np.concatenate([found, rest])
    residual_weight = 0.3  # so that its components come after the sources'
    rows[len(found) :] *= residual_weight
    rows *= weights
    rows = rows.reshape(len(rows), -1)
    most = min(rank or max(len(courses), 1), sum(lengths))
    left = np.linalg.eigh(rows @ rows.T)[1][:, ::-1][:, :most]
    kept = np.linalg.qr((left.T @ rows).T)[0].T.reshape(left.shape[1], 2, -1)
    filters = frame.synthesis(kept * weights)[:, 0].T

    covariance = passed_noise(noise, filters, lengths) / n_fields
    covariance += floor * filters.T @ filters
    covariance += (1e-9 * np.trace(covariance) + 1e-30) * np.eye(len(covariance))
    filters = np.linalg.solve(np.linalg.cholesky(covariance), filters.T).T
    loud = np.sum((courses @ filters[:, : len(courses)]) ** 2, axis=0) > ABOVE_NOISE
    n_signal = int(np.flatnonzero(loud).max(initial=0)) + bool(len(courses))
    return TemporalComponents(filters[:, : rank or max(n_signal, 1)], n_signal)


def passed_noise(noise: Floats, filters: Floats, lengths: Sequence[int]) -> Floats:
    """Return the scatter of the noise that the filters pass, at the quieter delays.

    At no delay the residual also holds all that tells a source from a dipole.
    """
    n_delays, starts = 16, np.cumsum([0, *lengths[:-1]])
    delays = np.arange(n_delays) / n_delays
    samples = [
        start + (np.arange(n)[:, None] - (delays * n).astype(int)) % n
        for start, n in zip(starts, lengths, strict=True)
    ]
    moved = filters[np.vstack(samples)].reshape(len(filters), -1)
    passed = (noise @ moved).reshape(len(noise), n_delays, -1).swapaxes(0, 1)
    scatters = passed.swapaxes(1, 2) @ passed
    loudness = np.einsum("dkk->dk", scatters)
    order = np.argsort(np.sum(loudness / (loudness.min(axis=0) + 1e-300), axis=1))
    return np.mean(scatters[order[: n_delays // 2]], axis=0)
