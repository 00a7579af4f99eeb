"""Two faults of a recording: a channel that no source accounts for, and constant offsets."""

import numpy as np

from ..._utils.linalg import complement, correlate, stack, whitening
from ..._utils.typing import Floats


class Kriging:
    """Predicts each channel of one type from all the others, by the sources' covariance.

    ``removed`` is an orthonormal basis, as columns, of what projectors remove.
    """

    def __init__(self, gain: Floats, removed: Floats) -> None:
        kept = complement(removed)
        fields = stack(gain) @ kept
        self.gain = gain
        own_noise = 0.003  # of a channel, over the variance that all sources give it
        self.root = kept @ whitening(fields.T @ fields, own_noise)
        self.precision = self.root @ self.root.T

    def lone_channel(self, data: Floats) -> int | None:
        """Return the channel that is most at odds with the others.

        Its standardised error must be outlying, and what goes with that error must look
        more like this channel alone than like any dipole.
        """
        root, precisions = self.root, np.diag(self.precision) + 1e-9
        errors = self.precision @ data
        energies = np.sum(errors**2, axis=1) / precisions
        most_error = 4.0  # times the median channel's error of prediction
        outlying = np.flatnonzero(energies > most_error**2 * np.median(energies))
        if not outlying.size:
            return None
        dipoles = np.linalg.qr(correlate(self.gain, root).swapaxes(1, 2))[0]
        topographies = root.T @ data @ errors[outlying].T
        topographies /= np.linalg.norm(topographies, axis=0)
        by_dipole = np.sum(correlate(dipoles.swapaxes(1, 2), topographies) ** 2, axis=1)
        by_channel = np.sum(root[outlying] * topographies.T, axis=1) ** 2
        lone = outlying[
            by_channel / precisions[outlying] > by_dipole.max(axis=0, initial=0.5)
        ]
        return int(lone[np.argmax(energies[lone])]) if lone.size else None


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
