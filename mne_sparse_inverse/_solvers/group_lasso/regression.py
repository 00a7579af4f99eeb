"""The linear model of sparse-group regression, and the tests of a solution's optimality.

`Design` maps coefficients to the sensors. `duality_gap` measures how far a solution is
from the optimum, and `critical_penalty` finds the penalty at which the optimum is empty.
Those tests depend on every source's correlations with the residual, which are expensive
to transform into a dictionary. `Design` and `bound_excess` therefore give cheap upper
bounds, which prove for most sources that they are zero. That is called screening.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._utils.linalg import (
    GainDirections,
    correlate,
    magnitudes,
    norms,
    predict,
    spectral_bound,
    square_root,
    squared_singular,
)
from ..._utils.typing import Floats, Indices
from ..dictionaries.frame import Frame, Samples
from ..dictionaries.gabor import GaborFrame
from .penalties import SparseGroup

# The number of the gain's leading directions that screening uses.
_SKETCH_RANK = 96
# The values to work on at once, so that they stay in the CPU's cache.
_CACHE_VALUES = 800_000
# The least number of sources to estimate a critical penalty from.
_FEWEST = 48
# This share of the frequencies is enough to rule out most sources.
_STRONG_BAND_SHARE = 0.25


@dataclass(frozen=True)
class Design:
    """The linear map from coefficients to sensors, ``Z -> G synthesis(Z)``.

    This is ``G Z Phi^H`` in Eq. 1 of Strohmeier et al. (2011), and ``H S Theta T'`` in
    Eq. 8 of Bolstad et al. (2009). Indexing a design selects sources. Throughout, ``data``
    is whitened data or a residual, of shape (n_channels, n_times).

    Attributes
    ----------
    gain : shape (n_sources, n_orient, n_channels)
        The whitened gain. It may be in single precision, but a design that is made by
        indexing is always in double precision.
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
        """An upper bound on the norm of each source's gain, shape (n_sources,)."""
        return norms(self.coarse_gain).astype(float) * (1 + 1e-5)

    @property
    def _is_small(self) -> bool:
        """Whether there are so few sources that a sketch would take longer than it saves."""
        return len(self.gain) < self.gain.shape[2]

    @cached_property
    def _sketch(self) -> tuple[Floats, Floats]:
        """The gain's leading directions in sensor space, and the gain along them."""
        basis = GainDirections.of(self.gain).vectors[:, :_SKETCH_RANK]
        return basis, correlate(self.coarse_gain, basis)

    def predict(self, coefs: Floats) -> Floats:
        """Return the data that some coefficients predict, shape (n_channels, n_times)."""
        return predict(self.gain, self.frame.synthesis(coefs))

    def adjoint(self, data: Floats) -> Floats:
        """Return the correlations of ``data`` with each source's atoms, as coefficients."""
        return self.frame.analysis(correlate(self.gain, data))

    def correlation_bound(self, data: Floats) -> Floats:
        """Return an upper bound on the norm of each source's `adjoint`, shape (n_sources,).

        The bound needs no transform, as in Lemma 1 of Bekhti et al. (2016). Long data are
        first reduced to a square matrix, so the cost per source does not grow with time.
        """
        root = data * np.sqrt(self.frame.bounds)
        if not (self._is_small and root.shape[1] < 4 * len(root)):
            root = square_root(root)
        return _correlation_norms(self.coarse_gain, root)

    def crude_correlation_bound(self, data: Floats) -> Floats:
        """Return an upper bound on `correlation_bound` from norms alone, shape (n_sources,).

        It costs almost nothing, but is so loose that it only helps if ``data`` is weak.
        """
        return self.strengths * np.linalg.norm(data * np.sqrt(self.frame.bounds))

    def rough_correlation_bound(self, data: Floats) -> Floats:
        """Return a faster and looser version of `correlation_bound`, shape (n_sources,).

        The bound is exact within the gain's leading directions, and loose outside them.
        """
        if self._is_small or self.gain.shape[2] < 2 * _SKETCH_RANK:
            return self.correlation_bound(data)
        basis, gain = self._sketch
        data = data * np.sqrt(self.frame.bounds)
        within = basis.T @ data
        beyond = spectral_bound(data - basis @ within) * self._unsketched
        return _correlation_norms(gain, square_root(within)) + beyond

    @cached_property
    def _unsketched(self) -> Floats:
        """An upper bound on the norm of each source's gain outside the sketch."""
        within = norms(self._sketch[1]).astype(float)
        return np.sqrt(np.maximum(self.strengths**2 - within**2, 0))

    def strongest(self, data: Floats, n_sources: int, rough: bool) -> Indices:
        """Return the indices of the ``n_sources`` that seem to correlate most with ``data``.

        The strongest comes first. The ranking is a cheap guess from the gain's leading
        directions. A ``rough`` guess uses only half of these directions, and only the
        components of the data that have at least the mean energy.
        """
        if self._is_small or n_sources >= len(self.gain):
            return np.argsort(-self.correlation_bound(data))[:n_sources]
        leading = slice(_SKETCH_RANK // 2 if rough else None)
        basis, gain = (part[..., leading] for part in self._sketch)
        values, vectors = squared_singular(basis.T @ data * np.sqrt(self.frame.bounds))
        least_energy = values.sum() / len(vectors) if rough else 0.0
        used = values >= least_energy
        root = vectors[:, used] * np.sqrt(values[used])
        return np.argsort(-norms(correlate(gain, root)))[:n_sources]


def duality_gap(data: Floats, residual: Floats, cost: float, dual_norm: float) -> float:
    """Return the duality gap of ``|residual|^2 / 2 + cost``, over the energy of the data.

    The gap is an upper bound on how far the objective lies above its minimum.

    Parameters
    ----------
    data, residual : shape (n_channels, n_times)
        The whitened data, and what the current coefficients leave of them.
    cost
        The value of the penalty at the current coefficients.
    dual_norm
        An upper bound on the penalty's dual norm of the residual's correlations. The
        residual is divided by it, if it exceeds one, to give a feasible dual point.
    """
    scale = 1 / max(dual_norm, 1.0)
    data, residual = data.astype(float, copy=False), residual.astype(float, copy=False)
    misfit = np.vdot(residual, residual)
    dual = scale * np.vdot(residual, data) - scale**2 * misfit / 2
    gap = max(misfit / 2 + cost - dual, 0.0)
    return float(gap / np.vdot(data, data)) if gap else 0.0


def critical_penalty(design: Design, penalty: SparseGroup, data: Floats) -> float:
    """Return the smallest multiple of ``penalty`` that gives an empty estimate of ``data``.

    It is the penalty's dual norm of the correlations with the data. For STS this is
    ``lambda_MAX`` of Bolstad et al. (2009, Eq. 17 and Appendix B), without their factor 2.
    """
    multiple = _critical_among(
        design, penalty, data, design.strongest(data, _FEWEST, rough=True)
    )
    # Only the sources that no bound rules out at this multiple can raise it.
    remaining = np.flatnonzero(
        design.rough_correlation_bound(data) > multiple * penalty.radius
    )
    excess = bound_excess(design, penalty * (multiple * (1 - 1e-5)), remaining, data)
    for batch in _batches(design, remaining[excess > 0], data):
        multiple = _raise_multiple(design, penalty, batch, data, multiple)
    return multiple


def estimate_critical_penalty(
    design: Design, penalty: SparseGroup, data: Floats, share: float
) -> float:
    """Return an estimate of `critical_penalty`, from only the sources that seem strongest.

    Parameters
    ----------
    design, penalty, data
        As for `critical_penalty`.
    share
        The share of the sources, from 0 to 1, to examine. However small it is, a few dozen
        are examined.
    """
    count = max(_FEWEST, int(share * len(design.gain)))
    return _critical_among(
        design, penalty, data, design.strongest(data, count, rough=False)
    )


def bound_excess(
    design: Design,
    penalty: SparseGroup,
    sources: Indices,
    data: Floats,
    likely: bool = False,
) -> Floats:
    """Return an upper bound on some sources' `SparseGroup.excess`, shape (len(sources),).

    The bound is computed in single precision. Wherever it is positive, it is the excess
    itself.

    Parameters
    ----------
    design, penalty
        The linear model and the penalty of all sources.
    sources
        The indices of the sources to examine.
    data : shape (n_channels, n_times)
        The data or the residual that the sources are correlated with.
    likely
        Whether most of these sources probably have a positive excess. No time is then
        spent on trying to rule them out from a few frequencies.
    """
    frame = design.frame
    parts = [np.zeros(0)]
    mixed = penalty.source.all() and penalty.atom.any()
    strong_band: tuple[GaborFrame, Indices] | None = None
    for batch in _batches(design, sources, data):
        batch_penalty = penalty[batch]
        correlations = correlate(design.coarse_gain[batch], data)
        if likely or not mixed or not isinstance(frame, GaborFrame):
            parts.append(_excess(frame, batch_penalty, correlations))
            continue
        if strong_band is None:
            # A sample of the first batch chooses it for all batches.
            strong_band = frame.strongest_band(correlations[::16], _STRONG_BAND_SHARE)
        band, atoms = strong_band
        bound = _bound_within(band, batch_penalty.on(atoms), correlations)
        doubtful = np.flatnonzero(bound > 0)
        bound[doubtful] = _excess(
            frame, batch_penalty[doubtful], correlations[doubtful]
        )
        parts.append(bound)
    return np.concatenate(parts)


def _critical_among(
    design: Design, penalty: SparseGroup, data: Floats, order: Indices
) -> float:
    """Return the critical multiple of the penalty for the sources in ``order``.

    This is fastest if the strongest sources come first, because they rule out the rest.
    """
    multiple = 0.0
    for batch in [order[:1], order[1:8], *_batches(design, order[8:], data)]:
        multiple = _raise_multiple(design, penalty, batch, data, multiple)
    return multiple


def _raise_multiple(
    design: Design,
    penalty: SparseGroup,
    sources: Indices,
    data: Floats,
    at_least: float,
) -> float:
    """Return the critical multiple of the penalty for some sources, or ``at_least``."""
    multiple = at_least
    below = penalty * (multiple * (1 - 1e-5))
    excess = bound_excess(design, below, sources, data, likely=True)
    for few in _split(sources[excess > 0], 8):
        multiple = penalty[few].dual_norm(design[few].adjoint(data), multiple)
    return multiple


def _excess(frame: Frame, penalty: SparseGroup, correlations: Floats) -> Floats:
    """Return `SparseGroup.excess` from the correlations in time, by the fastest route."""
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


def _bound_within(
    band: GaborFrame, penalty: SparseGroup, correlations: Floats
) -> Floats:
    """Return an upper bound on the excess that transforms only a ``band`` of a tight frame.

    The atoms outside the band are counted with all their energy, as if no threshold applied
    to them. That energy is known without a transform, because the frame is tight.
    """
    sizes = band.magnitudes(correlations)
    over = sizes - penalty.atom.astype("f")
    np.maximum(over, 0, out=over)
    removed = norms(sizes[:, None]) ** 2 - norms(over[:, None]) ** 2
    energies = (1 + 1e-5) * norms(correlations) ** 2 - removed
    return np.sqrt(np.maximum(energies, 0)) - penalty.source


def _correlation_norms(gain: Floats, root: Floats) -> Floats:
    """Return the norm of each source's correlations with ``root``, rounded up."""
    root = root.astype(gain.dtype)
    # Blocks of this size stay in the CPU's cache.
    blocks = np.array_split(gain, len(gain) // 1000 + 1)
    sizes = np.concatenate([norms(correlate(block, root)) for block in blocks])
    return sizes.astype(float) * (1 + 1e-5)


def _batches(design: Design, sources: Indices, data: Floats) -> list[Indices]:
    """Split sources into groups to be screened together."""
    size = _CACHE_VALUES // (design.gain.shape[1] * data.shape[1])
    return _split(sources, int(np.clip(size, 128, 512)))


def _split(indices: Indices, size: int) -> list[Indices]:
    """Split indices into consecutive groups of at most ``size``."""
    size = max(size, 1)
    return [indices[start : start + size] for start in range(0, len(indices), size)]
