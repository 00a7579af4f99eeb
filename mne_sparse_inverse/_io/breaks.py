"""Places where a recording is not continuous, marked as MNE's filters and Epochs heed them."""

import re
from copy import copy

import mne
import numpy as np

from .._utils.typing import Indices
from .triggers import biosemi_status

# EEGLAB's, BrainVision's, and MNE's own between runs.
_BREAKS = re.compile(r"boundary$|new segment|dc correction|edge boundary", re.I)


def is_break(description: str) -> bool:
    return bool(_BREAKS.match(description))


def annotated_breaks(raw: mne.io.BaseRaw) -> Indices:
    """Return the first sample after each. EEGLAB puts its mark between two samples."""
    notes = raw.annotations
    onsets = notes.onset[np.array([*map(is_break, notes.description)], bool)]
    return np.ceil((onsets - raw.first_time) * raw.info["sfreq"] - 0.25).astype(int)


def with_breaks(raw: mne.io.BaseRaw) -> mne.io.BaseRaw:
    """Return a Raw that shares the samples, and has every break marked like a join of runs."""
    samples = annotated_breaks(raw)
    for name in biosemi_status(raw):
        resumed = np.nan_to_num(raw.get_data([name])[0]).astype(np.int64) >> 16 & 1
        samples = np.append(samples, 1 + np.flatnonzero(np.diff(resumed) > 0))
    notes = raw.annotations
    marked = notes.onset[notes.description == "EDGE boundary"] - raw.first_time
    known = [0, *np.rint(marked * raw.info["sfreq"]).astype(int)]
    if not (samples := np.setdiff1d(samples, known)).size:
        return raw
    raw = copy(raw)
    raw.set_annotations(None).annotations.append(
        notes.onset,
        notes.duration,
        notes.description,
        notes.ch_names,
        extras=notes.extras,
    )
    for name in ("BAD boundary", "EDGE boundary"):
        _annotate(raw, samples, 0 * samples, name)
    return raw


def fence_gaps(raw: mne.io.BaseRaw, picks: list[int]) -> None:
    """Mark, in place, NaN within bad spans as never recorded, so that filters skip it."""
    notes, bad = raw.annotations, np.zeros(raw.n_times, bool)
    for onset, duration, name in zip(
        notes.onset - raw.first_time, notes.duration, notes.description, strict=True
    ):
        if name.lower().startswith("bad"):
            bad[slice(*raw.time_as_index([max(onset, 0), onset + duration], True))] = (
                True
            )
    near = bad | np.roll(bad, 1) | np.roll(bad, -1)  # as the ends are rounded
    gaps = np.zeros(raw.n_times, bool)
    for pick in picks if bad.any() else []:
        gaps |= near & ~np.isfinite(raw.get_data([pick])[0])
    starts, stops = np.flatnonzero(np.diff(np.r_[0, gaps, 0])).reshape(-1, 2).T
    _annotate(raw, starts, stops - starts, "BAD_ACQ_SKIP")


def _annotate(
    raw: mne.io.BaseRaw, starts: Indices, lengths: Indices, name: str
) -> None:
    sfreq = raw.info["sfreq"]
    if len(starts):
        raw.annotations.append(raw.first_time + starts / sfreq, lengths / sfreq, name)


BETWEEN_BLOCKS = "BAD_between_blocks"  # annotates what lies outside a condition
