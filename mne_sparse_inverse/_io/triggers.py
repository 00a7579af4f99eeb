"""Codes on a trigger channel, however a laboratory sends them."""

from dataclasses import dataclass
from typing import Any

import mne
import numpy as np

from .._utils.messages import abbreviate
from .._utils.typing import Floats, Indices

_SETTLING = 0.002  # s, within which the bits of one code all arrive


def biosemi_status(raw: mne.io.BaseRaw) -> list[str]:
    """Return the channel whose bits above the 16th tell the amplifier's state, if any."""
    bdf = str(raw.filenames[0]).lower().endswith(".bdf")
    return [name for name in _ports(raw) if bdf or name == "Status"]


def _ports(raw: mne.io.BaseRaw) -> list[str]:
    return [raw.ch_names[k] for k in mne.pick_types(raw.info, stim=True, exclude=[])]


@dataclass(frozen=True)
class Triggers:
    """Which channel to read, which of its bits, and how long a code must last, in s."""

    channel: str | None = None
    mask: int | None = None
    min_duration: float | None = None

    def read(self, raw: mne.io.BaseRaw) -> dict[str, dict[str, Indices]]:
        """Return each code's samples, by channel. One that sums the others stands for all."""
        ports = _ports(raw)
        if self.channel is not None and self.channel not in raw.ch_names:
            raise ValueError(
                f"There is no channel {self.channel!r} to read triggers from. Correct "
                f"stim_channel=; the trigger channels are {abbreviate(ports) or 'none'}."
            )
        if self != Triggers() and not (ports or self.channel):
            raise ValueError("No channel is of type stim. Name one with stim_channel=.")
        sums = [mne.get_config("MNE_STIM_CHANNEL"), "STI101", "STI 014"]
        first = [self.channel] if self.channel else [n for n in sums if n in ports][:1]
        for names in (first, [] if self.channel else ports):
            rows = raw.get_data(names) if names else []
            found = {
                n: self._codes(raw, n, x) for n, x in zip(names, rows, strict=True)
            }
            if found := {name: codes for name, codes in found.items() if codes}:
                return found
        return {}

    def _codes(self, raw: mne.io.BaseRaw, name: str, row: Floats) -> dict[str, Indices]:
        mask = self.mask or (2**16 - 1 if name in biosemi_status(raw) else -1)
        sfreq = raw.info["sfreq"]
        least = (self.min_duration or 0) * sfreq
        samples, codes = onsets(row, mask, least, max(_SETTLING * sfreq, 1))
        return {str(k): samples[codes == k] + raw.first_samp for k in np.unique(codes)}


def onsets(row: Floats, mask: int, least: float, settling: float) -> tuple[Any, Any]:
    """Return the samples at which codes begin, and the codes. Durations are in samples.

    A value is no code if it is shorter than ``least``; or if it lasts at most ``settling``,
    and each of its bits is that of the value before or after.
    """
    samples = np.flatnonzero(np.isfinite(row))
    values = np.rint(row[samples]).astype(np.int64)
    # Files that hold signed integers wrap the highest bit around.
    values[values < 0] += 2**16 if values.min(initial=0) >= -(2**15) else 2**32
    samples, values = _changes(samples, values & mask)
    lengths = np.diff(samples, append=len(row))
    between = (values ^ np.roll(values, 1)) & (values ^ np.roll(values, -1)) == 0
    kept = (lengths >= least - 1e-6) & ~(between & (lengths <= settling))
    kept[:1] = True
    samples, values = _changes(samples[kept], values[kept])
    begins = (values[1:] > 0) & ~_uncovered(values[:-1], values[1:])
    return samples[1:][begins], values[1:][begins]


def _changes(samples: Indices, values: Indices) -> tuple[Indices, Indices]:
    new = np.diff(values, prepend=-1) != 0
    return samples[new], values[new]


def _uncovered(before: Indices, after: Indices) -> Indices:
    """Mark the steps in which one of some overlapping pulses ends, as the third of 1, 17, 1.

    Overlapping pulses return to zero within five values, and no step of theirs both sets
    and clears bits. Codes that are held until the next one do otherwise.
    """
    sets, clears = after & ~before > 0, before & ~after > 0
    stretch = np.cumsum(before == 0)
    size, mixed, rises = (
        np.bincount(stretch, steps)[stretch]
        for steps in (after > 0, sets & clears, sets)
    )
    return ~sets & (size <= 5) & (mixed == 0) & (rises > 1)
