"""The marginal likelihood of sparse Bayesian learning, and its update rules.

The data ``Y`` are ``n_samples`` draws from ``N(0, C)``, with ``C = I + sum_j v_j A_j' A_j``.
An atom ``A_j`` has one row for each orientation, and its rows share the variance ``v_j``. The
*cost* is minus twice the log-likelihood per sample, up to a constant::

    tr(Y' C^-1 Y) / n_samples + log det C

This is Eq. 3 of Mokhtari et al. The cost depends on a variance through two powers. The
*observed* power of an atom is that of ``A_j C^-1 Y`` per sample, and its *expected* power is
what the model predicts for this, the diagonal of ``A_j C^-1 A_j'``. The derivative of the cost
by ``v_j`` is the expected power less the observed power, summed over the rows.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._utils.linalg import correlate, stack
from ..._utils.typing import Floats

# Atoms with more rows than this per channel, in all, may be used in single precision.
MANY_ROWS = 4
# A function of the observed and the expected powers, such as `power_ratio`.
Ratio = Callable[[Floats, Floats], Floats]

# Each rule returns the factors that multiply the variances. `ratio` is the `power_ratio`, which
# is one where the cost is stationary. `determined` is the share, from 0 to 1, of an atom's
# variance that the data determine.
UPDATES: dict[str, Callable[[Floats, Floats], Floats]] = {
    "convex": lambda ratio, determined: np.sqrt(ratio),
    "mackay": lambda ratio, determined: ratio,
    "em": lambda ratio, determined: 1 + determined * (ratio - 1),
}


def power_ratio(observed: Floats, expected: Floats) -> Floats:
    """Return each atom's observed over expected power, from arrays (n_atoms, n_orient)."""
    return observed.sum(axis=1) / expected.sum(axis=1)


@dataclass(frozen=True)
class Evidence:
    """The data that variances are learned from.

    Attributes
    ----------
    data : shape (n_channels, n_columns)
        The data ``Y`` with noise of unit variance, or any square root of ``Y Y'``.
    n_samples
        The number of independent samples in ``Y``.
    """

    data: Floats
    n_samples: int


class ModelCovariance:
    """The covariance ``C`` of the data under the model, held as ``C^-1 = I - root' root``.

    Parameters
    ----------
    atoms : shape (n_active, n_orient, n_channels)
        The atoms in the model.
    variances : shape (n_active,)
        Their variances.
    """

    def __init__(self, atoms: Floats, variances: Floats) -> None:
        if len(stack(atoms)) <= MANY_ROWS * atoms.shape[2]:
            atoms = atoms.astype(float, copy=False)
        rows = stack(atoms * np.sqrt(variances).astype(atoms.dtype)[:, None, None])
        if len(rows) > rows.shape[1]:  # Use a square matrix with the same Gram matrix.
            gram = (rows.T @ rows).astype(float)
            rounding = np.sqrt(len(rows)) * np.finfo(rows.dtype).eps
            jitter = rounding * np.trace(gram) + 1e-300
            rows = np.linalg.cholesky(gram + jitter * np.eye(len(gram))).T
        factor = np.linalg.cholesky(np.eye(len(rows)) + rows @ rows.T)
        self.root = np.linalg.solve(factor, rows)
        self.log_det = 2 * float(np.log(np.diag(factor)).sum())

    def solve(self, data: Floats) -> Floats:
        """Return ``C^-1 data``, for data of shape (n_channels, n_columns)."""
        return data - self.root.T @ (self.root @ data)

    def downdate(self, atom: Floats, variance: float) -> Floats:
        """Return ``U`` such that removing an active atom adds ``U' U`` to ``C^-1``."""
        rows = np.sqrt(variance) * atom.astype(float)
        weighted = self.solve(rows.T).T
        # These are the shares of the atom's variance that the data leave undetermined.
        shares, axes = np.linalg.eigh(np.eye(len(rows)) - weighted @ rows.T)
        return (axes / np.sqrt(np.maximum(shares, 1e-12))).T @ weighted

    def cost(self, evidence: Evidence) -> float:
        """Return the cost per sample (Mokhtari et al., Eq. 3)."""
        misfit = np.vdot(evidence.data, self.solve(evidence.data))
        return float(misfit / evidence.n_samples + self.log_det)

    def powers(
        self, atoms: Floats, squares: Floats, evidence: Evidence
    ) -> tuple[Floats, Floats]:
        """Return the observed and the expected power of each row of some atoms.

        ``squares`` are the rows' squared norms. All three have shape (n_atoms, n_orient).
        """
        n_columns = evidence.data.shape[1]
        both = correlate(atoms, np.hstack([self.solve(evidence.data), self.root.T]))
        observed, explained = (
            np.einsum("jok,jok->jo", part, part)
            for part in np.split(both, [n_columns], 2)
        )
        floor = 10 * np.finfo(atoms.dtype).eps * squares + 1e-30
        return observed / evidence.n_samples, np.maximum(squares - explained, floor)

    def principal_powers(
        self, atoms: Floats, evidence: Evidence
    ) -> tuple[Floats, Floats]:
        """Return the observed and expected powers along the eigenvectors of ``A C^-1 A'``.

        Both have shape (n_atoms, n_orient). Along these axes an atom's rows act on the cost
        independently, which `cost_reduction` and `best_variance` rely on.
        """
        atoms = atoms.astype(float, copy=False)
        explained = correlate(atoms, self.root.T)
        precision = atoms @ atoms.swapaxes(1, 2) - explained @ explained.swapaxes(1, 2)
        expected, axes = np.linalg.eigh(precision)
        correlations = axes.swapaxes(1, 2) @ correlate(atoms, self.solve(evidence.data))
        observed = np.sum(correlations**2, axis=2) / evidence.n_samples
        return observed, np.maximum(expected, 1e-30)


def cost_reduction(observed: Floats, expected: Floats, change: Floats) -> Floats:
    """Return the fall in the cost if each atom alone had ``change`` added to its variance.

    ``observed`` and ``expected`` are `ModelCovariance.principal_powers`. ``change`` and the
    result have shape (n_atoms,).
    """
    growth = np.maximum(1 + change[:, None] * expected, 1e-12)
    return np.sum(change[:, None] * observed / growth - np.log(growth), axis=1)


def best_variance(observed: Floats, expected: Floats) -> Floats:
    """Return the variance at which each inactive atom would lower the cost most.

    ``observed`` and ``expected`` are `ModelCovariance.principal_powers`.
    """
    excess = np.maximum(power_ratio(observed, expected) - 1, 0)
    variance = excess / expected.mean(axis=1)
    if observed.shape[1] == 1:  # For atoms of one row, this formula is exact.
        return variance
    observed, expected = observed.T.copy(), expected.T.copy()  # Long rows sum faster.
    for _ in range(30):
        share = 1 / (1 + variance * expected)
        variance *= (observed * share**2).sum(axis=0) / (expected * share).sum(axis=0)
    return variance


def newton_step(atoms: Floats, variances: Floats, evidence: Evidence) -> Floats:
    """Return the active atoms' variances after a Newton step, or unchanged if none helps.

    The update rules are very slow when neighbouring atoms trade variance, and Newton's method
    is not. The step is shortened until it lowers the cost, and keeps the variances positive.
    """
    n_atoms, n_orient, _ = atoms.shape
    covariance = ModelCovariance(atoms, variances)
    # With the atoms scaled by their deviations, the step is relative to each variance.
    rows = stack(atoms * np.sqrt(variances)[:, None, None])
    weighted = covariance.solve(rows.T).T
    expected = weighted @ rows.T
    correlations = weighted @ evidence.data
    observed = correlations @ correlations.T / evidence.n_samples

    slope = np.diag(expected - observed).reshape(n_atoms, n_orient).sum(axis=1)
    curvature = expected * (2 * observed - expected)
    curvature = curvature.reshape(n_atoms, n_orient, n_atoms, -1).sum(axis=(1, 3))
    values, vectors = np.linalg.eigh(curvature)
    step = vectors @ (vectors.T @ -slope / (np.abs(values) + 1e-12))
    cost = covariance.cost(evidence)
    longest = min(1.0, 0.9 / max(-step.min(), 1e-9))
    for length in longest * 0.25 ** np.arange(4):
        trial = variances * (1 + length * step)
        if ModelCovariance(atoms, trial).cost(evidence) < cost:
            return trial
    return variances


def coordinate_steps(
    atoms: Floats, variances: Floats, evidence: Evidence, tol: float, count: int
) -> Floats:
    """Optimise one variance at a time, always the one that lowers the cost most.

    For atoms of one row the optimum has a closed form, and changes ``C^-1`` by a matrix of
    rank one (Tipping and Faul 2003).

    Parameters
    ----------
    atoms : shape (n_atoms, 1, n_channels)
        The atoms to choose from.
    variances : shape (n_atoms,)
        The variances to start from, which may be zero.
    evidence
        The data.
    tol
        Stop when no step lowers the cost by more than this.
    count
        The largest number of steps.

    Returns
    -------
    variances : shape (n_atoms,)
        The new variances, which are zero for the inactive atoms.
    """
    rows = atoms[:, 0].astype(float)
    variances = variances.copy()
    inverse = ModelCovariance(rows[:, None], variances).solve(np.eye(rows.shape[1]))
    scatter = evidence.data @ evidence.data.T / evidence.n_samples
    weighted = rows @ inverse
    observed = np.vecdot(weighted @ scatter, weighted)
    expected = np.vecdot(weighted, rows)
    for _ in range(count):
        changes = np.maximum((observed / expected - 1) / expected, -variances)
        gains = cost_reduction(observed[:, None], expected[:, None], changes)
        best = np.argmax(gains)
        if gains[best] <= tol:
            break
        change = changes[best]
        direction = inverse @ rows[best]
        factor = change / (1 + change * expected[best])
        overlaps = rows @ direction
        cross = rows @ (inverse @ (scatter @ direction))
        observed += factor * overlaps * (factor * overlaps * observed[best] - 2 * cross)
        expected -= factor * overlaps**2
        inverse -= np.outer(factor * direction, direction)
        variances[best] += change
    return variances
