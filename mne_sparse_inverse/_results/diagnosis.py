"""Summarise the noise of a fit, warn of artefacts, and explain an empty estimate."""

from dataclasses import replace

import numpy as np

from .._adapter.noise import NoiseModel
from .._adapter.prepare import PreparedData
from .._detection.competitors import DISTANT, EYES, PULSE, SCALP
from .._detection.detect import Detection
from .._detection.guidance import SignalSplit, noise_without_artefacts
from .._detection.induced import changing_band
from .._utils.messages import Remedy, warn
from .record_parts import EmptyReason, NoiseSummary

# Nearly all data hold a little of the eyes, which is not worth a warning up to this share.
_LARGE_OCULAR_SHARE = 0.05
_ARTEFACT_ADVICE = {
    DISTANT: (
        "Deep sources are then less sure. Remove the heartbeat by ICA or SSP, and distant "
        "magnetic fields by Maxwell filtering or homogeneous field correction."
    ),
    SCALP: (
        "Sources beneath it are then less sure. Look at the channels, and reject those trials "
        "or add the channels to info['bads']."
    ),
    PULSE.name: "To remove it beforehand, use mne.preprocessing.fix_stim_artifact.",
}


def noise_model_summary(noise: NoiseModel, level: str) -> NoiseSummary:
    """Return the summary of a noise model, without a variance ratio or an ocular share.

    ``level`` names the origin of the noise level, as in `NoiseSummary`.
    """
    return NoiseSummary(
        [*noise.names],
        dict(noise.dropped),
        len(noise.whitener),
        noise.n_noiseless,
        noise.origin,
        level,
        None,
    )


def summarise_noise(detection: Detection) -> NoiseSummary:
    """Return the full summary of the noise in the data that the detector tested."""
    data = detection.data
    summary = noise_model_summary(data.noise, detection.noise_origin)
    ocular_share = _artefact_share(detection, EYES) if data.cleaned else 0.0
    return replace(summary, ratio=_variance_ratio(detection), eyes=ocular_share)


def _variance_ratio(detection: Detection) -> float | None:
    """Return the variance of the dipoles' residual over that of the user's covariance."""
    data = detection.data
    if not data.noise.given:
        return None
    whitener = data.noise.whitener
    split = SignalSplit.of(data.whitened(whitener), whitener, detection)
    return float(np.mean(split.noise**2))


def _artefact_share(detection: Detection, cause: str) -> float:
    """Return the share, from 0 to 1, of the whitened data's energy that has one cause."""
    if cause not in detection.dipoles.artefact_names:
        return 0.0
    data = detection.data
    remaining, whole = (
        np.sum(data.whitened(noise.whitener) ** 2)
        for noise in (noise_without_artefacts(detection, cause), data.estimated_noise)
    )
    return float(1 - remaining / whole)


def artefact_steps(detection: Detection) -> list[str]:
    """Return sentences on the artefacts that were removed. `NoiseSummary` has the eyes."""
    return [
        f"A response was attributed to {cause}, and its topography was projected out "
        f"({_artefact_share(detection, cause):.1%} of the whitened data)."
        for cause in detection.dipoles.causes
        if cause != EYES and detection.data.cleaned
    ]


def warn_of_artefacts(detection: Detection) -> None:
    """Warn of each kind of artefact. The eyes must exceed 5% of the data, or the brain."""
    dipoles = detection.dipoles
    energies = np.sum((dipoles.search.data @ dipoles.artefact_filters) ** 2, axis=0)
    brain_energy = np.sum((dipoles.search.data @ dipoles.filters) ** 2)
    treatment = (
        "was set aside" if detection.data.cleaned else "a numeric alpha fits as cortex"
    )
    for cause in dipoles.causes:
        share = _artefact_share(detection, cause)
        energy = energies[np.equal(dipoles.artefact_names, cause)].sum()
        if cause != EYES:
            warn(
                f"An artefact from {cause} gives {share:.0%} of the whitened data, which "
                f"{treatment}. {_ARTEFACT_ADVICE[cause]}"
            )
        elif share > _LARGE_OCULAR_SHARE or energy > brain_energy:
            warn(
                f"The eyes, by blinks or saccades, give {share:.0%} of the whitened data, "
                f"which {treatment}. Sources near the orbits are then less reliable. Reject "
                "those trials, or remove the ocular artefacts by ICA."
            )


def explain_empty_fit(detection: Detection) -> EmptyReason:
    """Return why the fit is empty: how close the best source came, and the likely cause."""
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
    best = dipoles.responses[-1]
    causes = " and ".join(dipoles.causes)
    exception = f" but {causes}" if causes else ""
    waveforms = detection.search.averages[best.recording].waveforms
    times = detection.data.recordings[best.recording].times
    time = times[waveforms.centres[best.waveform]]
    if detection.unweighted and detection.unweighted.dipoles.sources:
        reason = (
            "a source at {place} stands out from the noise, but labels or weights exclude it. "
            "Fit without them. To see the best regions that they allow, pass n_regions."
        )
        free = detection.unweighted.dipoles
        return EmptyReason(reason, free.centres[0], free.sources[0].p_value)
    if dipoles.filters.size:
        reason = (
            "a response stands out from the noise, but no dipole that explains it does. It "
            "may be an artefact, or too widespread. To see the best regions anyway, pass "
            "n_regions."
        )
        return EmptyReason(reason, _remedies=(Remedy.SET_N_REGIONS,))
    if best.p_value <= dipoles.search.level:
        return EmptyReason(
            f"nothing{exception} stands out from the noise. Remove that, and fit again."
        )
    cause, remedies = _likely_cause(detection, best.strength)
    reason = (
        f"nothing{exception} stands out from the noise. The best source, at {{place}}, "
        f"near {time:z.3f} s, has {min(best.strength, 0.99):.0%} of the amplitude needed. "
        f"{cause} To see the best regions anyway, pass n_regions."
    )
    return EmptyReason(reason, dipoles.position_of(best), best.p_value, remedies)


def _changing_band(data: PreparedData) -> tuple[float, float] | None:
    """Return a band, in Hz, whose power changes within the trials, or None.

    The change is sought at time zero, or halfway if the trials do not start before
    zero.
    """
    for recording, trials in zip(data.recordings, data.trials, strict=True):
        times, sfreq = recording.times, recording.evoked.info["sfreq"]
        onset = int(np.searchsorted(times, 0)) or len(times) // 2
        if trials and (band := changing_band(trials.deviations, onset, sfreq)):
            return band
    return None


def _likely_cause(
    detection: Detection, strength: float
) -> tuple[str, tuple[Remedy, ...]]:
    """Return the likely reason why no response passed the test, and its remedies.

    ``strength`` is the best response's amplitude, as a share of the amplitude needed.
    """
    data, origin = detection.data, detection.noise_origin
    noise = noise_without_artefacts(detection) if data.cleaned else data.noise
    if (least := detection.search.smallest_p_value) > detection.search.level:
        cause = (
            "But the conditions have too few trials for any difference to be significant: "
            f"relabelling them gives no p-value below {least:.2g}. Use more trials that do not "
            "overlap."
        )
        return cause, ()
    if len(data.model.allowed) < data.model.forward["nsource"]:
        return "The source may lie outside labels or weights: fit without them.", ()
    if band := _changing_band(data):
        low, high = band
        cause = (
            f"But the trials' power changes around {low:g} to {high:g} Hz, which an "
            "average cancels: try power_contrast."
        )
        return cause, ()
    ratio = _variance_ratio(detection) or 0.0
    first = data.recordings[0]
    has_trials = any(part.epochs is not None for part in (first, *first.conditions))
    advice = "use more trials that do not overlap" if has_trials else "pass the Epochs"
    # After baseline correction, real EEG has 2 to 3 times the variance of noise_cov.
    high_ratio = 5.0
    if origin == "residual" and ratio > high_ratio:
        cause = (
            f"But the data have {ratio:.2g} times the variance that noise_cov and nave "
            "predict. If those are right, a widespread response passes for noise here: "
            f"{advice}, as trials tell the two apart."
        )
        return cause, ()
    if "noise_span" in origin:
        cause = "The same activity may be in noise_span: choose a quieter stretch."
        return cause, (Remedy.SET_NOISE_SPAN,)
    low_rank = 24
    if len(noise.whitener) < low_rank and origin == "residual":
        cause = (
            f"With a rank of {len(noise.whitener)}, the data alone say little of their "
            f"noise: {advice}."
        )
        return cause, ()
    if noise.shrinkage == 1:
        cause = (
            f"The noise's correlations between channels were guessed: {advice}, "
            "or pass a full covariance."
        )
        return cause, ()
    # Noise alone usually reaches about 0.7 of the amplitude needed.
    promising_strength = 0.85
    if strength < promising_strength:
        cause = (
            "Noise alone comes as near, so there is likely no response in this span."
        )
        return cause, ()
    remedies: tuple[Remedy, ...] = ()
    if has_trials:
        advice, remedies = "narrow tmin and tmax to it", (Remedy.SET_SPAN,)
    return f"It may be real but too weak: {advice}, or average more trials.", remedies
