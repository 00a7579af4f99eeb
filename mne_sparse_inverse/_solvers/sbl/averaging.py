"""Replace each learned atom by a blend of those that would do about as well."""

from itertools import islice

import numpy as np
from scipy import sparse
from scipy.spatial.distance import cdist

from ..._utils.linalg import apply, norms
from ..._utils.typing import Floats, Indices
from .learner import ActiveSet, VarianceLearner


def average_alternatives(
    learner: VarianceLearner, centres: Floats, allowed: Indices | None = None
) -> tuple[sparse.csr_array, Floats]:
    """Return the blends' weights, (n_active, n_atoms), and their posterior operator.

    Given the other active atoms, each has a posterior over its replacements. Its mean
    would smear distant rivals together, so the blend keeps to those near the medoid,
    whose fields agree with the medoid's in sign. ``allowed``, (n_active, n_atoms), marks those
    that may stand in for each.
    """
    active = learner.active
    mixtures = sparse.lil_array((len(active.atoms), len(learner.atoms)))
    n_alternatives = 300
    temper = 1.3  # widens the posterior, as the data also chose the components
    near = 0.008  # m, from the medoid
    least = 0.03  # of the largest weight
    for position, scan in enumerate(islice(learner.scans(True), 1, None)):
        others = active.without(position)
        own = active.atoms[[position]]
        if allowed is not None and (allowed[position] & np.isfinite(scan)).any():
            scan = np.where(allowed[position], scan, -np.inf)
            own = own[allowed[position, own]]
        count = min(n_alternatives, len(scan) - 1)
        rivals = np.argpartition(-scan, count)[:n_alternatives]
        rivals = rivals[np.isfinite(scan[rivals])]
        rivals = np.setdiff1d(np.append(rivals, own), others.atoms)
        gains = learner.weigh(others, rivals)[0] * learner.evidence.n_samples
        odds = np.exp((gains - gains.max()) / (2 * temper))
        distances = cdist(centres[rivals], centres[rivals])
        medoid = np.argmin(distances @ odds + 1e9 * (odds < least))
        fields = learner.atoms[rivals]
        agree = np.einsum("joc,oc->j", fields, fields[medoid]) > 0
        weights = odds * agree * np.exp(-0.5 * (distances[medoid] / near) ** 2)
        weights *= weights > least * weights.max()
        mixtures[position, rivals] = weights / weights.sum()

    mixtures = sparse.csr_array(mixtures)
    used = np.unique(mixtures.indices)
    blends = apply(mixtures[:, used], learner.atoms[used])
    power = active.variances * norms(learner.atoms[active.atoms]) ** 2
    final = VarianceLearner(blends, learner.evidence, "convex", np.zeros(len(blends)))
    final.active = ActiveSet(np.arange(len(blends)), power / norms(blends) ** 2)
    return mixtures, final.result()[1]
