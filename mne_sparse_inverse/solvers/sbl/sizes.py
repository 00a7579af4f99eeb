"""How large a source may be, among patches of several sizes."""

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from ..._common.typing import Floats
from .learner import Active, Learner

_NEAR = 0.015  # m, from a region's centre
_TEMPER = 0.9  # calibrated: the evidence allows for more error than a size needs


def size_intervals(
    learner: Learner,
    shapes: sparse.csr_array,
    centres: Floats,
    sizes: Floats,
    places: Floats,
    areas: Floats,
) -> list[tuple[float, float]]:
    """Return the middle 90% of the posterior size of one patch for each region.

    ``shapes`` and ``centres`` are the atoms', ``sizes`` the sources', and ``places`` and
    ``areas`` the regions'. The prices, which favour small patches, are left out. A point
    may be of any size below its source's, and an interval always holds the region's own.
    """
    active, intervals = learner.active, []
    owners = KDTree(places).query(centres[active.atoms])[1]
    for index, (place, area) in enumerate(zip(places, areas, strict=True)):
        others = Active(
            active.atoms[owners != index], active.variances[owners != index]
        )
        distances = np.linalg.norm(centres - place, axis=1)
        rivals = np.flatnonzero(distances <= distances.min() + _NEAR)
        gains = learner.weigh(others, rivals)[0] + learner.prices[rivals]
        odds = np.exp(
            (gains - gains.max()) * learner.evidence.n_samples / (2 * _TEMPER)
        )
        # The size of the uniform patch that is as concentrated.
        extents = 1 / (shapes[rivals] ** 2 @ (1 / np.where(sizes > 0, sizes, 1e-12)))
        order = np.argsort(extents)
        low, high = order[
            np.searchsorted(odds[order].cumsum() / odds.sum(), [0.05, 0.95])
        ]
        least = extents[low] if shapes[[rivals[low]]].nnz > 1 else 0.0
        intervals.append((float(min(least, area)), float(max(extents[high], area))))
    return intervals
