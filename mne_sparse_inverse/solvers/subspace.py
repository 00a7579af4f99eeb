"""The few directions in time along which the data rise above the noise."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft
from scipy.ndimage import uniform_filter1d

from .._linalg import leading_directions
from .._typing import Floats
from .noise import Noise, surrogates
from .selection import seldom_reached

_N_DRAWS = 1024  # channels of surrogate noise behind each estimate of its power
_SELECTION = 1.05  # allows for the weights having been chosen on the data
_MOST = 12  # components; beyond them lies the noise model's error, not signal
_WEAKEST = 0.02  # of the first component's amplitude


@dataclass(frozen=True)
class Subspace:
    """Filters in time, shape (n_times, rank), through which the noise has unit variance.

    The first ``n_signal`` of them pass more than noise alone would.
    """

    filters: Floats
    n_signal: int


def signal_subspace(
    data: Floats,
    gain: Floats,
    noises: Sequence[Noise],
    rank: int | None = None,
    spare: int = 0,
) -> Subspace:
    """Return the data's leading components: ``rank``, or the significant and ``spare``.

    Noise is kept out of the choice twice over. Only fields that sources can produce
    count, and each frequency counts by how far it rises above the noise's spectrum.
    """
    stops = np.cumsum([noise.n_times for noise in noises])[:-1]

    def cosines(rows: Floats, inverse: bool = False) -> Floats:
        transform = fft.idct if inverse else fft.dct
        return np.hstack([transform(p, norm="ortho") for p in np.split(rows, stops, 1)])

    energies, directions = leading_directions(gain)
    n_fields = np.searchsorted(np.cumsum(energies), 0.98 * energies.sum()) + 1
    seen = cosines(directions[:, :n_fields].T @ data)
    sample = next(surrogates(noises, _N_DRAWS))
    power = np.mean(cosines(sample) ** 2, axis=0)
    power += 0.02 * power.mean()  # a stop band is never as empty as its model
    rise = uniform_filter1d(np.mean(seen**2, axis=0) / power, 5)
    weights = np.sqrt(np.maximum(1 - 1 / np.maximum(rise, 1), 0.1) / power)

    _, values, right = np.linalg.svd(seen * weights, full_matrices=False)
    peaks = (
        float(np.linalg.norm(cosines(noise) * weights, 2))
        for noise in surrogates(noises, int(n_fields))
    )
    level = _SELECTION * seldom_reached(peaks, values[0], _WEAKEST * values[0])
    n_signal = min(int(np.sum(values > level)), _MOST)

    filters = cosines(
        right[: rank or max(n_signal + spare, 1)] * weights, inverse=True
    ).T
    passed = sample @ filters
    root = np.linalg.cholesky(
        passed.T @ passed / _N_DRAWS + 1e-9 * np.eye(passed.shape[1])
    )
    return Subspace(np.linalg.solve(root, filters.T).T, n_signal)
