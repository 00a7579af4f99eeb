"""Find, one after another, the topographies whose power differs between conditions."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import eigh

from .._detection.candidates import Candidates, orthonormal, orthonormal_fields
from .._detection.search import (
    LEVEL,
    N_DRAWS,
    SMALLEST_P,
    Response,
    fit_gumbel_null,
    most_responses,
    step_down,
    topography_basis,
)
from .._utils.typing import Floats, Indices
from .relabelling import Contrast


class PowerSearch:
    """The `Search` for changes in power: a maximum statistic over beamformers.

    The data are whitened by their pooled covariance, so an orthonormal basis ``Q`` of a
    location's lead field is its beamformer. A segment with covariance ``C``, scaled to unit
    total power, gives the source covariance ``S = Q C Q'``. With ``t`` the mean of its
    diagonal, ``S / t + log(t) I`` is the logarithm of ``S`` to first order. The statistic
    is the squared extreme eigenvalue of the contrast of these logarithms, divided by their
    spread between trials. Its null distribution comes from relabelling the trials.

    The topography of a change is ``D w``, where ``D`` is the contrast of the covariances
    and ``w`` is the filter that shows the change best. It includes the field of any source
    that is coherent with the one at the filter.

    Parameters
    ----------
    covariances : shape (n_segments, n_directions, n_directions)
        The whitened covariance of each segment in the band.
    contrast
        The contrast between the segments.
    candidates
        The dipoles to test. Only those on the grid are tried.
    rng
        The generator of the relabellings.
    rises_only
        Whether to ignore decreases in power.
    level
        The significance level of the whole search.

    Attributes
    ----------
    data : shape (n_directions, most_responses)
        The topographies found so far, as columns, with noise of unit variance.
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
        self.covariances = covariances
        self.candidates = candidates
        self.rises_only = rises_only
        n_directions = covariances.shape[1]
        self.data = np.zeros((n_directions, most_responses(n_directions)))
        self.total_powers = np.einsum("kcc->k", covariances)
        self.contrast = contrast.sorted_by(self.total_powers)
        # The covariances are symmetric, so only their upper triangles are multiplied. The
        # diagonal is halved because `features` counts every entry twice.
        self._rows, self._columns = np.triu_indices(n_directions)
        self._packed = np.ascontiguousarray(covariances[:, self._rows, self._columns].T)
        self._packed[self._rows == self._columns] /= 2
        self._rng = rng
        self.level = level

    @cached_property
    def _initial_features(self) -> tuple[Floats, Floats]:
        """The `features` of the grid, with nothing projected out."""
        return self.features(self._grid_gain, self.data.T[:0])

    @cached_property
    def _swamped(self) -> Floats:
        """The directions, as rows, whose power lies almost wholly in one condition.

        They are left out of the total power. Otherwise a noisy channel would lower the share
        of every other source in that condition. At most a tenth of all directions count.
        """
        shares = self.contrast.weights @ self.contrast.units
        difference = np.tensordot(shares, self.covariances, 1)
        both = np.tensordot(abs(shares), self.covariances, 1)
        ridge = 1e-3 * np.mean(np.diag(both)) * np.eye(len(both))
        changes, filters = eigh(difference, both + ridge)
        largest = np.argsort(-abs(changes))[: len(changes) // 10]
        return (both @ filters[:, largest[abs(changes[largest]) > 0.8]]).T

    @property
    def _grid_gain(self) -> Floats:
        return self.candidates.gain[self.candidates.locations.grid]

    @cached_property
    def null(self) -> Any:
        """The Gumbel distribution of the maximum statistic under relabelling."""
        draws = self.statistics(
            self._initial_features[1], self.contrast.relabelled(self._rng, N_DRAWS)
        )
        return fit_gumbel_null(draws.max(axis=0))

    def features(self, lead_fields: Floats, nuisance: Floats) -> tuple[Floats, Floats]:
        """Return the beamformers of some locations, and each trial's log power through them.

        Parameters
        ----------
        lead_fields : shape (n_locations, n_orient, n_directions)
            The whitened lead fields.
        nuisance : shape (n_nuisance, n_directions)
            Orthonormal rows that are projected out.

        Returns
        -------
        filters : shape (n_locations, n_orient, n_directions)
            The beamformer ``Q`` of each location.
        features : shape (n_locations, n_orient, n_orient, n_units)
            The approximate logarithm of ``S`` in each of the `Contrast.units`, as
            `Contrast.deviations` that have unit norm at each location.
        """
        filters = orthonormal_fields(lead_fields, nuisance.astype("f"))
        n_locations, n_orient, _ = filters.shape
        basis = orthonormal(np.vstack([nuisance, self._swamped])).astype("f")
        total_powers = self.total_powers - np.einsum(
            "kmc,mc->k", basis @ self.covariances, basis
        )
        features = np.empty(
            (n_locations, n_orient, n_orient, len(self.contrast.weights)), "f"
        )
        for start in range(0, n_locations, 64):  # in blocks that stay in cache
            block = filters[start : start + 64]
            left = block[:, :, self._rows]
            right = block[:, :, self._columns]
            powers = np.empty((len(block), n_orient, n_orient, len(total_powers)), "f")
            for i, j in zip(*np.triu_indices(n_orient), strict=True):
                products = left[:, i] * right[:, j] + left[:, j] * right[:, i]
                powers[:, i, j] = powers[:, j, i] = products @ self._packed
            means = np.maximum(np.einsum("jook->jk", powers) / n_orient, 1e-20)
            powers /= means[:, None, None]
            log_means = np.log(means / total_powers)
            powers[:, range(n_orient), range(n_orient)] += log_means[:, None]
            units = (self.contrast.units @ powers.reshape(-1, len(total_powers)).T).T
            features[start : start + 64] = units.reshape(
                len(block), *features.shape[1:]
            )
        features = self.contrast.deviations(features)
        spreads = np.sqrt(np.einsum("jabk,jabk->j", features, features)) + 1e-20
        return filters, features / spreads[:, None, None, None]

    def statistics(self, features: Floats, weights: Floats) -> Floats:
        """Return the statistic of each location for each set of weights.

        ``features`` come from `features`, and ``weights`` has the shape (n_units, n_sets).
        The result has the shape (n_locations, n_sets).
        """
        sums = features.reshape(-1, len(weights)) @ weights.astype("f")
        lowest, highest = extreme_eigenvalues(sums.reshape(*features.shape[:3], -1))
        return np.maximum(highest, 0 if self.rises_only else -lowest) ** 2

    def _p_value_of(self, statistic: float) -> float:
        """Return a statistic's p-value, no smaller than the number of relabellings allows."""
        least = max(SMALLEST_P, 1 / self.contrast.n_relabellings)
        return max(float(self.null.sf(statistic)), least)

    def p_value(self, near: Indices, nuisance: Floats) -> float:
        """Return the p-value of a change near some locations; see `Search.p_value`."""
        among = np.intersect1d(near, self.candidates.locations.grid)
        features = self.features(self.candidates.gain[among], orthonormal(nuisance))[1]
        return self._p_value_of(
            self.statistics(features, self.contrast.weights[:, None]).max()
        )

    def __iter__(self) -> Iterator[Response]:
        """Yield the changes in turn, whether or not they are significant."""
        return step_down(self._next_response)

    def _next_response(self, earlier: list[Response]) -> Response | None:
        """Return the largest change with the earlier topographies projected out, or None."""
        if (nuisance := topography_basis(earlier, len(self.data))) is None:
            return None
        filters, features = (
            self.features(self._grid_gain, nuisance)
            if earlier
            else self._initial_features
        )
        statistics = self.statistics(features, self.contrast.weights[:, None])[:, 0]
        best = int(np.argmax(statistics))
        if not (statistic := float(statistics[best])) > 0:
            return None
        spatial_filter = self.beamformer(
            filters[best], features[best], self.rises_only or None
        )
        self.data[:, len(earlier)] = topography = self.topography(spatial_filter)
        return Response(
            self._p_value_of(statistic),
            float(np.sqrt(statistic / self.null.isf(self.level))),
            best,
            spatial_filter,
            topography=topography,
            temporal_filter=np.eye(self.data.shape[1])[len(earlier)],
        )

    def beamformer(
        self, filters: Floats, features: Floats, rise: bool | None
    ) -> Floats:
        """Return the unit-norm filter that shows a location's change best, (n_directions,).

        ``filters`` and ``features`` are one location's results of `features`. ``rise`` is
        True for an increase in power, False for a decrease, and None for the larger one.
        """
        values, axes = np.linalg.eigh(features @ self.contrast.weights)
        if rise is None:
            column = int(np.argmax(abs(values)))
        elif rise:
            column = -1
        else:
            column = 0
        spatial_filter = axes[:, column] @ filters
        return spatial_filter / np.linalg.norm(spatial_filter)

    def topography(self, spatial_filter: Floats) -> Floats:
        """Return the topography of the change that a unit-norm filter shows, (n_directions,).

        It is divided by its standard error along the fields of other dipoles, so that its
        noise has about unit variance.
        """
        fields = (
            self.covariances @ spatial_filter.astype("f") / self.total_powers[:, None]
        )
        trials = self.contrast.units @ fields
        off_filter = trials - np.outer(trials @ spatial_filter, spatial_filter)
        variance = np.sum(
            self.contrast.error(self.candidates.typical_field_root @ off_filter.T) ** 2
        )
        variance /= max(
            1
            - spatial_filter
            @ self.candidates.typical_field_covariance
            @ spatial_filter,
            0.01,
        )
        return self.contrast.weights @ trials / np.sqrt(variance + 1e-30)

    def filters(self, responses: Sequence[Response]) -> Floats:
        """Return the columns of the identity that select the responses from ``data``."""
        return np.column_stack([response.temporal_filter for response in responses])


def decibels(
    covariances: Floats, contrast: Contrast, spatial_filter: Floats
) -> tuple[float, float]:
    """Return the change in power through a spatial filter and its standard error, in dB.

    ``covariances`` has the shape (n_segments, n_directions, n_directions). Unlike in the
    test, the segments are not scaled to the same total power.
    """
    powers = covariances @ spatial_filter.astype("f") @ spatial_filter
    trials = contrast.units @ (10 * np.log10(np.maximum(powers, 1e-30)))
    return float(contrast.weights @ trials), float(contrast.error(trials))


def extreme_eigenvalues(matrices: Floats) -> tuple[Floats, Floats]:
    """Return the lowest and the highest eigenvalues of many small symmetric matrices.

    ``matrices`` has the shape (n, 3, 3, m) or (n, 1, 1, m), and both results have the shape
    (n, m). They are computed in closed form (Smith 1961).
    """
    if matrices.shape[1] == 1:
        return matrices[:, 0, 0], matrices[:, 0, 0]
    mean = np.einsum("jook->jk", matrices) / 3
    a, b, c = (matrices[:, i, i] - mean for i in range(3))
    d = matrices[:, 0, 1]
    e = matrices[:, 0, 2]
    f = matrices[:, 1, 2]
    size = np.sqrt((a * a + b * b + c * c + 2 * (d * d + e * e + f * f)) / 6) + 1e-12
    determinant = a * b * c + 2 * d * e * f - a * f * f - b * e * e - c * d * d
    angle = np.arccos(np.clip(determinant / (2 * size**3), -1, 1)) / 3
    lowest = mean + 2 * size * np.cos(angle + 2 * np.pi / 3)
    highest = mean + 2 * size * np.cos(angle)
    return lowest, highest
