"""The posterior distribution of one source over patches of cortex and over their moments.

The source's topography ``b``, with the other sources projected out, is modelled as::

    b = m (g_p + D_p z) + noise,    z ~ N(0, I)

``g_p`` is the field of patch ``p`` along its normals, and ``m`` its moment. The columns of
``D_p`` are the patch's mean fields along x, y and z, which allow for wrong normals. A patch
without normals has only those, and one with fixed orientations has none. ``z`` is integrated
out in closed form, and ``m`` on a grid.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import log_softmax, logsumexp, ndtr

from ..._utils.typing import Floats, Indices

# The grid of moments, as multiples of the one whose field is as strong as the topography.
_RELATIVE_MOMENTS = np.geomspace(0.5, 2.5, 17)
# The noise has a Student's t distribution with these degrees of freedom, because the size of
# the head model's error is uncertain.
_DOF = 30.0
# The log-likelihood is divided by this, because no real source is a disc.
_TEMPERATURE = 1.5
# The standard error of the logarithm of a moment, through a wrong head model.
_MOMENT_ERROR = 0.5
# The same for the area that a patch stands for, between the steps of the dictionary.
_AREA_ERROR = 0.2
# The prior odds that a source's current density lies below the range that is assumed.
_ODDS_BELOW_RANGE = 0.3
# How far below that range, as a factor, the density of an averaged response may lie.
_REACH_BELOW_RANGE = 5.0
# Patches below this share of the largest probability are left out of a mixture.
_MIN_PROBABILITY = 0.01


@dataclass(frozen=True)
class PatchPosterior:
    """The probabilities of the patches that could be one source, and of their moments.

    Attributes
    ----------
    log_odds : shape (n_patches, n_moments)
        The logarithms of the probabilities, up to a constant.
    moments : shape (n_patches, n_moments)
        The signed moments ``m``.
    """

    log_odds: Floats
    moments: Floats

    @classmethod
    def of(cls, atoms: Floats, topography: Floats, prior_costs: Floats) -> Self:
        """Return the posterior under a prior that is uniform in the moment's logarithm.

        Parameters
        ----------
        atoms : shape (n_patches, n_orient, n_directions)
            The three columns of ``D_p``, followed by ``g_p``. Either may be missing.
        topography : shape (n_directions,)
            The source's topography, with white noise of unit variance.
        prior_costs : shape (n_patches,)
            Minus twice the logarithm of each patch's prior probability.
        """
        n_loose = 3 * (atoms.shape[1] // 3)
        loose, field = atoms[:, :n_loose], atoms[:, n_loose:].sum(axis=1)
        variances, axes = np.linalg.eigh(loose @ loose.swapaxes(1, 2))
        variances, loose = np.maximum(variances, 0), axes.swapaxes(1, 2) @ loose

        energy, match = topography @ topography, field @ topography
        power = np.vecdot(field, field)
        typical = np.sqrt(energy / (power + variances.sum(axis=1) + 1e-30))
        moments = np.outer(np.copysign(typical, match), _RELATIVE_MOMENTS)
        # The residual b - m g_p has the covariance I + m^2 D_p D_p'.
        misfits = energy - 2 * moments * match[:, None] + moments**2 * power[:, None]
        per_axis = moments[:, None]
        along = (loose @ topography)[..., None] - per_axis * (loose @ field[..., None])
        widening = 1 + per_axis**2 * variances[..., None]
        misfits -= np.sum((per_axis * along) ** 2 / widening, axis=1)

        costs = (_DOF + len(topography)) * np.log1p(np.maximum(misfits, 0) / _DOF)
        costs += np.log(widening).sum(axis=1)
        return cls(-(costs / _TEMPERATURE + prior_costs[:, None]) / 2, moments)

    @property
    def probabilities(self) -> Floats:
        """The probability of each patch and moment, shape (n_patches, n_moments)."""
        odds = np.exp(self.log_odds - self.log_odds.max())
        return odds / odds.sum()

    def mixture(self) -> tuple[Indices, Floats]:
        """Return the indices of the probable patches, and their shares of the mean moment.

        Patches on the two walls of a sulcus can give one field with opposite signs, and
        their mean would be neither. So only those with the more probable sign are mixed.
        """
        probabilities = self.probabilities
        means = np.sum(probabilities * self.moments, axis=1)
        probabilities = probabilities.sum(axis=1)
        is_positive = self.moments[:, 0] > 0
        probabilities *= is_positive == (probabilities @ is_positive > 0.5)
        mixed = np.flatnonzero(probabilities > _MIN_PROBABILITY * probabilities.max())
        return mixed, means[mixed] / means[mixed].sum()

    def exceeds(self, units: Floats, areas: Floats, limit: float) -> bool:
        """Return whether every patch would need more than twice a current density.

        ``units`` and ``areas`` are as in `with_density`.
        """
        densities = np.median(abs(self.moments), axis=1) * units / areas
        return bool(densities.min() > 2 * limit)

    def with_density(
        self, units: Floats, areas: Floats, limits: tuple[float, float]
    ) -> Self:
        """Return the posterior under a prior on the current density and on the area.

        The prior is uniform in the density's logarithm between two limits, and its edges are
        blurred by the error of a moment. Some probability lies below the lower limit,
        because an average holds only the part of a current that is locked to the event. It
        also grows with a patch's diameter, as larger patches stand for a wider range of sizes.

        Parameters
        ----------
        units : shape (n_patches,)
            Each patch's peak moment in A·m, for ``m = 1``.
        areas : shape (n_patches,)
            Each patch's area, in m².
        limits
            The lowest and the highest current density, in A·m per m².
        """
        densities = abs(self.moments) * (units / areas)[:, None]
        low, high = (np.log(densities / limit + 1e-100) for limit in limits)
        within = ndtr(low / _MOMENT_ERROR) - ndtr(high / _MOMENT_ERROR)
        reach = np.log(_REACH_BELOW_RANGE)
        below = ndtr((low + reach) / _MOMENT_ERROR) - ndtr(low / _MOMENT_ERROR)
        prior = (
            within / np.log(limits[1] / limits[0]) + _ODDS_BELOW_RANGE * below / reach
        )
        prior *= np.sqrt(areas)[:, None]
        return replace(self, log_odds=self.log_odds + np.log(prior + 1e-100))

    def area_quantiles(self, areas: Floats, shares: list[float]) -> list[float]:
        """Return quantiles of the area's posterior, given each patch's area, all in m²."""
        grid = np.geomspace(1e-6, 2e-2, 100)
        ratios = np.log(grid[:, None] / areas)
        cumulative = ndtr(ratios / _AREA_ERROR) @ self.probabilities.sum(axis=1)
        return [float(area) for area in np.interp(shares, cumulative, grid)]

    def areas_not_rejected(self, areas: Floats) -> tuple[float, float]:
        """Return the range of areas, in m², that a likelihood-ratio test does not reject.

        This is for a posterior without a density, whose quantiles would only repeat the
        dictionary's range of sizes. An area ``A`` passes if twice its log marginal likelihood
        is within ``0.5 + 1.1 sqrt(A / cm²)`` of the best, because the larger a real patch is,
        the less it is a disc. If the largest patches pass, there is no upper end.
        """
        sides = 100 * np.sqrt(areas)  # in cm
        grid = np.linspace(0, sides.max(), 36)
        # Each size averages over the patches whose sides lie within about 5 mm of its own.
        alike = log_softmax(-2 * (grid[:, None] - sides) ** 2, axis=1)
        evidence = 2 * logsumexp(alike + logsumexp(self.log_odds, axis=1), axis=1)
        passed = np.flatnonzero(evidence.max() - evidence <= 0.5 + 1.1 * grid)
        low, high = np.append(grid, np.inf)[[passed[0], passed[-1] + 1]] ** 2 / 1e4
        return float(low), float(high)


@dataclass(frozen=True)
class PatchSource:
    """One source, as summarised from its `PatchPosterior`.

    Attributes
    ----------
    patches : shape (n_mixed,)
        The indices of the patches whose mixture is its map.
    shares : shape (n_mixed,)
        Each patch's share of the moment.
    power
        The variance of its whitened field.
    centre : shape (3,)
        Its mean position in head coordinates, in m.
    area
        Its posterior median area in m², or None if no current density is assumed.
    area_interval
        A 90% interval for its area in m², or None if it does not lie on the cortex.
    is_too_strong
        Whether its moment is more than any patch of cortex could give.
    """

    patches: Indices
    shares: Floats
    power: float
    centre: Floats
    area: float | None
    area_interval: tuple[float, float] | None
    is_too_strong: bool
