"""The public function that localises changes in the power of a rhythm."""

import inspect
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import mne
import numpy as np

from .._detection.search import LEVEL, check_n_regions
from .._detection.sources import DipoleFit, TargetSources
from .._methods.steps.call import checker, recorded_options
from .._results.record_parts import EmptyReason
from .._utils import checks
from .._utils.linalg import unit
from .._utils.messages import Remedy, abbreviate, logger, warn
from .._utils.process import log_level
from .band_power import BandPower
from .beamformers import Beamformers, assemble_power
from .comparison import Comparison
from .power_fit import PowerFit

_check = checker(
    band=checks.Rule(
        lambda band: checks.SPAN.allows(band) and all(band) and 0 < band[0] < band[1],
        "(low, high) in Hz, above zero",
    ),
    seed=checks.integer(0),
)


def power_contrast(
    data: mne.BaseEpochs | mne.io.BaseRaw | Sequence[Any],
    forward: mne.Forward,
    reference: mne.BaseEpochs | mne.io.BaseRaw | Sequence[Any] | None = None,
    *,
    band: tuple[float, float],
    tmin: float | None = None,
    tmax: float | None = None,
    labels: Any = None,
    rank: Any = None,
    n_regions: int | None = None,
    level: float = LEVEL,
    seed: int = 0,
    output: str = "stc",
    verbose: bool | str | int | None = None,
    _targets: TargetSources | None = None,
) -> Any:
    """Find where a band's power rises or falls, whether or not it is locked to a trigger.

    Beamformers test for a change anywhere, against relabellings of the trials. Dipoles and
    mirrored pairs then explain the topographies of the changes, as for an evoked response.

    Parameters
    ----------
    data : Epochs | Raw | list
        The data of the condition of interest. Epochs need not be loaded. A Raw is cut into
        segments between its bad annotations. The members of a list, such as runs, are
        pooled.
    forward : Forward
        The forward solution, on a surface, volume, mixed or discrete source space.
    reference : Epochs | Raw | list | tuple of float | None
        The data to compare with, such as another condition or rest. The numbers of trials
        may differ. Epochs of the same events at other times are compared in pairs, and so
        is ``(start, stop)``, which is a span of ``data`` in s. None compares the band with
        the frequencies on either side of it.
    band : tuple of float
        The lowest and the highest frequency of the band, in Hz.
    tmin, tmax : float | None
        The span of ``data`` to use, in s; and of a reference that has the same times.
        If ``reference`` is a span and both are None, the longer of the spans before and
        after it is used.
    labels : Label | str | list | None
        Keep only the sources in these labels. A string names a volume.
    rank : None | "info" | "full" | dict
        As in :func:`mne.compute_rank`. Directions that the data lack are left out anyway.
    n_regions : int | None
        None gives the regions that pass the test. A number gives that many best ones,
        significant or not.
    level : float
        The significance level: the probability that noise alone gives a region.
    seed : int
        The seed of the random relabellings.
    output : "stc" | "dipoles" | "fit"
        Whether to return a source estimate, dipoles, or the whole fit.
    verbose : bool | str | int | None
        MNE's log level during the call.

    Returns
    -------
    result : SourceEstimate | list of Dipole | SparseFit
        The estimate has one sample, in dB. Each region has its change in power at its
        centre, and fades over the locations where it may lie. A dipole has its root mean
        square moment in the band.
    """
    n_regions = len(_targets.sources) if _targets else n_regions
    options = {"band": band, "tmin": tmin, "tmax": tmax, "labels": labels, "rank": rank}
    options |= {"n_regions": n_regions, "level": level, "seed": seed}
    _check(options | {"output": output})
    with log_level(verbose):
        comparison = Comparison.of(data, reference, (band[0], band[1]), tmin, tmax)
        rhythm = BandPower.of(comparison, forward, labels, rank, level)
        check_n_regions(n_regions, len(rhythm.noise.whitener))
        dipoles = rhythm.detect(np.random.default_rng(seed), n_regions, _targets)
        beamformers = Beamformers.of(rhythm, dipoles)
        # A source may help to explain a topography although its own power does not change.
        kept = [
            k
            for k, spatial_filter in enumerate(beamformers.filters)
            if n_regions or rhythm.power_changes(unit(spatial_filter))
        ]
        if not dipoles.from_targets:
            kept.sort(
                key=lambda k: (
                    beamformers.sources[k].p_value > level,
                    -beamformers.shares[k],
                )
            )
        params = recorded_options(options, forward["src"])
        record, findings = assemble_power(
            rhythm, beamformers[kept], params, dipoles.causes
        )
        empty_reason = None if kept else _empty_reason(rhythm, dipoles)
        fit = PowerFit(replace(record, empty_reason=empty_reason), findings)
        logger.info("%r", fit)
    if dipoles.causes:
        warn(
            "Some changes in power are not brain activity, and were set aside. These are the "
            f"changes from {abbreviate(dipoles.causes)}. Sources near them are less reliable. "
            "Mark noisy channels bad, or clean the data.",
            Remedy.MARK_BAD_CHANNEL,
        )
    fit._warn_if_empty()
    if output == "stc":
        return fit.to_stc()
    return fit.to_dipoles() if output == "dipoles" else fit


# As in the other methods, the parameter by which a group asks for regions is not public.
_signature = inspect.signature(power_contrast)
_public = [
    parameter for name, parameter in _signature.parameters.items() if name != "_targets"
]
vars(power_contrast).update(
    __signature__=_signature.replace(parameters=_public), _check=_check
)


def _empty_reason(rhythm: BandPower, dipoles: DipoleFit) -> EmptyReason:
    """Return the explanation, with advice, of why no region was found."""
    if not dipoles.responses:
        return EmptyReason(
            "the data and the reference do not differ at all. Check them."
        )
    best = dipoles.responses[-1]
    comparison = rhythm.comparison
    if dipoles.filters.size or best.p_value <= rhythm.level:
        return EmptyReason(
            "the power differs, but no source in the brain accounts for that. Look for "
            "artefacts. To see the best regions anyway, pass n_regions.",
            _remedies=(Remedy.SET_N_REGIONS,),
        )
    advice = "Use more trials, or fit the band and the span to the effect."
    if comparison.contrast.n_relabellings < 1 / rhythm.level:
        advice = f"With so few trials no p can reach {rhythm.level}: use more."
    elif comparison.contrast.kind == "continuous":
        advice = (
            "It must exceed the slow changes within each recording: alternate "
            "the conditions."
        )
    reason = (
        "no change in the brain's power stands out. The best, at {place}, has "
        f"p = {best.p_value:.2g}. {advice} To see the best regions anyway, pass n_regions."
    )
    return EmptyReason(reason, dipoles.position_of(best), best.p_value)
