"""Find the few sources that matter without transforming all of them."""

import numpy as np

from ..._common.linalg import correlate
from ..._common.typing import Floats, Indices
from ...dictionaries.frame import Frame
from .penalties import SparseGroup
from .regression import Design

_CACHE_VALUES = 800_000  # coefficients transformed at once, so that they stay in cache
_BATCH_VALUES = 250_000  # correlations formed by one matrix product


def _split(indices: Indices, size: int) -> list[Indices]:
    size = max(size, 1)
    return [indices[start : start + size] for start in range(0, len(indices), size)]


def batches(design: Design, sources: Indices, data: Floats) -> list[Indices]:
    """Split sources into groups to be screened together."""
    size = _BATCH_VALUES // (design.gain.shape[1] * data.shape[1])
    return _split(sources, int(np.clip(size, 128, 512)))


def reach_for(design: Design, penalty: SparseGroup, data: Floats) -> Floats:
    """Bound each source's correlation: roughly, if a suspect is cheap to clear."""
    return design.reach(data) if penalty.atom.any() else design.rough_reach(data)


def _excess(frame: Frame, penalty: SparseGroup, correlations: Floats) -> Floats:
    size = _CACHE_VALUES // (2 * correlations.shape[1] * len(frame.atom_weights))
    excess = np.empty(len(correlations))
    for rows in _split(np.arange(len(correlations)), size):
        excess[rows] = penalty[rows].excess(frame.analysis(correlations[rows]))
    return excess


def bound_excess(
    design: Design,
    penalty: SparseGroup,
    sources: Indices,
    data: Floats,
    likely: bool = False,
) -> Floats:
    """Bound `SparseGroup.excess` in single precision; exactly, where it is positive.

    Most sources are cleared by transforming their leading orientation alone, as the
    other two add at most their energy to the thresholded coefficients' energy. That
    step is skipped for sources that are ``likely`` to be violators.
    """
    if not sources.size:
        return np.zeros(0)
    penalty, frame = penalty[sources], design.frame
    correlations = correlate(design.coarse_gain[sources], data)
    mixed = penalty.source.all() and penalty.atom.any()
    if likely or design.gain.shape[1] == 1 or not mixed:
        return _excess(frame, penalty, correlations)
    energies, axes = np.linalg.eigh(correlations @ correlations.swapaxes(1, 2))
    leading = axes[:, None, :, -1] @ correlations
    kept = np.maximum(_excess(frame, penalty, leading) + penalty.source, 0)
    others = np.abs(energies[:, :-1]).sum(axis=1) * frame.bounds.max()
    bound = np.sqrt(kept**2 + others) - penalty.source
    doubtful = np.flatnonzero(bound > 0)
    bound[doubtful] = _excess(frame, penalty[doubtful], correlations[doubtful])
    return bound


def _raise_level(
    design: Design, penalty: SparseGroup, sources: Indices, data: Floats, level: float
) -> float:
    """Return the critical level of these sources, if it is above ``level``."""
    below = penalty * (level * (1 - 1e-5))
    excess = bound_excess(design, below, sources, data, likely=True)
    for few in _split(sources[excess > 0], 8):
        level = penalty[few].dual_norm(design[few].adjoint(data), level)
    return level


def likely_level(
    design: Design, penalty: SparseGroup, data: Floats, share: float
) -> float:
    """Estimate `critical_level` from the strongest ``share`` of the sources."""
    order, level = design.strongest(data, max(48, int(share * len(design.gain)))), 0.0
    for batch in [order[:1], order[1:8], *batches(design, order[8:], data)]:
        level = _raise_level(design, penalty, batch, data, level)
    return level


def critical_level(design: Design, penalty: SparseGroup, data: Floats) -> float:
    """Return the smallest multiple of the penalty that gives an empty estimate."""
    level = likely_level(design, penalty, data, share=0.0)
    rivals = np.flatnonzero(reach_for(design, penalty, data) > level * penalty.radius)
    for batch in batches(design, rivals, data):
        excess = bound_excess(design, penalty * (level * (1 - 1e-5)), batch, data)
        level = _raise_level(design, penalty, batch[excess > 0], data, level)
    return level
