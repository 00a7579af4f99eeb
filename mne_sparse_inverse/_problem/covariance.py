"""The whitener to fit with: the user's covariance, mended or replaced where it must be."""

from dataclasses import replace

import mne
import numpy as np

from .._inference.noise import whitening
from .._utils.linalg import correlate, sample, stack
from .._utils.memo import Memo
from .._utils.typing import Floats
from .orientation import forward_columns
from .recordings import Recording, Trials
from .sensors import Sensors, kinds_of, projected_out, row_variances, rows_of


def probe_gain(forward: mne.Forward, names: list[str], info: mne.Info) -> Floats:
    """Return the fields of a sample of the sources, less what projectors remove."""
    rows = rows_of(names, forward["sol"]["row_names"])
    gain = sample(forward_columns(forward))[:, :, rows].astype(float)
    removed = projected_out(info["projs"], names)
    return gain - correlate(correlate(gain, removed), removed.T)


def type_energies(gain: Floats, names: list[str], info: mne.Info) -> Floats:
    """Return, for each channel, the mean energy of the gain in those of its type."""
    kinds, energies = kinds_of(info, names), np.einsum("joc,joc->c", gain, gain)
    kind = np.unique(kinds, return_inverse=True)[1]
    return (np.bincount(kind, energies) / np.bincount(kind))[kind]


def even_covariance(gain: Floats, names: list[str], info: mne.Info) -> mne.Covariance:
    """Return white noise under which every type of channel sees sources equally well."""
    variances = type_energies(gain, names, info)
    # A trace of the sources' fields makes a limited rank keep their directions.
    square = np.diag(variances) + 1e-3 * stack(gain).T @ stack(gain)
    moment = 1e-9  # A·m; any would do, but MNE expects variances of a usual size
    return mne.Covariance(moment**2 * square, names, [], [], nfree=0)


def mend(
    sensors: Sensors,
    gain: Floats,
    noise_cov: mne.Covariance | None,
    recordings: list[Recording],
    trials: list[Trials | None],
    memo: Memo,
) -> tuple[Sensors, Floats]:
    """Return the sensors with a mended whitener, and the matrix that mends it.

    ``gain`` is the `probe_gain`, and ``trials`` are whitened by the unmended whitener.
    The ``memo`` belongs to those two and the covariance.
    """
    kinds = kinds_of(recordings[0].evoked.info, sensors.names)
    white = memo.get("gain", lambda: correlate(gain, sensors.whitener.T))
    whitened = [r.whitened(sensors) for r in recordings]
    pairs = zip(whitened, recordings, strict=True)
    data = np.hstack(
        [w if r.true_zero else w - w.mean(axis=1)[:, None] for w, r in pairs]
    )
    factors = np.ones(len(data))
    if noise_cov is not None:
        factors = whitening.reliability(
            white, data, *row_variances(sensors.whitener, kinds)
        )
    matrix, kept = np.diag(factors)[factors > 0], factors > 0
    whitener = (factors[:, None] * sensors.whitener)[kept]

    if not memo.get("brain", lambda: _holds_brain(noise_cov, sensors.names, gain)):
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
        sensors = replace(sensors, guessed=guessed)
        if extra is not None:
            matrix, whitener = extra @ matrix, extra @ whitener
            sensors = replace(sensors, origin=origin)
    n_noiseless = len(data) - len(matrix)
    return replace(sensors, whitener=whitener, n_noiseless=n_noiseless), matrix


def _holds_brain(
    noise_cov: mne.Covariance | None, names: list[str], gain: Floats
) -> bool:
    """Tell a covariance of a living head from none, a diagonal or an empty room's."""
    if noise_cov is None or noise_cov["diag"]:
        return False
    rows = rows_of(names, noise_cov.ch_names)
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
