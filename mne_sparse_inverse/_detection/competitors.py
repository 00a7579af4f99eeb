"""The sources outside the brain that compete for a response, and how probable each is."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._adapter.measurement import MeasurementModel
from .._adapter.outside_sources import body_fields, distant_fields, scalp_fields
from .._adapter.prepare import PreparedData
from .._utils.linalg import main_lobe
from .._utils.typing import Floats
from .candidates import OutsideSource
from .evoked_search import EvokedSearch
from .joint import DIPOLE, PRIOR_COSTS
from .ocular import EOG

EYES = "the eyes"
DISTANT = "the heart or another distant source"
SCALP = "an electrode, a muscle or an implant"
# The prior costs include what a kind gains on the brain's fields by its number of moments.
# For comparison, a dipole costs 7, and up to about 8 more if it is deep.
_EYES_COST = 2.5  # with the same moment in both, as when they move together
_SEPARATE_EYES_COST = 8.0
_DISTANT_COST = 5.0
_SCALP_COST = 9.0
# Blinks and eye movements stay above half of their peak for at least this time, in s, and
# spikes do not. For a briefer response the eyes cost so much more.
_BRIEFEST_BLINK = 0.07
_BRIEF_EYES_COST = 3.5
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
_PARTIAL_BRAIN_MISFIT = 0.1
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
        sources = [
            replace(source, most_misfit=_PARTIAL_BRAIN_MISFIT) for source in sources
        ]
    return tuple(sources)


def with_evidence(
    sources: Sequence[OutsideSource],
    times: Floats,
    course: Floats,
    eog_verdict: int = 0,
) -> list[OutsideSource]:
    """Return `outside_sources`, adapted to the time course of one response.

    The eyes are less probable if the course is brief. `PULSE` is added at the end if it is that
    of a pulse.

    Parameters
    ----------
    sources
        The result of `outside_sources`.
    times, course : shape (n_times,)
        The times in s, and the data along the response's topography.
    eog_verdict
        An `EOG.verdict`, which moves the eyes' cost by that of a dipole.
    """
    course = course - np.median(course)
    first, last = main_lobe(times, course, int(np.argmax(abs(course))))
    change = -eog_verdict * PRIOR_COSTS[DIPOLE]
    if last - first < _BRIEFEST_BLINK:
        change += _BRIEF_EYES_COST
    adapted = [
        replace(one, prior_cost=one.prior_cost + change) if one.name == EYES else one
        for one in sources
    ]
    return [*adapted, PULSE] if _is_pulse(times, course) else adapted


def _is_pulse(times: Floats, course: Floats) -> bool:
    """Return whether a time course is too brief, around time zero, to come from the cortex.

    It must stay below a third of its peak outside `_PULSE_SPAN`. That leaves room for the
    ringing of a filter, but not for an epileptic spike.
    """
    during = (times >= _PULSE_SPAN[0]) & (times <= _PULSE_SPAN[1])
    if during.all() or not during.any():
        return False
    sizes = abs(course)
    return bool(sizes[~during].max() < sizes[during].max() / 3)


def competitors(
    data: PreparedData,
    search: EvokedSearch,
    eog: EOG,
    temporal_filter: Floats,
    topography: Floats,
) -> list[OutsideSource]:
    """Return the sources outside the brain that may explain a response.

    Parameters
    ----------
    data, search, eog
        The data, their tests and their EOG channels.
    temporal_filter : shape (n_valid,)
        The filter that extracts the response from the valid samples.
    topography : shape (n_directions,)
        The response's topography, free of other artefacts.
    """
    valid = np.concatenate([recording.valid for recording in data.recordings])
    padded = np.zeros(len(valid))
    padded[valid] = temporal_filter
    times = np.concatenate([recording.times for recording in data.recordings])
    course = topography @ search.data
    return with_evidence(search.candidates.outside, times, course, eog.verdict(padded))
