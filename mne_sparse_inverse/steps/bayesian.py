"""The steps that `sbl`, `sgw_sbl` and `patch_sbl` share."""

from dataclasses import replace

import numpy as np

from .._common import checks
from .._common.linalg import correlate, square_root
from .._common.typing import Floats
from ..detection.likelihood import DOF, HEAD_ERROR
from ..noise.subspace import ABOVE_NOISE
from ..problem.prepare import Problem
from ..solvers.sbl.evidence import UPDATES, Evidence
from ..solvers.sbl.learner import Learner
from ..solvers.sbl.scanner import Scanner
from ..solvers.solution import Solution
from .alpha import CLEARANCE, MARGIN

Parts = list[Evidence]
UPDATE = checks.one_of(*UPDATES)
NOISE = checks.one_of("model", "covariance")


def field_space(problem: Problem) -> Floats:
    """Return a basis, (rank, n_fields), of nearly all that sources can produce."""
    return problem.directions.holding(0.9999)


def gather_evidence(
    problem: Problem, basis: Floats, noise: str
) -> tuple[Evidence, Parts]:
    """Return the data as independent samples with noise of unit variance.

    With ``noise="model"`` those are the components that rise above the noise; their
    residual and the part of each field that stands out come second. The head model's
    error grows with each component, so a share of its energy counts as noise.
    """
    data = basis.T @ problem.data
    if noise == "covariance":
        if not problem.sensors.given:
            raise ValueError("noise='covariance' needs a noise_cov. Use noise='model'.")
        return Evidence(square_root(data), data.shape[1]), []
    split = problem.split
    filters = problem.subspace.filters * bool(split.parts)
    signal = np.maximum(np.sum((data @ filters) ** 2, axis=0) - len(data), 0)
    model_error = HEAD_ERROR**2 / DOF  # of a component's energy, in any one direction
    filters = filters / np.sqrt(1 + model_error * signal)
    parts = [basis.T @ (part @ filters) for part in (split.residual, *split.parts)]
    whole, *rest = (Evidence(x, filters.shape[1]) for x in (data @ filters, *parts))
    return whole, rest


def make_learner(
    atoms: Scanner,
    evidence: Evidence,
    parts: Parts,
    update: str,
    depth: float | None,
    prior: Floats,
    strength: Floats | None = None,
) -> Learner:
    """Return a learner in which an atom must save more than any does in the residual.

    ``atoms`` are the fields of equal total moments. The likelihood ignores an atom's
    scale, so depth weights cannot act through the gain. They set a prior instead,
    against atoms that need a large moment to be seen, as do the user's weights.
    That goes by the norms of their fields, unless a ``strength`` is given.
    """
    learner = Learner(atoms, evidence, update, np.zeros(len(prior)))
    if not parts:
        return learner
    strength = np.sqrt(atoms.energies) if strength is None else strength
    faintness = -np.log(np.maximum(strength / np.quantile(strength, 0.95), 1e-6))
    preference = 10.0  # the prior is an atom's strength to this power, at depth=0
    unlikely = 2 * preference * (1 - (depth or 0.0)) * faintness - 2 * np.log(prior)
    prices = unlikely / evidence.n_samples
    luckiest, *found = (np.max(gains - prices) for gains in atoms.alone(parts))
    level = min(
        max(MARGIN**2 * luckiest, ABOVE_NOISE / evidence.n_samples),
        CLEARANCE * min(found, default=np.inf),
    )
    learner.prices = np.maximum(prices + level, 1e-3)
    return learner


def to_sources(
    problem: Problem, solution: Solution, basis: Floats
) -> tuple[Solution, Floats]:
    """Return the time courses that an operator on ``basis`` gives, and it on the data."""
    operator = solution.coefs.astype(float)
    courses = correlate(operator, basis.T @ problem.data)
    return replace(solution, coefs=courses), correlate(operator, basis.T)
