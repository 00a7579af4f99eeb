"""Leave out the pieces of an estimate that noise, or a wrong head model, would explain."""

import numpy as np

from .._common.linalg import predict
from .._common.typing import Floats, Indices
from ..noise.pruning import needed
from ..problem.prepare import Problem
from ..results.basins import find_basins


def standing(
    problem: Problem, gain: Floats, courses: Floats, pieces: Indices
) -> Indices:
    """Mark the sources, or atoms, whose piece the data need.

    As many pieces stay as fields stood out from the noise.
    """
    names, n_found = np.unique(pieces), len(problem.detection.fields)
    if len(names) <= n_found or not n_found:
        return np.ones(len(pieces), bool)
    fields = []
    for name in names:
        own = predict(gain[pieces == name], courses[pieces == name])
        patterns, sizes, _ = np.linalg.svd(own, full_matrices=False)
        fields.append(sizes[0] * patterns[:, 0])
    kept = needed(np.array(fields), problem.data @ problem.subspace.filters, n_found)
    return np.isin(pieces, names[kept])


def standing_peaks(problem: Problem, support: Indices, courses: Floats) -> Indices:
    """Mark the sources of a map around those of its peaks that the data need."""
    moments = problem.in_ampere_metres(support, courses)
    pieces = np.zeros(len(support), int)
    basins = find_basins(problem.graph.restrict(support), moments)
    for number, basin in enumerate(basins):
        pieces[basin.members] = number
    return standing(problem, problem.gain[support], courses, pieces)
