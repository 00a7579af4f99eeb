"""Recognise topographies that come from the eyes, a noisy channel or a muscle."""

import numpy as np

from .._utils.typing import Floats, Indices
from .candidates import Candidates
from .joint import DIPOLE, PRIOR_COSTS
from .likelihood import HEAD_ERROR, Likelihood

_MIN_OCULAR_SHARE = 0.6  # of a topography's energy, which the eyes must explain


def is_ocular(
    candidates: Candidates, topography: Floats, eog_verdict: int, nuisance: Floats
) -> bool:
    """Return whether a response is an ocular artefact.

    A response is classified as one if a dipole in each eye explains at least 60% of its
    topography, and fits it about as well as the best one or two dipoles in the brain.

    Parameters
    ----------
    candidates
        The lead fields of the brain's dipoles and of the eyes.
    topography : shape (n_directions,)
        The response's topography, with noise of unit variance.
    eog_verdict
        1 if EOG channels show the response, -1 if they rule the eyes out, and otherwise 0.
    nuisance : shape (n_nuisance, n_directions)
        Topographies that are projected out first, such as those of earlier artefacts.
    """
    likelihood = Likelihood(topography[:, None], candidates, HEAD_ERROR)
    energy = likelihood.misfit(nuisance)
    ocular_misfit = likelihood.misfits(candidates.eye_fields[None], nuisance).item()
    if energy - ocular_misfit < abs(energy - likelihood.noise) * _MIN_OCULAR_SHARE:
        return False
    gain = candidates.gain[candidates.locations.grid]
    # Fit one dipole in the brain, and then two by alternating between them. Two dipoles
    # have as many moments as the eyes, but pay a prior cost for the second location.
    weighted_gain = likelihood.weighted(gain)
    other_dipole = gain[0, :0]
    costs = []
    for _ in range(4):
        misfits = likelihood.scan(weighted_gain, np.vstack([nuisance, other_dipole]))[0]
        other_dipole = gain[np.argmin(misfits)]
        costs.append(likelihood.cost(misfits.min()))
    dipole_cost = min(costs[0], costs[-1] + PRIOR_COSTS[DIPOLE])
    # The eyes may fit slightly worse than the dipoles, because their location is not
    # searched for. EOG evidence moves that margin by the prior cost of one dipole.
    advantage = 1 + eog_verdict * PRIOR_COSTS[DIPOLE]
    return bool(likelihood.cost(ocular_misfit) - dipole_cost < advantage)


def best_sensor_group(
    candidates: Candidates,
    topography: Floats,
    nuisance: Floats,
    channel_fields: Floats,
    groups: Indices,
    advantage: float,
) -> int | None:
    """Return the index of the group of channels that explains a topography, or None.

    This recognises artefacts that are confined to one or a few sensors. The best group
    must explain at least half of the energy above the noise, and its cost must be below
    that of the best dipole plus ``advantage``.

    Parameters
    ----------
    candidates
        The lead fields of the dipoles that the groups compete with.
    topography : shape (n_directions,)
        The response's topography, with noise of unit variance.
    nuisance : shape (n_nuisance, n_directions)
        Topographies that are projected out first.
    channel_fields : shape (n_channels, n_directions)
        The whitened topography of a signal in each channel alone.
    groups : shape (n_groups, group_size)
        The indices of the channels in each group.
    advantage
        How much worse than a dipole a group may fit, in the units of `Likelihood.cost`.
    """
    likelihood = Likelihood(topography[:, None], candidates, HEAD_ERROR)
    energy = likelihood.misfit(nuisance)
    misfits = likelihood.misfits(channel_fields[groups], nuisance)
    best = int(np.argmin(misfits))
    if energy - misfits[best] < (energy - likelihood.noise) / 2:
        return None
    dipole_misfits = likelihood.misfits(
        candidates.gain[candidates.locations.grid], nuisance
    )
    excess_cost = (
        likelihood.cost(misfits[best]).item() - likelihood.cost(dipole_misfits).min()
    )
    return best if excess_cost < advantage else None
