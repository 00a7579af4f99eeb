"""Measure the power and the spectra that the beamformers pass in each condition."""

from collections.abc import Iterator

import numpy as np

from .._adapter.segments import Excerpt
from .._results.power_record import ConditionPower, PowerChange
from .._utils.linalg import unit
from .._utils.typing import Floats, Indices
from .band_power import BandPower, spectra


def _source_spectra(rhythm: BandPower, filters: Floats) -> tuple[Floats, Floats]:
    """Return frequencies in Hz, and the log of each segment's power density in (A·m)²/Hz.

    The frequencies reach twice the band's upper edge, or at least 40 Hz, within the pass
    band. The logarithms have the shape (n_segments, n_filters, n_freqs).
    """
    comparison = rhythm.comparison
    bins = comparison.bins(comparison.freqs[1], max(2 * comparison.band[1], 40))
    logs = np.zeros((len(comparison.in_data), len(filters), len(bins)))
    if len(filters):
        to_nam = 1e9 * filters @ rhythm.noise.whitener
        segments = spectra(comparison, rhythm.model.names, to_nam)
        for row, spectrum in zip(logs, segments, strict=False):
            row[:] = np.log(abs(spectrum[:, bins]) ** 2 + 1e-30)
    # The mean logarithm of a periodogram lies Euler's constant below that of its mean.
    offset = np.euler_gamma + np.log(1e-18 / comparison.freqs[1])
    return comparison.freqs[bins], logs + offset


def rms_moments(rhythm: BandPower, filters: Floats, segments: Indices) -> Floats:
    """Return each filter's root mean square in the band, in A·m, over a mask of segments."""
    parts = rhythm.comparison.parts
    covariance = rhythm.covariances[:: len(parts)][segments].mean(axis=0)
    return np.sqrt(len(parts[0]) * np.sum(filters @ covariance * filters, axis=1))


def _condition_powers(
    rhythm: BandPower, filters: Floats, log_spectra: Floats
) -> Iterator[ConditionPower]:
    """Yield the power in each condition of the data. Members with one name are one condition.

    Paired trials are compared with their own partners, and others with the whole reference.
    """
    comparison, contrast = rhythm.comparison, rhythm.comparison.contrast
    names = [_condition_name([excerpt], "data") for excerpt in comparison.data]
    counts = [len(excerpt.trials(comparison.length)) for excerpt in comparison.excerpts]
    members = np.repeat(np.arange(len(counts)), counts)
    powers = np.sum(unit(filters) @ rhythm.covariances * unit(filters), axis=2)
    levels = 10 * np.log10(np.maximum(powers, 1e-30))
    for name in dict.fromkeys(names):
        is_own = np.equal(names, name)[members % len(names)]
        segments = is_own & comparison.in_data
        compared = is_own if comparison.paired else segments | ~comparison.in_data
        weights = (
            contrast.weights
            @ contrast.units
            * np.repeat(compared, len(comparison.parts))
        )
        own, other = (
            np.average(levels, 0, np.maximum(sign * weights, 0)) for sign in (1, -1)
        )
        yield ConditionPower(
            name,
            int(segments.sum()),
            own - other,
            rms_moments(rhythm, filters, segments),
            np.exp(log_spectra[segments].mean(axis=0)),
        )


def _condition_name(side: list[Excerpt], default: str) -> str:
    """Return a condition's name from its events, or ``default`` if they have no names."""
    names = [
        name
        for excerpt in side
        if not excerpt.is_raw
        for name in excerpt.source.event_id
    ]
    named = names and not all(name.isdigit() for name in names)
    return " + ".join(dict.fromkeys(names)) if named else default


def power_change(
    rhythm: BandPower,
    filters: Floats,
    estimate: Floats,
    shares: Floats,
    artefacts: list[str],
) -> PowerChange:
    """Return what a record holds of the design, the change in power and the spectra."""
    comparison = rhythm.comparison
    sides = [side for side in (comparison.data, comparison.reference) if side]
    names = [
        _condition_name(side, default)
        for side, default in zip(sides, ("data", "reference"), strict=False)
    ]
    if len(set(names)) < len(names):
        names = [names[0], "reference span"]
    freqs, log_spectra = _source_spectra(rhythm, filters)
    masks = [comparison.in_data, ~comparison.in_data][: len(sides)]
    return PowerChange(
        comparison.contrast.kind if comparison.reference else "flanks",
        names,
        comparison.counts,
        [[*side[0].times] for side in sides],
        comparison.length / comparison.sfreq,
        estimate,
        shares,
        freqs,
        np.exp(np.stack([log_spectra[mask].mean(axis=0) for mask in masks], axis=1)),
        artefacts,
        list(_condition_powers(rhythm, filters, log_spectra)),
    )
