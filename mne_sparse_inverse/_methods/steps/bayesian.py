"""The steps that `sbl`, `sgw_sbl` and `patch_sbl` share.

The three methods differ in their dictionary of atoms. This module prepares the data that the
variances are learned from, sets the atoms' prior costs, and runs the learner. The module of
`sbl` states the objective.
"""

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
from ..._detection.likelihood import ERROR_DOF
from ..._detection.subspace import MIN_SIGNAL_ENERGY
from ..._solvers.sbl.evidence import UPDATES, Evidence
from ..._solvers.sbl.learner import NO_ATOMS, ActiveSet, VarianceLearner
from ..._solvers.sbl.scanner import AtomScanner
from ..._solvers.solution import Convergence, Solution, Stopping
from ..._utils import checks
from ..._utils.linalg import correlate, project_out_rows, square_root
from ..._utils.typing import Floats, Indices
from .alpha import NOISE_MARGIN, choose_threshold

# The rules that check the options `update` and `noise`.
UPDATE = checks.one_of(*UPDATES)
NOISE = checks.one_of("model", "covariance")
# At depth=0, an atom's prior probability is proportional to its strength to this power.
_STRENGTH_EXPONENT = 10.0


def depth_prior_costs(strength: Floats, depth: float | None, weights: Floats) -> Floats:
    """Return each atom's prior cost, which is minus twice the logarithm of its prior.

    The marginal likelihood does not depend on an atom's scale, so depth weights cannot act
    through the gain. They set a prior instead, against the atoms that need a large moment to
    be seen.

    Parameters
    ----------
    strength : shape (n_atoms,)
        The norm of each atom's field, for equal total moments.
    depth
        The exponent of the depth weights. At 1 the strength does not matter, and None is 0.
    weights : shape (n_atoms,)
        Positive factors on the prior, from the user and from guidance.
    """
    faintness = -np.log(np.maximum(strength / np.quantile(strength, 0.95), 1e-6))
    exponent = _STRENGTH_EXPONENT * (1 - (depth or 0.0))
    return 2 * exponent * faintness - 2 * np.log(weights)


@dataclass(frozen=True)
class BayesianProblem:
    """The data of a Bayesian method, and the settings with which it learns from them.

    Attributes
    ----------
    problem
        The whitened problem.
    guidance
        The detector's guidance, or None if the detector did not run.
    basis : shape (rank, n_directions)
        The directions in whitened sensor space that hold 99.99% of the gain's energy. The
        atoms and the evidence are expressed in this basis.
    evidence
        The data, as independent samples with noise of unit variance.
    parts
        The evidence in the residual of `Guidance.split`, followed by that in each of its
        parts. The list is empty with ``noise="covariance"``.
    update
        The name of the update rule.
    stop
        The tolerance and the largest number of iterations.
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
        """Prepare the evidence under one of the two noise models.

        Parameters
        ----------
        problem, guidance, update, stop
            As the attributes of the same names.
        noise
            ``"covariance"`` takes all samples as they are. ``"model"`` takes the temporal
            components that rise above the noise. The head model's error grows with the
            signal, so a share of each component's energy then counts as noise.
        """
        basis = problem.directions.holding_share(0.9999)
        data = basis.T @ problem.data
        if noise == "covariance":
            if not problem.noise.given:
                raise ValueError(
                    "noise='covariance' needs a noise_cov. Use noise='model'."
                )
            evidence = Evidence(square_root(data), data.shape[1])
            return cls(problem, guidance, basis, evidence, [], update, stop)
        assert guidance is not None  # This noise model always runs the detector.
        split = guidance.split
        filters = guidance.components(problem).filters
        if not split.parts:  # Nothing was detected, so there is nothing to learn.
            filters = np.zeros_like(filters)
        signal = np.maximum(np.sum((data @ filters) ** 2, axis=0) - len(data), 0)
        filters = filters / np.sqrt(1 + guidance.head_error**2 / ERROR_DOF * signal)
        evidence, *parts = (
            Evidence(basis.T @ (part @ filters), filters.shape[1])
            for part in (problem.data, split.residual, *split.parts)
        )
        return cls(problem, guidance, basis, evidence, parts, update, stop)

    def nearest_dipoles(self, centres: Floats) -> Indices | None:
        """Return the index of the dipole nearest to each atom's centre.

        The result is None unless two or more dipoles guide the fit.
        """
        n_dipoles = len(self.parts[1:])
        if not (self.guidance and self.guidance.guided and n_dipoles > 1):
            return None
        return cdist(self.guidance.detection.dipoles.centres, centres).argmin(axis=0)

    def learn(
        self,
        atoms: AtomScanner,
        centres: Floats,
        prior_costs: Floats,
        start: Callable[[VarianceLearner], ActiveSet] = lambda _: NO_ATOMS,
    ) -> tuple[VarianceLearner, Solution]:
        """Learn the variances of a dictionary's atoms.

        One atom with a loose orientation can imitate two neighbouring sources. So if several
        dipoles guide the fit, the atoms nearest to each are learned separately, with the other
        dipoles' fields projected out.

        Parameters
        ----------
        atoms
            The atoms' fields in `basis`, for equal total moments.
        centres : shape (n_atoms, 3)
            The atoms' centres in head coordinates, in m.
        prior_costs : shape (n_atoms,)
            The result of `depth_prior_costs`. ``noise="covariance"`` ignores it.
        start
            A function that returns the atoms that a learner starts with. By default, none.

        Returns
        -------
        learner
            The learner of the whole dictionary, with its final active set.
        solution
            The active atoms. Their coefficients are the operator of the posterior mean, of
            shape (n_active, n_orient, n_directions).
        """
        joint = self._learner(atoms, self.evidence, self.parts, prior_costs)
        nearest = self.nearest_dipoles(centres)
        if nearest is None:
            return joint, joint.learn(self.stop, start(joint))
        active, variances = [], []
        solves: list[Convergence] = []
        for dipole in np.unique(nearest):
            members = np.flatnonzero(nearest == dipole)
            learner = self._dipole_learner(
                dipole, atoms.exact[members], prior_costs[members]
            )
            remaining = self.stop.max_iter - sum(solve.n_iter for solve in solves)
            stop = Stopping(self.stop.tol, remaining)
            solves.append(learner.learn(stop, start(learner)).convergence)
            active.append(members[learner.active.atoms])
            variances.append(learner.active.variances)
        joint.active = ActiveSet(np.concatenate(active), np.concatenate(variances))
        return joint, Solution(*joint.result(), reduce(Convergence.then, solves))

    def _dipole_learner(
        self, dipole: int, atoms: Floats, prior_costs: Floats
    ) -> VarianceLearner:
        """Return a learner for one dipole's atoms, with the other dipoles projected out."""
        assert self.guidance is not None
        fields = np.vstack(without(self.guidance.split.fields, dipole))
        nuisance = orthonormal(fields @ self.basis)
        evidence, residual = (
            replace(part, data=part.data - nuisance.T @ (nuisance @ part.data))
            for part in (self.evidence, self.parts[0])
        )
        scanner = AtomScanner(project_out_rows(atoms, nuisance))
        return self._learner(scanner, evidence, [residual, evidence], prior_costs)

    def _learner(
        self,
        atoms: AtomScanner,
        evidence: Evidence,
        parts: list[Evidence],
        prior_costs: Floats,
    ) -> VarianceLearner:
        """Return a learner whose prior costs include a threshold against the noise.

        ``parts`` is the residual followed by the signals that must be admitted. The threshold
        is chosen from the gain of the best single atom in each. Without ``parts`` the learner
        has no prior costs at all.
        """
        if not (parts and self.guidance):
            return VarianceLearner(
                atoms, evidence, self.update, np.zeros(len(prior_costs))
            )
        prior_costs = prior_costs / evidence.n_samples
        best_gains = []
        for part, scan in zip(parts, atoms.gains_alone(parts), strict=True):
            learner = VarianceLearner(atoms, part, self.update, prior_costs)
            best_gains.append(learner.best_alone(scan - prior_costs))
        noise_gain, *signal_gains = best_gains
        # The margin is one of amplitude, so it is squared for the log-likelihood.
        safe = max(NOISE_MARGIN**2 * noise_gain, MIN_SIGNAL_ENERGY / evidence.n_samples)
        weakest = min(signal_gains, default=np.inf)
        threshold = choose_threshold(self.guidance, noise_gain, safe, weakest)
        return VarianceLearner(
            atoms, evidence, self.update, np.maximum(prior_costs + threshold, 1e-3)
        )

    def to_sources(self, solution: Solution) -> tuple[Solution, Floats]:
        """Apply the sources' operator, given as a solution's coefficients, to all samples.

        Returns the solution with time courses as its coefficients (Mokhtari et al., Eq. 4),
        and the operator for whitened data, of shape (n_active, n_orient, rank).
        """
        operator = solution.coefs.astype(float)
        courses = correlate(operator, self.basis.T @ self.problem.data)
        operator = correlate(operator, self.basis.T)
        if self.guidance:
            operator = self.guidance.on_whitened_data(operator)
        return replace(solution, coefs=courses), operator
