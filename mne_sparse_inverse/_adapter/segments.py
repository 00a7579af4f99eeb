"""Cut Epochs or a Raw into segments of equal length, which are read one at a time."""

from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass, replace
from typing import Any, Self

import mne
import numpy as np
from scipy.fft import rfft

from .._io.breaks import BETWEEN_BLOCKS, with_breaks_annotated
from .._io.sensors import rows_of
from .._utils.messages import abbreviate
from .._utils.process import log_level
from .._utils.typing import Floats, Indices
from .channels import check_finite
from .flat_trials import describe_trials
from .trials import event_gaps, ranks

# Each condition needs so many blocks for there to be enough ways to relabel them.
_MIN_BLOCKS = 5


@dataclass(frozen=True)
class Excerpt:
    """A span of samples in a Raw, or in every trial of some Epochs.

    A Raw may consist of blocks: the stretches that belong to one condition, with the time
    between them annotated as ``BETWEEN_BLOCKS``.

    Attributes
    ----------
    source
        The Epochs or the Raw.
    span
        The samples of the Raw, or of each trial.
    kept
        The indices of the trials to use, among those that are not rejected. None uses all.
    skipped
        The first samples of the segments of a Raw that are left out.
    """

    source: mne.BaseEpochs | mne.io.BaseRaw
    span: slice
    kept: Indices | None = None
    skipped: tuple[int, ...] = ()

    @classmethod
    def of(cls, source: Any, start: float | None, stop: float | None) -> Self:
        """Return the excerpt from ``start`` to ``stop``, in s. None stands for either end.

        It holds a shallow copy, so the user's ``source`` is neither loaded nor changed.
        """
        source = copy(
            with_breaks_annotated(source)
            if isinstance(source, mne.io.BaseRaw)
            else source
        )
        source.info = source.info.copy()
        if isinstance(source, mne.BaseEpochs) and not source.preload:
            with log_level("warning"):
                source.drop_bad()
        times = source.times
        half_sample = 0.5 / source.info["sfreq"]
        first = 0 if start is None else int(np.searchsorted(times, start - half_sample))
        last = (
            len(times)
            if stop is None
            else int(np.searchsorted(times, stop + half_sample))
        )
        if last - first < 2:
            raise ValueError(
                f"The span from {start} to {stop} s leaves no samples: the data run from "
                f"{times[0]:g} to {times[-1]:g} s. Give it in seconds, the start first."
            )
        return cls(source, slice(first, last))

    @property
    def is_raw(self) -> bool:
        """Whether the source is a Raw, and not Epochs."""
        return isinstance(self.source, mne.io.BaseRaw)

    @property
    def n_times(self) -> int:
        """The number of samples in the span."""
        return int(self.span.stop - self.span.start)

    @property
    def times(self) -> tuple[float, float]:
        """The times of the first and the last sample, in s."""
        first, last = self.source.times[[self.span.start, self.span.stop - 1]]
        return float(first), float(last)

    @property
    def indices(self) -> Indices:
        """The indices in the Epochs of the trials that are used."""
        return np.arange(len(self.source.events)) if self.kept is None else self.kept

    @property
    def onsets(self) -> Indices:
        """The sample of the event of each trial that is used. Only Epochs have these."""
        return self.source.events[self.indices, 0]

    @property
    def continuous(self) -> bool:
        """Whether the data are a Raw with few or no blocks, or Epochs that mostly adjoin."""
        if self.is_raw:
            return len(self._block_gaps) <= _MIN_BLOCKS
        gaps = event_gaps(self.source)
        return gaps.size > 2 and bool(
            np.mean((gaps > 0) & (gaps <= len(self.source.times) + 1)) > 0.8
        )

    @property
    def _block_gaps(self) -> Floats:
        """The start and stop, in samples, of each stretch outside a Raw's blocks, (n, 2)."""
        raw = self.source
        annotations = raw.annotations
        is_gap = annotations.description == BETWEEN_BLOCKS
        starts = annotations.onset[is_gap] - raw.first_time
        return np.c_[starts, starts + annotations.duration[is_gap]] * raw.info["sfreq"]

    @property
    def block_length(self) -> float:
        """The number of samples that three quarters of a Raw's blocks hold, or infinity."""
        lengths = self._block_gaps[1:, 0] - self._block_gaps[:-1, 1]
        return float(np.quantile(lengths, 0.25)) - 1 if lengths.size else np.inf

    def select_trials(self, onsets: Indices) -> Self:
        """Return the excerpt of only those trials whose event samples are in ``onsets``."""
        return replace(self, kept=self.indices[np.isin(self.onsets, onsets)])

    def without(self, flat: Indices, length: int) -> tuple[Self, str]:
        """Return the excerpt without some segments, and words that say which those are.

        ``flat`` is a mask of the segments of ``length`` samples. Of Epochs, each trial that
        has such a segment is left out as a whole.
        """
        if self.is_raw:
            starts = self.starts(length)[flat]
            times = abbreviate(f"{time:g}" for time in self.source.times[starts])
            return replace(
                self, skipped=tuple(starts)
            ), f"those that start at {times} s"
        flat = np.asarray(flat.reshape(len(self.indices), -1).any(axis=1))
        description = describe_trials(self.source, self.indices[flat])
        return replace(self, kept=self.indices[~flat]), description

    def starts(self, length: int) -> Indices:
        """Return the first sample of each segment of ``length`` samples.

        In Epochs, the segments are spread evenly over the span of every trial.
        In a Raw, they follow one another between the bad and edge annotations.
        """
        if not self.is_raw:
            count = self.n_times // length
            return np.linspace(self.span.start, self.span.stop - length, count).astype(
                int
            )
        raw = self.source
        annotations = raw.annotations
        bad = [
            str(text).lower().startswith(("bad", "edge"))
            for text in annotations.description
        ]
        onsets = (annotations.onset[bad] - raw.first_time) * raw.info["sfreq"]
        stops = onsets + annotations.duration[bad] * raw.info["sfreq"]
        starts: list[int] = []
        begin = self.span.start
        for onset, stop in [*sorted(zip(onsets, stops, strict=True)), (np.inf, 0)]:
            end = int(min(np.floor(onset + 1e-3), self.span.stop))
            starts += range(begin, end - length + 1, length)
            begin = max(begin, int(np.ceil(stop - 1e-3)))
        return np.setdiff1d(np.array(starts, int), np.array(self.skipped, int))

    def trials(self, length: int) -> Indices:
        """Return the index of the trial that each segment of ``length`` samples belongs to.

        Trials are numbered in the order of their events in time, whatever their order in the
        Epochs. In a Raw each block counts as a trial, or each segment if the Raw is
        `continuous`.
        """
        starts = self.starts(length)
        n_starts = len(starts)
        if self.is_raw and self.continuous:
            return np.arange(n_starts)
        if self.is_raw:
            blocks = np.searchsorted(self._block_gaps[:, 0], starts, "right")
            return np.unique(blocks, return_inverse=True)[1]
        return np.repeat(ranks(self.onsets), n_starts)

    def spectra(
        self, length: int, names: list[str], matrix: Floats
    ) -> Iterator[Floats]:
        """Yield the Fourier coefficients of each segment, shape (n_rows, n_frequencies).

        A segment is detrended, and tapered with a window that is flat over its middle half. The
        squared magnitudes of the coefficients sum to its mean power.

        Parameters
        ----------
        length
            The number of samples in a segment.
        names
            The channels to read.
        matrix : shape (n_rows, len(names))
            A matrix to apply to the channels first, such as a whitener.
        """
        ramps = 2 - abs(np.linspace(-2, 2, length))
        # This is Tukey's window, written out because scipy.signal is slow to import.
        window = np.sin(np.pi / 2 * np.minimum(ramps, 1)) ** 2
        window = (window * np.sqrt(2 / length / np.sum(window**2))).astype("f")
        trend_basis = np.linalg.qr(np.vander(np.arange(length), 2))[0]
        for data in self.segments(length, names):
            check_finite(data, names, names)
            data = matrix @ data
            yield rfft((data - data @ trend_basis @ trend_basis.T).astype("f") * window)

    def segments(self, length: int, names: list[str]) -> Iterator[Floats]:
        """Yield the data of each segment, shape (len(names), length)."""
        starts = self.starts(length)
        rows = rows_of(names, self.source.ch_names)
        if self.is_raw:
            yield from (
                self.source.get_data(rows, start, start + length) for start in starts
            )
            return
        for index, trial in enumerate(copy(self.source)):
            if self.kept is None or index in self.kept:
                yield from (trial[rows, start : start + length] for start in starts)
