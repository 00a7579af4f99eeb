"""Reading event codes from trigger channels, whichever way a laboratory sends them."""

from dataclasses import dataclass
from typing import Any

import mne
import numpy as np

from .._utils.messages import Remedy, abbreviate, with_remedies
from .._utils.typing import Floats, Indices

_SETTLING_TIME = 0.002  # All the bits of one code arrive within this time, in s.


def biosemi_status(raw: mne.io.BaseRaw) -> list[str]:
    """Return the names of a recording's BioSemi status channels, if it has any.

    Their lower 16 bits hold the trigger code, and the others the state of the amplifier.
    """
    is_bdf = str(raw.filenames[0]).lower().endswith(".bdf")
    return [name for name in _stim_channels(raw) if is_bdf or name == "Status"]


def _stim_channels(raw: mne.io.BaseRaw) -> list[str]:
    """Return the names of all channels of type stim."""
    picks = mne.pick_types(raw.info, stim=True, exclude=[])
    return [raw.ch_names[pick] for pick in picks]


@dataclass(frozen=True)
class Triggers:
    """How to read a recording's trigger codes.

    Attributes
    ----------
    channel
        The channel to read. None chooses among the channels of type stim.
    mask
        The bits that make up a code. None keeps all, or 16 of a BioSemi status channel.
    min_duration
        The time, in s, that a code must last.
    """

    channel: str | None = None
    mask: int | None = None
    min_duration: float | None = None

    def read(self, raw: mne.io.BaseRaw) -> dict[str, dict[str, Indices]]:
        """Return the samples at which each code begins, by channel and then by code.

        The samples include ``raw.first_samp``, and channels without codes are left out.
        If no channel is given, a composite channel such as STI101, which sums the
        others, is tried first. If that has no codes, all stim channels are read.
        """
        stim_channels = _stim_channels(raw)
        if self.channel is not None and self.channel not in raw.ch_names:
            error = ValueError(
                f"There is no channel {self.channel!r} to read triggers from. Correct "
                "stim_channel=; the trigger channels are "
                f"{abbreviate(stim_channels) or 'none'}."
            )
            raise with_remedies(error, Remedy.SET_STIM_CHANNEL)
        if self != Triggers() and not (stim_channels or self.channel):
            error = ValueError(
                "No channel is of type stim. Name one with stim_channel=."
            )
            raise with_remedies(error, Remedy.SET_STIM_CHANNEL)
        if self.channel:
            return self._read_channels(raw, [self.channel])
        usual_names = [mne.get_config("MNE_STIM_CHANNEL"), "STI101", "STI 014"]
        composite = [name for name in usual_names if name in stim_channels][:1]
        found = self._read_channels(raw, composite)
        return found or self._read_channels(raw, stim_channels)

    def _read_channels(
        self, raw: mne.io.BaseRaw, names: list[str]
    ) -> dict[str, dict[str, Indices]]:
        """Return what `read` does, for the named channels."""
        if not names:
            return {}
        sfreq = raw.info["sfreq"]
        min_length = (self.min_duration or 0) * sfreq
        settling = max(_SETTLING_TIME * sfreq, 1)
        found = {}
        for name, signal in zip(names, raw.get_data(names), strict=True):
            mask = self.mask or (2**16 - 1 if name in biosemi_status(raw) else -1)
            samples, codes = onsets(signal, mask, min_length, settling)
            if len(codes):
                found[name] = {
                    str(code): samples[codes == code] + raw.first_samp
                    for code in np.unique(codes)
                }
        return found


def onsets(
    signal: Floats, mask: int, min_length: float, settling: float
) -> tuple[Any, Any]:
    """Find the codes on one trigger channel.

    Parameters
    ----------
    signal : shape (n_times,)
        The values of the channel. Those that are not finite are skipped.
    mask
        The bits to keep; -1 keeps all.
    min_length
        A value that lasts for fewer samples than this is not a code.
    settling
        A value that lasts for at most this many samples is not a code if each of its bits
        equals that of the value before or after it. Such values arise when the bits of
        a code do not change at the same moment.

    Returns
    -------
    samples : shape (n_events,)
        The index into ``signal`` at which each code begins.
    codes : shape (n_events,)
        The codes.
    """
    samples = np.flatnonzero(np.isfinite(signal))
    values = np.rint(signal[samples]).astype(np.int64)
    # In a file of signed integers, a code with the highest bit set appears as negative.
    values[values < 0] += 2**16 if values.min(initial=0) >= -(2**15) else 2**32
    samples, values = _changes(samples, values & mask)
    lengths = np.diff(samples, append=len(signal))
    is_transition = (values ^ np.roll(values, 1)) & (values ^ np.roll(values, -1)) == 0
    kept = (lengths >= min_length - 1e-6) & ~(is_transition & (lengths <= settling))
    kept[:1] = True
    samples, values = _changes(samples[kept], values[kept])
    is_onset = (values[1:] > 0) & ~_ends_overlapping_pulse(values[:-1], values[1:])
    return samples[1:][is_onset], values[1:][is_onset]


def _changes(samples: Indices, values: Indices) -> tuple[Indices, Indices]:
    """Return the samples and values without those that repeat the previous value."""
    is_new = np.diff(values, prepend=-1) != 0
    return samples[is_new], values[is_new]


def _ends_overlapping_pulse(before: Indices, after: Indices) -> Indices:
    """Return a mask of the steps in which one of several overlapping pulses ends.

    In the sequence 1, 17, 1, the last value is no new event: the pulse on bit 16 has ended
    while that on bit 1 goes on. Overlapping pulses return to zero within five values, and
    none of their steps both sets and clears bits. That tells them apart from codes that
    are held until the next one. ``before`` and ``after`` are the values around each step.
    """
    sets_bits = after & ~before > 0
    clears_bits = before & ~after > 0
    burst = np.cumsum(before == 0)  # A burst is the steps between two returns to zero.
    n_values, n_mixed_steps, n_rises = (
        np.bincount(burst, counted)[burst]
        for counted in (after > 0, sets_bits & clears_bits, sets_bits)
    )
    return ~sets_bits & (n_values <= 5) & (n_mixed_steps == 0) & (n_rises > 1)
