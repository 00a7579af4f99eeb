"""Find the few sources that matter without transforming all of them."""

import numpy as np

from ..._common.linalg import correlate, magnitudes
from ..._common.typing import Floats, Indices
from ...dictionaries.frame import Frame
from .penalties import SparseGroup
from .regression import Design

_CACHE_VALUES = 800_000  # values worked on at once, so that they stay in cache
_FEWEST = 48  # sources that a level is estimated from
_LOUD = 0.3  # the share of the atoms that is enough to clear most sources


def _split(indices: Indices, size: int) -> list[Indices]:
    size = max(size, 1)
    return [indices[start : start + size] for start in range(0, len(indices), size)]


def _batches(design: Design, sources: Indices, data: Floats) -> list[Indices]:
    """Split sources into groups to be screened together."""
    size = _CACHE_VALUES // (design.gain.shape[1] * data.shape[1])
    return _split(sources, int(np.clip(size, 128, 512)))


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

    No effort is spent on clearing sources that are ``likely`` to be violators.
    """
    frame, parts = design.frame, [np.zeros(0)]
    mixed = penalty.source.all() and penalty.atom.any()
    loud: tuple[Frame, Indices | slice] | None = None
    for batch in _batches(design, sources, data):
        own, correlations = penalty[batch], correlate(design.coarse_gain[batch], data)
        if likely or not mixed:
            parts.append(_excess(frame, own, correlations))
            continue
        part, atoms = loud = loud or _loud_part(frame, correlations)
        bound = _bound_within(part, own.on(atoms), correlations)
        doubtful = np.flatnonzero(bound > 0)
        bound[doubtful] = _excess(frame, own[doubtful], correlations[doubtful])
        parts.append(bound)
    return np.concatenate(parts)


def _loud_part(frame: Frame, correlations: Floats) -> tuple[Frame, Indices | slice]:
    """Return the atoms that are loudest in a sample of the correlations."""
    powers = np.sum(magnitudes(frame.analysis(correlations[::16])) ** 2, axis=0)
    return frame.part(powers >= np.quantile(powers, 1 - _LOUD))


def _bound_within(part: Frame, penalty: SparseGroup, correlations: Floats) -> Floats:
    """Bound the excess by thresholding only the leading orientation, in some atoms.

    All else adds at most its energy to that of the thresholded coefficients.
    """
    grams = correlations @ correlations.swapaxes(1, 2)
    leading = np.linalg.eigh(grams)[1][:, None, :, -1] @ correlations
    sizes = magnitudes(part.analysis(leading))
    over = np.maximum(sizes - penalty.atom.astype("f"), 0)
    removed = np.einsum("jk,jk->j", sizes - over, sizes + over)
    energies = np.einsum("joo->j", grams) * part.bounds.max()
    return np.sqrt(np.maximum((1 + 1e-5) * energies - removed, 0)) - penalty.source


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
