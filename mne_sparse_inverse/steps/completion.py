"""What the test finds, the estimate holds.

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
from ..results.assemble import Answer
from ..solvers.solution import Solution


@dataclass(frozen=True)
class Completion:
    """The sources that a support lacks, and the map to them from whitened residuals."""

    problem: Problem
    support: Indices
    added: Indices
    operator: Floats

    @classmethod
    def of(cls, problem: Problem, support: Indices) -> Self | None:
        """Return None if none is lacking. An empty estimate has a warning of its own."""
        wanted = support.size or problem.observation.n_regions
        if not (problem.focused and wanted and problem.detection.sources):
            return None
        centres = [source.posterior.mean for source in problem.detection.sources]
        distances = cdist(centres, problem.positions)
        lacking = np.setdiff1d(
            range(len(centres)), distances[:, support].argmin(axis=0)
        )
        added = np.setdiff1d(distances[lacking].argmin(axis=1), support)
        if not added.size:
            return None
        gain = problem.gain[added]
        inverse = np.linalg.pinv(
            stack(gain).T, rcond=0.05
        )  # spares silent orientations
        return cls(problem, support, added, inverse.reshape(gain.shape))

    def fitted(self, target: Floats, coefs: Floats) -> Floats:
        """Return the added sources' share of what the support's ``coefs`` leave of a target."""
        return correlate(
            self.operator, target - predict(self.problem.gain[self.support], coefs)
        )

    def merged(self, old: Floats, new: Floats) -> Floats:
        """Return the rows of the support and of the added sources, in the sources' order."""
        order = np.argsort(np.concatenate([self.support, self.added]))
        return np.concatenate([old, new])[order]

    def extend(self, solution: Solution, coefs: Floats) -> Solution:
        support = np.union1d(self.support, self.added)
        return replace(
            solution, support=support, coefs=self.merged(solution.coefs, coefs)
        )


def completed(answer: Answer) -> Answer:
    problem, solution = answer.problem, answer.solution
    if not (completion := Completion.of(problem, solution.support)):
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
