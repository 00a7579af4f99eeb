"""How well lead fields explain some topographies, through a head model that is wrong."""

import numpy as np

from .._common.linalg import correlate, inverses, quadratic_forms, stack
from .._common.typing import Floats
from .candidates import with_ridge

MODEL_ERROR = 0.2  # of a field's amplitude, independently in each channel
ALWAYS_LEFT = 0.02  # of a field's energy: a smaller misfit says little
_DOF = 12.0  # of a misfit, as errors and other sources have smooth fields
_TEMPER = 2.0  # on the noise's variance, as real noise resembles sources


def error_variance(topographies: Floats, errors: Floats) -> Floats:
    """Return the factor on ``errors`` that gives each column's model error."""
    return MODEL_ERROR**2 * np.mean(topographies**2 / errors[:, None], axis=0)


class Likelihood:
    """Minus twice the log-likelihood of topographies, with the moments left free.

    Each has the covariance ``I + a diag(errors)``: unit noise, and the head model's error,
    which grows with the topography's own energy. So a weak one is fitted as the noise
    whitens it, and a strong one as the channels show it. What a model leaves of its energy
    ``E`` beyond the noise, ``X``, costs ``dof log(1 + X / (dof temper + excused E))``:
    a Student's t law, as the size of the error is not known.

    Parameters
    ----------
    topographies : shape (n_directions, n_responses)
    errors : shape (n_directions,)
    worse
        The factor by which the lead fields are worse than those of the brain.
    """

    def __init__(
        self, topographies: Floats, errors: Floats, worse: float = 1.0
    ) -> None:
        shares = 1 / (
            1 + np.outer(worse**2 * error_variance(topographies, errors), errors)
        )
        sizes = np.sum(shares * topographies.T**2, axis=1) + 1e-100
        # All is relative to each one's energy, which single precision can hold.
        self.data = np.sqrt(shares / sizes[:, None]) * topographies.T
        self.weights = np.sqrt(shares / shares.max(axis=1, keepdims=True))
        self._units = np.sqrt(sizes / shares.max(axis=1))
        self.noise = shares.sum(axis=1) / sizes
        variance = np.sum(shares**2, axis=1) / shares.sum(axis=1) / sizes
        self._scale = _DOF * _TEMPER * variance
        self._beside: dict[bytes, tuple[Floats, Floats]] = {}

    def grams(self, lead_fields: Floats) -> Floats:
        """Return their Gram matrices in each response, (n_rows, n_rows, n_responses, n)."""
        n, n_rows, _ = lead_fields.shape
        squares = (self.weights**2).astype(lead_fields.dtype)
        grams = np.empty((n_rows, n_rows, len(self.data), n), lead_fields.dtype)
        rows = lead_fields.swapaxes(0, 1).copy()
        for i in range(n_rows):
            products = (rows[i] * rows[i:]).swapaxes(1, 2)
            grams[i, i:] = grams[i:, i] = squares @ products
        return with_ridge(grams)

    def beside(self, others: Floats) -> tuple[Floats, Floats]:
        """Return the share of each response that some fields, given as rows, leave.

        That residual and a basis of the fields come second, as they meet a lead field:
        shape (1 + n_fields, n_responses, n_directions).
        """
        key = others.tobytes()
        if key not in self._beside:
            bases = _bases(others * self.weights[:, None])
            left = self.data - np.einsum("kmc,km->kc", bases, _along(bases, self.data))
            probes = np.concatenate([left[None], bases.swapaxes(0, 1)]) * self.weights
            self._beside[key] = np.sum(left**2, axis=1), probes
        return self._beside[key]

    def misfits(
        self, lead_fields: Floats, others: Floats, grams: Floats | None = None
    ) -> tuple[Floats, Floats]:
        """Return the share of each response that other fields leave; and each candidate too.

        The second result has shape (n_candidates, n_responses).
        """
        grams = self.grams(lead_fields) if grams is None else grams
        before, probes = self.beside(others)
        products = correlate(lead_fields, stack(probes).T)
        products = products.reshape(*products.shape[:2], *probes.shape[:2])
        products = products.transpose(2, 1, 3, 0).copy()
        if len(others):
            grams = grams - np.einsum("makn,mbkn->abkn", products[1:], products[1:])
        return before, (before[:, None] - quadratic_forms(grams, products[0])).T

    def cost(self, misfits: Floats, excused: float = ALWAYS_LEFT) -> Floats:
        excess = (misfits - self.noise) / (self._scale + excused)
        return _DOF * np.where(excess > 0, np.log1p(abs(excess)), excess)

    def moments(self, fields: Floats) -> Floats:
        """Return the amplitudes of some rows that fit each response, as columns."""
        weighted = fields * self.weights[:, None]
        inverse = inverses(with_ridge((weighted @ weighted.swapaxes(1, 2)).T).T)
        return (
            np.einsum("kab,kb->ak", inverse, _along(weighted, self.data)) * self._units
        )


def _along(rows: Floats, data: Floats) -> Floats:
    return np.einsum("kmc,kc->km", rows, data)


def _bases(rows: Floats) -> Floats:
    """Return an orthonormal basis of each stack of rows, without what is nearly silent."""
    if not rows.shape[1]:
        return rows
    sizes = np.linalg.norm(rows, axis=2, keepdims=True)
    _, values, bases = np.linalg.svd(rows / (sizes + 1e-100), full_matrices=False)
    return bases * (values > 0.02)[:, :, None]
