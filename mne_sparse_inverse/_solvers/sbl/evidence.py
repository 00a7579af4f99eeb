"""The marginal likelihood of sparse Bayesian learning, and its update rules.

The data ``Y`` are ``n_samples`` draws from ``N(0, C)``, ``C = I + sum_j v_j A_j' A_j``.
An atom ``A_j`` has one row for each orientation, and those share its variance ``v_j``.
The cost, minus twice the log-likelihood, is ``tr(Y' C^-1 Y) + n_samples log det C``.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._utils.linalg import correlate, stack
from ..._utils.typing import Floats

MANY = 4  # rows per channel, beyond which single precision serves
Ratio = Callable[[Floats, Floats], Floats]

# Each rule gives the factor on a variance. `ratio` is one where the cost is stationary,
# and `load` is the share, 0 to 1, of the atom's variance that the data determine.
UPDATES: dict[str, Callable[[Floats, Floats], Floats]] = {
    "convex": lambda ratio, load: np.sqrt(ratio),
    "mackay": lambda ratio, load: ratio,
    "em": lambda ratio, load: 1 + load * (ratio - 1),
}


def likelihood_ratio(seen: Floats, expected: Floats) -> Floats:
    """Return seen over expected power, each given per atom and orientation."""
    return seen.sum(axis=1) / expected.sum(axis=1)


@dataclass(frozen=True)
class Evidence:
    """Data, or any square root of ``Y Y'``, and how many samples they stand for."""

    data: Floats
    n_samples: int


class Covariance:
    """The covariance ``C`` that some atoms model, as ``C^-1 = I - root' root``."""

    def __init__(self, atoms: Floats, variances: Floats) -> None:
        if len(stack(atoms)) <= MANY * atoms.shape[2]:
            atoms = atoms.astype(float, copy=False)
        rows = stack(atoms * np.sqrt(variances).astype(atoms.dtype)[:, None, None])
        if len(rows) > rows.shape[1]:
            gram = (rows.T @ rows).astype(float)
            rounding = np.sqrt(len(rows)) * np.finfo(rows.dtype).eps
            jitter = rounding * np.trace(gram) + 1e-300
            rows = np.linalg.cholesky(gram + jitter * np.eye(len(gram))).T
        factor = np.linalg.cholesky(np.eye(len(rows)) + rows @ rows.T)
        self.root = np.linalg.solve(factor, rows)
        self.log_det = 2 * float(np.log(np.diag(factor)).sum())

    def solve(self, data: Floats) -> Floats:
        return data - self.root.T @ (self.root @ data)

    def change(self, atom: Floats, variance: float) -> Floats:
        """Return ``U`` such that adding an atom takes ``U' U`` from the inverse."""
        rows = np.sqrt(variance) * atom.astype(float)
        weighted = self.solve(rows.T).T
        return np.linalg.solve(
            np.linalg.cholesky(np.eye(len(rows)) + weighted @ rows.T), weighted
        )

    def cost(self, evidence: Evidence) -> float:
        """Return the cost per sample."""
        misfit = np.vdot(evidence.data, self.solve(evidence.data))
        return float(misfit / evidence.n_samples + self.log_det)

    def powers(
        self, atoms: Floats, squares: Floats, evidence: Evidence
    ) -> tuple[Floats, Floats]:
        """Return the power of ``A C^-1 Y`` in each row, as seen and as expected.

        ``squares`` are the rows' squared norms.
        """
        n_columns = evidence.data.shape[1]
        both = correlate(atoms, np.hstack([self.solve(evidence.data), self.root.T]))
        seen, taken = (
            np.einsum("jok,jok->jo", part, part)
            for part in np.split(both, [n_columns], 2)
        )
        floor = 10 * np.finfo(atoms.dtype).eps * squares + 1e-30
        return seen / evidence.n_samples, np.maximum(squares - taken, floor)

    def modes(self, atoms: Floats, evidence: Evidence) -> tuple[Floats, Floats]:
        """Return the same along the eigenvectors of each ``A C^-1 A'``."""
        atoms = atoms.astype(float, copy=False)
        taken = correlate(atoms, self.root.T)
        precision = atoms @ atoms.swapaxes(1, 2) - taken @ taken.swapaxes(1, 2)
        expected, axes = np.linalg.eigh(precision)
        pulls = axes.swapaxes(1, 2) @ correlate(atoms, self.solve(evidence.data))
        seen = np.sum(pulls**2, axis=2) / evidence.n_samples
        return seen, np.maximum(expected, 1e-30)


def cost_reduction(seen: Floats, expected: Floats, change: Floats) -> Floats:
    """Return the fall in cost, per sample, from changing one atom's variance."""
    growth = np.maximum(1 + change[:, None] * expected, 1e-12)
    return np.sum(change[:, None] * seen / growth - np.log(growth), axis=1)


def best_variance(seen: Floats, expected: Floats) -> Floats:
    """Return the variance at which each absent atom would save most."""
    excess = np.maximum(likelihood_ratio(seen, expected) - 1, 0)
    variance = excess / expected.mean(axis=1)
    seen, expected = seen.T.copy(), expected.T.copy()  # long rows sum faster
    for _ in range(30 if len(seen) > 1 else 0):  # with one row, that was exact
        share = 1 / (1 + variance * expected)
        variance *= (seen * share**2).sum(axis=0) / (expected * share).sum(axis=0)
    return variance


def newton_step(atoms: Floats, variances: Floats, evidence: Evidence) -> Floats:
    """Return variances of lower cost, or the same ones.

    The update rules crawl when neighbouring atoms trade variance; this does not.
    """
    n_atoms, n_orient, _ = atoms.shape
    covariance = Covariance(atoms, variances)
    rows = stack(atoms * np.sqrt(variances)[:, None, None])  # steps are then relative
    weighted = covariance.solve(rows.T).T
    expected, pulls = weighted @ rows.T, weighted @ evidence.data
    seen = pulls @ pulls.T / evidence.n_samples

    slope = np.diag(expected - seen).reshape(n_atoms, n_orient).sum(axis=1)
    curvature = (expected * (2 * seen - expected)).reshape(
        n_atoms, n_orient, n_atoms, -1
    )
    values, vectors = np.linalg.eigh(curvature.sum(axis=(1, 3)))
    step = vectors @ (vectors.T @ -slope / (np.abs(values) + 1e-12))
    cost = covariance.cost(evidence)
    for length in min(1.0, 0.9 / max(-step.min(), 1e-9)) * 0.25 ** np.arange(4):
        trial = variances * (1 + length * step)
        if Covariance(atoms, trial).cost(evidence) < cost:
            return trial
    return variances


def coordinate_steps(
    atoms: Floats, variances: Floats, evidence: Evidence, tol: float, count: int
) -> Floats:
    """Set the variance that saves most to its optimum, up to ``count`` times.

    That is closed form for atoms of one row, and changes ``C^-1`` by rank one (Tipping and
    Faul 2003). Variances may start at zero, and end there.
    """
    rows, variances = atoms[:, 0].astype(float), variances.copy()
    inverse = Covariance(rows[:, None], variances).solve(np.eye(rows.shape[1]))
    scatter = evidence.data @ evidence.data.T / evidence.n_samples
    weighted = rows @ inverse
    seen, expected = np.vecdot(weighted @ scatter, weighted), np.vecdot(weighted, rows)
    for _ in range(count):
        changes = np.maximum((seen / expected - 1) / expected, -variances)
        gains = cost_reduction(seen[:, None], expected[:, None], changes)
        if gains[best := np.argmax(gains)] <= tol:
            break
        change, own = changes[best], inverse @ rows[best]
        factor = change / (1 + change * expected[best])
        overlaps, pulls = rows @ own, rows @ (inverse @ (scatter @ own))
        seen += factor * overlaps * (factor * overlaps * seen[best] - 2 * pulls)
        expected -= factor * overlaps**2
        inverse -= np.outer(factor * own, own)
        variances[best] += change
    return variances
