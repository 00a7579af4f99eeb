"""The noise as the data show it: the user's covariance, mended or replaced where it must be."""

from dataclasses import replace

import mne
import numpy as np

from .._io.sensors import kinds_of, rows_of
from .._utils.cache import Memo
from .._utils.linalg import correlate
from .._utils.typing import Floats
from . import whitening
from .noise import NoiseModel, row_variances
from .recordings import Recording, Trials


def mend(
    noise: NoiseModel,
    gain: Floats,
    noise_cov: mne.Covariance | None,
    recordings: list[Recording],
    trials: list[Trials | None],
    memo: Memo,
) -> tuple[NoiseModel, Floats]:
    """Return the mended model, and the matrix that mends it.

    ``gain`` is the `probe_gain`, and ``trials`` are whitened by the unmended whitener.
    The ``memo`` belongs to those two and the covariance.
    """
    kinds = kinds_of(recordings[0].evoked.info, noise.names)
    white = memo.get("gain", lambda: correlate(gain, noise.whitener.T))
    whitened = [r.whitened(noise) for r in recordings]
    pairs = zip(whitened, recordings, strict=True)
    data = np.hstack(
        [w if r.true_zero else w - w.mean(axis=1)[:, None] for w, r in pairs]
    )
    factors = np.ones(len(data))
    if noise_cov is not None:
        factors = whitening.reliability(
            white, data, *row_variances(noise.whitener, kinds)
        )
    matrix, kept = np.diag(factors)[factors > 0], factors > 0

    if not memo.get("brain", lambda: _holds_brain(noise_cov, noise.names, gain)):
        samples, origin = _noise_samples(recordings, whitened, trials)
        extra, guessed = whitening.rewhiten(
            memo.get(
                "model",
                lambda: whitening.Background(correlate(white, matrix.T)),
                factors,
            ),
            (factors[:, None] * data)[kept],
            None if samples is None else matrix.astype(samples.dtype) @ samples,
            suspect=noise_cov is None or noise_cov["diag"],
            keep_level=noise_cov is not None,
        )
        noise = replace(noise, guessed=guessed)
        if extra is not None:
            matrix, noise = extra @ matrix, replace(noise, origin=origin)
    return replace(noise.then(matrix), n_noiseless=len(data) - len(matrix)), matrix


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
    trials: list[Trials | None],
) -> tuple[Floats | None, str]:
    """Return pure noise, (n, rank, n_times), or None; and what can be learned from."""
    parts = [
        t.deviations[:, :, r.among_live(r.background) if r.background else slice(None)]
        for t, r in zip(trials, recordings, strict=True)
        if t is not None
    ]
    origin = "trials"
    if not parts:
        pairs, origin = zip(whitened, recordings, strict=True), "noise_span"
        parts = [
            white[None, :, r.among_live(r.background)]
            for white, r in pairs
            if r.background
        ]
        parts = [part - part.mean(axis=2, keepdims=True) for part in parts]
    if not any(part.any() for part in parts):
        return None, "head model"
    shortest = min(part.shape[2] for part in parts)
    return np.concatenate([part[:, :, :shortest] for part in parts]), origin
