"""Find, one after another, the topographies whose power differs between conditions."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from .._detection.candidates import Candidates, orthonormal, orthonormal_fields
from .._detection.search import (
    LEVEL,
    N_DRAWS,
    SMALLEST_P,
    Response,
    fit_gumbel_null,
    most_responses,
    set_aside,
    step_down,
)
from .._utils.typing import Floats, Indices
from .relabelling import Contrast


class PowerSearch:
    """The maximum statistic over beamformers, under relabelling.

    The data are whitened by their pooled covariance, so an orthonormal basis ``Q`` of a
    place's lead field is its beamformer. A segment with covariance ``C``, scaled to one
    size, gives ``S = Q C Q'``. With ``t`` the mean of its diagonal, ``S / t + log(t) I`` is
    its logarithm to first order. The statistic is the square of the largest eigenvalue of
    the contrast of those, over their spread between trials.

    The topography of a change is ``D w``, for the contrast ``D`` of the covariances and the
    filter ``w`` that shows it best. It holds any source that is coherent with that one.

    Parameters
    ----------
    covariances : shape (n_segments, n_directions, n_directions)
    rises_only
        Whether to pass over falls.

    Attributes
    ----------
    data : shape (n_directions, most_responses)
        The topographies so far, with noise of unit variance.
    """

    def __init__(
        self,
        covariances: Floats,
        contrast: Contrast,
        candidates: Candidates,
        rng: np.random.Generator,
        rises_only: bool = False,
        level: float = LEVEL,
    ) -> None:
        self.covariances, self.contrast = covariances, contrast
        self.candidates = candidates
        self.rises_only, size = rises_only, covariances.shape[1]
        self.data = np.zeros((size, most_responses(size)))
        self.sizes = np.einsum("kcc->k", covariances)
        self._rows, self._columns = np.triu_indices(size)
        self._packed = np.ascontiguousarray(covariances[:, self._rows, self._columns].T)
        self._packed[self._rows == self._columns] /= 2
        self._rng, self.level = rng, level

    @cached_property
    def _first(self) -> tuple[Floats, Floats]:
        return self.features(self._grid, self.data.T[:0])

    @property
    def _grid(self) -> Floats:
        return self.candidates.gain[self.candidates.locations.grid]

    @cached_property
    def null(self) -> Any:
        draws = self.statistics(
            self._first[1], self.contrast.relabelled(self._rng, N_DRAWS)
        )
        return fit_gumbel_null(draws.max(axis=0))

    def features(self, lead_fields: Floats, basis: Floats) -> tuple[Floats, Floats]:
        """Return the filters outside a basis, and each trial's logarithm through them.

        The second has shape (n_places, n_orient, n_orient, n_units), and unit spread.
        """
        filters = orthonormal_fields(lead_fields, basis.astype("f"))
        n_places, n_orient, _ = filters.shape
        aside = basis.astype("f")
        sizes = self.sizes - np.einsum("kmc,mc->k", aside @ self.covariances, aside)
        features = np.empty(
            (n_places, n_orient, n_orient, len(self.contrast.weights)), "f"
        )
        for start in range(0, n_places, 64):  # in blocks that stay in cache
            block = filters[start : start + 64]
            left, right = block[:, :, self._rows], block[:, :, self._columns]
            powers = np.empty((len(block), n_orient, n_orient, len(sizes)), "f")
            for i, j in zip(*np.triu_indices(n_orient), strict=True):
                products = left[:, i] * right[:, j] + left[:, j] * right[:, i]
                powers[:, i, j] = powers[:, j, i] = products @ self._packed
            means = np.maximum(np.einsum("jook->jk", powers) / n_orient, 1e-20)
            powers /= means[:, None, None]
            powers[:, range(n_orient), range(n_orient)] += np.log(means / sizes)[
                :, None
            ]
            units = (self.contrast.units @ powers.reshape(-1, len(sizes)).T).T
            features[start : start + 64] = units.reshape(
                len(block), *features.shape[1:]
            )
        features = self.contrast.spread(features)
        spreads = np.sqrt(np.einsum("jabk,jabk->j", features, features)) + 1e-20
        return filters, features / spreads[:, None, None, None]

    def statistics(self, features: Floats, weights: Floats) -> Floats:
        """Return each place's for each column of weights."""
        sums = features.reshape(-1, len(weights)) @ weights.astype("f")
        lowest, highest = extreme_eigenvalues(sums.reshape(*features.shape[:3], -1))
        return np.maximum(highest, 0 if self.rises_only else -lowest) ** 2

    def _chance(self, statistic: float) -> float:
        least = max(SMALLEST_P, 1 / self.contrast.n_relabellings)
        return max(float(self.null.sf(statistic)), least)

    def p_value(self, near: Indices, beside: Floats) -> float:
        """Return the chance of a change at some places, with fields given as rows nulled."""
        among = np.intersect1d(near, self.candidates.locations.grid)
        features = self.features(self.candidates.gain[among], orthonormal(beside))[1]
        return self._chance(
            self.statistics(features, self.contrast.weights[:, None]).max()
        )

    def __iter__(self) -> Iterator[Response]:
        return step_down(self._beside)

    def _beside(self, earlier: list[Response]) -> Response | None:
        """Test with the earlier changes' topographies projected out."""
        if (basis := set_aside(earlier, len(self.data))) is None:
            return None
        filters, features = self.features(self._grid, basis) if earlier else self._first
        statistics = self.statistics(features, self.contrast.weights[:, None])[:, 0]
        best = int(np.argmax(statistics))
        if not (statistic := float(statistics[best])) > 0:
            return None
        unit = self.beamformer(filters[best], features[best], self.rises_only or None)
        self.data[:, len(earlier)] = topography = self.topography(unit)
        return Response(
            self._chance(statistic),
            float(np.sqrt(statistic / self.null.isf(self.level))),
            best,
            unit,
            topography=topography,
            temporal_filter=np.eye(self.data.shape[1])[len(earlier)],
        )

    def beamformer(
        self, filters: Floats, features: Floats, rise: bool | None
    ) -> Floats:
        """Return one place's unit filter for a rise, a fall, or else the larger of them."""
        values, axes = np.linalg.eigh(features @ self.contrast.weights)
        unit = axes[:, np.argmax(abs(values)) if rise is None else -rise] @ filters
        return unit / np.linalg.norm(unit)

    def topography(self, unit: Floats) -> Floats:
        """Return a filter's, over its standard error along other dipoles' fields."""
        fields = self.covariances @ unit.astype("f") / self.sizes[:, None]
        trials = self.contrast.units @ fields
        others = trials - np.outer(trials @ unit, unit)
        variance = np.sum(
            self.contrast.error(self.candidates.typical_field_root @ others.T) ** 2
        )
        variance /= max(
            1 - unit @ self.candidates.typical_field_covariance @ unit, 0.01
        )
        return self.contrast.weights @ trials / np.sqrt(variance + 1e-30)

    def filters(self, responses: Sequence[Response]) -> Floats:
        return np.column_stack([response.temporal_filter for response in responses])


def decibels(
    covariances: Floats, contrast: Contrast, unit: Floats
) -> tuple[float, float]:
    """Return the contrast of a filter's log power, unscaled, and its standard error."""
    powers = covariances @ unit.astype("f") @ unit
    trials = contrast.units @ (10 * np.log10(np.maximum(powers, 1e-30)))
    return float(contrast.weights @ trials), float(contrast.error(trials))


def extreme_eigenvalues(matrices: Floats) -> tuple[Floats, Floats]:
    """Return the lowest and highest of symmetric (n, 3, 3, m), in closed form (Smith 1961)."""
    if matrices.shape[1] == 1:
        return matrices[:, 0, 0], matrices[:, 0, 0]
    mean = np.einsum("jook->jk", matrices) / 3
    a, b, c = (matrices[:, i, i] - mean for i in range(3))
    d, e, f = matrices[:, 0, 1], matrices[:, 0, 2], matrices[:, 1, 2]
    size = np.sqrt((a * a + b * b + c * c + 2 * (d * d + e * e + f * f)) / 6) + 1e-12
    determinant = a * b * c + 2 * d * e * f - a * f * f - b * e * e - c * d * d
    angle = np.arccos(np.clip(determinant / (2 * size**3), -1, 1)) / 3
    return mean + 2 * size * np.cos(angle + 2 * np.pi / 3), mean + 2 * size * np.cos(
        angle
    )
