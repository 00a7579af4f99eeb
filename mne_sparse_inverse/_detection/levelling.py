"""Scale down the sources that are far stronger than the weakest, for the time of a solve.

A solver has one penalty, one tolerance and one threshold for faint sources, and all are
relative to the strongest source. The head model's error in the field of a strong source can
also exceed the whole field of a weak one. A guided method therefore fits *levelled* data, in
which the strong dipoles' fields, with their errors, are scaled down. The sources around those
dipoles are scaled up again when the solution is converted to A·m.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.spatial.distance import cdist

from .._adapter.problem import Problem
from .._utils.typing import Floats
from .candidates import orthonormal
from .guidance import Guidance
from .subspace import passed_noise

# In levelled data no dipole's field is more than this many times that of the weakest. The
# penalty that keeps out the head model's error, a tenth of the critical one, then admits all.
_MAX_RATIO = 5.0
# Least squares ignores the singular values of the dipoles' normalised fields below this share
# of the largest. A head model is too inexact to tell such similar fields apart.
FIELD_RCOND = 0.04


def levelled(problem: Problem, guidance: Guidance) -> tuple[Problem, Guidance]:
    """Return a problem and its guidance with levelled data.

    Both are returned as they are if the fit is unguided, or if the dipoles are of similar
    strength. Otherwise the problem's ``scale`` undoes the levelling, at each source by the
    factor of the nearest dipole.
    """
    if not (guidance.guided and len(guidance.split.fields) > 1):
        return problem, guidance
    fields = [orthonormal(rows) for rows in guidance.split.fields]
    factors, matrix = _levelling(problem.data, fields, problem.lengths)
    if factors.min() == 1:
        return problem, guidance
    data = matrix @ problem.data
    nearest = cdist(guidance.detection.dipoles.centres, problem.positions).argmin(
        axis=0
    )
    return (
        replace(problem, data=data, scale=problem.scale / factors[nearest, None]),
        replace(guidance, data=data, levelling=matrix),
    )


def _levelling(
    data: Floats, fields: list[Floats], lengths: Sequence[int]
) -> tuple[Floats, Floats]:
    """Return the factor on each dipole, and the matrix that levels the data, (rank, rank).

    The error of a strong dipole's field has that dipole's time course. Outside the dipoles'
    fields it can be measured. Along a weak dipole's field it is taken to be no larger than
    that, and whatever exceeds it is the weak dipole's own activity.

    Parameters
    ----------
    data : shape (rank, n_times)
        The whitened data.
    fields
        An orthonormal basis of each dipole's whitened fields, (n_moments, rank).
    lengths
        The number of samples in each recording.
    """
    owners = np.repeat(np.arange(len(fields)), [len(rows) for rows in fields])
    columns = np.vstack(fields).T
    filters = np.linalg.pinv(columns, rcond=FIELD_RCOND)
    courses = own_courses = filters @ data
    residual = data - columns @ courses
    factors, matrix = np.ones(len(fields)), np.eye(len(data))
    # The errors inflate the weakest dipole, so it is measured again without them.
    for _ in range(3):
        sizes = np.sqrt(np.bincount(owners, np.sum(own_courses**2, axis=1)))
        limit = _MAX_RATIO * sizes.min()
        if not 0 < limit < sizes.max():
            break
        factors = np.minimum(limit / sizes, 1)
        strong = factors[owners] < 1
        mixtures, amplitudes, waves = np.linalg.svd(courses[strong], False)
        loud = amplitudes > limit
        mixtures, amplitudes, waves = mixtures[:, loud], amplitudes[loud], waves[loud]
        if not loud.any():
            return np.ones(len(fields)), np.eye(len(data))

        errors = residual @ waves.T
        noise = np.diag(passed_noise(residual, waves.T, lengths))
        bounds = np.maximum(np.sum(errors**2, axis=0) - noise, 0)
        leaks = ~strong[:, None] * (courses @ waves.T)
        leaks *= np.minimum(bounds / (leaks**2 + 1e-300), 1)
        own_courses = courses - leaks @ waves

        wave_filters = (mixtures / amplitudes).T @ filters[strong]
        matrix = np.eye(len(data)) - columns * (1 - factors[owners]) @ filters
        matrix -= (errors + columns @ leaks) * (1 - limit / amplitudes) @ wave_filters
    return factors, matrix
