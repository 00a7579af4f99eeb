"""The strongest source of data whose noise cannot be known, such as a stretch of a seizure."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._utils.linalg import squared_singular, unit
from .average_test import AverageTest
from .candidates import orthonormal
from .joint import JointModel
from .posterior import locate_sources
from .search import Response
from .sources import DipoleFit


def with_strongest_source(
    dipoles: DipoleFit, averages: Sequence[AverageTest]
) -> DipoleFit:
    """Return an empty fit with the source of the data's first principal component added.

    The source is marked as untested. The component is that of the channels as they are,
    because a whitener that was guessed from these data may have learned the source itself.
    The fit stays empty if the data are constant.
    """
    search, artefacts = dipoles.search, dipoles.artefacts
    weights = 1 / np.sqrt(search.candidates.error_variances)
    parts = []
    for average in averages:
        part, fitted = np.zeros_like(average.data), average.data[:, average.span]
        part[:, average.span] = fitted - fitted.mean(axis=1, keepdims=True)
        parts.append(weights[:, None] * part)
    data, basis = np.hstack(parts), orthonormal(artefacts * weights)
    data -= basis.T @ (basis @ data)
    if not data.any():
        return dipoles

    course = unit(squared_singular(data, 1)[1][:, 0] @ data)
    response = Response(
        1.0, np.inf, 0, unit(search.data @ course), temporal_filter=course
    )
    filters = search.filters([response])
    topography = search.data @ filters
    model = JointModel(
        search.candidates,
        topography - artefacts.T @ (artefacts @ topography),
        artefacts,
    )
    sources = [
        replace(source, tested=False)
        for source in locate_sources(model, [model.best([])])
    ]
    return replace(dipoles, sources=sources, filters=filters)
