"""Tell the responses that come from the eyes."""

import numpy as np

from .._common.typing import Floats
from .candidates import Candidates
from .likelihood import Likelihood
from .selection import FREE, PRICES


def is_ocular(
    candidates: Candidates, topography: Floats, eog: int, beside: Floats
) -> bool:
    """Tell whether the eyes explain most of a response, and as well as dipoles do.

    ``eog`` is 1 if EOG channels show the response, -1 if they rule it out, and else 0.
    """
    crude = 2.0  # times the model error of the brain's lead fields
    likelihood = Likelihood(topography[:, None], candidates.errors, crude)
    whole, eyes = likelihood.misfits(candidates.eyes[None], beside)
    least_share = 0.6  # of a response, which they must explain
    if whole - eyes < (whole - likelihood.noise) * least_share:
        return False
    # What the eyes are granted over the best dipole, in units of `Likelihood.cost`: they need
    # no search for a place, and their lead field is crude. An EOG adds or takes thrice as much.
    advantage = 3.0
    gain, allowed = candidates.gain[candidates.places.grid], advantage * (1 + 3 * eog)
    # Two dipoles, fitted in turn, have as many moments as the eyes but two places to find.
    other, costs = gain[0, :0], []
    for _ in range(4):
        misfits = likelihood.misfits(gain, np.vstack([beside, other]))[1]
        other = gain[np.argmin(misfits)]
        costs.append(likelihood.cost(misfits).min())
    return bool(
        likelihood.cost(eyes).item() - min(costs[0], costs[-1] + PRICES[FREE]) < allowed
    )
