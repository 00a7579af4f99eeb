"""How well oriented fields explain some topographies, through a head model that is wrong."""

from dataclasses import dataclass

import numpy as np

from .._utils.linalg import correlate, inverses, unit
from .._utils.typing import Floats
from .candidates import Candidates, gram_matrices, with_ridge

# The head model's error is stated here alone. It is this share of a field's amplitude, and
# as fields are smooth, it spreads over so many directions. The test, the joint model and
# the solvers' penalties all allow for it.
HEAD_ERROR = 0.2
ERROR_DOF = 16.0
_TEMPER = 3.0  # on the noise's variance, as real noise resembles sources


def sensor_error(candidates: Candidates) -> float:
    """Return the error of each channel's own, which a guessed whitener knows nothing of."""
    return 0.75 * HEAD_ERROR * candidates.shrinkage


def error_weights(topographies: Floats, errors: Floats, size: float) -> Floats:
    """Return what whitens unit noise, plus an error of each channel's own.

    That has some ``size`` relative to the topographies, and the variances ``errors`` up to
    a factor. So a weak response is fitted as whitened, and a strong one as the channels
    show it.
    """
    power = np.mean(topographies**2 / errors[:, None])
    return 1 / np.sqrt(1 + size**2 * power * errors)


@dataclass(frozen=True)
class WeightedLeadFields:
    """Lead fields, (n, n_rows, n_directions), and their Gram matrices, (n_rows, n_rows, n)."""

    fields: Floats
    grams: Floats


class Likelihood:
    """Minus twice the log-likelihood of some fields, each with a free time course.

    The ``k`` topographies are turned into their principal components. If the fields leave
    ``X_i`` of the energy ``E_i`` of each, beyond the noise of variance ``s^2``, the cost is::

        DOF k log(1 + mean_i X_i / (3 DOF s^2 + HEAD_ERROR^2 E_i))

    That is a Student's t law, as the error's size varies from head to head.

    Parameters
    ----------
    topographies : shape (n_directions, k)
        With noise of unit variance.
    size
        That of `error_weights`, in place of the `sensor_error`.
    """

    def __init__(
        self,
        topographies: Floats,
        candidates: Candidates,
        size: float | None = None,
    ) -> None:
        size = sensor_error(candidates) if size is None else size
        weights = error_weights(topographies, candidates.error_variances, size)
        self.weights = (weights / weights.max()).astype("f")
        axes, sizes, _ = np.linalg.svd(weights[:, None] * topographies, False)
        variance = np.sum(weights**4) / np.sum(weights**2)
        scales = ERROR_DOF * _TEMPER * variance + (HEAD_ERROR * sizes) ** 2
        self.data, self.k = axes * sizes / np.sqrt(scales), len(sizes)
        self.sizes = np.sqrt(scales)
        self.noise = float(np.sum(weights**2) * np.sum(1 / scales))

    def weighted(self, lead_fields: Floats) -> WeightedLeadFields:
        fields = lead_fields * self.weights
        return WeightedLeadFields(fields, with_ridge(gram_matrices(fields)))

    def _beside(self, others: Floats) -> tuple[Floats, Floats]:
        """Return a basis, as columns, of some fields given as rows; and what they leave."""
        basis, values, _ = np.linalg.svd(unit(others * self.weights).T, False)
        basis = basis[:, values > HEAD_ERROR**2]  # less tells no field from another
        return basis, self.data - basis @ (basis.T @ self.data)

    def _amplitudes(self, fields: Floats) -> tuple[Floats, Floats]:
        """Return those of some rows, at unit norm, in each component; and their pulls."""
        rows = unit(fields * self.weights)
        pulls = rows @ self.data * self.sizes
        ridge = HEAD_ERROR**2 / 4 * np.eye(len(rows))
        return np.linalg.solve(rows @ rows.T + ridge, pulls), pulls

    def shares(self, fields: Floats) -> Floats:
        """Return the energy that each of some fields, given as rows, explains."""
        return np.vecdot(*self._amplitudes(fields))

    def occam(self, fields: Floats) -> Floats:
        """Return what each one's course costs when integrated out: ``k log(1 + e / s)``.

        ``e`` is its energy, less what errors give any field, and ``s`` the least of the
        denominators in `cost`. So fields that cancel each other are dear, as is a weak
        source's help with a strong one.
        """
        squares = self._amplitudes(fields)[0] ** 2 - HEAD_ERROR * self.sizes**2
        energies = np.maximum(squares, 0).sum(axis=1)
        return self.k * np.log1p(energies / self.sizes.min() ** 2)

    def misfit(self, fields: Floats) -> float:
        """Return the energy that some fields, given as rows, leave."""
        return float(np.sum(self._beside(fields)[1] ** 2))

    def scan(
        self, candidates: WeightedLeadFields, others: Floats
    ) -> tuple[Floats, Floats]:
        """Return each candidate's `misfit` beside other fields, and its best unit moment.

        With the others projected out of the data ``B`` and of its lead field ``G``, it
        explains the leading eigenvalue of ``B' G' (G G')^-1 G B``, which is found by power
        iteration.
        """
        basis, left = self._beside(others)
        products = correlate(candidates.fields, np.hstack([left, basis]))
        pulls, overlaps = np.split(products.transpose(2, 1, 0).copy(), [self.k])
        grams = candidates.grams - np.einsum("man,mbn->abn", overlaps, overlaps)
        solved = np.einsum("nab,kbn->kan", inverses(np.moveaxis(grams, 2, 0)), pulls)
        square = np.einsum("kan,lan->kln", solved, pulls)
        diagonal = np.einsum("kkn->kn", square)
        course = (diagonal == diagonal.max(axis=0)).astype("f")
        for _ in range(8 if self.k > 1 else 1):
            course = np.einsum("kln,ln->kn", square, course)
            explained = np.sqrt(np.einsum("kn,kn->n", course, course))
            course /= explained + 1e-30
        moments = unit(np.einsum("kan,kn->na", solved, course) + 1e-12)
        return np.sum(left**2) - explained, moments

    def misfits(self, lead_fields: Floats, others: Floats) -> Floats:
        return self.scan(self.weighted(lead_fields), others)[0]

    def cost(self, misfits: Floats | float) -> Floats:
        excess = (np.asarray(misfits) - self.noise) / self.k
        return ERROR_DOF * self.k * np.where(excess > 0, np.log1p(abs(excess)), excess)
