"""Point sources and cortical patches to simulate."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any

import mne
import numpy as np
from scipy.sparse.csgraph import dijkstra

from .._adapter.forward import in_head_frame
from .._adapter.graph import source_graph
from .._utils import checks
from .._utils.typing import Floats, Indices


@dataclass(frozen=True)
class Source:
    """Some of a forward's sources, active together.

    Attributes
    ----------
    indices : array of int, shape (n_members,)
        Indices into the forward's list of sources, as in ``forward["source_rr"]``.
    course : array, shape (n_times,) or (n_members, n_times)
        The total moment in A·m, which the members share evenly, or the moment of each.
    direction : array, shape (3,) | None
        The orientation, in head coordinates. None follows the cortical normals, so volume
        sources need a direction.
    """

    indices: Indices
    course: Floats
    direction: Any = None


def nearest_source(forward: mne.Forward, where: Any) -> int:
    """Return the index of the source that ``where`` stands for, as described in `point`."""
    if isinstance(where, Integral):
        n_sources = forward["nsource"]
        rule = checks.number(
            f"an index below {n_sources}", lambda i: 0 <= i < n_sources
        )
        rule.check("where", where)
        return int(where)
    if np.shape(where) != (3,) or not np.linalg.norm(where) < 1:
        raise ValueError(
            f"where must be an index or a position in metres, got {where!r}."
        )
    return int(
        np.argmin(np.linalg.norm(in_head_frame(forward)["source_rr"] - where, axis=1))
    )


def point(
    forward: mne.Forward, where: Any, course: Floats, direction: Any = None
) -> Source:
    """Return a single dipole.

    Parameters
    ----------
    forward : Forward
        The forward to simulate with.
    where : int | array, shape (3,)
        The index of a source, or a position in head coordinates, in m, of which the
        nearest source is taken.
    course : array, shape (n_times,)
        Its moment, in A·m.
    direction : array, shape (3,) | None
        The orientation, in head coordinates. None follows the cortical normal.

    Returns
    -------
    source : Source
        The source, to pass to `simulate`.
    """
    return Source(np.array([nearest_source(forward, where)]), course, direction)


def patch(
    forward: mne.Forward,
    where: Any,
    area: float,
    course: Floats,
    *,
    ragged: bool = False,
    seed: Any = None,
) -> Source:
    """Return a connected patch of cortex.

    Parameters
    ----------
    forward : Forward
        The forward to simulate with.
    where : int | array, shape (3,)
        The source it grows from, as in `point`.
    area : float
        The area, in m²; 10 cm² is ``10e-4``.
    course : array, shape (n_times,)
        Its total moment, in A·m.
    ragged : bool
        Grow at a random pace along each edge, for an irregular shape. Else the patch
        is a geodesic disc.
    seed : int | Generator | None
        Seeds a ragged patch.

    Returns
    -------
    source : Source
        The source, to pass to `simulate`.
    """
    checks.number("in m², between 0 and 0.1", lambda x: 0 < x < 0.1).check("area", area)
    graph = source_graph(forward)
    start = nearest_source(forward, where)
    if start not in graph.cells[:, 0]:
        raise ValueError(
            "A patch lies on the cortex. In a volume, use point or Source."
        )
    lengths = graph.lengths
    if ragged:
        lengths.data *= np.random.default_rng(seed).lognormal(0, 1.2, lengths.nnz)
    distances = dijkstra(lengths, indices=start)
    order = np.argsort(distances)[: np.count_nonzero(np.isfinite(distances))]
    n_members = np.argmin(np.abs(np.cumsum(graph.sizes[order]) - area)) + 1
    return Source(np.sort(order[:n_members]), course)
