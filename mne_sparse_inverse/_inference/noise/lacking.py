"""Find what one of two conditions lacks, so that only what both have is compared."""

import numpy as np

from ..._utils.linalg import whitening
from ..._utils.typing import Floats, Indices

_LACKING = 1e-3  # of the other condition's variance along a direction
_OWN = 0.3  # of a channel's weight, that must lie in the missing directions


def lacking(one: Floats, other: Floats, removed: Floats) -> tuple[Indices, Floats]:
    """Return the channels to leave out, and as rows the topographies to project out.

    ``one`` and ``other`` are the channels' covariances, and ``removed`` is a basis, as columns,
    of what projectors take from both anyway.

    A flat or bridged channel leaves a spatial filter ``w`` with no output in one condition,
    which lies on that channel. So does interpolation, but ``w`` then spreads to the channel's
    neighbours. After ICA it may spread to all, and what was removed is the topography ``C w``,
    with ``C`` the covariance of the other condition.
    """
    one, other = one / np.trace(one), other / np.trace(other)
    root = whitening(one + other, ridge=0.0, least=1e-9)
    shares, axes = np.linalg.eigh(root.T @ one @ root)
    shares /= np.mean(np.diag(root.T @ (one + other) @ root))
    channels, topographies = np.zeros(len(one), bool), [np.zeros((0, len(one)))]
    for missing, whole in [(shares < _LACKING, other), (shares > 1 - _LACKING, one)]:
        filters = np.linalg.qr(root @ axes[:, missing])[0]
        filters, sizes, _ = np.linalg.svd(
            filters - removed @ (removed.T @ filters), False
        )
        filters = filters[:, sizes > _OWN]
        own = np.sum(filters**2, axis=1) > _OWN
        channels |= own
        _, sizes, turn = np.linalg.svd(filters[~own], full_matrices=False)
        topographies.append(turn[sizes > _OWN] @ filters.T @ whole)
    return np.flatnonzero(channels), np.vstack(topographies)
