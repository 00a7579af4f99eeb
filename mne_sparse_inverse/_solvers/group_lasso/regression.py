"""The convex problem behind MxNE, MCE, TF-MxNE and STS."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._utils.linalg import (
    GainDirections,
    correlate,
    magnitudes,
    norms,
    predict,
    singular,
    spectral_bound,
    square_root,
)
from ..._utils.typing import Floats, Indices
from ..dictionaries.frame import Frame, Samples
from ..dictionaries.gabor import GaborFrame
from .penalties import SparseGroup

_SKETCH_RANK = 96


@dataclass(frozen=True)
class Design:
    """The linear map from coefficients to sensors, ``Z -> G synthesis(Z)``.

    Attributes
    ----------
    gain : shape (n_sources, n_orient, n_channels)
        The whitened gain. It may be in single precision; any part of it is in double.
    frame
        The dictionary in time.
    """

    gain: Floats
    frame: Frame

    def __getitem__(self, sources: Indices) -> "Design":
        return Design(self.gain[sources].astype(float, copy=False), self.frame)

    @cached_property
    def coarse_gain(self) -> Floats:
        """The gain in single precision, which is enough for screening."""
        return self.gain.astype(np.float32, copy=False)

    @cached_property
    def strengths(self) -> Floats:
        """A bound on the norm of each source's gain."""
        return norms(self.coarse_gain).astype(float) * (1 + 1e-5)

    @property
    def _is_small(self) -> bool:
        """Whether to make a sketch would take longer than it saves."""
        return len(self.gain) < self.gain.shape[2]

    @cached_property
    def _sketch(self) -> tuple[Floats, Floats]:
        """The gain's leading directions in sensor space, and the gain along them."""
        basis = GainDirections.of(self.gain).vectors[:, :_SKETCH_RANK]
        return basis, correlate(self.coarse_gain, basis)

    def predict(self, coefs: Floats) -> Floats:
        return predict(self.gain, self.frame.synthesis(coefs))

    def adjoint(self, data: Floats) -> Floats:
        return self.frame.analysis(correlate(self.gain, data))

    def reach(self, data: Floats) -> Floats:
        """Bound the norm of each source's `adjoint`, at a cost free of ``n_times``."""
        root = data * np.sqrt(self.frame.bounds)
        root = (
            root
            if self._is_small and root.shape[1] < 4 * len(root)
            else square_root(root)
        )
        return _reach(self.coarse_gain, root)

    def crude_reach(self, data: Floats) -> Floats:
        """Bound `reach` at no cost, and so loosely that it serves only for small data."""
        return self.strengths * np.linalg.norm(data * np.sqrt(self.frame.bounds))

    def rough_reach(self, data: Floats) -> Floats:
        """Bound `reach`, much faster: exactly within the sketch, and loosely beyond."""
        if self._is_small or self.gain.shape[2] < 2 * _SKETCH_RANK:
            return self.reach(data)
        basis, gain = self._sketch
        data = data * np.sqrt(self.frame.bounds)
        within = basis.T @ data
        beyond = spectral_bound(data - basis @ within) * self._unsketched
        return _reach(gain, square_root(within)) + beyond

    @cached_property
    def _unsketched(self) -> Floats:
        """A bound on the norm of each source's gain outside the sketch."""
        within = norms(self._sketch[1]).astype(float)
        return np.sqrt(np.maximum(self.strengths**2 - within**2, 0))

    def strongest(self, data: Floats, n_sources: int, rough: bool) -> Indices:
        """Guess, cheaply, which sources have the largest `reach`; largest first.

        A ``rough`` guess heeds only the components of the data that are above their mean,
        in the first half of the sketch.
        """
        if self._is_small or n_sources >= len(self.gain):
            return np.argsort(-self.reach(data))[:n_sources]
        leading = slice(_SKETCH_RANK // 2 if rough else None)
        basis, gain = (part[..., leading] for part in self._sketch)
        values, vectors = singular(basis.T @ data * np.sqrt(self.frame.bounds))
        heeded = values >= rough * values.sum() / len(vectors)
        root = vectors[:, heeded] * np.sqrt(values[heeded])
        return np.argsort(-norms(correlate(gain, root)))[:n_sources]


def _reach(gain: Floats, root: Floats) -> Floats:
    """Return the norms of the correlations, rounded up; in blocks that stay in cache."""
    root = root.astype(gain.dtype)
    blocks = np.array_split(gain, len(gain) // 1000 + 1)
    sizes = np.concatenate([norms(correlate(block, root)) for block in blocks])
    return sizes.astype(float) * (1 + 1e-5)


def duality_gap(data: Floats, residual: Floats, cost: float, dual_norm: float) -> float:
    """Return the gap of ``|residual|^2 / 2 + cost``, as a share of the data's energy.

    ``dual_norm`` is at least the penalty's dual norm of the residual's correlations,
    so that the residual divided by it is dual feasible.
    """
    scale = 1 / max(dual_norm, 1.0)
    data, residual = data.astype(float, copy=False), residual.astype(float, copy=False)
    misfit = np.vdot(residual, residual)
    dual = scale * np.vdot(residual, data) - scale**2 * misfit / 2
    gap = max(misfit / 2 + cost - dual, 0.0)
    return float(gap / np.vdot(data, data)) if gap else 0.0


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


def estimate_critical_penalty(
    design: Design, penalty: SparseGroup, data: Floats, share: float
) -> float:
    """Estimate `critical_penalty` from the strongest ``share`` of the sources."""
    count = max(_FEWEST, int(share * len(design.gain)))
    return _level_among(
        design, penalty, data, design.strongest(data, count, rough=False)
    )


def critical_penalty(design: Design, penalty: SparseGroup, data: Floats) -> float:
    """Return the smallest multiple of the penalty that gives an empty estimate."""
    level = _level_among(
        design, penalty, data, design.strongest(data, _FEWEST, rough=True)
    )
    rivals = np.flatnonzero(design.rough_reach(data) > level * penalty.radius)
    excess = bound_excess(design, penalty * (level * (1 - 1e-5)), rivals, data)
    for batch in _batches(design, rivals[excess > 0], data):
        level = _raise_level(design, penalty, batch, data, level)
    return level
