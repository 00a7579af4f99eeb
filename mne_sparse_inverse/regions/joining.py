"""Divide an estimate among the detected sources."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.distance import cdist

from .._common.linalg import predict
from .._common.typing import Floats, Indices
from ..problem.prepare import Problem
from ..results.basins import Basin, find_basins, main_course
from ..results.record import Record

_REACH = 0.045  # m; a wrong head model scatters pieces to either side of a source
_IN_STEP = 0.5  # the least correlation of a piece's time course with its source's
_FAINT = 0.1  # of the strongest field's amplitude: below it, an extended map's leakage


@dataclass(frozen=True)
class Piece:
    """A basin, or several, as the sensors see it.

    Attributes
    ----------
    field, course
        Its main whitened field, and that field's time course, of unit norm.
    """

    basin: Basin
    field: Floats
    course: Floats

    @classmethod
    def of(cls, record: Record, basin: Basin) -> "Piece":
        gain, moments = record.gain[basin.members], record.moments[basin.members]
        course = main_course(gain, moments)
        field = predict(gain, moments @ course[:, None])
        return cls(basin, field[:, 0], course)

    @property
    def size(self) -> float:
        return float(np.linalg.norm(self.field))


def basins_of(record: Record, among: Indices | None = None) -> list[Basin]:
    """Return the basins of an estimate, or of some of its active sources."""
    assert record.graph is not None  # every fit that a user holds has one
    heights = record.moments if record.outline is None else record.outline
    if among is None:
        return find_basins(record.graph, heights)
    return [
        replace(basin, members=among[basin.members], core=among[basin.core])
        for basin in find_basins(record.graph.restrict(among), heights[among])
    ]


def around_sources(
    record: Record, problem: Problem
) -> tuple[dict[int, Basin], list[Basin]]:
    """Give each detected source the part of a focused estimate that is nearest to it."""
    centres = [source.posterior.mean for source in problem.detection.sources]
    if not centres:
        return {}, []
    owners, own = cdist(centres, record.positions).argmin(axis=0), {}
    for owner in np.unique(owners).tolist():
        if basins := basins_of(record, np.flatnonzero(owners == owner)):
            own[owner] = _union([Piece.of(record, b) for b in basins], record.extended)
    return own, []


def joined_to_sources(
    record: Record, problem: Problem
) -> tuple[dict[int, Basin], list[Basin]]:
    """Join the basins that lie near one detected source, and are in step with it.

    The others stay as they are, and come second.
    """
    sources = problem.detection.sources
    centres = np.reshape([source.posterior.mean for source in sources], (-1, 3))
    rows = [problem.observation.fields(source)[0] for source in sources]
    fields = np.reshape(rows, (-1, record.whitener.shape[1])) @ record.whitener.T
    courses = np.linalg.pinv(fields.T) @ problem.whitened(record.whitener)
    courses /= np.repeat(problem.emphasis, problem.lengths)
    courses /= np.linalg.norm(courses, axis=1, keepdims=True)
    groups: dict[int, list[Piece]] = {}
    strays: list[Piece] = []
    for piece in (Piece.of(record, basin) for basin in basins_of(record)):
        far = np.linalg.norm(centres - piece.basin.center, axis=1) / _REACH
        unlike = (1 - abs(courses @ piece.course)) / (1 - _IN_STEP)
        costs = np.where(np.maximum(far, unlike) < 1, far + unlike, np.inf)
        if np.isfinite(costs).any():
            groups.setdefault(int(np.argmin(costs)), []).append(piece)
        else:
            strays.append(piece)
    own = {index: _union(group, record.extended) for index, group in groups.items()}
    joined = [Piece.of(record, basin) for basin in own.values()]
    return own, [p.basin for p in without_leakage(strays, record.extended, joined)]


def without_leakage(
    pieces: list[Piece], extended: bool, beside: Sequence[Piece] = ()
) -> list[Piece]:
    """Return the pieces, strongest first; of an extended map, those that are not faint."""
    least = extended * _FAINT * max((p.size for p in [*pieces, *beside]), default=0.0)
    return sorted((p for p in pieces if p.size >= least), key=lambda p: -p.size)


def _union(pieces: list[Piece], extended: bool) -> Basin:
    """Weigh the centres by their fields, as a large moment may hardly be seen."""
    members: Indices = np.sort(np.concatenate([p.basin.members for p in pieces]))
    main = without_leakage(pieces, extended)
    core = np.sort(np.concatenate([piece.basin.core for piece in main]))
    sizes = [piece.size + 1e-300 for piece in main]
    return Basin(members, core, np.average([p.basin.center for p in main], 0, sizes))
