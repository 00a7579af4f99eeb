"""The steps that `sbl`, `sgw_sbl` and `patch_sbl` share."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce
from typing import Self

import numpy as np
from scipy.spatial.distance import cdist

from ..._adapter.problem import Problem
from ..._detection.candidates import orthonormal
from ..._detection.guidance import Guidance
from ..._detection.joint import without
from ..._detection.likelihood import ERROR_DOF, HEAD_ERROR
from ..._detection.subspace import ABOVE_NOISE
from ..._solvers.sbl.evidence import UPDATES, Evidence
from ..._solvers.sbl.learner import NOTHING, ActiveSet, VarianceLearner
from ..._solvers.sbl.scanner import AtomScanner
from ..._solvers.solution import Convergence, Solution, Stopping
from ..._utils import checks
from ..._utils.linalg import correlate, outside, square_root
from ..._utils.typing import Floats, Indices
from .alpha import MARGIN, between

UPDATE = checks.one_of(*UPDATES)
NOISE = checks.one_of("model", "covariance")


def depth_prior_costs(strength: Floats, depth: float | None, weights: Floats) -> Floats:
    """Return minus twice the logarithm of each atom's prior.

    The likelihood ignores an atom's scale, so depth weights cannot act through the gain.
    They set a prior instead, against atoms of little ``strength``, which need a large
    moment to be seen. So do the ``weights``.
    """
    faintness = -np.log(np.maximum(strength / np.quantile(strength, 0.95), 1e-6))
    preference = 10.0  # the prior is an atom's strength to this power, at depth=0
    return 2 * preference * (1 - (depth or 0.0)) * faintness - 2 * np.log(weights)


@dataclass(frozen=True)
class BayesianProblem:
    """The data of a Bayesian method, and how it learns from them.

    Attributes
    ----------
    basis : shape (rank, n_fields)
        Of nearly all that sources can produce.
    evidence
        The data in it, as independent samples with noise of unit variance.
    parts
        The same of the residual, and then of each dipole. Empty for the textbook likelihood.
    """

    problem: Problem
    guidance: Guidance | None
    basis: Floats
    evidence: Evidence
    parts: list[Evidence]
    update: str
    stop: Stopping

    @classmethod
    def of(
        cls,
        problem: Problem,
        guidance: Guidance | None,
        noise: str,
        update: str,
        stop: Stopping,
    ) -> Self:
        """With ``noise="model"``, take the components that rise above the noise.

        The head model's error grows with each, so a share of its energy counts as noise.
        """
        basis = problem.directions.holding(0.9999)
        data = basis.T @ problem.data
        if noise == "covariance":
            if not problem.noise.given:
                raise ValueError(
                    "noise='covariance' needs a noise_cov. Use noise='model'."
                )
            whole = Evidence(square_root(data), data.shape[1])
            return cls(problem, guidance, basis, whole, [], update, stop)
        assert guidance is not None  # This noise model always runs the detector.
        split = guidance.split
        filters = guidance.components(problem).filters * bool(split.dipole_parts)
        signal = np.maximum(np.sum((data @ filters) ** 2, axis=0) - len(data), 0)
        filters = filters / np.sqrt(1 + HEAD_ERROR**2 / ERROR_DOF * signal)
        whole, *parts = (
            Evidence(basis.T @ (part @ filters), filters.shape[1])
            for part in (problem.data, split.residual, *split.dipole_parts)
        )
        return cls(problem, guidance, basis, whole, parts, update, stop)

    def owners(self, centres: Floats) -> Indices | None:
        """Return the dipole nearest to each atom, if several guide the fit."""
        if not (self.guidance and self.guidance.guided and len(self.parts) > 2):
            return None
        return cdist(self.guidance.detection.dipoles.centres, centres).argmin(axis=0)

    def learn(
        self,
        atoms: AtomScanner,
        centres: Floats,
        prior_costs: Floats,
        start: Callable[[VarianceLearner], ActiveSet] = lambda _: NOTHING,
    ) -> tuple[VarianceLearner, Solution]:
        """Return the learner of all atoms at its end, and its operator.

        ``atoms`` are the fields of equal total moments, with their `depth_prior_costs`. A loose
        atom can pass for two neighbours. So in a guided fit, the atoms nearest to each dipole
        are learned with the other dipoles' fields projected out.
        """
        whole = self._learner(atoms, self.evidence, self.parts, prior_costs)
        if (owners := self.owners(centres)) is None:
            return whole, whole.learn(self.stop, start(whole))
        assert self.guidance is not None
        found, records = [], list[Convergence]()
        for index in np.unique(owners):
            own = np.flatnonzero(owners == index)
            fields = np.vstack(without(self.guidance.split.dipole_fields, index))
            others = orthonormal(fields @ self.basis)
            evidence, residual = (
                replace(part, data=part.data - others.T @ (others @ part.data))
                for part in (self.evidence, self.parts[0])
            )
            scanner = AtomScanner(outside(atoms.exact[own], others))
            learner = self._learner(
                scanner, evidence, [residual, evidence], prior_costs[own]
            )
            left = self.stop.max_iter - sum(record.n_iter for record in records)
            stop = Stopping(self.stop.tol, left)
            records.append(learner.learn(stop, start(learner)).convergence)
            found.append((own[learner.active.atoms], learner.active.variances))
        whole.active = ActiveSet(*map(np.concatenate, zip(*found, strict=True)))
        return whole, Solution(*whole.result(), reduce(Convergence.then, records))

    def _learner(
        self,
        atoms: AtomScanner,
        evidence: Evidence,
        parts: list[Evidence],
        prior_costs: Floats,
    ) -> VarianceLearner:
        """Return one in which an atom must save more than any does in the residual."""
        if not (parts and self.guidance):
            return VarianceLearner(
                atoms, evidence, self.update, np.zeros(len(prior_costs))
            )
        prior_costs = prior_costs / evidence.n_samples
        luckiest, *found = (
            VarianceLearner(atoms, part, self.update, prior_costs).best_alone(
                scan - prior_costs
            )
            for part, scan in zip(parts, atoms.alone(parts), strict=True)
        )
        safe = max(MARGIN**2 * luckiest, ABOVE_NOISE / evidence.n_samples)
        level = between(self.guidance, luckiest, safe, min(found, default=np.inf))
        return VarianceLearner(
            atoms, evidence, self.update, np.maximum(prior_costs + level, 1e-3)
        )

    def to_sources(self, solution: Solution) -> tuple[Solution, Floats]:
        """Return the time courses that an operator on the basis gives, and it on the data."""
        operator = solution.coefs.astype(float)
        courses = correlate(operator, self.basis.T @ self.problem.data)
        return replace(solution, coefs=courses), correlate(operator, self.basis.T)
