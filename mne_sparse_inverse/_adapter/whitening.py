"""Mend a whitener that the head model or the data contradict.

The gain and the data come whitened by it. Each remedy is a matrix to apply on top.
"""

import numpy as np

from .._utils.linalg import singular, stack, whitening
from .._utils.typing import Floats, Indices

_MOST_BRAIN = 20.0  # its noise over the sensors'; more would magnify model errors


def reliability(
    gain: Floats, data: Floats, variances: Floats, groups: Indices
) -> Floats:
    """Return a factor on each direction, below one if it is too quiet to be true.

    A living head's noise lies where its sources' fields do, so the whitened gain is about
    as strong in all directions. ICA, bridged electrodes or joined Maxwell-filtered runs
    leave some with hardly any noise, or signal, and the model would rely on just those.
    They are dropped if they dominate the gain or hold no data, and else held back.
    ``variances`` are the directions' before whitening, comparable within ``groups``.
    """
    energies, powers = np.einsum("joc,joc->c", gain, gain), np.sum(data**2, axis=1)
    factors = np.ones(len(groups))
    too_clear = 5.0  # times the usual energy of the gain in one whitened direction
    quiet = 0.1  # of the variance in the loud directions
    for group in np.unique(groups):
        energy, power, variance = (
            x[groups == group] for x in (energies, powers, variances)
        )
        loud = variance >= np.median(variance)
        clarity = energy / (np.median(energy[loud]) + 1e-9 * energy.max() + 1e-300)
        suspect = (clarity > too_clear) & (variance < quiet * np.median(variance[loud]))
        dominant = energy[suspect].sum() > 3 * energy[~suspect].sum()
        dropped = suspect & (dominant | (power < 0.03 * np.median(power[loud])))
        held = np.sqrt(2 * too_clear / np.maximum(clarity * suspect, 2 * too_clear))
        factors[groups == group] = held * ~dropped
    return factors


def holds_brain(correlation: Floats, gain: Floats) -> bool:
    """Tell whether a covariance has a fair part of the correlations that sources give.

    Both come with each channel divided by its standard deviation.
    """
    brain = stack(gain).T @ stack(gain)
    brain *= len(brain) / np.trace(brain)
    seen, most = (np.vdot(one, brain) / len(brain) - 1 for one in (correlation, brain))
    return bool(seen > 0.2 * most)


def rewhiten(
    model: "BrainNoise",
    data: Floats,
    samples: Floats | None,
    suspect: bool,
    keep_level: bool,
) -> tuple[Floats | None, float]:
    """Whiten the brain's noise, which a covariance lacks; None if the data lack it too.

    ``samples`` of pure noise, (n, n_channels, n_times), refine the head model's guess.
    A ``suspect`` covariance is replaced even where the data cannot contradict it. The
    noise keeps its variance, or else gets a variance of one. Also returns how far, from
    0 to 1, the outcome is a guess.
    """
    if samples is None:
        variances = model.variances(data)
    else:
        turned = model.directions.T.astype(samples.dtype) @ samples
        variances = np.mean(turned**2, axis=(0, 2), dtype=float)
    if variances is None:
        return model.whitener(_MOST_BRAIN) if suspect else None, float(suspect)
    share = model.share(variances)
    some_brain = 0.15  # less is left alone
    if share < some_brain and keep_level and not (suspect and samples is not None):
        return None, float(suspect)
    matrix, shrinkage = model.whitener(share), 1.0
    after = np.mean(variances / (1 + share * model.energies))
    if samples is not None:
        finer, shrinkage = shrinkage_whitener(matrix.astype(samples.dtype) @ samples)
        matrix, shrinkage = finer @ matrix, min(1.5 * shrinkage, 1.0)
        powers = np.mean((matrix.astype(samples.dtype) @ samples) ** 2, (0, 2), float)
        in_data = np.mean((matrix @ data) ** 2, axis=1)
        # ICA and Maxwell filtering leave directions that hold neither noise nor signal.
        present = (powers > 1e-5 * powers.mean()) | (in_data > 1e-5 * in_data.mean())
        matrix, after = matrix[present], powers[present].mean()
    return matrix * np.sqrt(
        (variances.mean() if keep_level else 1.0) / after
    ), shrinkage


class BrainNoise:
    """The covariance ``I + share G G'``: the sensors' noise, and that of all sources."""

    def __init__(self, gain: Floats) -> None:
        energies, self.directions = np.linalg.eigh(stack(gain).T @ stack(gain))
        self.energies = np.maximum(energies, 0) / energies.mean()

    def variances(self, data: Floats) -> Floats | None:
        """Return the variance in each direction without the data's leading components.

        Those hold the signal and the head model's error. None if too little remains.
        """
        n_signals = min(8, data.shape[1] // 3, len(data) // 4)
        if n_signals < 2:
            return None
        signals = singular(data, n_signals)[1]
        rest = self.directions.T @ (data - signals @ (signals.T @ data))
        if not np.vdot(rest, rest) > 1e-12 * np.vdot(data, data):
            return None
        left = 1 - np.sum((self.directions.T @ signals) ** 2, axis=1)
        return np.sum(rest**2, axis=1) / (left * (data.shape[1] - n_signals))

    def share(self, variances: Floats) -> float:
        """Return the share that best matches variances, on a logarithmic scale."""
        shares = np.geomspace(0.01, _MOST_BRAIN, 200)
        observed = np.log(variances + 1e-6 * variances.mean())
        errors = observed - np.log1p(np.outer(shares, self.energies))
        return float(shares[np.argmin(errors.var(axis=1))])

    def whitener(self, share: float) -> Floats:
        return self.directions.T / np.sqrt(1 + share * self.energies)[:, None]


def shrinkage_whitener(samples: Floats) -> tuple[Floats, float]:
    """Whiten noise, (n, n_channels, n_times), as far as its independent samples tell.

    The rest, whose share comes second, is taken to be white already.
    """
    _, n_channels, n_times = samples.shape
    covariance = np.sum([(one @ one.T).astype(float) for one in samples], axis=0)
    spectrum = np.mean(np.abs(np.fft.fft(samples[:8])) ** 2, axis=(0, 1), dtype=float)
    n_independent = len(samples) * spectrum.sum() ** 2 / np.sum(spectrum**2)
    shrinkage = n_channels / (n_channels + min(n_independent, len(samples) * n_times))
    whitener = whitening(covariance, shrinkage / (1 - shrinkage)).T
    return whitener / np.sqrt(1 - shrinkage), float(shrinkage)
