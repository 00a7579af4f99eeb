"""Tell the responses that come from the eyes."""

import numpy as np

from .._common.typing import Floats
from .candidates import Candidates
from .likelihood import Likelihood

# What the eyes are granted over the best dipole, in units of `Likelihood.cost`: they need
# no search for a place, and their lead field is crude. An EOG adds or takes thrice as much.
_ADVANTAGE = 3.0


def is_ocular(
    candidates: Candidates, topography: Floats, eog: int, beside: Floats
) -> bool:
    """Tell whether the eyes explain half of a response, and as well as any dipole does.

    ``eog`` is 1 if EOG channels show the response, -1 if they rule it out, and else 0.
    """
    likelihood = Likelihood(topography[:, None], candidates.errors)
    whole, eyes = likelihood.misfits(candidates.eyes[None], beside)
    if whole - eyes < (whole - likelihood.noise) / 2:
        return False
    dipoles = likelihood.misfits(candidates.gain[candidates.places.grid], beside)[1]
    loss = likelihood.cost(eyes) - likelihood.cost(dipoles).min()
    return bool(np.all(loss < _ADVANTAGE * (1 + 3 * eog)))
