"""The strongest source of data whose noise cannot be known, such as a stretch of a seizure."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._utils.linalg import squared_singular, unit
from .average_test import AverageTest
from .candidates import orthonormal
from .joint import JointModel
from .likelihood import HEAD_ERROR
from .posterior import locate_sources
from .search import Response
from .sources import DipoleFit, FindCause


def with_strongest_source(
    dipoles: DipoleFit, averages: Sequence[AverageTest], find_cause: FindCause
) -> DipoleFit:
    """Return the fit with the source of the data's first principal component, if it lacks it.

    The test takes whatever fills the data for background. So the component's source is added,
    marked as untested, if nothing passed the test. It is also added if the component holds
    most of the power, and the sources that passed leave much of its field unexplained.

    The component is that of the channels as they are, because a whitener that was guessed
    from these data may have learned the source itself. Nothing is added if it is an artefact.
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

    # Samples count alike, so that a brief artefact does not become the component.
    component = squared_singular(unit(data.T).T, 1)[1][:, 0]
    if dipoles.filters.size:
        share = np.sum((component @ data) ** 2) / np.sum(data**2)
        explained = np.sum((orthonormal(dipoles.fields * weights) @ component) ** 2)
        if share < 0.5 or 1 - explained < (2 * HEAD_ERROR) ** 2:
            return dipoles

    course = unit(component @ data)
    response = Response(
        1.0, np.inf, 0, unit(search.data @ course), temporal_filter=course
    )
    filters = search.filters([response])
    topography = search.data @ filters[:, 0]
    topography -= artefacts.T @ (artefacts @ topography)
    if find_cause(response, topography, artefacts) is not None:
        return dipoles
    model = JointModel(search.candidates, topography[:, None], artefacts)
    sources = [
        replace(source, tested=False)
        for source in locate_sources(model, [model.best([])])
    ]
    return replace(
        dipoles,
        sources=[*sources, *dipoles.sources],
        filters=np.hstack([filters, dipoles.filters]),
    )
