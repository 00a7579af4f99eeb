"""Where simulated activity lies."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any

import mne
import numpy as np

from .. import _checks as checks
from .._typing import Floats, Indices


@dataclass(frozen=True)
class Source:
    """Some of a forward's sources, active together.

    Attributes
    ----------
    indices : array of int, shape (n_members,)
        Positions in the forward's list of sources, as in ``forward["source_rr"]``.
    course : array, shape (n_times,) or (n_members, n_times)
        The total moment in A·m, shared evenly; or each member's own.
    direction : array, shape (3,) | None
        In head coordinates. None follows the normals, which volumes lack.
    """

    indices: Indices
    course: Floats
    direction: Any = None


def nearest_source(forward: mne.Forward, where: Any) -> int:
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
    return int(np.argmin(np.linalg.norm(forward["source_rr"] - where, axis=1)))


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
        In head coordinates. None follows the normal.

    Returns
    -------
    source : Source
        For `simulate`.
    """
    return Source(np.array([nearest_source(forward, where)]), course, direction)
