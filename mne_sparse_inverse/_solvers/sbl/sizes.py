"""How large a source may be, by the shape of its field and by its moment."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree
from scipy.special import logsumexp, ndtr

from ..._utils.messages import Remedy, warn
from ..._utils.typing import Floats, Indices
from .evidence import Evidence
from .learner import ActiveSet, likelihood_gains

_NEAR = 0.02  # m, within which patches are alternatives for one source
_LARGE = 50e-4  # m²: the prior on areas fades beyond it
_TEMPERATURE = (
    2.0  # on the log-likelihood, as a point fits a wrong head's folds too well
)
_MOMENT_ERROR = 0.5  # of its logarithm, through a wrong head


@dataclass(frozen=True)
class PatchSizes:
    """The sizes of the sources that a learner has explained by patches.

    Attributes
    ----------
    areas : shape (n_atoms,)
        Each atom's: that of a uniform patch which is as concentrated; 0 for a point,
        and NaN off the cortex.
    strengths : shape (n_atoms,)
        The norm of each one's field for 1 A·m along its normals.
    fields : shape (n_active, n_directions, n_times)
        Those of the learner's active atoms, in the same units.
    density
        The least and the most that cortex gives, in A·m per m².
    tolerance
        See `_by_shape`.
    """

    atoms: Floats
    evidence: Evidence
    active: ActiveSet
    centres: Floats
    areas: Floats
    strengths: Floats
    fields: Floats
    density: tuple[float, float] | None
    tolerance: float

    def _around(
        self, position: Floats, replaced: Indices
    ) -> tuple[Floats, Floats, Floats]:
        """Weigh the patches near a position as alternatives to the ``replaced`` active ones.

        Returns the side of each one's square, in cm; its log-likelihood; and its peak moment.
        """
        active = self.active
        distances = np.linalg.norm(self.centres - position, axis=1)
        distances[np.isnan(self.areas)] = np.inf
        alternatives = np.flatnonzero(distances <= distances.min() + _NEAR)
        others = ActiveSet(active.atoms[~replaced], active.variances[~replaced])
        gains = likelihood_gains(self.atoms, self.evidence, others, alternatives)[0]
        peak = np.linalg.norm(self.fields[replaced].sum(axis=0), axis=0).max()
        return (
            100 * np.sqrt(self.areas[alternatives]),
            (gains - gains.max()) * self.evidence.n_samples / 2,
            peak / (self.strengths[alternatives] + 1e-30),
        )

    def median_areas(self) -> Floats:
        """Return each active atom's posterior median; zero if its moment tells none."""
        atoms = self.active.atoms
        positions, medians = self.centres[atoms], np.zeros(len(atoms))
        for index in np.flatnonzero(
            np.isfinite(self.areas[atoms]) & bool(self.density)
        ):
            replaced = np.linalg.norm(positions - positions[index], axis=1) <= _NEAR
            alternatives = self._around(positions[index], replaced)
            medians[index] = self._by_moment(*alternatives)[1]
        return np.nan_to_num(medians)

    def intervals(self, positions: Floats, areas: Floats) -> list[tuple[float, float]]:
        """Return a 90% interval for each of some regions, which holds that region's area."""
        owners = KDTree(positions).query(self.centres[self.active.atoms])[1]
        intervals = []
        for index, (position, area) in enumerate(zip(positions, areas, strict=True)):
            alternatives = self._around(position, owners == index)
            low, median, high = self._by_moment(*alternatives)
            if np.isnan(median):
                warn(
                    "A region's moment is more than cortex gives, so its area rests on the "
                    "shape of its field alone. It may be a stimulating electrode, an artefact, "
                    "or data in the wrong unit. Check those, or pass density=None.",
                    Remedy.IGNORE_DENSITY,
                )
            if not median > 0:
                low, high = self._by_shape(*alternatives[:2])
            intervals.append((float(min(low, area)), float(max(high, area))))
        return intervals

    def _by_moment(self, sides: Floats, gains: Floats, moments: Floats) -> Floats:
        """Return the area's posterior at 5, 50 and 95%.

        The density is log-uniform, and the radius uniform. All are NaN if the moment is too
        large for that, and zero if it says nothing.
        """
        if not (self.density and sides.any()):
            return np.zeros(3)
        areas = np.geomspace(1e-6, 3 * _LARGE, 80)
        alike = np.exp(_alike(np.minimum(100 * np.sqrt(areas), sides.max()), sides))
        least, most = (
            np.log(density * areas[:, None] / (moments + 1e-30)) / _MOMENT_ERROR
            for density in self.density
        )
        possible = alike * (ndtr(-least) - ndtr(-most))
        if possible.sum(axis=1).max() < 0.05 * np.max(ndtr(most - least) - 0.5):
            return np.full(3, np.nan if np.median(most[-1]) < 0 else 0.0)
        odds = possible @ np.exp(gains / _TEMPERATURE)
        odds *= np.sqrt(areas) * np.exp(-0.5 * (areas / _LARGE) ** 2)
        shares = (np.cumsum(odds) - odds / 2) / odds.sum()
        return np.exp(np.interp([0.05, 0.5, 0.95], shares, np.log(areas)))

    def _by_shape(self, sides: Floats, gains: Floats) -> tuple[float, float]:
        """Return the areas that a likelihood-ratio test does not reject.

        An area ``A`` passes if twice its log marginal likelihood is within ``tolerance (0.5 +
        1.1 sqrt(A / cm²))`` of the best: the larger a real patch, the less it is a disc. If
        the largest patches pass, there is no upper end.
        """
        grid = np.linspace(0, sides.max(), 36)
        evidence = 2 * logsumexp(_alike(grid, sides) + gains, axis=1)
        passed = np.flatnonzero(
            evidence.max() - evidence <= self.tolerance * (0.5 + 1.1 * grid)
        )
        low, high = np.append(grid, np.inf)[[passed[0], passed[-1] + 1]] ** 2 / 1e4
        return low, high


def _alike(grid: Floats, sides: Floats) -> Floats:
    """Return the logarithm of each patch's weight for each size: sides blur by 5 mm."""
    logs = -2 * (grid[:, None] - sides) ** 2
    return logs - logsumexp(logs, axis=1, keepdims=True)
