"""The temporal subspace in which the data rise above the noise."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._solvers.dictionaries.gabor import GaborFrame, gabor_scales
from .._utils.linalg import square_root
from .._utils.typing import Floats

# The energy, in noise variances, above which a component counts as signal. For a given
# time course, the maximum over all dipoles' fields is about 15 under the null hypothesis.
MIN_SIGNAL_ENERGY = 25.0


@dataclass(frozen=True)
class TemporalComponents:
    """Temporal filters that reduce the data to a few components.

    Attributes
    ----------
    filters : shape (n_times, n_components)
        The filters, through which the noise has unit variance.
    n_signal
        The number of leading components that pass more than noise alone would.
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
    """Return the leading temporal components of the data.

    Two weightings keep the noise out of the choice. The data along the sources' fields
    count more than the residual, and each time-frequency coefficient counts by how far
    those data rise above the noise in it.

    Parameters
    ----------
    courses : shape (n_fields, n_times)
        The whitened data along the detected sources' fields.
    noise : shape (n_directions, n_times)
        The residual, from which those fields were projected out.
    lengths
        The number of samples in each of the recordings, which are joined end to end.
    sfreq
        The sampling rate in Hz.
    rank
        The number of components. None returns those above the noise, and at least one.
    """
    wsizes, _ = gabor_scales("auto", "auto", sfreq)
    frame = GaborFrame(lengths, wsizes, [max(size // 4, 2) for size in wsizes])
    n_noise_directions = max(len(noise) - len(courses), 1)
    # A filter's stop band is never quite empty. It is given this share of the mean power.
    stop_band = 0.02
    floor = stop_band * np.mean(noise**2) + 1e-9 * np.sum(courses**2) + 1e-30
    # Only the residual's covariance in time matters, and its square root may be smaller.
    signal_coefs, noise_coefs = (
        frame.analysis(rows[:, None]) for rows in (courses, square_root(noise.T).T)
    )
    noise_power = np.einsum("jmk,jmk->k", noise_coefs, noise_coefs) / n_noise_directions
    noise_power += stop_band * noise_power.mean() + 1e-3 * floor / len(noise_power)
    power = np.sum(signal_coefs**2, axis=1).max(axis=0, initial=1e-30)
    threshold = 2.0  # A coefficient counts if its power is this many times the noise's.
    weights = np.sqrt(
        np.maximum(1 - threshold * noise_power / power, 0.005) / noise_power
    )
    rows = np.concatenate([signal_coefs, noise_coefs])
    residual_weight = 0.3  # so that the residual's components come after the sources'
    rows[len(signal_coefs) :] *= residual_weight
    rows *= weights
    rows = rows.reshape(len(rows), -1)
    n_components = min(rank or max(len(courses), 1), sum(lengths))
    left = np.linalg.eigh(rows @ rows.T)[1][:, ::-1][:, :n_components]
    kept = np.linalg.qr((left.T @ rows).T)[0].T.reshape(left.shape[1], 2, -1)
    filters = frame.synthesis(kept * weights)[:, 0].T

    # Whiten the filters against the noise that they pass.
    covariance = passed_noise(noise, filters, lengths) / n_noise_directions
    covariance += floor * filters.T @ filters
    covariance += (1e-9 * np.trace(covariance) + 1e-30) * np.eye(len(covariance))
    filters = np.linalg.solve(np.linalg.cholesky(covariance), filters.T).T
    loud = (
        np.sum((courses @ filters[:, : len(courses)]) ** 2, axis=0) > MIN_SIGNAL_ENERGY
    )
    # The signal reaches up to the last loud component, and has at least one if there
    # is any source.
    n_signal = 0
    if len(courses):
        n_signal = int(np.flatnonzero(loud).max(initial=0)) + 1
    return TemporalComponents(filters[:, : rank or max(n_signal, 1)], n_signal)


def passed_noise(noise: Floats, filters: Floats, lengths: Sequence[int]) -> Floats:
    """Return the scatter matrix of filtered noise, shape (n_filters, n_filters).

    A residual also holds whatever the fitted dipoles miss of the true sources, which the
    filters would pass. So the filters are shifted circularly by several delays, and the
    result is the mean over the quieter half of the delays.

    Parameters
    ----------
    noise : shape (n_rows, n_times)
        The residual. The scatter is summed over its rows.
    filters : shape (n_times, n_filters)
        The temporal filters.
    lengths
        The number of samples in each recording. Each is shifted by itself.
    """
    n_delays = 16
    starts = np.cumsum([0, *lengths[:-1]])
    delays = np.arange(n_delays) / n_delays
    samples = [
        start + (np.arange(n)[:, None] - (delays * n).astype(int)) % n
        for start, n in zip(starts, lengths, strict=True)
    ]
    delayed = filters[np.vstack(samples)].reshape(len(filters), -1)
    passed = (noise @ delayed).reshape(len(noise), n_delays, -1).swapaxes(0, 1)
    scatters = passed.swapaxes(1, 2) @ passed
    loudness = np.einsum("dkk->dk", scatters)
    order = np.argsort(np.sum(loudness / (loudness.min(axis=0) + 1e-300), axis=1))
    return np.mean(scatters[order[: n_delays // 2]], axis=0)
