"""Tell the topographies that are not the brain's: the eyes, a noisy channel, or a muscle."""

import numpy as np

from .._utils.typing import Floats, Indices
from .candidates import Candidates
from .joint import DIPOLE, PRIOR_COSTS
from .likelihood import HEAD_ERROR, Likelihood


def is_ocular(
    candidates: Candidates, topography: Floats, eog: int, beside: Floats
) -> bool:
    """Tell whether the eyes explain most of a response, and as well as dipoles do.

    ``eog`` is 1 if EOG channels show the response, -1 if they rule it out, and else 0.
    """
    likelihood = Likelihood(topography[:, None], candidates, HEAD_ERROR)
    whole = likelihood.misfit(beside)
    eyes = likelihood.misfits(candidates.eye_fields[None], beside).item()
    least_share = 0.6  # of a response, which they must explain
    if whole - eyes < abs(whole - likelihood.noise) * least_share:
        return False
    gain = candidates.gain[candidates.locations.grid]
    # Two dipoles, fitted in turn, have as many moments as the eyes but two places to find.
    grid, other, costs = likelihood.weighted(gain), gain[0, :0], []
    for _ in range(4):
        misfits = likelihood.scan(grid, np.vstack([beside, other]))[0]
        other = gain[np.argmin(misfits)]
        costs.append(likelihood.cost(misfits.min()))
    dipoles = min(costs[0], costs[-1] + PRIOR_COSTS[DIPOLE])
    # What the eyes are granted over the best dipole, in units of `Likelihood.cost`: they need
    # no search for a place. An EOG adds or takes what a dipole's place costs.
    advantage = 1 + eog * PRIOR_COSTS[DIPOLE]
    return bool(likelihood.cost(eyes) - dipoles < advantage)


def best_sensor_group(
    candidates: Candidates,
    topography: Floats,
    beside: Floats,
    channels: Floats,
    groups: Indices,
    advantage: float,
) -> int | None:
    """Return the group of channels that explains most of a topography, as well as a dipole.

    ``channels`` has each one's own whitened field as a row, and ``groups`` some rows'
    indices in each of its own. The groups are granted an ``advantage`` in cost.
    """
    likelihood = Likelihood(topography[:, None], candidates, HEAD_ERROR)
    whole = likelihood.misfit(beside)
    misfits = likelihood.misfits(channels[groups], beside)
    best = int(np.argmin(misfits))
    if whole - misfits[best] < (whole - likelihood.noise) / 2:
        return None
    dipoles = likelihood.misfits(candidates.gain[candidates.locations.grid], beside)
    lead = likelihood.cost(misfits[best]).item() - likelihood.cost(dipoles).min()
    return best if lead < advantage else None
