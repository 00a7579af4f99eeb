"""Tell the topographies that arise at the sensors: a noisy channel, or a muscle."""

import numpy as np

from .._common.typing import Floats, Indices
from .candidates import Candidates
from .likelihood import HEAD_ERROR, Likelihood


def lone_sensors(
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
    dipoles = likelihood.misfits(candidates.gain[candidates.places.grid], beside)
    lead = likelihood.cost(misfits[best]).item() - likelihood.cost(dipoles).min()
    return best if lead < advantage else None
