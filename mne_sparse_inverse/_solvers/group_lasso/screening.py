"""Find the few sources that matter without transforming all of them."""

import numpy as np

from ..._utils.linalg import correlate, magnitudes, norms
from ..._utils.typing import Floats, Indices
from ..dictionaries.frame import Frame, Samples
from ..dictionaries.gabor import GaborFrame
from .penalties import SparseGroup
from .regression import Design

_CACHE_VALUES = 800_000  # values worked on at once, so that they stay in cache
_FEWEST = 48  # sources that a level is estimated from


def _split(indices: Indices, size: int) -> list[Indices]:
    size = max(size, 1)
    return [indices[start : start + size] for start in range(0, len(indices), size)]


def _batches(design: Design, sources: Indices, data: Floats) -> list[Indices]:
    """Split sources into groups to be screened together."""
    size = _CACHE_VALUES // (design.gain.shape[1] * data.shape[1])
    return _split(sources, int(np.clip(size, 128, 512)))


def _excess(frame: Frame, penalty: SparseGroup, correlations: Floats) -> Floats:
    if isinstance(frame, Samples) and not penalty.atom.any():
        return norms(correlations) - penalty.source
    if isinstance(frame, GaborFrame) and len(correlations) >= _FEWEST:
        return penalty.excess(frame.magnitudes(correlations))
    size = _CACHE_VALUES // (2 * correlations.shape[1] * len(frame.atom_weights))
    excess = np.empty(len(correlations))
    for rows in _split(np.arange(len(correlations)), size):
        sizes = magnitudes(frame.analysis(correlations[rows]))
        excess[rows] = penalty[rows].excess(sizes)
    return excess


def bound_excess(
    design: Design,
    penalty: SparseGroup,
    sources: Indices,
    data: Floats,
    likely: bool = False,
) -> Floats:
    """Bound `SparseGroup.excess` in single precision; exactly, where it is positive.

    No effort is spent on clearing sources that are ``likely`` to be violators.
    """
    frame, parts = design.frame, [np.zeros(0)]
    mixed = penalty.source.all() and penalty.atom.any()
    loud: tuple[GaborFrame, Indices] | None = None
    # The share of the frequencies that is enough to clear most sources.
    loud_share = 0.25
    for batch in _batches(design, sources, data):
        own, correlations = penalty[batch], correlate(design.coarse_gain[batch], data)
        if likely or not mixed or not isinstance(frame, GaborFrame):
            parts.append(_excess(frame, own, correlations))
            continue
        band, atoms = loud = loud or frame.loudest_band(correlations[::16], loud_share)
        bound = _bound_within(band, own.on(atoms), correlations)
        doubtful = np.flatnonzero(bound > 0)
        bound[doubtful] = _excess(frame, own[doubtful], correlations[doubtful])
        parts.append(bound)
    return np.concatenate(parts)


def _bound_within(
    band: GaborFrame, penalty: SparseGroup, correlations: Floats
) -> Floats:
    """Bound the excess by thresholding only some atoms of a tight frame.

    All others add at most their energy to that of the thresholded coefficients.
    """
    sizes = band.magnitudes(correlations)
    over = sizes - penalty.atom.astype("f")
    np.maximum(over, 0, out=over)
    taken = norms(sizes[:, None]) ** 2 - norms(over[:, None]) ** 2
    energies = (1 + 1e-5) * norms(correlations) ** 2 - taken
    return np.sqrt(np.maximum(energies, 0)) - penalty.source


def _raise_level(
    design: Design, penalty: SparseGroup, sources: Indices, data: Floats, level: float
) -> float:
    """Return the critical level of these sources, if it is above ``level``."""
    below = penalty * (level * (1 - 1e-5))
    excess = bound_excess(design, below, sources, data, likely=True)
    for few in _split(sources[excess > 0], 8):
        level = penalty[few].dual_norm(design[few].adjoint(data), level)
    return level


def _level_among(
    design: Design, penalty: SparseGroup, data: Floats, order: Indices
) -> float:
    """Return the critical level of some sources; fastest if the likeliest come first."""
    level = 0.0
    for batch in [order[:1], order[1:8], *_batches(design, order[8:], data)]:
        level = _raise_level(design, penalty, batch, data, level)
    return level


def likely_level(
    design: Design, penalty: SparseGroup, data: Floats, share: float
) -> float:
    """Estimate `critical_level` from the strongest ``share`` of the sources."""
    count = max(_FEWEST, int(share * len(design.gain)))
    return _level_among(
        design, penalty, data, design.strongest(data, count, rough=False)
    )


def critical_level(design: Design, penalty: SparseGroup, data: Floats) -> float:
    """Return the smallest multiple of the penalty that gives an empty estimate."""
    level = _level_among(
        design, penalty, data, design.strongest(data, _FEWEST, rough=True)
    )
    rivals = np.flatnonzero(design.rough_reach(data) > level * penalty.radius)
    excess = bound_excess(design, penalty * (level * (1 - 1e-5)), rivals, data)
    for batch in _batches(design, rivals[excess > 0], data):
        level = _raise_level(design, penalty, batch, data, level)
    return level
