"""What is compared with what: two conditions, two spans of each trial, or a band's flanks."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from typing import Any, Self

import mne
import numpy as np

from .._adapter.segments import Excerpt
from .._utils import checks
from .._utils.typing import Floats, Indices
from .pass_band import pass_band
from .relabelling import Contrast

Band = tuple[float, float]


@dataclass(frozen=True)
class Comparison:
    """The data's stretches, and the reference's; without those, the flanks stand in."""

    data: list[Excerpt]
    reference: list[Excerpt]
    band: Band
    paired: bool

    @classmethod
    def of(cls, data: Any, reference: Any, band: Band, tmin: Any, tmax: Any) -> Self:
        """Check the inputs. Epochs of the same events at other times are taken as pairs."""
        ours = [Excerpt.of(one, tmin, tmax) for one in _listed("data", data)]
        if reference is None:
            return cls(ours, [], band, True)._checked()
        if checks.SPAN.allows(reference):
            theirs = [Excerpt.of(one.source, *reference) for one in ours]
            ours = [
                _apart(one, other, tmin is None and tmax is None)
                for one, other in zip(ours, theirs, strict=True)
            ]
        else:
            theirs = [
                Excerpt.of(
                    one, *((tmin, tmax) if _same_times(one, ours[0]) else (None, None))
                )
                for one in _listed("reference", reference)
            ]
        pairs = list(zip(ours, theirs, strict=False))
        if paired := len(ours) == len(theirs) and all(
            _are_pairs(*pair) for pair in pairs
        ):
            ours = [a.only(b.onsets) for a, b in pairs]
            theirs = [b.only(a.onsets) for a, b in pairs]
        return cls(ours, theirs, band, paired)._checked()

    @property
    def excerpts(self) -> list[Excerpt]:
        return self.data + self.reference

    @property
    def sfreq(self) -> float:
        return float(self.data[0].source.info["sfreq"])

    @cached_property
    def pass_band(self) -> Band:
        """What the filters of both conditions have left, by the data themselves."""
        bands = [self._band_of(side) for side in (self.data, self.reference) if side]
        return max(low for low, _ in bands), min(
            self.sfreq / 2, *(high for _, high in bands)
        )

    def _band_of(self, side: list[Excerpt]) -> Band:
        info = side[0].source.info
        stated = float(info["highpass"]), float(info["lowpass"])
        names = [
            info.ch_names[k]
            for k in mne.pick_types(info, meg=True, eeg=True, ref_meg=False)
        ]
        names = [
            name for name in names if all(name in one.source.ch_names for one in side)
        ][:: len(names) // 32 + 1]
        window = np.hanning(self.length)
        powers = [
            abs(np.fft.rfft((data - data.mean(axis=1, keepdims=True)) * window)) ** 2
            for data in islice(self.segments(side, names), 20)
        ]
        if not (powers and names):
            return stated
        levels = 10 * np.log10(np.nan_to_num(np.mean(powers, axis=0)) + 1e-100)
        levels = np.median(levels - levels.mean(axis=1, keepdims=True), axis=0)
        return pass_band(self.freqs, levels, stated)

    @cached_property
    def length(self) -> int:
        """The samples in a segment: the shortest trial's; or 2 s, less in a short Raw."""
        if trials := [one.n_times for one in self.excerpts if not one.is_raw]:
            return min(trials)
        sides = (side for side in (self.data, self.reference) if side)
        twelfth = min(sum(one.n_times for one in side) for side in sides) // 12
        blocks = [one.block_length for one in self.excerpts]
        longest = min(max(2, 2 * self._shortest) * self.sfreq, *blocks)
        return int(min(max(twelfth, np.ceil(self._shortest * self.sfreq)), longest))

    @property
    def _shortest(self) -> float:
        """The seconds that hold two cycles, and resolve the band and any flanks."""
        low, high = self.band
        return (
            max(2 / low, 1 / (high - low))
            if self.reference
            else max(8 / low, 2 / (high - low))
        )

    @cached_property
    def freqs(self) -> Floats:
        return np.fft.rfftfreq(self.length, 1 / self.sfreq)

    def segments(self, side: list[Excerpt], names: list[str]) -> Iterator[Floats]:
        return (data for one in side for data in one.segments(self.length, names))

    def bins(self, low: float, high: float) -> Indices:
        """Return the frequencies in a range that the data's filters have left."""
        low, high = max(low, self.pass_band[0]), min(high, self.pass_band[1])
        return np.flatnonzero((self.freqs >= low - 1e-9) & (self.freqs <= high + 1e-9))

    @cached_property
    def parts(self) -> list[Indices]:
        """The band's bins; and without a reference, those an eighth to a half beyond."""
        low, high = self.band
        flanks = (
            []
            if self.reference
            else [(low / 1.5, low / 1.125), (1.125 * high, 1.5 * high)]
        )
        return [self.bins(*one) for one in [self.band, *flanks]]

    @cached_property
    def in_data(self) -> Indices:
        """Mark the segments that are the data's."""
        counts = [
            sum(len(s.trials(self.length)) for s in side)
            for side in (self.data, self.reference)
        ]
        return np.repeat([True, False], counts)

    @cached_property
    def contrast(self) -> Contrast:
        """That of the segments; without a reference, of each one's three `parts` in turn."""
        trials = np.concatenate(
            [self._trials(side) for side in (self.data, self.reference)]
        )
        continuous = [
            all(s.continuous for s in side) for side in (self.data, self.reference)
        ]
        if not self.paired:
            raw = any(one.is_raw and one.continuous for one in self.excerpts)
            return Contrast.between(trials, self.in_data, raw or all(continuous))
        if continuous[0]:  # neighbours share their sign
            trials = trials * min(16, trials.max() + 1) // (trials.max() + 1)
        if self.reference:
            return Contrast.within(trials, 1 * ~self.in_data, np.array([1, -1]))
        # The flanks meet the band on a straight line in log power over log frequency.
        band, below, above = (np.log(self.freqs[bins]).mean() for bins in self.parts)
        share = (above - band) / (above - below)
        parts = np.tile(range(3), len(trials))
        return Contrast.within(
            np.repeat(trials, 3), parts, np.array([1, -share, share - 1])
        )

    def _trials(self, side: list[Excerpt]) -> Indices:
        trials = np.zeros(0, int)
        for stretch in side:
            trials = np.append(
                trials, trials.max(initial=-1) + 1 + stretch.trials(self.length)
            )
        return trials

    @property
    def counts(self) -> list[int]:
        """The numbers of trials, or of a Raw's segments, in the data and in any reference."""
        return [
            len(np.unique(self._trials(s))) for s in (self.data, self.reference) if s
        ]

    def _checked(self) -> Self:
        if not np.allclose(
            [one.source.info["sfreq"] for one in self.excerpts], self.sfreq
        ):
            raise ValueError(
                "The data and the reference differ in sampling rate. Resample them to one."
            )
        (low, high), (lowest, highest) = self.band, self.pass_band
        if 1.1 * low < lowest or high > 1.1 * highest:  # an edge is known no better
            raise ValueError(
                f"The band from {low:g} to {high:g} Hz lies outside the data's pass band, "
                f"{lowest:g} to {highest:g} Hz. Choose a band within it, or filter less."
            )
        if self.length + 1 < self._shortest * self.sfreq or not self.parts[0].size:
            raise ValueError(
                f"Segments of {self.length / self.sfreq:.3g} s are too short for {low:g} to "
                f"{high:g} Hz, which needs {self._shortest:.3g} s. Use longer spans, or a "
                "higher and wider band."
            )
        if not all(map(len, self.parts)):
            raise ValueError(
                f"The pass band, {lowest:g} to {highest:g} Hz, leaves the band no flank on "
                "one side. Pass a reference, or choose a narrower band."
            )
        fewest = 4 if any(one.is_raw for one in self.excerpts) else 2
        if min(self.counts) < fewest or self.contrast.n_relabellings <= 20:
            raise ValueError(
                f"With {' and '.join(map(str, self.counts))} trials or clean segments, there "
                "are too few relabellings for any p below 0.05. Pass more trials, or longer "
                "recordings."
            )
        return self


def _listed(name: str, value: Any) -> list[Any]:
    members = list(value) if isinstance(value, list | tuple) else [value]
    for member in members or [None]:
        if not isinstance(member, mne.BaseEpochs | mne.io.BaseRaw):
            hints = {
                mne.Evoked: " Averaging cancels the rhythms: pass its Epochs.",
                mne.Covariance: " No noise covariance is needed.",
            }
            hint = "".join(
                text for kind, text in hints.items() if isinstance(member, kind)
            )
            raise TypeError(
                f"{name} must be Epochs or a Raw, got {type(member).__name__}.{hint}"
            )
    return members


def _apart(data: Excerpt, reference: Excerpt, unbounded: bool) -> Excerpt:
    """Check that two spans do not overlap. Data without bounds get the longer remainder."""
    ours, theirs = data.span, reference.span
    if unbounded:
        remainders = slice(theirs.stop, ours.stop), slice(0, theirs.start)
        ours = max(remainders, key=lambda span: span.stop - span.start)
    shared = min(ours.stop, theirs.stop) - max(ours.start, theirs.start)
    if shared > 1 or ours.stop - ours.start < 2:
        raise ValueError(
            "The reference's span overlaps the data's. Set tmin and tmax to the time of the "
            "task, and the reference to another."
        )
    return replace(data, span=ours)


def _same_times(source: Any, stretch: Excerpt) -> bool:
    return isinstance(source, mne.BaseEpochs) and np.array_equal(
        source.times, stretch.source.times
    )


def _are_pairs(one: Excerpt, other: Excerpt) -> bool:
    if one.is_raw or other.is_raw or one.times == other.times:
        return False
    shared = len(np.intersect1d(one.onsets, other.onsets))
    made_up = np.array_equal(one.onsets, np.arange(len(one.onsets)))  # by EpochsArray
    longer = max(len(one.onsets), len(other.onsets))
    return shared == longer or (2 * shared > longer and not made_up)
