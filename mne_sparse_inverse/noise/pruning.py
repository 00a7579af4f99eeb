"""Which pieces of an estimate the data need."""

import numpy as np

from .._common.typing import Floats, Indices
from .detection import ABOVE_NOISE
from .search import model_error


def needed(fields: Floats, components: Floats, at_least: int) -> Indices:
    """Drop fields, one by one, while the others explain the data about as well.

    ``fields`` are rows, as large as the estimate has them, and ``components`` columns with
    noise of unit variance. What a field adds must exceed both the noise and the head
    model's error.
    """
    kept, energies = np.arange(len(fields)), np.sum(components**2, axis=0)
    sizes = np.linalg.norm(fields, axis=1)
    fields = fields / sizes[:, None].clip(1e-300)
    while len(kept) > at_least:
        inverse = np.linalg.inv(
            fields[kept] @ fields[kept].T + 1e-9 * np.eye(len(kept))
        )
        pulls = fields[kept] @ components
        amplitudes = inverse @ pulls
        explained = np.sum(amplitudes * pulls, axis=0)
        losses = amplitudes**2 / np.diag(inverse)[:, None]
        error = model_error(explained - losses, energies - explained)
        worth = np.sum(np.maximum(losses - error, 0), axis=1)
        if worth.min() > ABOVE_NOISE:
            break
        # In a crowd a small field may mimic a large one, so the small ones go first.
        crowded = at_least > 1 or len(kept) > 4
        weights = sizes[kept] if crowded else losses.sum(axis=1)
        weakest = np.where(worth > ABOVE_NOISE, np.inf, weights)
        kept = np.delete(kept, np.argmin(weakest))
    return kept
