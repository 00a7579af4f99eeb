"""What the test finds, the estimate holds; and nothing else.

A penalty that suits a strong source can still shut out a weak one. That one is then fitted
as a point, by least squares, to what the solver leaves.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.spatial.distance import cdist

from .._common.linalg import correlate, predict, stack
from .._common.typing import Floats, Indices
from ..problem.prepare import Problem
from ..regions.joining import FAINT
from ..regions.peaks import find_peaks
from ..results.assemble import Answer
from ..solvers.solution import Solution


@dataclass(frozen=True)
class Completion:
    """The sources that an estimate all but lacks, and the map to them from its residual."""

    problem: Problem
    support: Indices
    added: Indices
    operator: Floats

    @classmethod
    def of(cls, problem: Problem, solution: Solution) -> Self | None:
        """Return None if none is lacking. An empty estimate has a warning of its own."""
        support = solution.support
        wanted = support.size or problem.observation.n_regions
        if not (problem.focused and wanted and problem.detection.sources):
            return None
        distances = cdist(problem.detection.centres, problem.positions)
        owners, split = distances[:, support].argmin(axis=0), problem.split
        lacking = [
            source
            for source, row in enumerate(split.firsts)
            if _is_faint(
                problem, solution[np.flatnonzero(owners == source)], split.courses[row]
            )
        ]
        added = np.unique(distances[lacking].argmin(axis=1))
        if not added.size:
            return None
        gain = problem.gain[added]
        # The cutoff spares silent orientations.
        inverse = np.linalg.pinv(stack(gain).T, rcond=0.05)
        return cls(problem, support, added, inverse.reshape(gain.shape))

    def fitted(self, target: Floats, coefs: Floats) -> Floats:
        """Return the added sources' share of what the support's ``coefs`` leave of a target."""
        return correlate(
            self.operator, target - predict(self.problem.gain[self.support], coefs)
        )

    def merged(self, old: Floats, new: Floats) -> Floats:
        """Return the rows of the support and of the added sources, in the sources' order."""
        support = np.union1d(self.support, self.added)
        rows = np.zeros((len(support), *new.shape[1:]), np.result_type(old, new))
        rows[np.searchsorted(support, self.support)] = old
        rows[np.searchsorted(support, self.added)] += new
        return rows

    def extend(self, solution: Solution, coefs: Floats) -> Solution:
        support = np.union1d(self.support, self.added)
        return replace(
            solution, support=support, coefs=self.merged(solution.coefs, coefs)
        )


def _field_size(problem: Problem, solution: Solution) -> float:
    return float(
        np.linalg.norm(predict(problem.gain[solution.support], solution.coefs))
    )


def _is_faint(problem: Problem, part: Solution, course: Floats) -> bool:
    """Compare a field with a source's; first along that one's course, which is quick."""
    size = np.linalg.norm(course)
    along = replace(part, coefs=correlate(part.coefs, course[:, None] / (size or 1.0)))
    return all(_field_size(problem, one) < FAINT * size for one in (along, part))


def reconciled(answer: Answer) -> Answer:
    """Give a focused estimate all the detected sources, and nothing else."""
    return _completed(_without_leakage(answer))


def _without_leakage(answer: Answer) -> Answer:
    """Drop a map's peaks whose field is faint beside their source's: ripples and rims."""
    problem, solution = answer.problem, answer.solution
    mapped = problem.traits.extended and answer.events is None
    if not (
        problem.focused
        and mapped
        and solution.support.size
        and problem.detection.sources
    ):
        return answer
    kept = main_peaks(problem, solution, FAINT)
    operator = None if answer.operator is None else answer.operator[kept]
    return replace(answer, solution=solution[kept], operator=operator)


def main_peaks(problem: Problem, solution: Solution, least: float) -> Indices:
    """Return the support's peaks that have some share of their source's strongest field."""
    support, coefs = solution.support, solution.coefs
    peaks = find_peaks(
        problem.graph.restrict(support), problem.in_ampere_metres(support, coefs)
    )
    if len(peaks) < 2:
        return np.arange(len(support))
    sizes = np.array([_field_size(problem, solution[peak.members]) for peak in peaks])
    owners = cdist(problem.detection.centres, [peak.center for peak in peaks]).argmin(
        axis=0
    )
    strongest = np.array([sizes[owners == owner].max() for owner in owners])
    kept = [
        peaks[index].members for index in np.flatnonzero(sizes >= least * strongest)
    ]
    return np.sort(np.concatenate(kept))


def _completed(answer: Answer) -> Answer:
    problem, solution = answer.problem, answer.solution
    if answer.tfrs or not (completion := Completion.of(problem, solution)):
        return answer
    operator, outline = answer.operator, answer.outline
    if operator is not None:
        rows = completion.fitted(np.eye(len(problem.data)), operator)
        operator = completion.merged(operator, rows)
    if outline is not None:
        outline = completion.merged(
            outline, np.ones((len(completion.added), *outline.shape[1:]))
        )
    solution = completion.extend(
        solution, completion.fitted(problem.data, solution.coefs)
    )
    return replace(answer, solution=solution, operator=operator, outline=outline)
