"""The recordings to fit: their averages, their spans, and the noise that they show."""

from copy import copy
from dataclasses import dataclass
from typing import Any, TypeAlias

import mne
import numpy as np

from .._common.typing import Floats
from .._common.verbosity import log_level
from .memory import FEWER_SAMPLES, check_memory

Recordings: TypeAlias = (
    mne.Evoked | mne.BaseEpochs | list[mne.Evoked] | list[mne.BaseEpochs]
)
_MOST_GROUPS = 64  # of trials, whose sums stand for them
_LEAST_BACKGROUND = 10  # samples


@dataclass(frozen=True)
class Recording:
    """An average, the samples to fit, those of ``noise_span``, and any trials."""

    evoked: mne.Evoked
    span: slice
    background: slice | None
    epochs: mne.BaseEpochs | None

    def deviations(self, names: list[str], whitener: Floats) -> Floats | None:
        """Return whitened samples of one trial's noise, (n, rank, n_times), if any.

        They are the trials less their mean, in the background or else the fitted span.
        Many trials are summed in groups, so that memory does not grow with them.
        """
        if self.epochs is None or self.evoked.nave < 2:
            return None
        span = self.background or self.span
        n_groups = min(self.evoked.nave, _MOST_GROUPS)
        mean = self.evoked.get_data(names)[:, span]
        rows = [self.epochs.ch_names.index(name) for name in names]
        check_memory({FEWER_SAMPLES: 2 * n_groups * mean.size})
        sums = np.zeros((n_groups, len(whitener), mean.shape[1]), np.float32)
        with log_level("warning"):
            for index, trial in enumerate(self.epochs):
                sums[index % n_groups] += whitener @ (trial[rows, span] - mean)
        counts = np.bincount(np.arange(self.evoked.nave) % n_groups)
        sums /= np.sqrt(counts * (1 - 1 / n_groups))[:, None, None]
        # Copies of one trial differ by rounding alone, and tell nothing.
        return (
            sums if np.abs(sums).max() > 1e-9 * np.abs(whitener @ mean).max() else None
        )


def recording(
    given: Any, tmin: float | None, tmax: float | None, noise_span: Any
) -> Recording:
    """Average Epochs, which are neither loaded nor changed, and find the spans."""
    # Epochs keep their place in a loop themselves, and MNE unlocks an Info even to read it.
    # So other threads may use the same ones only if we work on a shallow copy.
    given = copy(given)
    given.info = given.info.copy()
    evoked, epochs = given, None
    if isinstance(given, mne.BaseEpochs):
        epochs = given
        with log_level("warning"):
            if not len(epochs.events) or next(iter(epochs), None) is None:
                raise ValueError(
                    "The Epochs hold no trial: all were dropped. See their drop_log, and "
                    "relax reject or flat."
                )
            evoked = epochs.average()
    span = _samples(evoked, tmin, tmax)
    if span.start >= span.stop:
        raise ValueError(
            f"tmin={tmin} and tmax={tmax} leave no sample: {_extent(evoked)}. Give both "
            "in seconds, tmin first."
        )
    background = None if noise_span is None else _samples(evoked, *noise_span)
    if background and background.stop - background.start < _LEAST_BACKGROUND:
        raise ValueError(
            f"noise_span={noise_span} holds fewer than {_LEAST_BACKGROUND} samples: "
            f"{_extent(evoked)}. Give a longer one, in seconds, or None."
        )
    if background and background.start <= span.start and span.stop <= background.stop:
        raise ValueError(
            f"noise_span={noise_span} covers all that is fitted, so no signal is left. "
            "Give a stretch apart from the response, or None."
        )
    return Recording(evoked, span, background, epochs)


def _samples(evoked: mne.Evoked, tmin: float | None, tmax: float | None) -> slice:
    """Return the samples from the one nearest tmin to the one nearest tmax."""
    times, half = evoked.times, 0.5 / evoked.info["sfreq"]
    start = 0 if tmin is None else int(np.searchsorted(times, tmin - half))
    stop = len(times) if tmax is None else int(np.searchsorted(times, tmax + half))
    return slice(start, stop)


def _extent(evoked: mne.Evoked) -> str:
    return f"the data run from {evoked.times[0]:g} to {evoked.times[-1]:g} s"
