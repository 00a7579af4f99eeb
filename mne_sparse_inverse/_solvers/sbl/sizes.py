"""How large a source may be, among patches of several sizes."""

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree
from scipy.special import logsumexp

from ..._utils.typing import Floats
from .learner import Active, Learner


def size_intervals(
    learner: Learner,
    shapes: sparse.csr_array,
    centres: Floats,
    sizes: Floats,
    tolerance: float,
    places: Floats,
    areas: Floats,
) -> list[tuple[float, float]]:
    """Return, for each region, the areas that a likelihood-ratio test does not reject.

    ``shapes`` and ``centres`` are the atoms', ``sizes`` the sources', and ``places`` and
    ``areas`` the regions'. An area ``A`` passes if twice its log marginal likelihood is
    within ``tolerance (0.5 + 1.1 sqrt(A / cm²))`` of the best: the larger a real patch,
    the less it is a disc. That is calibrated to pass a true area nine times in ten. If
    the largest patches pass, there is no upper end.
    """
    active, intervals = learner.active, []
    owners = KDTree(places).query(centres[active.atoms])[1]
    # The side, in cm, of a uniform square that is as concentrated; a point has none.
    sides = 100 / np.sqrt(shapes**2 @ (1 / np.where(sizes > 0, sizes, 1e-12)))
    sides *= np.diff(shapes.indptr) > 1
    for index, (place, area) in enumerate(zip(places, areas, strict=True)):
        others = Active(
            active.atoms[owners != index], active.variances[owners != index]
        )
        distances = np.linalg.norm(centres - place, axis=1)
        rivals = np.flatnonzero(distances <= distances.min() + 0.02)
        gains = learner.weigh(others, rivals)[0] + learner.prices[rivals]
        grid = np.linspace(0, sides[rivals].max(), 36)
        priors = -2 * (grid[:, None] - sides[rivals]) ** 2  # blurred by 5 mm
        evidence = logsumexp(priors + gains * learner.evidence.n_samples / 2, axis=1)
        evidence = 2 * (evidence - logsumexp(priors, axis=1))
        passed = np.flatnonzero(
            evidence.max() - evidence <= tolerance * (0.5 + 1.1 * grid)
        )
        low, high = np.append(grid, np.inf)[[passed[0], passed[-1] + 1]] ** 2 / 1e4
        intervals.append((float(min(low, area)), float(max(high, area))))
    return intervals
