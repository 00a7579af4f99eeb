"""Sparse Bayesian learning over any dictionary, by a working set of atoms.

Two kinds of step alternate. The update rules of `evidence` adjust the variances of the active
atoms, and a *move* removes, adds or replaces one atom. The *gain* of a step is the fall in the
cost per sample, where that cost includes the prior costs of the active atoms.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..._utils.linalg import correlate, square_root, stack
from ..._utils.typing import Floats, Indices
from ..solution import Solution, Stopping
from ..working_set import solve
from .evidence import (
    MANY_ROWS,
    UPDATES,
    Evidence,
    ModelCovariance,
    Ratio,
    best_variance,
    coordinate_steps,
    cost_reduction,
    newton_step,
    power_ratio,
)
from .scanner import AtomScanner

# The number of a scan's best atoms that are evaluated exactly.
_SHORTLIST_SIZE = 60
# A given start is updated to this tolerance before any atom is added or removed.
_START_TOL = 1e-2
# A shrinking atom is pruned below this share of the strongest atom's power, or of the noise's
# variance if that is smaller. A later scan can bring it back.
_PRUNING_SHARE = 1e-5
# Among this many active atoms a Newton step is cheap, and keeps to the same optimum.
_FEW_ATOMS = 40
# The largest number of updates between two moves.
_UPDATES_PER_MOVE = 25


@dataclass(frozen=True)
class ActiveSet:
    """The atoms in a model.

    Attributes
    ----------
    atoms : shape (n_active,)
        Their indices in the dictionary, in no particular order.
    variances : shape (n_active,)
        Their variances.
    """

    atoms: Indices
    variances: Floats

    def without(self, index: int | Indices) -> "ActiveSet":
        """Return the set without ``atoms[index]``."""
        return ActiveSet(np.delete(self.atoms, index), np.delete(self.variances, index))

    def plus(self, atom: int, variance: float) -> "ActiveSet":
        """Return the set with one more atom."""
        return ActiveSet(
            np.append(self.atoms, atom), np.append(self.variances, variance)
        )


NO_ATOMS = ActiveSet(np.zeros(0, int), np.zeros(0))


@dataclass(frozen=True)
class _Move:
    """The gain of removing, adding or replacing an atom, and the resulting active set."""

    gain: float
    result: ActiveSet


def _shortlist(scan: Floats) -> Indices:
    """Return the indices of the atoms with the largest estimated gains."""
    size = min(_SHORTLIST_SIZE, len(scan))
    return np.argpartition(-scan, size - 1)[:size]


def likelihood_gains(
    atoms: Floats, evidence: Evidence, active: ActiveSet, tried: Indices
) -> tuple[Floats, Floats]:
    """Evaluate exactly the addition of each of some atoms, ignoring prior costs.

    Parameters
    ----------
    atoms : shape (n_atoms, n_orient, n_channels)
        The dictionary.
    evidence
        The data.
    active
        The atoms that are in the model already.
    tried : shape (n_tried,)
        The indices of the atoms to try, one at a time.

    Returns
    -------
    gains, variances : shape (n_tried,)
        The fall in the cost per sample, and the variance that achieves it.
    """
    covariance = ModelCovariance(atoms[active.atoms], active.variances)
    powers = covariance.principal_powers(atoms[tried], evidence)
    variances = best_variance(*powers)
    return cost_reduction(*powers, variances), variances


class VarianceLearner:
    """Minimises the cost of Mokhtari et al.'s Eq. 3, plus a prior cost for each active atom.

    It is a model for `working_set.solve`. The attribute ``active`` holds its current state.

    Parameters
    ----------
    atoms : shape (n_atoms, n_orient, n_channels)
        The fields of the dictionary's atoms, or an `AtomScanner` of them.
    evidence
        The data, scaled so that the noise has unit variance.
    update
        The name of the update rule, a key of `UPDATES`.
    prior_costs : shape (n_atoms,)
        How much each atom must lower the cost per sample to be active. Unless these are
        all zero, the learner also tries to replace each active atom by another.
    """

    criterion = "likelihood gain"

    def __init__(
        self,
        atoms: Floats | AtomScanner,
        evidence: Evidence,
        update: str,
        prior_costs: Floats,
    ) -> None:
        self.scanner = atoms if isinstance(atoms, AtomScanner) else AtomScanner(atoms)
        self.atoms = self.scanner.exact
        self.evidence = evidence
        self.prior_costs = prior_costs
        self.update = UPDATES[update]
        self.active = NO_ATOMS

    def learn(self, stop: Stopping, start: ActiveSet = NO_ATOMS) -> Solution:
        """Learn the variances from a ``start``, until no step gains more than ``stop.tol``.

        The solution's coefficients are the operator of `result`, and not time courses.
        """
        self.active = start
        n_iter = self.settle(Stopping(max(stop.tol, _START_TOL), stop.max_iter))
        solution = solve(self, Stopping(stop.tol, stop.max_iter - n_iter))
        convergence = replace(
            solution.convergence, n_iter=solution.convergence.n_iter + n_iter
        )
        return replace(solution, convergence=convergence)

    def covariance(self, active: ActiveSet) -> ModelCovariance:
        """Return the covariance of the data under a model with some active atoms."""
        return ModelCovariance(self.atoms[active.atoms], active.variances)

    def result(self) -> tuple[Indices, Floats]:
        """Return the sorted active atoms, and the operator that gives their posterior mean.

        The operator is ``v_j A_j C^-1`` (Mokhtari et al., Eq. 4), and has shape (n_active,
        n_orient, n_channels).
        """
        order = np.argsort(self.active.atoms)
        support, variances = self.active.atoms[order], self.active.variances[order]
        inverse = self.covariance(self.active).solve(np.eye(self.atoms.shape[2]))
        atoms = self.atoms[support].astype(float)
        return support, variances[:, None, None] * correlate(atoms, inverse)

    def updates(self, ratio_of: Ratio = power_ratio) -> Iterator[float]:
        """Apply the update rule repeatedly, and prune the atoms that fade away.

        Before each update, this yields an estimate of the largest gain that changing one
        variance could still bring. ``ratio_of`` pools an atom's powers over its rows.
        """
        n_at_last_reduction = np.inf
        while len(self.active.atoms):
            indices, variances = self.active.atoms, self.active.variances
            if 2 * len(indices) < n_at_last_reduction:
                atoms, evidence = self._in_subspace(indices)
                n_at_last_reduction = len(indices)
                squares = np.einsum("joc,joc->jo", atoms, atoms)
            covariance = ModelCovariance(atoms, variances)
            observed, expected = covariance.powers(atoms, squares, evidence)
            ratio = ratio_of(observed, expected)
            determined = variances * expected.mean(axis=1)
            gains = ratio - 1 - np.log(np.maximum(ratio, 1e-30))
            # A variance cannot fall below zero, which limits the gain of a shrinking atom.
            limited = np.minimum(gains, determined * (1 - ratio))
            yield float(np.where(ratio < 1, limited, gains).max())

            variances = variances * self.update(ratio, determined)
            power = variances * squares.sum(axis=1)
            keep = (ratio > 1) | (power > _PRUNING_SHARE * min(power.max(), 1.0))
            self.active = ActiveSet(indices[keep], variances[keep])
            if not keep.all():
                atoms, squares = atoms[keep], squares[keep]

    def _in_subspace(self, indices: Indices) -> tuple[Floats, Evidence]:
        """Return some atoms and the data in a basis of those atoms, which speeds up updates.

        Very many atoms are returned in single precision instead.
        """
        atoms = self.atoms[indices]
        if len(stack(atoms)) > MANY_ROWS * atoms.shape[2]:
            return self.scanner.atoms[indices], self.evidence
        atoms = atoms.astype(float)
        basis = np.linalg.qr(stack(atoms).T)[0]
        data = square_root(basis.T @ self.evidence.data)
        return correlate(atoms, basis), replace(self.evidence, data=data)

    def settle(self, stop: Stopping, ratio_of: Ratio = power_ratio) -> int:
        """Run `updates` until the variances are stationary, and return the number of steps."""
        n_iter = 0
        for n_iter, gain in enumerate(self.updates(ratio_of), 1):
            if gain <= stop.tol or n_iter >= stop.max_iter:
                break
        return n_iter

    def scans(self, each_left_out: bool) -> Iterator[Floats]:
        """Yield estimates of the gain of adding each atom, of shape (n_atoms,).

        The first scan is for the current model. If ``each_left_out``, a further scan follows
        for the model without each active atom in turn. Atoms in the model get minus infinity.
        """
        active, covariance = self.active, self.covariance(self.active)
        models = [active]
        downdates = []
        if each_left_out:
            for index, atom in enumerate(active.atoms):
                models.append(active.without(index))
                downdates.append(
                    covariance.downdate(self.atoms[atom], active.variances[index])
                )
        scans = self.scanner.gains(self.evidence, covariance, downdates)
        for model, gains in zip(models, scans, strict=True):
            gains = gains - self.prior_costs
            gains[model.atoms] = -np.inf
            yield gains

    def exact_gains(self, active: ActiveSet, tried: Indices) -> tuple[Floats, Floats]:
        """Return the gain of adding each ``tried`` atom to a model, and its best variance."""
        gains, variances = likelihood_gains(self.atoms, self.evidence, active, tried)
        return gains - self.prior_costs[tried], variances

    def best_alone(self, scan: Floats) -> float:
        """Return the largest exact gain of a model of one atom, given a scan of estimates."""
        return float(self.exact_gains(NO_ATOMS, _shortlist(scan))[0].max())

    def _best_addition(self, active: ActiveSet, working: Indices) -> _Move:
        """Return the best move that adds an atom of the working set to ``active``."""
        tried = np.setdiff1d(working, active.atoms)
        if not tried.size:
            return _Move(0.0, active)
        gains, variances = self.exact_gains(active, tried)
        best = np.argmax(gains)
        return _Move(float(gains[best]), active.plus(tried[best], variances[best]))

    def _removal_gains(self) -> Floats:
        """Return the gain of removing each active atom."""
        active = self.active
        atoms = self.atoms[active.atoms]
        powers = self.covariance(active).principal_powers(atoms, self.evidence)
        gains = cost_reduction(*powers, -active.variances)
        return gains + self.prior_costs[active.atoms]

    def _best_move(self, working: Indices, tol: float) -> _Move:
        """Return a useful removal if there is one, else an addition, else a replacement."""
        active = self.active
        removals = self._removal_gains()
        if removals.max(initial=0) > 0:
            # The gain is reported as above tol, so that the removal is always made.
            gain = max(removals.max(), 2 * tol)
            # Of a large start, a quarter of the useless atoms go at once, the faintest first.
            count = np.count_nonzero(removals > 0) // 4 if self.prior_costs.any() else 1
            return _Move(gain, active.without(np.argsort(-removals)[: max(count, 1)]))
        best = self._best_addition(active, working)
        if best.gain > tol or not self.prior_costs.any():
            return best
        for index, atom in enumerate(active.atoms):
            move = self._best_addition(active.without(index), working[working != atom])
            if move.gain + removals[index] > best.gain:
                best = _Move(move.gain + removals[index], move.result)
        return best

    def survey(self, tol: float) -> tuple[float, Indices]:
        """Scan the dictionary, and return the best step's gain and the next working set."""
        # Replacements are costly to scan for, and are made only once no removal is useful.
        may_replace = self.prior_costs.any() and not (self._removal_gains() > 0).any()
        shortlists = map(_shortlist, self.scans(bool(may_replace)))
        working = np.unique(np.concatenate([self.active.atoms, *shortlists]))
        update_gain = next(self.updates(), 0.0)
        return max(update_gain, self._best_move(working, tol).gain, 0), working

    def _coordinate_descent(self, working: Indices, tol: float) -> None:
        """Take `coordinate_steps`, which move an atom without a whole round of updates."""
        variances = np.zeros(len(working))
        variances[np.searchsorted(working, self.active.atoms)] = self.active.variances
        variances = coordinate_steps(
            self.atoms[working], variances, self.evidence, tol, 5 * len(working)
        )
        self.active = ActiveSet(working[variances > 0], variances[variances > 0])

    def improve(self, working: Indices, stop: Stopping) -> int:
        """Alternate moves and updates on a working set, and return the number of updates."""
        has_closed_form = self.atoms.shape[1] == 1 and not self.prior_costs.any()
        n_iter = 0
        while n_iter < stop.max_iter:
            if has_closed_form and len(self.active.atoms) > _FEW_ATOMS:
                self._coordinate_descent(working, stop.tol)
            move = self._best_move(working, stop.tol)
            if move.gain > stop.tol:
                self.active = move.result
            max_steps = min(_UPDATES_PER_MOVE, stop.max_iter - n_iter)
            steps = self.settle(Stopping(stop.tol, max_steps))
            n_iter += max(steps, 1)
            if steps == _UPDATES_PER_MOVE and 0 < len(self.active.atoms) <= _FEW_ATOMS:
                atoms, evidence = self._in_subspace(self.active.atoms)
                variances = newton_step(atoms, self.active.variances, evidence)
                self.active = replace(self.active, variances=variances)
            if move.gain <= stop.tol and steps <= 1:
                break
        return n_iter
