"""The steps that `sbl`, `sgw_sbl` and `patch_sbl` share."""

from dataclasses import replace
from itertools import count

import numpy as np

from .._common import checks
from .._common.linalg import correlate, norms, square_root
from .._common.typing import Floats
from ..noise.subspace import signal_subspace
from ..noise.thresholds import seldom_reached
from ..problem.prepare import Problem
from ..solvers.sbl.evidence import UPDATES, Evidence
from ..solvers.sbl.learner import Learner, Scanner
from ..solvers.solution import Solution

UPDATE = checks.one_of(*UPDATES)
NOISE = checks.one_of("model", "covariance")
_MODEL_ERROR = 2.5e-3  # of a component's energy, in any one direction
_PREFERENCE = 10.0  # the prior is an atom's strength to this power, at depth=0
_MARGIN = 1.1  # allows for the data having chosen the components
_DOUBT = 1.2  # on components that may be noise, which was picked for being large


def field_space(problem: Problem) -> Floats:
    """Return a basis, (rank, n_fields), of nearly all that sources can produce."""
    return problem.directions.holding(0.9999)


def gather_evidence(problem: Problem, basis: Floats, noise: str) -> Evidence:
    """Return the data as independent samples with noise of unit variance.

    With ``noise="model"`` those are the components that rise above the modelled noise.
    The head model's error grows with each, so a share of its energy counts as noise.
    """
    data = basis.T @ problem.data
    if noise == "covariance":
        return Evidence(square_root(data), data.shape[1])
    subspace = signal_subspace(
        problem.data, problem.directions, problem.noises, problem.sfreq, spare=2
    )
    data = data @ subspace.filters * bool(subspace.n_signal)
    data[:, subspace.n_signal :] /= _DOUBT
    signal = np.maximum(np.sum(data**2, axis=0) - len(data), 0)
    return Evidence(data / np.sqrt(1 + _MODEL_ERROR * signal), data.shape[1])


def make_learner(
    atoms: Floats,
    evidence: Evidence,
    update: str,
    noise: str,
    depth: float | None,
    prior: Floats,
) -> Learner:
    """Return a learner in which an atom must save more than noise alone would let it.

    ``atoms`` are the fields of equal total moments. The likelihood ignores an atom's
    scale, so depth weights cannot act through the gain. They set a prior instead,
    against atoms that need a large moment to be seen, as do the user's weights.
    """
    if noise == "covariance":
        return Learner(atoms, evidence, update, np.zeros(len(atoms)))
    strength = norms(atoms)
    faintness = -np.log(np.maximum(strength / np.quantile(strength, 0.95), 1e-6))
    unlikely = 2 * _PREFERENCE * (1 - (depth or 0.0)) * faintness - 2 * np.log(prior)
    prices, scanner = unlikely / evidence.n_samples, Scanner(atoms)

    def luckiest(seed: int) -> float:
        white = np.random.default_rng(seed).standard_normal(evidence.data.shape)
        return float(np.max(scanner.gains(replace(evidence, data=white)) - prices))

    level = _MARGIN * seldom_reached(map(luckiest, count()), observed=np.inf, floor=0.0)
    return Learner(atoms, evidence, update, np.maximum(prices + level, 1e-3))


def to_sources(
    problem: Problem, solution: Solution, basis: Floats
) -> tuple[Solution, Floats]:
    """Return the time courses that an operator on ``basis`` gives, and it on the data."""
    operator = correlate(solution.coefs.astype(float), basis.T)
    return replace(solution, coefs=correlate(operator, problem.data)), operator
