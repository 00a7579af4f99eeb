"""Regularise a whitener that the head model or the data contradict.

The functions take a gain and data that the whitener has already been applied to, and return
corrections to apply after it. They see only arrays; `noise_estimation` supplies those.
"""

import numpy as np
from scipy.fft import fft

from .._utils.linalg import squared_singular, stack, whitening
from .._utils.typing import Floats, Indices

# The largest ratio of brain noise to sensor noise. More would magnify head-model errors.
_MAX_BRAIN_RATIO = 20.0
# A covariance is left alone if the data show a smaller ratio of brain noise than this.
_MIN_BRAIN_RATIO = 0.15
# A whitened direction is suspect if the gain's energy in it is more than so many times the
# typical energy, while its noise variance is below this share of the typical variance.
_EXCESS_GAIN = 5.0
_QUIET_VARIANCE = 0.1


def reliability(
    gain: Floats, data: Floats, variances: Floats, groups: Indices
) -> Floats:
    """Return a factor from 0 to 1 for each whitened direction, low if it has too little noise.

    The noise of a living head lies where its sources' fields do, so the whitened gain is about
    equally strong in all directions. ICA, bridged electrodes and joined Maxwell-filtered runs
    leave some directions with hardly any noise or signal. Whitening inflates the gain there,
    and a fit would rely on just those directions. They are dropped if together they dominate
    the gain, or if they hold almost no data. Otherwise they are attenuated.

    Parameters
    ----------
    gain : shape (n_sampled, n_orient, rank)
        The whitened lead fields of a sample of the sources.
    data : shape (rank, n_times)
        The whitened data.
    variances : shape (rank,)
        The noise variance of each direction before whitening.
    groups : shape (rank,)
        A label for each direction, such as MEG or EEG. Only directions with the same label
        are compared.
    """
    energies = np.einsum("joc,joc->c", gain, gain)
    powers = np.sum(data**2, axis=1)
    factors = np.ones(len(groups))
    for group in np.unique(groups):
        members = groups == group
        energy, power, variance = energies[members], powers[members], variances[members]
        # The noisier half of the directions shows what is typical.
        noisy = variance >= np.median(variance)
        excess = energy / (np.median(energy[noisy]) + 1e-9 * energy.max() + 1e-300)
        quiet = variance < _QUIET_VARIANCE * np.median(variance[noisy])
        suspect = (excess > _EXCESS_GAIN) & quiet
        dominant = energy[suspect].sum() > 3 * energy[~suspect].sum()
        dropped = suspect & (dominant | (power < 0.03 * np.median(power[noisy])))
        limit = 2 * _EXCESS_GAIN
        attenuation = np.sqrt(limit / np.maximum(excess * suspect, limit))
        factors[members] = attenuation * ~dropped
    return factors


def holds_brain(correlation: Floats, gain: Floats) -> bool:
    """Tell whether the noise has a fair part of the correlations that brain activity gives.

    ``correlation`` is the noise's correlation matrix, shape (n_channels, n_channels). Each
    channel of ``gain`` must likewise have been divided by its noise's standard deviation.
    """
    brain = stack(gain).T @ stack(gain)
    brain *= len(brain) / np.trace(brain)
    observed, expected = (
        np.vdot(matrix, brain) / len(brain) - 1 for matrix in (correlation, brain)
    )
    return bool(observed > 0.2 * expected)


class BrainNoise:
    """A model of the noise as white sensor noise plus independent activity of all sources.

    Its covariance is ``I + ratio G G'``. The whitened gain ``G`` is scaled so that ``ratio`` is
    the mean variance of the brain's noise over that of the sensors' noise.

    Attributes
    ----------
    directions : shape (rank, rank)
        The eigenvectors of ``G G'``, as columns.
    energies : shape (rank,)
        Its eigenvalues, whose mean is one.
    """

    def __init__(self, gain: Floats) -> None:
        energies, self.directions = np.linalg.eigh(stack(gain).T @ stack(gain))
        self.energies = np.maximum(energies, 0) / energies.mean()

    def variances(self, data: Floats) -> Floats | None:
        """Estimate the noise variance along each of ``directions`` from whitened data.

        The leading components of the data are left out, because they hold the signal and the
        head model's error. The result has shape (rank,), or is None if too little remains.
        """
        n_signals = min(8, data.shape[1] // 3, len(data) // 4)
        if n_signals < 2:
            return None
        signals = squared_singular(data, n_signals)[1]
        residual = self.directions.T @ (data - signals @ (signals.T @ data))
        if not np.vdot(residual, residual) > 1e-12 * np.vdot(data, data):
            return None
        remaining = 1 - np.sum((self.directions.T @ signals) ** 2, axis=1)
        return np.sum(residual**2, axis=1) / (remaining * (data.shape[1] - n_signals))

    def best_ratio(self, variances: Floats) -> float:
        """Return the ``ratio`` that best matches ``variances``, up to a common factor.

        The match is made on a logarithmic scale.
        """
        ratios = np.geomspace(0.01, _MAX_BRAIN_RATIO, 200)
        observed = np.log(variances + 1e-6 * variances.mean())
        errors = observed - np.log1p(np.outer(ratios, self.energies))
        return float(ratios[np.argmin(errors.var(axis=1))])

    def whitener(self, ratio: float) -> Floats:
        """Return the whitener, shape (rank, rank), of the model with this ``ratio``."""
        return self.directions.T / np.sqrt(1 + ratio * self.energies)[:, None]


def rewhiten(
    model: "BrainNoise",
    data: Floats,
    samples: Floats | None,
    uninformative: bool,
    keep_variance: bool,
) -> tuple[Floats | None, float]:
    """Return the matrix that whitens the brain's background, for a covariance that lacks it.

    Parameters
    ----------
    model
        The background activity that the head model predicts.
    data : shape (rank, n_times)
        The whitened data.
    samples : shape (n, rank, n_times) | None
        Whitened samples of pure noise, which refine the head model's prediction.
    uninformative
        Whether the covariance is missing or diagonal. It is then replaced even if the data
        are too few to contradict it.
    keep_variance
        Whether the noise keeps its mean variance. Otherwise it is scaled to a variance of one.

    Returns
    -------
    matrix : shape (new_rank, rank) | None
        The matrix to apply after the whitener, or None to keep the whitener as it is.
    shrinkage
        How far, from 0 to 1, the result rests on a model and not on measured noise.
    """
    if samples is None:
        variances = model.variances(data)
    else:
        rotated = model.directions.T.astype(samples.dtype) @ samples
        variances = np.mean(rotated**2, axis=(0, 2), dtype=float)
    if variances is None:
        return (model.whitener(_MAX_BRAIN_RATIO), 1.0) if uninformative else (None, 0.0)
    ratio = model.best_ratio(variances)
    if (
        ratio < _MIN_BRAIN_RATIO
        and keep_variance
        and not (uninformative and samples is not None)
    ):
        return None, float(uninformative)
    matrix = model.whitener(ratio)
    shrinkage = 1.0
    new_variance = np.mean(variances / (1 + ratio * model.energies))
    if samples is not None:
        refinement, shrinkage = shrinkage_whitener(
            matrix.astype(samples.dtype) @ samples
        )
        matrix = refinement @ matrix
        shrinkage = min(1.5 * shrinkage, 1.0)
        powers = np.mean((matrix.astype(samples.dtype) @ samples) ** 2, (0, 2), float)
        data_powers = np.mean((matrix @ data) ** 2, axis=1)
        # ICA and Maxwell filtering leave directions that hold neither noise nor signal.
        present = (powers > 1e-5 * powers.mean()) | (
            data_powers > 1e-5 * data_powers.mean()
        )
        matrix = matrix[present]
        new_variance = powers[present].mean()
    target_variance = variances.mean() if keep_variance else 1.0
    return matrix * np.sqrt(target_variance / new_variance), shrinkage


def shrinkage_whitener(samples: Floats) -> tuple[Floats, float]:
    """Return the whitener of a shrunk sample covariance, and the shrinkage from 0 to 1.

    ``samples`` of noise have shape (n, n_channels, n_times). Their covariance is scaled to a
    mean variance of one, and shrunk towards the identity. The fewer independent samples they
    hold for each channel, judged by their spectrum, the stronger is the shrinkage. The
    whitener has shape (n_channels, n_channels).
    """
    _, n_channels, n_times = samples.shape
    covariance = np.sum(
        [(segment @ segment.T).astype(float) for segment in samples], axis=0
    )
    spectrum = np.sum(
        [np.sum(abs(fft(segment)) ** 2, axis=0, dtype=float) for segment in samples],
        axis=0,
    )
    n_independent = len(samples) * spectrum.sum() ** 2 / np.sum(spectrum**2)
    shrinkage = n_channels / (n_channels + min(n_independent, len(samples) * n_times))
    whitener = whitening(covariance, shrinkage / (1 - shrinkage)).T
    return whitener / np.sqrt(1 - shrinkage), float(shrinkage)
