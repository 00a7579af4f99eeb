"""Two faults of a recording that the defaults mend: offsets, and channels that stand alone."""

from dataclasses import replace

import numpy as np

from .._io.sensors import bipolar_pairs, channel_types_of, projector_basis
from .._utils.linalg import complement, correlate, stack, whitening
from .._utils.messages import abbreviate, logger, warn
from .._utils.typing import Floats, Indices
from .measurement import MeasurementModel
from .noise import NoiseModel
from .recordings import Recording

OUTLIER_CHANNEL = "at odds with the other channels"


def remove_offsets(recording: Recording, noise: NoiseModel) -> Recording:
    """Subtract the mean of the quietest stretch, if the data never come near zero."""
    quiet = (
        None if recording.has_true_zero else missing_baseline(recording.whitened(noise))
    )
    if quiet is None:
        return recording
    samples = np.flatnonzero(recording.valid)[quiet]

    def corrected(one: Recording) -> Recording:
        evoked = one.evoked.copy()
        evoked.data = evoked.data - evoked.data[:, samples].mean(axis=1, keepdims=True)
        evoked.baseline = tuple(evoked.times[samples[[0, -1]]].tolist())
        return replace(
            one, evoked=evoked, conditions=tuple(map(corrected, one.conditions))
        )

    step = "The channels had offsets, so their mean from {:z.0f} to {:z.0f} ms was subtracted."
    step = step.format(*1e3 * recording.evoked.times[samples[[0, -1]]])
    logger.info(step)
    return replace(corrected(recording), steps=(*recording.steps, step))


def find_outlier_channels(
    recordings: list[Recording], model: MeasurementModel
) -> list[str]:
    """Return the names of the channels that the other channels contradict, and warn."""
    info, names = model.info, model.names
    outliers: list[str] = []
    parts = [r.samples(names) for r in recordings]
    data = np.hstack(
        [x - x.mean(axis=1, keepdims=True) * (x.shape[1] > 1) for x in parts]
    )
    kinds = channel_types_of(info, names)

    # One electrode's fault shows in several bipolar channels, so none of those stands alone.
    for kind in sorted({*kinds} - {"eeg"} if bipolar_pairs(info)[0] else {*kinds}):
        rows = np.flatnonzero(kinds == kind)
        # If more than a tenth fail, it is the model that does. Fewer than eight cannot
        # predict each other.
        fewest = max(0.9 * len(rows), 8)
        while len(rows) > fewest:
            predictor = model.forward.cache.call(
                _channel_predictor,
                model,
                rows,
                key=(model.gain_key, rows),
                variant=kind,
            )
            if (index := predictor.find_outlier(data[rows])) is None:
                break
            outliers, rows = [*outliers, names[rows[index]]], np.delete(rows, index)
    if outliers:
        warn(
            f"Left out as {OUTLIER_CHANNEL}: {abbreviate(outliers)}. No source in the brain is seen by one "
            "sensor alone. Check the noise and the gain there, and add them to info['bads']."
        )
    return outliers


class ChannelPredictor:
    """Predicts each channel of one type from all the others, by the sources' covariance.

    ``removed`` is an orthonormal basis, as columns, of what projectors remove.
    """

    def __init__(self, gain: Floats, removed: Floats) -> None:
        kept = complement(removed)
        fields = stack(gain) @ kept
        self.gain = gain
        sensor_noise_root = (
            0.003  # of a channel, over the variance that all sources give it
        )
        self.root = kept @ whitening(fields.T @ fields, sensor_noise_root)
        self.precision = self.root @ self.root.T

    def find_outlier(self, data: Floats) -> int | None:
        """Return the channel that is most at odds with the others.

        Its standardised error must be outlying, and what goes with that error must look
        more like this channel alone than like any dipole.
        """
        root, precisions = self.root, np.diag(self.precision) + 1e-9
        errors = self.precision @ data
        energies = np.sum(errors**2, axis=1) / precisions
        most_error = 4.0  # times the median channel's error of prediction
        outlying = np.flatnonzero(energies > most_error**2 * np.median(energies))
        if not outlying.size:
            return None
        dipoles = np.linalg.qr(correlate(self.gain, root).swapaxes(1, 2))[0]
        topographies = root.T @ data @ errors[outlying].T
        topographies /= np.linalg.norm(topographies, axis=0)
        by_dipole = np.sum(correlate(dipoles.swapaxes(1, 2), topographies) ** 2, axis=1)
        by_channel = np.sum(root[outlying] * topographies.T, axis=1) ** 2
        outliers = outlying[
            by_channel / precisions[outlying] > by_dipole.max(axis=0, initial=0.5)
        ]
        return int(outliers[np.argmax(energies[outliers])]) if outliers.size else None


def _channel_predictor(model: MeasurementModel, rows: Indices) -> ChannelPredictor:
    """Return the predictor for some of the fitted channels, given by their rows."""
    removed = projector_basis(model.info["projs"], [model.names[row] for row in rows])
    return ChannelPredictor(model.gain_sample[:, :, rows], removed)


def missing_baseline(data: Floats) -> slice | None:
    """Return the quietest window of whitened data that never come near zero; else None.

    They do come near if some window's mean has less than twice the energy by which the
    typical window varies.
    """
    n_windows = 5  # to the recording
    size = data.shape[1] // n_windows
    if size < 2:
        return None
    starts = np.linspace(0, data.shape[1] - size, 2 * n_windows - 1).astype(int)
    windows = np.stack([data[:, start : start + size] for start in starts])
    offsets = np.sum(windows.mean(axis=2) ** 2, 1)
    variances = windows.var(axis=2).sum(1)
    if offsets.min() <= 2 * np.median(variances):
        return None
    start = int(starts[np.argmin(variances)])
    return slice(start, start + size)
