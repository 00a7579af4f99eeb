"""The joint model of oriented dipoles, as a method."""

from dataclasses import replace
from typing import Unpack

import mne
import numpy as np

from .._adapter.options import Options
from .._adapter.prepare import Problem, observe, pose
from .._adapter.recordings import Recordings
from .._adapter.traits import DIPOLES
from .._detection.detect import find_dipoles
from .._detection.likelihood import HEAD_ERROR
from .._results.assemble import Answer
from .._solvers.solution import Solution
from .._utils.linalg import correlate
from .._utils.typing import Floats, Indices
from .steps.call import public_method


@public_method()
def fit_dipoles(
    evoked: Recordings,
    forward: mne.Forward,
    noise_cov: mne.Covariance | None = None,
    **shared: Unpack[Options],
) -> Answer:
    """Find as many dipoles as the data call for, each with a time course of its own.

    Oriented dipoles and mirrored pairs are fitted together to the responses that stand out
    from the noise. Dipoles whose places the data cannot tell apart are one source, which
    turns. The time courses are then fitted by least squares. These are the dipoles that
    guide the other methods.

    Parameters
    ----------
    {inputs}
    {selection}
    {result}

    Returns
    -------
    {returns}

    See Also
    --------
    patch_sbl : For the sources' extent too.
    """
    observation = observe(evoked, forward, noise_cov, shared, mend=True)
    dipoles = find_dipoles(observation)
    problem = pose(observation, DIPOLES, dipoles, guided=True)
    problem.reserve()

    support, operator = _least_squares(problem)
    solution = replace(
        Solution.empty(problem.gain, "closed form"),
        support=support,
        coefs=correlate(operator, problem.data),
    )
    return Answer(problem, solution, operator=operator, centres=dipoles.centres)


def _least_squares(problem: Problem) -> tuple[Indices, Floats]:
    """Return the dipoles' places, and the map from whitened data to their moments there."""
    sources, scan = problem.found.sources, problem.observation
    places = np.searchsorted(problem.kept, scan.cortex[[one.index for one in sources]])
    support, owners = np.unique(places, return_inverse=True)
    directions = [
        (owner, problem.axes[place] @ direction / problem.scale[place])
        for source, place, owner in zip(sources, places, owners, strict=True)
        for direction in source.moments @ scan.axes(scan.cortex[[source.index]])[0]
    ]
    operator = np.zeros((len(support), *problem.gain.shape[1:]))
    if directions:
        fields = np.array([u @ problem.gain[support[j]] for j, u in directions])
        sizes = np.linalg.norm(fields, axis=1, keepdims=True)
        filters = np.linalg.pinv(fields.T / sizes.T, rcond=HEAD_ERROR**2) / sizes
        for (owner, direction), row in zip(directions, filters, strict=True):
            operator[owner] += np.outer(direction, row)
    return support, operator
