"""Estimate the noise from the data, by regularising or replacing the user's covariance.

This module gathers the data and the noise samples. The arithmetic is in `whitening`.
"""

from dataclasses import replace

import mne
import numpy as np

from .._io.sensors import channel_types_of, rows_of
from .._utils.linalg import correlate
from .._utils.typing import Floats
from . import whitening
from .measurement import MeasurementModel
from .noise import NoiseModel, row_variances
from .recordings import Recording
from .trials import TrialSums


def estimate_noise(
    model: MeasurementModel, recordings: list[Recording], trials: list[TrialSums | None]
) -> tuple[NoiseModel, Floats]:
    """Regularise the user's covariance, or replace it, according to what the data show.

    Parameters
    ----------
    model
        The channels, with the user's covariance if there is one.
    recordings
        The recordings to fit.
    trials
        The trials of each recording, whitened by the model's initial whitener.

    Returns
    -------
    noise
        The estimated noise model.
    matrix : shape (new_rank, initial_rank)
        The matrix that turns the initial whitener into the new one.
    """
    noise = model.initial_noise
    noise_cov = model.noise_cov
    cache = model.forward.cache
    gain = model.gain_sample
    key = model.gain_key, noise.whitener
    white_gain = cache.call(_whiten_gain, gain, noise.whitener, key=key)
    whitened = [recording.whitened(noise) for recording in recordings]
    data = np.hstack(
        [
            part if recording.has_true_zero else part - part.mean(axis=1)[:, None]
            for part, recording in zip(whitened, recordings, strict=True)
        ]
    )

    # First, weaken or drop the directions in which the covariance has too little noise.
    factors = np.ones(len(data))
    if noise_cov is not None:
        kinds = channel_types_of(model.info, noise.names)
        factors = whitening.reliability(
            white_gain, data, *row_variances(noise.whitener, kinds)
        )
    kept = factors > 0
    matrix = np.diag(factors)[kept]

    # Second, whiten the brain's background activity, if the covariance does not hold it.
    cov_key = key, noise_cov and dict(noise_cov)
    if not cache.call(_holds_brain, noise_cov, noise.names, gain, key=cov_key):
        samples, origin = _noise_samples(recordings, whitened, trials)
        extra, shrinkage = whitening.rewhiten(
            cache.call(_brain_noise, white_gain, matrix, key=(key, factors)),
            (factors[:, None] * data)[kept],
            None if samples is None else matrix.astype(samples.dtype) @ samples,
            uninformative=noise_cov is None or noise_cov["diag"],
            keep_variance=noise_cov is not None,
        )
        noise = replace(noise, shrinkage=shrinkage)
        if extra is not None:
            matrix = extra @ matrix
            noise = replace(noise, origin=origin)
    n_noiseless = noise.n_noiseless + len(data) - len(matrix)
    noise = replace(noise.transformed(matrix), n_noiseless=n_noiseless)
    return noise, matrix


def _whiten_gain(gain: Floats, whitener: Floats) -> Floats:
    """Return a gain, shape (n_sources, n_orient, n_channels), after whitening."""
    return correlate(gain, whitener.T)


def _brain_noise(gain: Floats, matrix: Floats) -> whitening.BrainNoise:
    """Return the model of background brain activity, after a further whitening matrix."""
    return whitening.BrainNoise(_whiten_gain(gain, matrix))


def _holds_brain(
    noise_cov: mne.Covariance | None, names: list[str], gain: Floats
) -> bool:
    """Tell whether a covariance holds background activity of the brain.

    A diagonal covariance does not, and neither does one from an empty room.
    """
    if noise_cov is None or noise_cov["diag"]:
        return False
    rows = rows_of(names, noise_cov.ch_names)
    varying = np.diag(noise_cov.data)[rows] > 0  # A reference electrode does not vary.
    rows = np.compress(varying, rows).tolist()
    gain = gain[..., varying]
    square = noise_cov.data[np.ix_(rows, rows)]
    deviations = np.sqrt(np.diag(square))
    return whitening.holds_brain(
        square / np.outer(deviations, deviations), gain / deviations
    )


def _noise_samples(
    recordings: list[Recording],
    whitened: list[Floats],
    trials: list[TrialSums | None],
) -> tuple[Floats | None, str]:
    """Return whitened samples of pure noise, (n, rank, n_times), and the name of their origin.

    They come from the trials if there are any, and otherwise from ``noise_span``. Without
    either, the samples are None and the origin is "head model".
    """
    origin = "trials"
    parts = []
    for sums, recording in zip(trials, recordings, strict=True):
        if sums is not None:
            span = recording.noise_span
            samples = recording.within_valid(span) if span else slice(None)
            parts.append(sums.deviations[:, :, samples])
    if not parts:
        origin = "noise_span"
        parts = [
            data[None, :, recording.within_valid(recording.noise_span)]
            for data, recording in zip(whitened, recordings, strict=True)
            if recording.noise_span
        ]
        parts = [part - part.mean(axis=2, keepdims=True) for part in parts]
    if not any(part.any() for part in parts):
        return None, "head model"
    shortest = min(part.shape[2] for part in parts)
    return np.concatenate([part[:, :, :shortest] for part in parts]), origin
