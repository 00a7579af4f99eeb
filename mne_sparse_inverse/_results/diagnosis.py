"""What a fit took the noise to be, and why it may be empty."""

from dataclasses import replace

import numpy as np

from .._adapter.noise import NoiseModel
from .._adapter.prepare import PreparedData
from .._detection.detect import Detection
from .._detection.guidance import SignalSplit, noise_without_eyes
from .._detection.induced import changing_band
from .._utils.messages import warn
from .record_parts import EmptyReason, NoiseSummary


def summary_of(noise: NoiseModel, level: str) -> NoiseSummary:
    return NoiseSummary(
        [*noise.names], dict(noise.dropped), len(noise.whitener), noise.n_noiseless,
        noise.origin, level, None,
    )  # fmt: skip


def summarise_noise(detection: Detection) -> NoiseSummary:
    """Return the summary of the noise that a fit of the detector's data was made with."""
    data = detection.data
    summary = summary_of(data.noise, detection.noise_origin)
    eyes = _ocular_share(detection) if data.cleaned else 0.0
    return replace(summary, ratio=_variance_ratio(detection), eyes=eyes)


def _variance_ratio(detection: Detection) -> float | None:
    """Return the variance of the dipoles' residual over that of the user's covariance."""
    data = detection.data
    if not data.noise.given:
        return None
    whitener = data.noise.whitener
    split = SignalSplit.of(data.whitened(whitener), whitener, detection)
    return float(np.mean(split.noise**2))


def _ocular_share(detection: Detection) -> float:
    """Return the share, from 0 to 1, of the whitened data's energy that the eyes give."""
    if not detection.dipoles.ocular_filters.size:
        return 0.0
    data = detection.data
    left, whole = (
        np.sum(data.whitened(noise.whitener) ** 2)
        for noise in (noise_without_eyes(detection), data.estimated_noise)
    )
    return float(1 - left / whole)


def warn_of_ocular_artefacts(detection: Detection) -> None:
    """Warn if the eyes hold much of the data, or more than any source in the brain."""
    share, dipoles = _ocular_share(detection), detection.dipoles
    if not share:
        return
    eyes, brain = (
        np.sum((dipoles.search.data @ filters) ** 2)
        for filters in (dipoles.ocular_filters, dipoles.filters)
    )
    much = 0.05  # of the whitened data
    if share > much or eyes > brain:
        fate = (
            "was set aside"
            if detection.data.cleaned
            else "a numeric alpha fits as cortex"
        )
        warn(
            f"The eyes, by blinks or saccades, give {share:.0%} of the whitened data, which "
            f"{fate}. Sources near the orbits are then less sure. Reject those trials, or "
            "remove the eyes by ICA."
        )


def explain_empty_fit(detection: Detection) -> EmptyReason:
    """Return how near the best source came to being found, and the likely cause."""
    dipoles = detection.dipoles
    if dipoles.sources:
        reason = (
            "a dipole at {place} stands out from the noise, but this method's options "
            "cannot express it. Check its orientations, bands and windows, or try mxne."
        )
        return EmptyReason(reason, dipoles.centres[0], dipoles.sources[0].p_value)
    if not dipoles.responses:
        return EmptyReason(
            "the data are zero or constant wherever a source could be seen. Check them."
        )
    best, but = (
        dipoles.responses[-1],
        " but the eyes" * bool(dipoles.ocular_filters.size),
    )
    waveforms = detection.search.averages[best.recording].waveforms
    time = detection.data.recordings[best.recording].times[
        waveforms.centres[best.waveform]
    ]
    if dipoles.filters.size:
        reason = (
            "a response stands out from the noise, but no dipole that explains it does. It "
            "may be an artefact, or too widespread. To see the best regions anyway, pass "
            "n_regions."
        )
        return EmptyReason(reason)
    if best.p_value <= dipoles.search.level:
        return EmptyReason(
            "only the eyes stand out from the noise. Remove them, and fit again."
        )
    reason = (
        f"nothing{but} stands out from the noise. The best source, at {{place}}, near "
        f"{time:z.3f} s, has {min(best.strength, 0.99):.0%} of the amplitude needed. "
        f"{_likely_cause(detection, best.strength)} To see the best regions anyway, pass "
        "n_regions."
    )
    return EmptyReason(reason, dipoles.position_of(best), best.p_value)


def _changing_band(data: PreparedData) -> tuple[float, float] | None:
    """Return a band, in Hz, whose power in the trials changes at time zero or halfway."""
    for one, trials in zip(data.recordings, data.trials, strict=True):
        times, sfreq = one.times, one.evoked.info["sfreq"]
        onset = int(np.searchsorted(times, 0)) or len(times) // 2
        if trials and (band := changing_band(trials.deviations, onset, sfreq)):
            return band
    return None


def _likely_cause(detection: Detection, strength: float) -> str:
    model, origin = detection.data.model, detection.noise_origin
    noise = (
        noise_without_eyes(detection)
        if detection.data.cleaned
        else detection.data.noise
    )
    if len(model.allowed) < model.forward["nsource"]:
        return "The source may lie outside labels or weights: fit without them."
    if band := _changing_band(detection.data):
        return (
            "But the trials' power changes around {:g} to {:g} Hz, which an average cancels: "
            "try power_contrast."
        ).format(*band)
    ratio, first = _variance_ratio(detection) or 0.0, detection.data.recordings[0]
    has_trials = any(one.epochs is not None for one in (first, *first.conditions))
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
    if noise.shrinkage == 1:
        return (
            f"The noise's correlations between channels were guessed: {pass_epochs}, "
            "or pass a full covariance."
        )
    near = 0.85  # of the needed amplitude; noise alone usually reaches about 0.7
    if strength < near:
        return "Noise alone comes as near, so there is likely no response in this span."
    remedy = "narrow tmin and tmax to it" if has_trials else pass_epochs
    return f"It may be real but too weak: {remedy}, or average more trials."
