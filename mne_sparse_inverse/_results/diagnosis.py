"""What a fit took the noise to be, and why it may be empty."""

from dataclasses import replace

import numpy as np

from .._adapter.noise import NoiseModel
from .._adapter.prepare import Problem
from .._detection.guidance import Split
from .._utils.messages import warn
from .summaries import Absence, NoiseSummary


def summary_of(noise: NoiseModel, level: str) -> NoiseSummary:
    return NoiseSummary(
        [*noise.names], dict(noise.dropped), len(noise.whitener), noise.n_noiseless,
        noise.origin, level, None,
    )  # fmt: skip


def summarise(problem: Problem) -> NoiseSummary:
    summary = summary_of(_noise_of(problem), problem.observation.origin)
    eyes = _eyes(problem) if problem.mended else 0.0
    return replace(summary, ratio=_ratio(problem), eyes=eyes)


def _noise_of(problem: Problem) -> NoiseModel:
    """Return it without what the dipoles add."""
    return (problem.observation if problem.mended else problem).noise


def _ratio(problem: Problem) -> float | None:
    if not problem.noise.given:
        return None
    whitener = _noise_of(problem).whitener
    split = Split.of(
        problem.whitened(whitener), whitener, problem.observation, problem.found
    )
    return float(np.mean(split.noise**2))


def _eyes(problem: Problem) -> float:
    """Return their share of the whitened data."""
    if not (filters := problem.found.eye_filters).size:
        return 0.0
    noise = problem.observation.noise
    without = noise.blind(problem.observation.channels @ filters)
    left, whole = (np.sum(problem.whitened(x.whitener) ** 2) for x in (without, noise))
    return float(1 - left / whole)


def warn_of_eyes(problem: Problem) -> None:
    """Warn if the eyes hold much of the data, or more than any source in the brain."""
    share, dipoles = _eyes(problem), problem.found
    if not share:
        return
    eyes, brain = (
        np.sum((dipoles.search.data @ filters) ** 2)
        for filters in (dipoles.eye_filters, dipoles.filters)
    )
    much = 0.05  # of the whitened data
    if share > much or eyes > brain:
        fate = "was set aside" if problem.mended else "a numeric alpha fits as cortex"
        warn(
            f"The eyes, by blinks or saccades, give {share:.0%} of the whitened data, which "
            f"{fate}. Sources near the orbits are then less sure. Reject those trials, or "
            "remove the eyes by ICA."
        )


def absence_of(problem: Problem, by_hand: bool) -> Absence:
    """Return how near the best source came, and what the likely cause is.

    ``by_hand`` is whether the penalty was a number.
    """
    dipoles = problem.dipoles
    if not dipoles or (by_hand and (dipoles.sources or not problem.guided)):
        return Absence("alpha is too high, or the data are zero. Lower alpha.")
    if dipoles.sources:
        reason = (
            "a dipole at {place} stands out from the noise, but this method's options "
            "cannot express it. Check its orientations, bands and windows, or try mxne."
        )
        return Absence(reason, dipoles.centres[0], dipoles.sources[0].p_value)
    if not dipoles.responses:
        return Absence(
            "the data are zero or constant wherever a source could be seen. Check them."
        )
    best, but = dipoles.responses[-1], " but the eyes" * bool(dipoles.eye_filters.size)
    waveforms = problem.observation.whitened[best.recording][0].waveforms
    time = problem.recordings[best.recording].times[waveforms.centres[best.atom]]
    if dipoles.filters.size:
        reason = (
            "a response stands out from the noise, but no dipole that explains it does. It "
            "may be an artefact, or too widespread. To see the best regions anyway, pass "
            "n_regions."
        )
        return Absence(reason)
    if best.p_value <= dipoles.search.level:
        return Absence(
            "only the eyes stand out from the noise. Remove them, and fit again."
        )
    reason = (
        f"nothing{but} stands out from the noise. The best source, at {{place}}, near "
        f"{time:z.3f} s, has {min(best.strength, 0.99):.0%} of the amplitude needed. "
        f"{_likely_cause(problem, best.strength)} To see the best regions anyway, pass "
        "n_regions."
    )
    return Absence(reason, dipoles.place_of(best), best.p_value)


def _likely_cause(problem: Problem, strength: float) -> str:
    noise, origin = problem.noise, problem.observation.origin
    if len(problem.observation.allowed) < problem.forward["nsource"]:
        return "The source may lie outside labels or weights: fit without them."
    if band := problem.observation.changing_band():
        return (
            "But the trials' power changes around {:g} to {:g} Hz, which an average cancels: "
            "try power_contrast."
        ).format(*band)
    ratio, first = _ratio(problem) or 0.0, problem.recordings[0]
    has_trials = any(one.epochs is not None for one in (first, *first.sides))
    pass_epochs = (
        "use more trials that do not overlap" if has_trials else "pass the Epochs"
    )
    # Times noise_cov's variance; after baseline correction real EEG has 2 to 3.
    loud = 5.0
    if origin == "residual" and ratio > loud:
        return (
            f"But the data have {ratio:.2g} times the variance that noise_cov and nave "
            "predict. If those are right, a widespread response passes for noise here: "
            f"{pass_epochs}, as trials tell the two apart."
        )
    if "noise_span" in origin:
        return "The same activity may be in noise_span: choose a quieter stretch."
    few = 24  # directions in sensor space
    if len(noise.whitener) < few and origin == "residual":
        return (
            f"With a rank of {len(noise.whitener)}, the data alone say little of their "
            f"noise: {pass_epochs}."
        )
    if noise.guessed == 1:
        return (
            f"The noise's correlations between channels were guessed: {pass_epochs}, "
            "or pass a full covariance."
        )
    near = 0.85  # of the needed amplitude; noise alone usually reaches about 0.7
    if strength < near:
        return "Noise alone comes as near, so there is likely no response in this span."
    remedy = "narrow tmin and tmax to it" if has_trials else pass_epochs
    return f"It may be real but too weak: {remedy}, or average more trials."
