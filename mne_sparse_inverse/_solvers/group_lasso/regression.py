"""The convex problem behind MxNE, MCE, TF-MxNE and STS."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._utils.linalg import (
    Directions,
    correlate,
    norms,
    predict,
    singular,
    spectral_bound,
    square_root,
)
from ..._utils.typing import Floats, Indices
from ..dictionaries.frame import Frame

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
        basis = Directions.of(self.gain).vectors[:, :_SKETCH_RANK]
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
