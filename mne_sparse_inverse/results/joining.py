"""Join the basins that are pieces of one source."""

from itertools import combinations

import numpy as np

from .._common.linalg import norms, predict
from .basins import ALIKE, Basin, total_moment
from .record import Record

_REACH = 0.05  # m; a wrong head model scatters pieces to either side of a source


def join_pieces(record: Record, basins: list[Basin]) -> list[Basin]:
    """Join the nearest basins that act in step, until as many are left as stood out.

    A source that the model cannot express in one place, as when its normals are wrong,
    comes back in pieces. A label cannot span two source spaces, so neither does a join.
    """
    if not record.n_distinct or len(basins) <= record.n_distinct:
        return basins
    stops = np.cumsum([len(vertices) for vertices in record.sources.vertices])
    spaces = np.searchsorted(stops, record.sources.active, side="right")
    basins = list(basins)
    courses = [total_moment(record.moments[basin.members]) for basin in basins]
    while len(basins) > record.n_distinct:
        pairs = [
            (np.linalg.norm(one.center - other.center), i, j)
            for (i, one), (j, other) in combinations(enumerate(basins), 2)
            if spaces[one.core[0]] == spaces[other.core[0]]
            and (courses[i] @ courses[j]) ** 2
            >= ALIKE**2 * np.sum(courses[i] ** 2) * np.sum(courses[j] ** 2)
        ]
        distance, i, j = min(pairs, default=(np.inf, 0, 0))
        if distance > _REACH:
            break
        basins[i] = _union(record, basins[i], basins.pop(j))
        courses[i] = total_moment(record.moments[basins[i].members])
        del courses[j]
    heights = norms(record.moments)
    return sorted(basins, key=lambda basin: -heights[basin.members].sum())


def _union(record: Record, *pair: Basin) -> Basin:
    """Weigh the centres by their fields, as a large moment may hardly be seen."""
    members, cores = ([getattr(b, part) for b in pair] for part in ("members", "core"))
    sizes = [
        np.linalg.norm(predict(record.gain[m], record.moments[m])) for m in members
    ]
    center = np.average([basin.center for basin in pair], axis=0, weights=sizes)
    return Basin(np.union1d(*members), np.union1d(*cores), center)
