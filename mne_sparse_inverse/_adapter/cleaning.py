"""Correct two common faults of a recording: constant offsets and outlier channels.

`prepare` does this unless a method is asked to fit the data as they are.
"""

import mne
import numpy as np

from .._io.sensors import bipolar_pairs, channel_types_of, projector_basis
from .._utils.linalg import complement, correlate, stack, whitening
from .._utils.messages import Remedy, abbreviate, logger, warn
from .._utils.typing import Floats, Indices
from .measurement import MeasurementModel
from .noise import NoiseModel
from .recordings import Recording

OUTLIER_CHANNEL = "at odds with the other channels"

# The search for outliers keeps at least this share of the channels of a type. If more
# channels fail, the fault lies with the head model.
_MIN_SHARE_KEPT = 0.9
# With a rank below this share of their number, channels have no noise of their own.
_MIN_RANK_SHARE = 0.5
# Fewer channels than this cannot predict each other.
_MIN_CHANNELS = 8
# The variance of a sensor's own noise, relative to the mean variance from the sources.
_SENSOR_NOISE = 0.003
# An outlier's prediction error is more than this many times that of the median channel.
_OUTLIER_ERROR = 4.0
# The window that stands in for a missing baseline is one of this many parts of the recording.
_N_WINDOWS = 5


def remove_offsets(recording: Recording, noise: NoiseModel) -> Recording:
    """Return the recording with a baseline subtracted, if its channels have offsets.

    The baseline is the window that `missing_baseline` finds in the data, after whitening
    with ``noise``. A recording without offsets is returned as it is.
    """
    if recording.has_true_zero:
        return recording
    quiet = missing_baseline(recording.whitened(noise))
    if quiet is None:
        return recording
    samples = np.flatnonzero(recording.valid)[quiet]

    start, stop = 1e3 * recording.evoked.times[samples[[0, -1]]]
    step = (
        f"The channels had offsets, so their mean from {start:z.0f} to {stop:z.0f} ms "
        "was subtracted."
    )
    logger.info(step)
    recording = recording.corrected(
        lambda data: data - data[:, samples].mean(axis=1, keepdims=True), step
    )
    for part in (recording, *recording.conditions):
        part.evoked.baseline = tuple(part.evoked.times[samples[[0, -1]]].tolist())
    return recording


def missing_baseline(data: Floats) -> slice | None:
    """Return the window to use as a baseline if the data have offsets, and else None.

    ``data`` are whitened, shape (rank, n_times). They have offsets if they never come near
    zero: in every window, the energy of the mean exceeds twice the variance within the
    median window. The baseline is then the window that varies least.
    """
    size = data.shape[1] // _N_WINDOWS
    if size < 2:
        return None
    starts = np.linspace(0, data.shape[1] - size, 2 * _N_WINDOWS - 1).astype(int)
    windows = np.stack([data[:, start : start + size] for start in starts])
    offsets = np.sum(windows.mean(axis=2) ** 2, 1)
    variances = windows.var(axis=2).sum(1)
    if offsets.min() <= 2 * np.median(variances):
        return None
    start = int(starts[np.argmin(variances)])
    return slice(start, start + size)


def find_outlier_channels(
    recordings: list[Recording], model: MeasurementModel
) -> list[str]:
    """Return the names of the channels that the other channels contradict, and warn of them.

    Each type of channel is searched separately. The worst channel is removed, and the search
    is repeated on the others. Channels that are mixtures of each other, as after Maxwell
    filtering or a reduction to few components, are not searched.
    """
    info, names = model.info, model.names
    outliers: list[str] = []
    parts = [recording.samples(names) for recording in recordings]
    data = np.hstack(
        [
            part - part.mean(axis=1, keepdims=True) if part.shape[1] > 1 else part
            for part in parts
        ]
    )
    kinds = channel_types_of(info, names)
    searched = set(kinds)
    if bipolar_pairs(info)[0]:
        # A faulty electrode shows in several bipolar channels, so none of them stands out.
        searched.discard("eeg")

    if _is_maxwell_filtered(info):
        searched &= {"eeg"}

    for kind in sorted(searched):
        rows = np.flatnonzero(kinds == kind)
        if _rank_per_channel(model.initial_noise.whitener, rows) < _MIN_RANK_SHARE:
            continue
        fewest = max(_MIN_SHARE_KEPT * len(rows), _MIN_CHANNELS)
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
            outliers.append(names[rows[index]])
            rows = np.delete(rows, index)
    if outliers:
        warn(
            f"Left out as {OUTLIER_CHANNEL}: {abbreviate(outliers)}. Each has a signal "
            "that its neighbours do not show, so it cannot come from the brain. Look at "
            "these channels, and add them to info['bads'] if they are noisy or miscalibrated.",
            Remedy.MARK_BAD_CHANNEL,
        )
    return outliers


def _rank_per_channel(whitener: Floats, rows: Indices) -> float:
    """Return the number of whitened directions that some channels reach, over their number."""
    return float(np.count_nonzero(whitener[:, rows].any(axis=1)) / len(rows))


def _is_maxwell_filtered(info: mne.Info) -> bool:
    """Return whether the processing history of a recording holds a signal space separation."""
    return any(
        step.get("max_info", {}).get("sss_info") for step in info["proc_history"]
    )


class ChannelPredictor:
    """Predicts each channel of one type from all the others, to find outlier channels.

    The prediction assumes independent sources throughout the brain, and a little sensor noise.

    Parameters
    ----------
    gain : shape (n_sampled, n_orient, n_channels)
        The lead fields of a sample of the sources.
    eyes : shape (n_positions, 6, n_channels)
        The fields of the eyes.
    removed : shape (n_channels, n_removed)
        An orthonormal basis of the directions that the projectors remove.
    """

    def __init__(self, gain: Floats, eyes: Floats, removed: Floats) -> None:
        kept = complement(removed)
        fields = stack(gain) @ kept
        self.gain = gain
        self.eyes = eyes
        self.root = kept @ whitening(fields.T @ fields, _SENSOR_NOISE)
        self.precision = self.root @ self.root.T

    def find_outlier(self, data: Floats) -> int | None:
        """Return the row of the worst outlier in ``data``, (n_channels, n_times), or None.

        A channel is an outlier if two things hold. Its standardised prediction error is far
        above that of the median channel. And the topography that varies with this error is
        explained better by the channel alone than by any dipole or by the eyes, and by more
        than half.
        """
        root = self.root
        precisions = np.diag(self.precision) + 1e-9
        errors = self.precision @ data
        energies = np.sum(errors**2, axis=1) / precisions
        outlying = np.flatnonzero(energies > _OUTLIER_ERROR**2 * np.median(energies))
        if not outlying.size:
            return None
        topographies = root.T @ data @ errors[outlying].T
        topographies /= np.linalg.norm(topographies, axis=0)
        by_channel = (
            np.sum(root[outlying] * topographies.T, axis=1) ** 2 / precisions[outlying]
        )
        by_source = np.full(len(outlying), 0.5)
        for fields in (self.gain, self.eyes):
            bases = np.linalg.qr(correlate(fields, root).swapaxes(1, 2))[0].swapaxes(
                1, 2
            )
            explained = np.sum(correlate(bases, topographies) ** 2, axis=1)
            by_source = np.maximum(by_source, explained.max(axis=0))
        outliers = outlying[by_channel > by_source]
        return int(outliers[np.argmax(energies[outliers])]) if outliers.size else None


def _channel_predictor(model: MeasurementModel, rows: Indices) -> ChannelPredictor:
    """Return the predictor for some of the fitted channels, given by their rows."""
    removed = projector_basis(model.info["projs"], [model.names[row] for row in rows])
    return ChannelPredictor(
        model.gain_sample[:, :, rows], model.eye_fields[:, :, rows], removed
    )
