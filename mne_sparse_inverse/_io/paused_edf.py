"""EDF+D and BDF+D files, in which the recording was paused.

Such a file stores only the recorded data, but times its events by the clock. MNE joins the data
and keeps the events' times, so every event after a pause would be late. Each data record has a
time stamp, from which the times are corrected here.
"""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import mne
import numpy as np

from .._utils.messages import warn
from .._utils.typing import Floats

# Time stamps are rounded, so a shorter gap than this, in s, is no pause.
_SHORTEST_PAUSE = 1e-3


@dataclass(frozen=True)
class Records:
    """The data records of a file with pauses.

    Attributes
    ----------
    stamps : shape (n_records,)
        The time by the clock at which each record starts, in s from the first.
    length
        The duration of a record, in s.
    """

    stamps: Floats
    length: float

    @classmethod
    def of(cls, path: Path) -> Self | None:
        """Return the records of an EDF or BDF file with a pause, and else None."""
        if path.suffix.lower() not in (".edf", ".bdf"):
            return None
        with path.open("rb") as stream:
            header = stream.read(256)
            if header[192:197] not in (b"EDF+D", b"BDF+D"):
                return None
            count = int(header[252:256])
            signals = stream.read(256 * count)
            labels = [signals[16 * k : 16 * k + 16] for k in range(count)]
            n_samples = [int(signals[216 * count + 8 * k :][:8]) for k in range(count)]
            ends = np.cumsum([0, *n_samples]) * (3 if header[192:193] == b"B" else 2)
            timing = [k for k, label in enumerate(labels) if b"DF Annotations" in label]
            stamps: list[float] = []
            for start in range(
                stream.tell(), path.stat().st_size - ends[-1] + 1, ends[-1]
            ):
                stream.seek(start + (ends[timing[0]] if timing else 0))
                stamp = re.match(rb"([+-]\d+\.?\d*)[\x14\x15]", stream.read(64))
                if not (timing and stamp):
                    raise ValueError(
                        f"{path} is marked as discontinuous, but record {len(stamps) + 1} has "
                        "no time stamp, so its events cannot be placed. Export it again."
                    )
                stamps.append(float(stamp[1]))
        records = cls(np.subtract(stamps, stamps[:1]), float(header[244:252]))
        return records if records.resumed.size else None

    @property
    def resumed(self) -> Floats:
        """The times in the stored data, in s, at which the recording resumed after a pause."""
        paused = abs(np.diff(self.stamps) - self.length) > _SHORTEST_PAUSE
        return self.length * (1 + np.flatnonzero(paused))

    def to_stored(self, onsets: Floats, durations: Floats) -> tuple[Floats, Floats]:
        """Convert events' onsets and durations from the clock to the stored data, all in s.

        The onset of an event that lies wholly within a pause becomes NaN.
        """

        def stored(times: Floats) -> tuple[Floats, Floats]:
            index = np.maximum(np.searchsorted(self.stamps, times + 1e-9) - 1, 0)
            within = times - self.stamps[index]
            return self.length * index + np.minimum(
                within, self.length
            ), within >= self.length

        starts, in_pause = stored(onsets)
        lengths = stored(onsets + durations)[0] - starts
        return np.where(in_pause & (lengths == 0), np.nan, starts), lengths

    def correct(self, raw: mne.io.BaseRaw, path: Path) -> None:
        """Give the Raw of the file ``path`` its events at the right times, and its breaks."""
        events = mne.read_annotations(path)
        onsets, durations = self.to_stored(events.onset, events.duration)
        recorded = ~np.isnan(onsets)
        if not recorded.all():
            warn(
                f"{np.sum(~recorded)} of the {len(events)} events in {path} lie in a pause of "
                "the recording, and are left out."
            )
        events = events[recorded]
        corrected = mne.Annotations(
            onsets[recorded], durations[recorded], events.description
        )
        corrected.append(self.resumed, 0, "boundary")
        raw.set_annotations(corrected, emit_warning=False)
