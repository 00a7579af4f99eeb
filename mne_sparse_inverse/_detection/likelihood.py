"""How well oriented fields explain some topographies, through a head model that is wrong."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import orth

from .._utils.linalg import correlate, inverses, unit
from .._utils.typing import Floats
from .candidates import RIDGE_SHARE, Candidates, gram_matrices, with_ridge

# The error of the least exact head model, as a share of a field's amplitude: that of EEG
# on a template. It stands in for `Candidates.head_error` where the head is not known.
HEAD_ERROR = 0.2
# The number of directions that the head model's error spreads over, as fields are smooth.
ERROR_DOF = 16.0
# The variance of that error differs from head to head, but it exceeds the expected variance
# by no more than this multiple. Otherwise to explain nothing would cost less than to explain
# many sources.
_LARGEST_EXCESS = 6.0
# The share of the cost of a free time course that a source pays. The components of
# overlapping responses are far from independent, so the full cost would lose sources.
_TIME_COURSE_SHARE = 0.5
# A factor on the noise's variance, because real noise resembles sources.
_NOISE_INFLATION = 3.0


def sensor_error(candidates: Candidates) -> float:
    """Return the relative size of an independent error in each channel.

    It grows with the shrinkage, as a whitener from a model knows nothing of such errors.
    """
    return 0.75 * HEAD_ERROR * candidates.shrinkage


def moment_ridge(energy: float, candidates: Candidates) -> float:
    """Return the share in `with_ridge` that is a Gaussian prior on a dipole's moment.

    ``energy`` is that of the dipole's field, in units of the noise's variance. The prior
    expects that energy of a typical orientation, so a silent one gets no huge moment.
    """
    return _NOISE_INFLATION / max(energy, 1) + candidates.head_error**2 / ERROR_DOF


def error_weights(topographies: Floats, errors: Floats, size: float) -> Floats:
    """Return the weight of each direction that whitens unit noise plus sensor errors.

    The errors have the relative ``size`` of the topographies, and the variances ``errors``
    up to a factor. So a weak response is fitted as whitened, and a strong one as the
    channels show it.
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

    The ``k`` topographies are turned into their principal components. Let the fields leave
    ``X_i`` of the energy ``E_i`` of each, beyond the noise of variance ``s^2``. With ``e``
    the head model's error and ``n`` the number of directions that it spreads over::

        x = mean_i X_i / (3 n s^2 + e^2 E_i)        cost = n k log(1 + x)

    That is a Student's t distribution, because the size of the error differs from head to
    head. The error cannot be arbitrarily large, and the noise is known. So beyond the ``x``
    that the largest plausible error would give, the cost continues along its tangent.

    Parameters
    ----------
    topographies : shape (n_directions, k)
        The responses, with noise of unit variance.
    candidates
        The dipoles, which state the errors of the head model and of the sensors.
    size
        The relative error of each channel; by default, the `sensor_error`.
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
        scales = (
            ERROR_DOF * _NOISE_INFLATION * variance
            + (candidates.head_error * sizes) ** 2
        )
        self.data = axes * sizes / np.sqrt(scales)
        self.k = len(sizes)
        error_share = np.mean((candidates.head_error * sizes) ** 2 / scales)
        self._most_excess = _LARGEST_EXCESS * error_share
        self.sizes = np.sqrt(scales)
        self.noise = float(np.sum(weights**2) * np.sum(1 / scales))

    def weighted(
        self, lead_fields: Floats, ridge: float = RIDGE_SHARE
    ) -> WeightedLeadFields:
        """Return lead fields, (n, n_rows, n_directions), prepared for a `scan`.

        ``ridge`` is the share in `with_ridge`.
        """
        fields = lead_fields * self.weights
        return WeightedLeadFields(fields, with_ridge(gram_matrices(fields), ridge))

    def _project_out(self, nuisance: Floats) -> tuple[Floats, Floats]:
        """Return a basis, as columns, of the nuisance fields, and the data outside it."""
        basis = orth(unit(nuisance * self.weights).T, 1e-4)
        return basis, self.data - basis @ (basis.T @ self.data)

    def _amplitudes(self, fields: Floats) -> tuple[Floats, Floats]:
        """Return the amplitudes of unit fields in each component, and their correlations."""
        rows = unit(fields * self.weights)
        components = self.data * self.sizes
        return np.linalg.lstsq(rows.T, components, 1e-4)[0], rows @ components

    def explained_energies(self, fields: Floats) -> Floats:
        """Return the energy that each of some fields, given as rows, explains."""
        return np.vecdot(*self._amplitudes(fields))

    def occam_costs(self, fields: Floats) -> Floats:
        """Return the cost of integrating out each field's time course.

        It is ``k log(1 + e / s) / 2``.
        ``e`` is the field's energy, and ``s`` the least of the denominators in `cost`. This
        penalises large fields that nearly cancel, and a weak source that helps to explain a
        strong one.
        """
        energies = np.sum(self._amplitudes(fields)[0] ** 2, axis=1)
        return _TIME_COURSE_SHARE * self.k * np.log1p(energies / self.sizes.min() ** 2)

    def misfit(self, fields: Floats) -> float:
        """Return the energy that some fields, given as rows, leave."""
        return float(np.sum(self._project_out(fields)[1] ** 2))

    def scan(
        self, candidates: WeightedLeadFields, nuisance: Floats
    ) -> tuple[Floats, Floats]:
        """Return each candidate's `misfit` and its best unit moment.

        The rows of ``nuisance`` are projected out of the data ``B`` and of the lead field
        ``G``. The candidate then explains the leading eigenvalue of
        ``B' G' (G G')^-1 G B``, which is found by power iteration.
        """
        basis, residual = self._project_out(nuisance)
        products = correlate(candidates.fields, np.hstack([residual, basis]))
        correlations, overlaps = np.split(products.transpose(2, 1, 0).copy(), [self.k])
        grams = candidates.grams - np.einsum("man,mbn->abn", overlaps, overlaps)
        solved = np.einsum(
            "nab,kbn->kan", inverses(np.moveaxis(grams, 2, 0)), correlations
        )
        square = np.einsum("kan,lan->kln", solved, correlations)
        diagonal = np.einsum("kkn->kn", square)
        course = (diagonal == diagonal.max(axis=0)).astype("f")
        for _ in range(8 if self.k > 1 else 1):
            course = np.einsum("kln,ln->kn", square, course)
            explained = np.sqrt(np.einsum("kn,kn->n", course, course))
            course /= explained + 1e-30
        moments = unit(np.einsum("kan,kn->na", solved, course) + 1e-12)
        return np.sum(residual**2) - explained, moments

    def misfits(self, lead_fields: Floats, nuisance: Floats) -> Floats:
        """Return the `misfit` of each lead field, with ``nuisance`` projected out."""
        return self.scan(self.weighted(lead_fields), nuisance)[0]

    def cost(self, misfits: Floats | float) -> Floats:
        """Return minus twice the log-likelihood of each misfit."""
        excess = (np.asarray(misfits) - self.noise) / self.k
        within = np.clip(excess, 0, self._most_excess)
        return (
            ERROR_DOF * self.k * (np.log1p(within) + (excess - within) / (1 + within))
        )
