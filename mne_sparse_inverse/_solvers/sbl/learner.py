"""Sparse Bayesian learning over any dictionary, by a working set of atoms."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..._utils.linalg import correlate, square_root, stack
from ..._utils.typing import Floats, Indices
from ..solution import Solution, Stopping
from ..working_set import solve
from .evidence import (
    MANY,
    UPDATES,
    Covariance,
    Evidence,
    Ratio,
    best_variance,
    coordinate_steps,
    cost_reduction,
    likelihood_ratio,
    newton_step,
)
from .scanner import AtomScanner


@dataclass(frozen=True)
class ActiveSet:
    """Some atoms and their variances."""

    atoms: Indices
    variances: Floats

    def without(self, position: int) -> "ActiveSet":
        return ActiveSet(
            np.delete(self.atoms, position), np.delete(self.variances, position)
        )

    def plus(self, atom: int, variance: float) -> "ActiveSet":
        return ActiveSet(
            np.append(self.atoms, atom), np.append(self.variances, variance)
        )


NOTHING = ActiveSet(np.zeros(0, int), np.zeros(0))


@dataclass(frozen=True)
class Move:
    """A change of support, and the cost per sample that it saves, net of prices."""

    gain: float
    result: ActiveSet


def _shortlist(scan: Floats) -> Indices:
    """Return the atoms of a scan that are worth weighing exactly."""
    size = min(60, len(scan))
    return np.argpartition(-scan, size - 1)[:size]


def weigh_atoms(
    atoms: Floats, evidence: Evidence, active: ActiveSet, candidates: Indices
) -> tuple[Floats, Floats]:
    """Return the fall in cost per sample if each candidate were added, and its best variance.

    Parameters
    ----------
    atoms : shape (n_atoms, n_orient, n_channels)
        The dictionary.
    evidence
        The data.
    active
        The atoms that are in the model already.
    candidates : shape (n_candidates,)
        The indices of the atoms to try, one at a time.
    """
    covariance = Covariance(atoms[active.atoms], active.variances)
    modes = covariance.modes(atoms[candidates], evidence)
    variances = best_variance(*modes)
    return cost_reduction(*modes, variances), variances


class VarianceLearner:
    """Minimises the cost of `evidence`, plus a price for each active atom.

    Parameters
    ----------
    atoms : shape (n_atoms, n_orient, n_channels)
        The dictionary, as the sensors see it; or its `AtomScanner`.
    evidence
        The data, scaled so that the noise has unit variance.
    update
        A key of `UPDATES`.
    prices : shape (n_atoms,)
        The cost per sample that an atom must save to be active. If they are positive,
        active atoms are also tried against replacements.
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
        self.atoms, self.evidence, self.prior_costs = (
            self.scanner.exact,
            evidence,
            prior_costs,
        )
        self.update = UPDATES[update]
        self.active = NOTHING

    def learn(self, stop: Stopping, start: ActiveSet = NOTHING) -> Solution:
        """Return the posterior mean's operator: each active atom's rows times C^-1."""
        self.active = start
        # How far a given start is settled before any atom is added or removed.
        warm = 1e-3
        n_iter = self.settle(Stopping(max(stop.tol, warm), stop.max_iter))
        solution = solve(self, Stopping(stop.tol, stop.max_iter - n_iter))
        record = replace(
            solution.convergence, n_iter=solution.convergence.n_iter + n_iter
        )
        return replace(solution, convergence=record)

    def covariance(self, active: ActiveSet) -> Covariance:
        return Covariance(self.atoms[active.atoms], active.variances)

    def result(self) -> tuple[Indices, Floats]:
        order = np.argsort(self.active.atoms)
        support, variances = self.active.atoms[order], self.active.variances[order]
        inverse = self.covariance(self.active).solve(np.eye(self.atoms.shape[2]))
        atoms = self.atoms[support].astype(float)
        return support, variances[:, None, None] * correlate(atoms, inverse)

    def updates(self, ratio_of: Ratio = likelihood_ratio) -> Iterator[float]:
        """Update the variances again and again; yield the most that one could save."""
        reduced = np.inf  # how many atoms there were when the space was last cut down
        # Of the strongest atom's power; a survey can bring such an atom back.
        faded = 1e-5
        while len(self.active.atoms):
            indices, variances = self.active.atoms, self.active.variances
            if 2 * len(indices) < reduced:
                (atoms, evidence), reduced = self._within_span(indices), len(indices)
                squares = np.einsum("joc,joc->jo", atoms, atoms)
            seen, expected = Covariance(atoms, variances).powers(
                atoms, squares, evidence
            )
            ratio, load = ratio_of(seen, expected), variances * expected.mean(axis=1)
            exact = ratio - 1 - np.log(np.maximum(ratio, 1e-30))
            yield float(
                np.where(ratio < 1, np.minimum(exact, load * (1 - ratio)), exact).max()
            )

            variances = variances * self.update(ratio, load)
            power = variances * squares.sum(axis=1)
            keep = (ratio > 1) | (power > faded * min(power.max(), 1.0))
            self.active = ActiveSet(indices[keep], variances[keep])
            if not keep.all():
                atoms, squares = atoms[keep], squares[keep]

    def _within_span(self, indices: Indices) -> tuple[Floats, Evidence]:
        """Return some atoms and the data in as few dimensions as those atoms span."""
        atoms = self.atoms[indices]
        if len(stack(atoms)) > MANY * atoms.shape[2]:
            return self.scanner.atoms[indices], self.evidence
        atoms = atoms.astype(float)
        basis = np.linalg.qr(stack(atoms).T)[0]
        data = square_root(basis.T @ self.evidence.data)
        return correlate(atoms, basis), replace(self.evidence, data=data)

    def settle(self, stop: Stopping, ratio_of: Ratio = likelihood_ratio) -> int:
        """Update the variances until they are stationary; return how often."""
        n_iter = 0
        for n_iter, gain in enumerate(self.updates(ratio_of), 1):
            if gain <= stop.tol or n_iter >= stop.max_iter:
                break
        return n_iter

    def scans(self, each_left_out: bool) -> Iterator[Floats]:
        """Estimate what each atom would save, net of its price, beside the active ones.

        If asked, go on to yield the same without each of those in turn.
        """
        active = self.active
        bases = [active, *map(active.without, range(len(active.atoms) * each_left_out))]
        releases = [
            self.covariance(base).change(self.atoms[atom], variance)
            for base, atom, variance in zip(
                bases[1:], active.atoms, active.variances, strict=False
            )
        ]
        scans = self.scanner.gains(self.evidence, self.covariance(active), releases)
        for base, gains in zip(bases, scans, strict=True):
            gains = gains - self.prior_costs
            gains[base.atoms] = -np.inf
            yield gains

    def weigh(self, active: ActiveSet, candidates: Indices) -> tuple[Floats, Floats]:
        """Return the same exactly for a few candidates, with their best variances."""
        gains, variances = weigh_atoms(self.atoms, self.evidence, active, candidates)
        return gains - self.prior_costs[candidates], variances

    def best_alone(self, scan: Floats) -> float:
        """Return exactly the most that one atom saves, given each one's estimate."""
        return float(self.weigh(NOTHING, _shortlist(scan))[0].max())

    def _best_addition(self, active: ActiveSet, working: Indices) -> Move:
        candidates = np.setdiff1d(working, active.atoms)
        if not candidates.size:
            return Move(0.0, active)
        gains, variances = self.weigh(active, candidates)
        best = np.argmax(gains)
        return Move(float(gains[best]), active.plus(candidates[best], variances[best]))

    def _removals(self) -> Floats:
        """Return what removing each active atom would save."""
        active = self.active
        modes = self.covariance(active).modes(self.atoms[active.atoms], self.evidence)
        return (
            cost_reduction(*modes, -active.variances) + self.prior_costs[active.atoms]
        )

    def _best_move(self, working: Indices, tol: float) -> Move:
        """Return a removal, else an addition, else a replacement, that saves something."""
        active, removals = self.active, self._removals()
        if removals.max(initial=0) > 0:
            return Move(
                max(removals.max(), 2 * tol), active.without(int(np.argmax(removals)))
            )
        best = self._best_addition(active, working)
        if best.gain > tol or not self.prior_costs.any():
            return best
        for position, atom in enumerate(active.atoms):
            move = self._best_addition(
                active.without(position), working[working != atom]
            )
            if move.gain + removals[position] > best.gain:
                best = Move(move.gain + removals[position], move.result)
        return best

    def survey(self, tol: float) -> tuple[float, Indices]:
        lists = map(_shortlist, self.scans(bool(self.prior_costs.any())))
        working = np.unique(np.concatenate([self.active.atoms, *lists]))
        unsettled = next(self.updates(), 0.0)
        return max(unsettled, self._best_move(working, tol).gain, 0), working

    def _descend(self, working: Indices, tol: float) -> None:
        """Take `coordinate_steps`, which spare a whole update for each atom that moves."""
        variances = np.zeros(len(working))
        variances[np.searchsorted(working, self.active.atoms)] = self.active.variances
        variances = coordinate_steps(
            self.atoms[working], variances, self.evidence, tol, 5 * len(working)
        )
        self.active = ActiveSet(working[variances > 0], variances[variances > 0])

    def improve(self, working: Indices, stop: Stopping) -> int:
        n_iter = 0
        few = 40  # atoms, among which a Newton step is cheap and keeps to the same optimum
        n_updates = 25  # updates between two looks for atoms to remove
        while n_iter < stop.max_iter:
            single = self.atoms.shape[1] == 1 and not self.prior_costs.any()
            if single and len(self.active.atoms) > few:
                self._descend(working, stop.tol)
            move = self._best_move(working, stop.tol)
            if move.gain > stop.tol:
                self.active = move.result
            steps = self.settle(
                Stopping(stop.tol, min(n_updates, stop.max_iter - n_iter))
            )
            n_iter += max(steps, 1)
            if steps == n_updates and 0 < len(self.active.atoms) <= few:
                atoms, evidence = self._within_span(self.active.atoms)
                variances = newton_step(atoms, self.active.variances, evidence)
                self.active = replace(self.active, variances=variances)
            if move.gain <= stop.tol and steps <= 1:
                break
        return n_iter
