"""Let sources outside the brain compete with dipoles for a topography."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from .._adapter.measurement import MeasurementModel
from .._adapter.outside_sources import body_fields, distant_fields, scalp_fields
from .._utils.typing import Floats, Indices
from .candidates import Candidates, OutsideSource
from .joint import DIPOLE, PRIOR_COSTS, TIED
from .likelihood import ERROR_DOF, HEAD_ERROR, Likelihood, sensor_error

EYES = "the eyes"
DISTANT = "the heart or another distant source"
SCALP = "an electrode, a muscle or an implant"
# An artefact is removed if its advantage exceeds this, which means odds of three to one.
CLEAR_ADVANTAGE = 2 * np.log(3)
# The prior costs include what a kind gains on the brain's fields by its number of moments.
# For comparison, a dipole costs 7, and up to about 8 more if it is deep.
_EYES_COST = 2.5  # with the same moment in both, as when they move together
_SEPARATE_EYES_COST = 8.0
_DISTANT_COST = 5.0
_SCALP_COST = 9.0
# Deep or widespread cortex gives a field that is almost as smooth as a very distant source's.
# So the latter competes only for a field whose overall shape it fits this well.
_SMOOTH_MISFIT = 0.15
# In the EEG alone, even that shape may be the brain's. A mere gradient is therefore likelier
# than a dipole, but counts as a poor fit, and so wins only where dipoles fit badly.
_GRADIENT = {"prior_cost": 3.5, "least_misfit": 0.25}
# A stimulator's pulse may have any topography, but only competes for brief responses at zero.
PULSE = OutsideSource("a stimulus pulse", np.zeros((0, 0, 0)), 7.0, 0.1)
# A forward that spans less than this along x, y or z, in m, holds only part of a brain.
_SMALLEST_BRAIN = (0.08, 0.1, 0.06)
_PULSE_SPAN = (-0.012, 0.018)  # in s
# Whatever gives a field of which dipoles leave much unexplained. It only makes a check fail.
UNKNOWN = OutsideSource(
    "an unknown source outside the brain", np.zeros((0, 0, 0)), 9.0, 0.5
)


def outside_sources(
    model: MeasurementModel, whitener: Floats
) -> tuple[OutsideSource, ...]:
    """Return the sources outside the brain that a model's channels can see, the eyes first."""

    def unit_fields(fields: Floats) -> Floats:
        """Whiten and normalise fields, but keep those small that a projector removes."""
        whitened = fields @ whitener.T
        uncancelled = np.linalg.norm(abs(fields) @ abs(whitener.T), axis=-1)
        sizes = np.linalg.norm(whitened, axis=-1) + 1e-3 * uncancelled + 1e-300
        return (whitened / sizes[..., None]).astype("f")

    eyes = model.eye_fields @ whitener.T
    eyes = (eyes / (abs(eyes).max() or 1.0)).astype("f")
    sources = [
        OutsideSource(EYES, eyes, _SEPARATE_EYES_COST),
        OutsideSource(EYES, eyes[:, :3] + eyes[:, 3:], _EYES_COST),
    ]
    if (distant := unit_fields(model.outside_fields(distant_fields))[None]).size:
        prior = {"prior_cost": _DISTANT_COST} if model.has_meg else _GRADIENT
        sources.append(
            OutsideSource(DISTANT, distant, **prior, most_misfit=_SMOOTH_MISFIT)
        )
    if (body := unit_fields(model.outside_fields(body_fields))).size:
        sources.append(OutsideSource(DISTANT, body, _DISTANT_COST))
    if (scalp := unit_fields(model.outside_fields(scalp_fields))).size:
        sources.append(OutsideSource(SCALP, scalp, _SCALP_COST))
    if (np.ptp(model.forward["source_rr"], axis=0) < _SMALLEST_BRAIN).any():
        # The rest of the brain cannot compete, so an artefact must fit well by itself.
        sources = [replace(source, most_misfit=_SMOOTH_MISFIT) for source in sources]
    return tuple(sources)


def with_eog_evidence(
    sources: Sequence[OutsideSource], verdict: int
) -> list[OutsideSource]:
    """Return `outside_sources` with the eyes' cost moved by an `EOG.verdict`."""
    change = verdict * PRIOR_COSTS[DIPOLE]
    return [
        replace(one, prior_cost=one.prior_cost - change) if one.name == EYES else one
        for one in sources
    ]


def is_pulse(times: Floats, course: Floats) -> bool:
    """Return whether a time course is too brief, around time zero, to come from the cortex.

    It must stay below a third of its peak outside `_PULSE_SPAN`. That leaves room for the
    ringing of a filter, but not for an epileptic spike.
    """
    during = (times >= _PULSE_SPAN[0]) & (times <= _PULSE_SPAN[1])
    if during.all() or not during.any():
        return False
    sizes = abs(course - np.median(course))
    return bool(sizes[~during].max() < sizes[during].max() / 3)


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
