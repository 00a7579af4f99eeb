"""The design of a power contrast: two conditions, two spans, or a band and its flanks."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import mne
import numpy as np

from .._adapter.flat_trials import check_not_all_flat, find_flat, report_flat
from .._adapter.segments import Excerpt
from .._utils import checks
from .._utils.messages import Remedy, with_remedies
from .._utils.typing import Floats, Indices
from .pass_band import pass_band
from .relabelling import Contrast

Band = tuple[float, float]


@dataclass(frozen=True)
class Comparison:
    """The data whose power in a band is compared, and what they are compared with.

    Both sides are cut into segments of one `length`.

    Attributes
    ----------
    data
        The excerpts of the task, such as one for each run.
    reference
        The excerpts of the other condition. If there are none, the band is compared with
        its flanks, which are the frequencies just below and above it.
    band
        The lower and the upper edge, in Hz.
    paired
        Whether the comparison is made within each trial.
    steps
        Sentences for the methods paragraph on what was left out.
    """

    data: list[Excerpt]
    reference: list[Excerpt]
    band: Band
    paired: bool
    steps: tuple[str, ...] = ()

    @classmethod
    def of(cls, data: Any, reference: Any, band: Band, tmin: Any, tmax: Any) -> Self:
        """Check the user's inputs, and return the comparison that they ask for.

        Epochs of the same events at other times are compared in pairs.

        Parameters
        ----------
        data, reference, band, tmin, tmax
            As in `power_contrast`.
        """
        excerpts = [Excerpt.of(member, tmin, tmax) for member in _listed("data", data)]
        if reference is None:
            return cls(excerpts, [], band, True)._checked()
        if checks.SPAN.allows(reference):
            references = [Excerpt.of(member.source, *reference) for member in excerpts]
            unbounded = tmin is None and tmax is None
            excerpts = [
                _without_overlap(excerpt, reference_excerpt, unbounded)
                for excerpt, reference_excerpt in zip(excerpts, references, strict=True)
            ]
        else:
            references = []
            for recording in _listed("reference", reference):
                span = (
                    (tmin, tmax)
                    if _same_times(recording, excerpts[0])
                    else (None, None)
                )
                references.append(Excerpt.of(recording, *span))
        pairs = list(zip(excerpts, references, strict=False))
        paired = len(excerpts) == len(references) and all(
            _are_pairs(*pair) for pair in pairs
        )
        return cls(excerpts, references, band, paired)._with_whole_pairs()._checked()

    def _with_whole_pairs(self) -> Self:
        """Return the comparison of the trials that both sides have, if they are paired."""
        if not (self.paired and self.reference):
            return self
        pairs = list(zip(self.data, self.reference, strict=True))
        return replace(
            self,
            data=[a.select_trials(b.onsets) for a, b in pairs],
            reference=[b.select_trials(a.onsets) for a, b in pairs],
        )

    def without_flat(self, names: list[str]) -> Self:
        """Return the comparison without its flat trials or segments, and warn of any.

        ``names`` are the fitted channels. A pair is left out if either of its parts is flat.
        """
        noun = "segments" if any(item.is_raw for item in self.excerpts) else "trials"
        sides = []
        descriptions = []
        for name, side in (("data", self.data), ("reference", self.reference)):
            kept = list(side)
            for index, excerpt in enumerate(side):
                segments = excerpt.segments(self.length, names)
                flat = find_flat(segments, excerpt.source.info, names)
                check_not_all_flat(flat, f"segments of the {name}")
                if flat.any():
                    kept[index], which = excerpt.without(flat, self.length)
                    place = f"{name}[{index}]" if len(side) > 1 else f"the {name}"
                    descriptions.append(f"{which} of {place}")
            sides.append(kept)
        if not descriptions:
            return self
        rest = replace(self, data=sides[0], reference=sides[1])._with_whole_pairs()
        n_before, n_after = self._n_trials, rest._n_trials
        step = report_flat(n_before - n_after, n_before, "; ".join(descriptions), noun)
        return replace(rest, steps=(step,))._checked()

    @property
    def _n_trials(self) -> int:
        """The number of trials, or of segments if there is a Raw. A pair counts once."""
        if any(excerpt.is_raw for excerpt in self.excerpts):
            return len(self.in_data)
        return self.counts[0] if self.paired else sum(self.counts)

    @property
    def excerpts(self) -> list[Excerpt]:
        """The data's excerpts, followed by the reference's."""
        return self.data + self.reference

    @property
    def sfreq(self) -> float:
        """The sampling rate in Hz."""
        return float(self.data[0].source.info["sfreq"])

    @cached_property
    def pass_band(self) -> Band:
        """The band, in Hz, that the filters of both conditions have passed."""
        bands = [
            self._pass_band_of(side) for side in (self.data, self.reference) if side
        ]
        lowest = max(low for low, _ in bands)
        highest = min(self.sfreq / 2, *(high for _, high in bands))
        return lowest, highest

    def _pass_band_of(self, side: list[Excerpt]) -> Band:
        """Return one condition's pass band, from its info and its median spectrum in dB."""
        info = side[0].source.info
        nominal = float(info["highpass"]), float(info["lowpass"])
        names = [
            info.ch_names[k]
            for k in mne.pick_types(info, meg=True, eeg=True, ref_meg=False)
        ]
        names = [
            name
            for name in names
            if all(name in excerpt.source.ch_names for excerpt in side)
        ][:: len(names) // 32 + 1]  # At most 32 channels are read.
        window = np.hanning(self.length)
        power = sum(
            abs(np.fft.rfft((data - data.mean(axis=1, keepdims=True)) * window)) ** 2
            for data in self.segments(side, names)
        )
        if not np.any(power):
            return nominal
        spectrum = 10 * np.log10(np.nan_to_num(power) + 1e-100)
        spectrum = np.median(spectrum - spectrum.mean(axis=1, keepdims=True), axis=0)
        return pass_band(self.freqs, spectrum, nominal)

    @cached_property
    def length(self) -> int:
        """The number of samples in a segment.

        With any Epochs it is the length of the shortest trial. A Raw is cut into segments
        of 2 s. They are shorter if the recording or its blocks are short, and longer if the
        band needs that.
        """
        if trial_lengths := [
            excerpt.n_times for excerpt in self.excerpts if not excerpt.is_raw
        ]:
            return min(trial_lengths)
        sides = (side for side in (self.data, self.reference) if side)
        twelfth = min(sum(excerpt.n_times for excerpt in side) for side in sides) // 12
        blocks = [excerpt.block_length for excerpt in self.excerpts]
        longest = min(max(2, 2 * self._min_duration) * self.sfreq, *blocks)
        return int(min(max(twelfth, np.ceil(self._min_duration * self.sfreq)), longest))

    @property
    def _min_duration(self) -> float:
        """The shortest segment, in s, that holds two cycles and resolves band and flanks."""
        low, high = self.band
        if self.reference:
            return max(2 / low, 1 / (high - low))
        return max(8 / low, 2 / (high - low))

    @cached_property
    def freqs(self) -> Floats:
        """The frequencies of a segment's Fourier transform, in Hz."""
        return np.fft.rfftfreq(self.length, 1 / self.sfreq)

    def segments(self, side: list[Excerpt], names: list[str]) -> Iterator[Floats]:
        """Yield the segments of the excerpts in ``side``, each (len(names), length)."""
        return (
            data for excerpt in side for data in excerpt.segments(self.length, names)
        )

    def bins(self, low: float, high: float) -> Indices:
        """Return the indices of `freqs` from ``low`` to ``high`` Hz, within the pass band."""
        low = max(low, self.pass_band[0])
        high = min(high, self.pass_band[1])
        return np.flatnonzero((self.freqs >= low - 1e-9) & (self.freqs <= high + 1e-9))

    @cached_property
    def parts(self) -> list[Indices]:
        """The frequency bins of the band and, without a reference, of its two flanks.

        The flanks lie a factor of 1.125 to 1.5 below and above the band's edges.
        """
        low, high = self.band
        ranges = [self.band]
        if not self.reference:
            ranges += [(low / 1.5, low / 1.125), (1.125 * high, 1.5 * high)]
        return [self.bins(*edges) for edges in ranges]

    @cached_property
    def in_data(self) -> Indices:
        """A mask of the segments that belong to the data, shape (n_segments,)."""
        counts = [
            sum(len(excerpt.trials(self.length)) for excerpt in side)
            for side in (self.data, self.reference)
        ]
        return np.repeat([True, False], counts)

    @cached_property
    def contrast(self) -> Contrast:
        """The contrast between the segments' powers.

        Without a reference, it takes three values for each segment, one for each of `parts`.
        """
        trials = np.concatenate(
            [self._trials(side) for side in (self.data, self.reference)]
        )
        continuous = [
            all(excerpt.continuous for excerpt in side)
            for side in (self.data, self.reference)
        ]
        if not self.paired:
            has_continuous_raw = any(
                excerpt.is_raw and excerpt.continuous for excerpt in self.excerpts
            )
            return Contrast.between(
                trials, self.in_data, has_continuous_raw or all(continuous)
            )
        if continuous[0]:
            # Neighbouring segments are not independent, so they are joined into at most
            # 16 blocks that each get one random sign.
            trials = trials * min(16, trials.max() + 1) // (trials.max() + 1)
        if self.reference:
            return Contrast.within(trials, 1 * ~self.in_data, np.array([1, -1]))
        # The flanks are interpolated to the band, linearly in log power over log frequency.
        band, below, above = (np.log(self.freqs[bins]).mean() for bins in self.parts)
        share = (above - band) / (above - below)
        parts = np.tile(range(3), len(trials))
        return Contrast.within(
            np.repeat(trials, 3), parts, np.array([1, -share, share - 1])
        )

    def _trials(self, side: list[Excerpt]) -> Indices:
        """Return the trial of each segment of one condition, numbered across its excerpts."""
        trials = np.zeros(0, int)
        for excerpt in side:
            trials = np.append(
                trials, trials.max(initial=-1) + 1 + excerpt.trials(self.length)
            )
        return trials

    @property
    def counts(self) -> list[int]:
        """The numbers of trials, or of a Raw's segments, in the data and in any reference."""
        return [
            len(np.unique(self._trials(side)))
            for side in (self.data, self.reference)
            if side
        ]

    def _checked(self) -> Self:
        """Return this comparison, or raise an error if it cannot be tested."""
        if not np.allclose(
            [excerpt.source.info["sfreq"] for excerpt in self.excerpts], self.sfreq
        ):
            raise ValueError(
                "The data and the reference differ in sampling rate. Resample them to one."
            )
        low, high = self.band
        lowest, highest = self.pass_band
        if 1.1 * low < lowest or high > 1.1 * highest:  # Edges are known to about 10%.
            raise ValueError(
                f"The band from {low:g} to {high:g} Hz lies outside the data's pass band, "
                f"{lowest:g} to {highest:g} Hz. Choose a band within it, or filter less."
            )
        if self.length + 1 < self._min_duration * self.sfreq or not self.parts[0].size:
            raise ValueError(
                f"Segments of {self.length / self.sfreq:.3g} s are too short for {low:g} to "
                f"{high:g} Hz, which needs {self._min_duration:.3g} s. Use longer spans, or a "
                "higher and wider band."
            )
        if not all(map(len, self.parts)):
            raise ValueError(
                f"The pass band, {lowest:g} to {highest:g} Hz, leaves the band no flank on "
                "one side. Pass a reference, or choose a narrower band."
            )
        fewest = 4 if any(excerpt.is_raw for excerpt in self.excerpts) else 2
        if min(self.counts) < fewest or self.contrast.n_relabellings <= 20:
            raise ValueError(
                f"With {' and '.join(map(str, self.counts))} trials or clean segments, there "
                "are too few relabellings for any p below 0.05. Pass more trials, or longer "
                "recordings."
            )
        return self


def _listed(name: str, value: Any) -> list[Any]:
    """Return the argument called ``name`` as a list of Epochs or Raw, or raise an error."""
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


def _without_overlap(data: Excerpt, reference: Excerpt, unbounded: bool) -> Excerpt:
    """Return the data's excerpt, after checking that it does not overlap the reference.

    If the user gave no bounds (``unbounded``), the data get the longer of the spans before
    and after the reference.
    """
    data_span = data.span
    reference_span = reference.span
    if unbounded:
        remainders = (
            slice(reference_span.stop, data_span.stop),
            slice(0, reference_span.start),
        )
        data_span = max(remainders, key=lambda span: span.stop - span.start)
    shared = min(data_span.stop, reference_span.stop) - max(
        data_span.start, reference_span.start
    )
    if shared > 1 or data_span.stop - data_span.start < 2:
        message = (
            "The reference's span overlaps the data's. Set tmin and tmax to the time of the "
            "task, and the reference to another."
        )
        raise with_remedies(ValueError(message), Remedy.SET_SPAN)
    return replace(data, span=data_span)


def _same_times(recording: Any, excerpt: Excerpt) -> bool:
    """Return whether a recording is Epochs with the same times as an excerpt's recording."""
    return isinstance(recording, mne.BaseEpochs) and np.array_equal(
        recording.times, excerpt.source.times
    )


def _are_pairs(data: Excerpt, reference: Excerpt) -> bool:
    """Return whether two excerpts are different spans around mostly the same events."""
    if data.is_raw or reference.is_raw or data.times == reference.times:
        return False
    n_shared = len(np.intersect1d(data.onsets, reference.onsets))
    # An EpochsArray without events numbers its trials, which is no sign of shared events.
    has_default_events = np.array_equal(
        np.sort(data.onsets), np.arange(len(data.onsets))
    )
    n_trials = max(len(data.onsets), len(reference.onsets))
    return n_shared == n_trials or (2 * n_shared > n_trials and not has_default_events)
