"""Replace each learned atom by an average of the atoms that would fit about as well.

The average has a finer position and size than the steps of the dictionary allow.
"""

from itertools import islice

import numpy as np
from scipy import sparse
from scipy.spatial.distance import cdist

from ..._utils.linalg import apply, norms
from ..._utils.typing import Floats, Indices
from .learner import ActiveSet, VarianceLearner

# The number of alternatives to each active atom that are evaluated exactly.
_N_ALTERNATIVES = 300
# This widens the posterior, because the same data also chose the temporal components.
_TEMPERATURE = 1.3
# The standard deviation, in m, of the Gaussian window around the medoid.
_WINDOW_WIDTH = 0.008
# Alternatives below this share of the largest weight are left out.
_MIN_WEIGHT = 0.03


def average_alternatives(
    learner: VarianceLearner, centres: Floats, allowed: Indices | None = None
) -> tuple[sparse.csr_array, Floats]:
    """Average each active atom over its posterior, given the other active atoms.

    Parameters
    ----------
    learner
        A learner that has finished.
    centres : shape (n_atoms, 3)
        The centre of each atom, in m.
    allowed : shape (n_active, n_atoms)
        A mask of the atoms that may replace each active atom. A row that leaves no
        alternative is ignored.

    Returns
    -------
    mixtures : shape (n_active, n_atoms)
        The weights of each average, which sum to one.
    operator : shape (n_active, n_orient, n_channels)
        The operator that gives the posterior mean of the averaged atoms' coefficients. Each
        average keeps the power that its active atom had at the sensors.
    """
    active = learner.active
    mixtures = sparse.lil_array((len(active.atoms), len(learner.atoms)))
    for index, scan in enumerate(islice(learner.scans(each_left_out=True), 1, None)):
        others = active.without(index)
        learned = active.atoms[[index]]
        if allowed is not None and (allowed[index] & np.isfinite(scan)).any():
            scan = np.where(allowed[index], scan, -np.inf)
            learned = learned[allowed[index, learned]]
        count = min(_N_ALTERNATIVES, len(scan) - 1)
        best = np.argpartition(-scan, count)[:_N_ALTERNATIVES]
        best = best[np.isfinite(scan[best])]
        alternatives = np.setdiff1d(np.append(best, learned), others.atoms)
        gains, _ = learner.exact_gains(others, alternatives)
        mixtures[index, alternatives] = _mixture_weights(
            gains * learner.evidence.n_samples,
            centres[alternatives],
            learner.atoms[alternatives],
        )

    mixtures = sparse.csr_array(mixtures)
    used = np.unique(mixtures.indices)
    averages = apply(mixtures[:, used], learner.atoms[used])
    power = active.variances * norms(learner.atoms[active.atoms]) ** 2
    final = VarianceLearner(
        averages, learner.evidence, "convex", np.zeros(len(averages))
    )
    final.active = ActiveSet(np.arange(len(averages)), power / norms(averages) ** 2)
    return mixtures, final.result()[1]


def _mixture_weights(gains: Floats, centres: Floats, fields: Floats) -> Floats:
    """Return weights that sum to one, from twice the alternatives' log posterior odds.

    The plain posterior mean would smear distant alternatives together. So the weights are
    confined to the atoms near the posterior's medoid whose fields agree with its field in sign.
    """
    odds = np.exp((gains - gains.max()) / (2 * _TEMPERATURE))
    distances = cdist(centres, centres)
    medoid = np.argmin(distances @ odds + 1e9 * (odds < _MIN_WEIGHT))
    agree = np.einsum("joc,oc->j", fields, fields[medoid]) > 0
    weights = odds * agree * np.exp(-0.5 * (distances[medoid] / _WINDOW_WIDTH) ** 2)
    weights *= weights > _MIN_WEIGHT * weights.max()
    return weights / weights.sum()
