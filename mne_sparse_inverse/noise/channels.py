"""Find the channels that no source in the brain can account for."""

import numpy as np

from .._common.linalg import correlate, stack
from .._common.typing import Floats

_OWN_NOISE = 0.003  # of a channel, over the variance that all sources give it
_OUTLYING = 4.0  # times the median channel's error of prediction


def lone_channel(data: Floats, gain: Floats, removed: Floats) -> int | None:
    """Return the channel, of some of one type, that is most at odds with the others.

    Each channel is predicted from all the others, by kriging with the covariance that
    the sources give. One is returned if its standardised error is outlying, and what goes
    with that error looks more like this channel alone than like any dipole. ``removed`` is
    an orthonormal basis, as columns, of what projectors remove.
    """
    kept = np.linalg.qr(removed, mode="complete")[0][:, removed.shape[1] :]
    fields = stack(gain) @ kept
    variances, axes = np.linalg.eigh(fields.T @ fields)
    root = kept @ axes / np.sqrt(variances / variances.mean() + _OWN_NOISE)
    precisions = np.sum(root**2, axis=1) + 1e-9
    errors = root @ (root.T @ data)
    energies = np.sum(errors**2, axis=1) / precisions
    outlying = np.flatnonzero(energies > _OUTLYING**2 * np.median(energies))
    if not outlying.size:
        return None
    dipoles = np.linalg.qr(correlate(gain, root).swapaxes(1, 2))[0].swapaxes(1, 2)
    topographies = root.T @ data @ errors[outlying].T
    topographies /= np.linalg.norm(topographies, axis=0)
    by_dipole = np.sum(correlate(dipoles, topographies) ** 2, axis=1).max(axis=0)
    by_channel = (
        np.sum(root[outlying] * topographies.T, axis=1) ** 2 / precisions[outlying]
    )
    lone = outlying[by_channel > np.maximum(by_dipole, 0.5)]
    return int(lone[np.argmax(energies[lone])]) if lone.size else None
