"""The few directions in time along which the data rise above the noise."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._common.linalg import Directions
from .._common.typing import Floats
from ..dictionaries.gabor import GaborFrame, gabor_scales
from .model import Noise, surrogates
from .thresholds import seldom_reached

_N_DRAWS = 512  # channels of surrogate noise behind each estimate of its power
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
    gain: Directions,
    noises: Sequence[Noise],
    sfreq: float,
    rank: int | None = None,
    spare: int = 0,
) -> Subspace:
    """Return the data's leading components: ``rank``, or the significant and ``spare``.

    Noise is kept out of the choice twice over. Only fields that sources can produce
    count, and each time-frequency cell counts by how far it rises above the noise.
    """
    wsizes, _ = gabor_scales("auto", "auto", sfreq)
    hops = [max(size // 4, 2) for size in wsizes]
    frame = GaborFrame([noise.n_times for noise in noises], wsizes, hops)
    directions = gain.holding(0.995)
    n_fields = directions.shape[1]
    sample = next(surrogates(noises, _N_DRAWS))

    def cells(rows: Floats) -> Floats:
        return frame.analysis(rows[:, None])

    def power(coefs: Floats) -> Floats:
        return np.einsum("jpk,jpk->k", coefs, coefs) / len(coefs)

    expected = power(cells(sample.astype("f"))).astype(float)
    expected += 0.02 * expected.mean()  # a stop band is never as empty as its model

    def emphasis(coefs: Floats) -> Floats:
        chance = 1 + 1.5 * np.sqrt(2 / n_fields)
        return np.sqrt(
            np.maximum(1 - chance * expected / (power(coefs) + 1e-30), 0.005) / expected
        )

    def luckiest(noise: Floats) -> float:
        coefs = cells(noise)
        rows = [(coefs * w).reshape(n_fields, -1) for w in (weights, emphasis(coefs))]
        return float(np.sqrt(max(np.linalg.eigvalsh(r @ r.T)[-1] for r in rows)))

    seen = cells(directions.T @ data)
    weights = emphasis(seen)
    _, values, right = np.linalg.svd((seen * weights).reshape(n_fields, -1), False)
    peaks = map(luckiest, surrogates(noises, n_fields))
    level = _SELECTION * seldom_reached(peaks, values[0], _WEAKEST * values[0])
    n_signal = min(int(np.sum(values > level)), _MOST)

    kept = right[: min(rank or max(n_signal + spare, 1), data.shape[1])]
    filters = frame.synthesis(kept.reshape(len(kept), 2, -1) * weights)[:, 0].T
    passed = sample @ filters
    root = np.linalg.cholesky(
        passed.T @ passed / _N_DRAWS + 1e-9 * np.eye(passed.shape[1])
    )
    return Subspace(np.linalg.solve(root, filters.T).T, n_signal)
