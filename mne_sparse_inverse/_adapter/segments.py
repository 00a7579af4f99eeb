"""Epochs and Raw as segments of one length, read one at a time."""

from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass, replace
from typing import Any, Self

import mne
import numpy as np
from scipy.fft import rfft

from .._io.breaks import BETWEEN_BLOCKS, with_breaks
from .._io.sensors import rows_of
from .._utils.process import log_level
from .._utils.typing import Floats, Indices
from .channels import check_finite
from .recordings import event_gaps

_FEWEST_BLOCKS = 5  # in each condition, for enough ways to relabel them


@dataclass(frozen=True)
class Excerpt:
    """The same samples of every trial; or some samples of a Raw.

    ``kept`` are the indices of the trials to use, among those that are not rejected.
    """

    source: mne.BaseEpochs | mne.io.BaseRaw
    span: slice
    kept: Indices | None = None

    @classmethod
    def of(cls, source: Any, start: float | None, stop: float | None) -> Self:
        """Work on a shallow copy, so that the user's is neither loaded nor changed."""
        source = copy(
            with_breaks(source) if isinstance(source, mne.io.BaseRaw) else source
        )
        source.info = source.info.copy()
        if isinstance(source, mne.BaseEpochs) and not source.preload:
            with log_level("warning"):
                source.drop_bad()
        times, half = source.times, 0.5 / source.info["sfreq"]
        first = 0 if start is None else int(np.searchsorted(times, start - half))
        last = len(times) if stop is None else int(np.searchsorted(times, stop + half))
        if last - first < 2:
            raise ValueError(
                f"The span from {start} to {stop} s leaves no samples: the data run from "
                f"{times[0]:g} to {times[-1]:g} s. Give it in seconds, the start first."
            )
        return cls(source, slice(first, last))

    @property
    def is_raw(self) -> bool:
        return isinstance(self.source, mne.io.BaseRaw)

    @property
    def n_times(self) -> int:
        return int(self.span.stop - self.span.start)

    @property
    def times(self) -> tuple[float, float]:
        first, last = self.source.times[[self.span.start, self.span.stop - 1]]
        return float(first), float(last)

    @property
    def onsets(self) -> Indices:
        return self.source.events[:, 0]

    @property
    def continuous(self) -> bool:
        """Whether it is a Raw without many blocks, or Epochs without gaps between them."""
        if self.is_raw:
            return len(self._between) <= _FEWEST_BLOCKS
        gaps = event_gaps(self.source)
        return gaps.size > 2 and bool(
            np.mean((gaps > 0) & (gaps <= len(self.source.times) + 1)) > 0.8
        )

    @property
    def _between(self) -> Floats:
        """The first and last sample of each stretch around a Raw's blocks, if it has any."""
        raw, notes = self.source, self.source.annotations
        own = notes.description == BETWEEN_BLOCKS
        starts = notes.onset[own] - raw.first_time
        return np.c_[starts, starts + notes.duration[own]] * raw.info["sfreq"]

    @property
    def block_length(self) -> float:
        """The samples that most of a Raw's blocks hold."""
        lengths = self._between[1:, 0] - self._between[:-1, 1]
        return float(np.quantile(lengths, 0.25)) - 1 if lengths.size else np.inf

    def only(self, onsets: Indices) -> Self:
        return replace(self, kept=np.flatnonzero(np.isin(self.onsets, onsets)))

    def starts(self, length: int) -> Indices:
        """Return each segment's first sample: in every trial, or between a Raw's bad spans."""
        if not self.is_raw:
            count = self.n_times // length
            return np.linspace(self.span.start, self.span.stop - length, count).astype(
                int
            )
        raw, notes = self.source, self.source.annotations
        bad = [
            str(text).lower().startswith(("bad", "edge")) for text in notes.description
        ]
        onsets = (notes.onset[bad] - raw.first_time) * raw.info["sfreq"]
        stops = onsets + notes.duration[bad] * raw.info["sfreq"]
        starts, begin = list[int](), self.span.start
        for onset, stop in [*sorted(zip(onsets, stops, strict=True)), (np.inf, 0)]:
            end = int(min(np.floor(onset + 1e-3), self.span.stop))
            starts += range(begin, end - length + 1, length)
            begin = max(begin, int(np.ceil(stop - 1e-3)))
        return np.array(starts, int)

    def trials(self, length: int) -> Indices:
        """Return each segment's trial. In a Raw that is its block, or else its own."""
        n_starts = len(starts := self.starts(length))
        if self.is_raw and self.continuous:
            return np.arange(n_starts)
        if self.is_raw:
            blocks = np.searchsorted(self._between[:, 0], starts, "right")
            return np.unique(blocks, return_inverse=True)[1]
        return np.repeat(
            range(len(self.onsets if self.kept is None else self.kept)), n_starts
        )

    def spectra(
        self, length: int, names: list[str], matrix: Floats
    ) -> Iterator[Floats]:
        """Yield each segment's Fourier coefficients through a matrix on some channels.

        Their squares sum to the mean power. The taper is flat over the middle half.
        """
        ramps = 2 - abs(np.linspace(-2, 2, length))
        # Tukey's window, written out as SciPy's loads slowly.
        window = np.sin(np.pi / 2 * np.minimum(ramps, 1)) ** 2
        window = (window * np.sqrt(2 / length / np.sum(window**2))).astype("f")
        line = np.linalg.qr(np.vander(np.arange(length), 2))[0]
        for data in self.segments(length, names):
            check_finite(data, names, names)
            data = matrix @ data
            yield rfft((data - data @ line @ line.T).astype("f") * window)

    def segments(self, length: int, names: list[str]) -> Iterator[Floats]:
        starts, rows = self.starts(length), rows_of(names, self.source.ch_names)
        if self.is_raw:
            yield from (self.source.get_data(rows, k, k + length) for k in starts)
            return
        for index, trial in enumerate(copy(self.source)):
            if self.kept is None or index in self.kept:
                yield from (trial[rows, k : k + length] for k in starts)
