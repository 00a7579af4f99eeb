"""The noise as the data show it: the user's covariance, mended or replaced where it must be."""

from dataclasses import replace

import mne
import numpy as np

from .._io.sensors import channel_types_of, rows_of
from .._utils.linalg import correlate
from .._utils.typing import Floats
from . import whitening
from .measurement import MeasurementModel
from .noise import NoiseModel, row_variances
from .recordings import Recording, TrialSums


def estimate_noise(
    model: MeasurementModel, recordings: list[Recording], trials: list[TrialSums | None]
) -> tuple[NoiseModel, Floats]:
    """Regularise the user's covariance, or replace it, according to what the data show.

    Parameters
    ----------
    model
        The channels, with the noise that the user's covariance states.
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
    noise, noise_cov, cache = model.initial_noise, model.noise_cov, model.forward.cache
    gain, key = model.gain_sample, (model.gain_key, noise.whitener)
    kinds = channel_types_of(model.info, noise.names)
    white = cache.call(_whiten_gain, gain, noise.whitener, key=key)
    whitened = [r.whitened(noise) for r in recordings]
    pairs = zip(whitened, recordings, strict=True)
    data = np.hstack(
        [w if r.has_true_zero else w - w.mean(axis=1)[:, None] for w, r in pairs]
    )
    factors = np.ones(len(data))
    if noise_cov is not None:
        factors = whitening.reliability(
            white, data, *row_variances(noise.whitener, kinds)
        )
    matrix, kept = np.diag(factors)[factors > 0], factors > 0

    if not cache.call(
        _holds_brain,
        noise_cov,
        noise.names,
        gain,
        key=(key, noise_cov and dict(noise_cov)),
    ):
        samples, origin = _noise_samples(recordings, whitened, trials)
        extra, shrinkage = whitening.rewhiten(
            cache.call(_brain_noise, white, matrix, key=(key, factors)),
            (factors[:, None] * data)[kept],
            None if samples is None else matrix.astype(samples.dtype) @ samples,
            suspect=noise_cov is None or noise_cov["diag"],
            keep_level=noise_cov is not None,
        )
        noise = replace(noise, shrinkage=shrinkage)
        if extra is not None:
            matrix, noise = extra @ matrix, replace(noise, origin=origin)
    return replace(
        noise.transformed(matrix), n_noiseless=len(data) - len(matrix)
    ), matrix


def _whiten_gain(gain: Floats, whitener: Floats) -> Floats:
    """Return a gain, shape (n_sources, n_orient, n_channels), after whitening."""
    return correlate(gain, whitener.T)


def _brain_noise(gain: Floats, matrix: Floats) -> whitening.BrainNoise:
    """Return the model of background brain activity, after a further whitening matrix."""
    return whitening.BrainNoise(_whiten_gain(gain, matrix))


def _holds_brain(
    noise_cov: mne.Covariance | None, names: list[str], gain: Floats
) -> bool:
    """Tell a covariance of a living head from none, a diagonal or an empty room's."""
    if noise_cov is None or noise_cov["diag"]:
        return False
    rows = rows_of(names, noise_cov.ch_names)
    varying = np.diag(noise_cov.data)[rows] > 0  # unlike a reference electrode
    rows, gain = np.compress(varying, rows).tolist(), gain[..., varying]
    square = noise_cov.data[np.ix_(rows, rows)]
    sizes = np.sqrt(np.diag(square))
    return whitening.holds_brain(square / np.outer(sizes, sizes), gain / sizes)


def _noise_samples(
    recordings: list[Recording],
    whitened: list[Floats],
    trials: list[TrialSums | None],
) -> tuple[Floats | None, str]:
    """Return pure noise, (n, rank, n_times), or None; and what can be learned from."""
    parts = [
        t.deviations[
            :, :, r.within_valid(r.noise_span) if r.noise_span else slice(None)
        ]
        for t, r in zip(trials, recordings, strict=True)
        if t is not None
    ]
    origin = "trials"
    if not parts:
        pairs, origin = zip(whitened, recordings, strict=True), "noise_span"
        parts = [
            white[None, :, r.within_valid(r.noise_span)]
            for white, r in pairs
            if r.noise_span
        ]
        parts = [part - part.mean(axis=2, keepdims=True) for part in parts]
    if not any(part.any() for part in parts):
        return None, "head model"
    shortest = min(part.shape[2] for part in parts)
    return np.concatenate([part[:, :, :shortest] for part in parts]), origin
