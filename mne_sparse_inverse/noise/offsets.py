"""Tell whether a recording's channels have constant offsets."""

import numpy as np

from .._common.typing import Floats


def missing_baseline(data: Floats) -> slice | None:
    """Return the quietest window of whitened data that never come near zero; else None.

    They do come near if some window's mean has less than twice the energy by which the
    typical window varies.
    """
    n_windows = 5  # to the recording
    size = data.shape[1] // n_windows
    if size < 2:
        return None
    starts = np.linspace(0, data.shape[1] - size, 2 * n_windows - 1).astype(int)
    windows = np.stack([data[:, start : start + size] for start in starts])
    offsets = np.sum(windows.mean(axis=2) ** 2, 1)
    variances = windows.var(axis=2).sum(1)
    if offsets.min() <= 2 * np.median(variances):
        return None
    start = int(starts[np.argmin(variances)])
    return slice(start, start + size)
