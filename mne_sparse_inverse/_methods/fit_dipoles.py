"""The detector's joint model of oriented dipoles, as a method of its own.

This method has no paper of its own. It builds on the maximum-likelihood localisation of
several sources by alternating projection (Ziskind and Wax 1988), and models the data as::

    Y = sum_j G_(i_j) u_j s_j' + N

``Y`` is the whitened data and ``N`` the noise. Term ``j`` has a location ``i_j`` with the
whitened gain ``G_(i_j)``, a unit orientation ``u_j`` and a time course ``s_j``. A mirrored pair
of dipoles with one time course is also a term.

The number of terms, their locations and their orientations minimise one criterion: minus twice
the log-likelihood of the significant responses, plus a prior cost for each term and for its
time course. The likelihood is a Student's t distribution, which allows for the head model's
error. `JointModel` in ``_detection/joint.py`` minimises the criterion, and the manual's page on
this method writes it out.

This module adds only the time courses, and a prior on the moments that keeps the noise out of a
nearly silent orientation. With the dipoles fixed, `_least_squares` minimises
``|N|^2`` over all samples. If the dipoles differ greatly in strength, ``Y`` is `levelled`
first, which keeps the error in a strong dipole's field out of a weak dipole's time course.
"""

from dataclasses import replace
from typing import Unpack

import mne
import numpy as np

from .._adapter.prepare import prepare
from .._adapter.problem import DIPOLES, Problem, make_problem
from .._adapter.recordings import MethodInput
from .._detection.candidates import orthonormal, with_ridge
from .._detection.detect import Detection
from .._detection.levelling import FIELD_RCOND, levelled
from .._detection.likelihood import moment_ridge
from .._detection.posterior import DetectedSource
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
    from the noise. Dipoles whose locations the data cannot tell apart become one source
    with a rotating orientation. The time courses are then fitted by least squares. These
    are the dipoles that guide the other methods.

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
    problem, guidance = levelled(problem, guidance)

    support, operator = _least_squares(problem, guidance.detection)
    solution = replace(
        Solution.empty(problem.gain, "closed form"),
        support=support,
        coefs=correlate(operator, problem.data),
    )
    operator = guidance.on_whitened_data(operator)
    return MethodResult(problem, solution, guidance, operator=operator, is_dipoles=True)


def _orientations(dipole: DetectedSource, detection: Detection) -> Floats:
    """Return a dipole's orientations without what the noise put into a nearly silent one."""
    candidates = detection.space.candidates
    lead_field = candidates.gain[dipole.index].astype(float)
    topographies = detection.search.data @ detection.dipoles.filters
    energy = np.sum((orthonormal(dipole.moments @ lead_field) @ topographies) ** 2)
    gram = lead_field @ lead_field.T
    ridge = moment_ridge(energy, candidates)
    return dipole.moments @ np.linalg.solve(with_ridge(gram, ridge), gram)


def _least_squares(problem: Problem, detection: Detection) -> tuple[Indices, Floats]:
    """Return the dipoles' indices among the kept sources, and their least-squares operator.

    The operator has shape (n_active, n_orient, rank). It maps whitened data to coefficients of
    the problem's gain, along the orientations that the detector found.
    """
    dipoles, space = detection.dipoles.sources, detection.space
    in_forward = space.indices[[dipole.index for dipole in dipoles]]
    sources = np.searchsorted(problem.kept, in_forward)
    support, rows = np.unique(sources, return_inverse=True)
    # Each orientation of each dipole, in the problem's units, with its row in the operator.
    orientations = [
        (row, problem.axes[source] @ direction / problem.scale[source])
        for dipole, source, row in zip(dipoles, sources, rows, strict=True)
        for direction in _orientations(dipole, detection) @ space.axes(dipole.index)
    ]
    operator = np.zeros((len(support), *problem.gain.shape[1:]))
    if not orientations:
        return support, operator
    fields = np.array(
        [direction @ problem.gain[support[row]] for row, direction in orientations]
    )
    sizes = np.linalg.norm(fields, axis=1, keepdims=True)
    filters = np.linalg.pinv(fields.T / sizes.T, rcond=FIELD_RCOND) / sizes
    for (row, direction), spatial_filter in zip(orientations, filters, strict=True):
        operator[row] += np.outer(direction, spatial_filter)
    return support, operator
