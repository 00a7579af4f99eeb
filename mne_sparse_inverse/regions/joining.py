"""Join the basins that are pieces of one source."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._common.linalg import predict
from .._common.typing import Floats, Indices
from ..noise.sources import Dipoles
from ..results.basins import Basin, main_course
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
    source
        Which of `Dipoles.sources` it is, if any.
    """

    basin: Basin
    field: Floats
    course: Floats
    source: int | None = None

    @classmethod
    def of(cls, record: Record, basin: Basin, source: int | None = None) -> "Piece":
        gain, moments = record.gain[basin.members], record.moments[basin.members]
        course = main_course(gain, moments)
        field = predict(gain, moments @ course[:, None])
        return cls(basin, field[:, 0], course, source)

    @property
    def size(self) -> float:
        return float(np.linalg.norm(self.field))


def join_pieces(record: Record, basins: list[Basin], dipoles: Dipoles) -> list[Piece]:
    """Join the basins that lie near the same source of ``dipoles``, and in step with it.

    The others stay as they are, and come last.
    """
    courses = dipoles.courses / np.linalg.norm(dipoles.courses, axis=1, keepdims=True)
    groups: dict[int, list[Piece]] = {}
    strays: list[Piece] = []
    for piece in (Piece.of(record, basin) for basin in basins):
        far = np.linalg.norm(dipoles.places - piece.basin.center, axis=1) / _REACH
        unlike = (1 - abs(courses @ piece.course)) / (1 - _IN_STEP)
        costs = np.where(np.maximum(far, unlike) < 1, far + unlike, np.inf)
        if np.isfinite(costs).any():
            groups.setdefault(dipoles.sources[np.argmin(costs)], []).append(piece)
        else:
            strays.append(piece)
    joined = [
        Piece.of(record, _union(group, record.extended), source)
        for source, group in groups.items()
    ]
    return joined + without_leakage(strays, record.extended, joined)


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
