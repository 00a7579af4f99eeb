"""Let sources outside the brain compete with dipoles for a topography."""

from collections.abc import Iterator, Sequence

import numpy as np

from .._utils.typing import Floats, Indices
from .candidates import Candidates, OutsideSource
from .joint import DIPOLE, PRIOR_COSTS, TIED
from .likelihood import ERROR_DOF, HEAD_ERROR, Likelihood, sensor_error

# An artefact is removed if its advantage exceeds this, which means odds of three to one.
CLEAR_ADVANTAGE = 2 * np.log(3)


def best_artefact(
    candidates: Candidates,
    sources: Sequence[OutsideSource],
    topography: Floats,
    nuisance: Floats,
    least: float = CLEAR_ADVANTAGE,
    fitted: Floats | None = None,
) -> tuple[str | None, float]:
    """Return the source outside the brain that explains a topography better than any within.

    Each explanation costs minus twice its log-likelihood, plus its prior cost. The brain's are
    one to three dipoles, a mirrored pair, and no particular source at all. The comparison is
    made twice. With the noise's own whitener, a field's fine detail counts most. With an error
    in every channel, its overall shape does, which is all that a rough model can give.

    Parameters
    ----------
    candidates
        The brain's dipoles.
    sources
        The sources that compete with them.
    topography : shape (n_directions,)
        The topography, with noise of unit variance.
    nuisance : shape (n_nuisance, n_directions)
        Fields that are projected out first, such as those of earlier responses.
    least
        The advantage that a source must exceed.
    fitted : shape (n_dipoles, n_directions)
        Fields of dipoles that are in question. They stand if they improve on an artefact that
        is present too, by more than their prior cost.

    Returns
    -------
    name
        The name of the source with the largest advantage, or None if that is too small.
    advantage
        By how much it costs less than the brain, which is twice the logarithm of its odds.
        Where there is no name, this is only an upper bound.
    """
    advantages = {}
    fine, rough = (
        Likelihood(topography[:, None], candidates, size)
        for size in (sensor_error(candidates), HEAD_ERROR)
    )
    sources = [
        one
        for one in sources
        if one.most_misfit == 1 or _share_left(rough, one, nuisance) <= one.most_misfit
    ]
    if not sources:
        return None, 0.0
    for likelihood in (fine, rough):
        cost, name = min(
            (_outside_cost(likelihood, one, nuisance), one.name) for one in sources
        )
        advantage = np.inf
        if fitted is not None and (
            modelled := [one for one in sources if one.lead_fields.size]
        ):
            both = np.vstack([nuisance, fitted])
            advantage = (
                min(_outside_cost(likelihood, one, both) for one in modelled) - cost
            )
            advantage += PRIOR_COSTS[DIPOLE] * len(fitted)
        for brain_cost in _brain_costs(likelihood, candidates, nuisance):
            if (advantage := min(advantage, brain_cost - cost)) <= least:
                break
        advantages[advantage] = name
    best = max(advantages)
    return advantages[best] if best > least else None, float(best)


def _cost(likelihood: Likelihood, misfits: Floats | float) -> Floats:
    """Return `Likelihood.cost` with no bound on the error, which an artefact's model lacks."""
    excess = np.asarray(misfits) - likelihood.noise
    return ERROR_DOF * (np.log1p(np.maximum(excess, 0)) + np.minimum(excess, 0))


def _share_left(
    likelihood: Likelihood, source: OutsideSource, nuisance: Floats
) -> float:
    """Return the least share of the energy above the noise that a source leaves."""
    misfit = likelihood.misfits(source.lead_fields, nuisance).min()
    return float(misfit - likelihood.noise) / max(
        likelihood.misfit(nuisance) - likelihood.noise, 1e-9
    )


def _outside_cost(
    likelihood: Likelihood, source: OutsideSource, nuisance: Floats
) -> float:
    """Return the cost of a source outside the brain at its best location."""
    misfits = []
    if source.lead_fields.size:
        misfits.append(likelihood.misfits(source.lead_fields, nuisance).min())
    if share := source.least_misfit:
        misfits.append(
            share * likelihood.misfit(nuisance) + (1 - share) * likelihood.noise
        )
    return float(_cost(likelihood, max(misfits))) + source.prior_cost


def _brain_costs(
    likelihood: Likelihood, candidates: Candidates, nuisance: Floats
) -> Iterator[float]:
    """Yield the costs of the brain's explanations of one topography, the quickest first."""
    yield float(_cost(likelihood, likelihood.misfit(nuisance)))
    grid = candidates.locations.grid
    gain = likelihood.weighted(candidates.gain[grid])
    prior_costs = PRIOR_COSTS[DIPOLE] + candidates.prior_costs(grid[:, None])
    fields: dict[int, Floats] = {}
    paid: dict[int, float] = {}
    # Two dipoles are fitted in turn, twice each, before a third is added.
    for dipole in (0, 1, 0, 1, 2):
        others = [field for index, field in fields.items() if index != dipole]
        misfits, moments = likelihood.scan(gain, np.vstack([nuisance, *others]))
        costs = _cost(likelihood, misfits)
        best = np.argmin(costs + prior_costs)
        fields[dipole] = moments[best] @ candidates.gain[grid[best]]
        paid[dipole] = prior_costs[best]
        yield costs[best] + sum(paid.values())
    if len(pairs := candidates.locations.pairs(grid)):
        misfits = likelihood.misfits(candidates.lead_fields(pairs, tied=True), nuisance)
        yield (
            np.min(_cost(likelihood, misfits) + candidates.prior_costs(pairs))
            + PRIOR_COSTS[TIED]
        )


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
