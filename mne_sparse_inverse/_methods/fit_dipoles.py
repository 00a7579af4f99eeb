"""The joint model of oriented dipoles, as a method."""

from dataclasses import replace
from typing import Unpack

import mne
import numpy as np

from .._adapter.prepare import prepare
from .._adapter.problem import DIPOLES, Problem, make_problem
from .._adapter.recordings import MethodInput
from .._detection.detect import Detection
from .._detection.likelihood import HEAD_ERROR
from .._results.assemble import MethodResult
from .._solvers.solution import Solution
from .._utils.linalg import correlate
from .._utils.typing import Floats, Indices
from .steps.call import Options, public_method, run_detector


@public_method()
def fit_dipoles(
    evoked: MethodInput,
    forward: mne.Forward,
    noise_cov: mne.Covariance | None = None,
    **shared: Unpack[Options],
) -> MethodResult:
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
    data = prepare(evoked, forward, noise_cov, shared, clean=True)
    guidance = run_detector(data, DIPOLES, shared, guided=True)
    problem = make_problem(data, DIPOLES, guidance)
    problem.check_memory()

    support, operator = _least_squares(problem, guidance.detection)
    solution = replace(
        Solution.empty(problem.gain, "closed form"),
        support=support,
        coefs=correlate(operator, problem.data),
    )
    return MethodResult(problem, solution, guidance, operator=operator, is_dipoles=True)


def _least_squares(problem: Problem, detection: Detection) -> tuple[Indices, Floats]:
    """Return the dipoles' places, and the map from whitened data to their moments there."""
    sources, space = detection.dipoles.sources, detection.space
    places = np.searchsorted(
        problem.kept, space.indices[[one.index for one in sources]]
    )
    support, owners = np.unique(places, return_inverse=True)
    directions = [
        (owner, problem.axes[place] @ direction / problem.scale[place])
        for source, place, owner in zip(sources, places, owners, strict=True)
        for direction in source.moments @ space.axes(source.index)
    ]
    operator = np.zeros((len(support), *problem.gain.shape[1:]))
    if directions:
        fields = np.array([u @ problem.gain[support[j]] for j, u in directions])
        sizes = np.linalg.norm(fields, axis=1, keepdims=True)
        filters = np.linalg.pinv(fields.T / sizes.T, rcond=HEAD_ERROR**2) / sizes
        for (owner, direction), row in zip(directions, filters, strict=True):
            operator[owner] += np.outer(direction, row)
    return support, operator
