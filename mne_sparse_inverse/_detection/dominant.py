"""The source of a discharge that fills a recording, which leaves no background."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._utils.linalg import squared_singular, unit
from .._utils.typing import Floats
from .average_test import AverageTest
from .candidates import GRID_SPACING, orthonormal
from .joint import JointModel
from .posterior import locate_sources
from .search import Response
from .sources import DipoleFit, IsArtefact

_LEAST_SHARE = 0.45  # of the channels' power
_FEWEST_CYCLES = 2.5  # drifts dominate most averages of noise


def with_dominant(
    dipoles: DipoleFit, averages: Sequence[AverageTest], is_artefact: IsArtefact
) -> DipoleFit:
    """Return the untested source of a dominant rhythm, if the tested ones leave any."""
    search = dipoles.search
    artefacts = dipoles.artefacts
    if (course := _dominant_course(averages, artefacts)) is None:
        return dipoles
    response = Response(1.0, np.inf, 0, artefacts[:0], temporal_filter=course)
    filters = search.filters([response])
    topography = search.data @ filters[:, 0]
    topography -= artefacts.T @ (artefacts @ topography)
    explained = np.sum((orthonormal(dipoles.fields) @ unit(topography)) ** 2)
    if explained > 0.8 or is_artefact(response, topography, artefacts):
        return dipoles
    model = JointModel(search.candidates, topography[:, None], artefacts)
    located = locate_sources(model, [model.best([])])
    sources = [replace(source, tested=False) for source in located]
    gaps = np.linalg.norm(dipoles.centres - sources[0].posterior.mean, axis=1)
    if gaps.min(initial=np.inf) < 2 * GRID_SPACING:
        return dipoles
    return replace(dipoles, sources=sources, filters=filters)


def _dominant_course(
    averages: Sequence[AverageTest], artefacts: Floats
) -> Floats | None:
    """Return the time course of the dominant topography, or None if it is not rhythmic.

    The topography must hold a large share of the power at the median time. Power is
    measured without whitening, because a whitener may have learned the discharge itself.
    """
    weights = 1 / np.sqrt(averages[0].candidates.error_variances)
    basis = orthonormal(artefacts * weights)
    parts = [weights[:, None] * average.data[:, average.span] for average in averages]
    data = np.hstack([part - part.mean(axis=1, keepdims=True) for part in parts])
    data -= basis.T @ (basis @ data)
    if not data.any():
        return None
    course = squared_singular(unit(data.T).T, 1)[1][:, 0] @ data
    cycles = np.argmax(abs(np.fft.rfft(course, 8 * len(course)))) / 8 / len(averages)
    share = np.median(course**2) / (np.median(np.sum(data**2, axis=0)) or np.inf)
    if share < _LEAST_SHARE or cycles < _FEWEST_CYCLES:
        return None
    inside = [np.zeros(average.data.shape[1], bool) for average in averages]
    for mask, average in zip(inside, averages, strict=True):
        mask[average.span] = True
    whole = np.zeros(sum(map(len, inside)))
    whole[np.concatenate(inside)] = unit(course)
    return whole
