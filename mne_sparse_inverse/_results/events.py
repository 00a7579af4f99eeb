"""The space-time events of an STS fit."""

from dataclasses import dataclass

import numpy as np

from .._adapter.estimates import sources_of
from .._adapter.prepare import Problem
from .._solvers.dictionaries.patches import PatchBases
from .._solvers.dictionaries.windows import WindowFrame
from .._solvers.solution import Solution
from .._utils.linalg import magnitudes
from .._utils.typing import Floats, Indices
from .coordinates import HEAD, Frame


@dataclass(frozen=True, repr=False)
class Event:
    """One patch, active in one time window.

    Attributes
    ----------
    center : array, shape (3,)
        The middle of the patch, in head coordinates, in m.
    tmin, tmax : float
        The window, in s; for a list of Evoked, in the first of them.
    strength : float
        The peak over time of its sources' summed magnitudes, in A·m.
    vertices : list of array
        The patch's sources, one array for each source space, as in an estimate.
    """

    center: Floats
    tmin: float
    tmax: float
    strength: float
    vertices: list[Indices]
    _frame: Frame = HEAD

    def __repr__(self) -> str:
        span = f"{1e3 * self.tmin:.0f} to {1e3 * self.tmax:.0f} ms"
        where = self._frame.words(self.center)
        return f"<Event | at {where}, {span}, {1e9 * self.strength:.3g} nAm>"


def list_events(
    problem: Problem, bases: PatchBases, frame: WindowFrame, solution: Solution
) -> list[Event]:
    """Return an event for each non-zero block of coefficients, strongest first."""
    times = problem.evokeds[0].times[problem.spans[0]]
    layout, events = sources_of(problem, np.zeros(0, int)), []
    for row, window in np.argwhere(magnitudes(solution.coefs)):
        alone = solution.coefs[[row]] * (np.arange(len(frame.windows)) == window)
        courses = frame.to_samples(frame.synthesis(alone))
        members, courses = bases.expand(solution.support[[row]], courses)
        moments = problem.to_moments(members, courses)
        envelope = frame.envelope(window)[: len(times)]
        tmin, tmax = times[envelope >= 0.25 * envelope.max()][[0, -1]]
        strength = np.linalg.norm(moments, axis=1).sum(axis=0).max()
        center = layout.positions[problem.kept[members]].mean(axis=0)
        vertices = layout.split(problem.kept[members])
        events.append(
            Event(center, float(tmin), float(tmax), float(strength), vertices)
        )
    return sorted(events, key=lambda event: -event.strength)
