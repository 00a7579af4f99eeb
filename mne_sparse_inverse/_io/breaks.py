"""Finding the breaks in a raw recording, where its samples are not continuous in time.

They are given the annotations that MNE's filters and Epochs respect, so that nothing is
filtered or cut across them.
"""

import re
from copy import copy

import mne
import numpy as np

from .._utils.typing import Indices
from .triggers import biosemi_status

# The annotation of the time that lies outside the blocks of the selected condition.
BETWEEN_BLOCKS = "BAD_between_blocks"

# The annotations of a break by EEGLAB, by BrainVision (two), and by MNE between runs.
_BREAKS = re.compile(r"boundary$|new segment|dc correction|edge boundary", re.I)


def is_break(description: str) -> bool:
    """Return whether an annotation with this description marks a break."""
    return bool(_BREAKS.match(description))


def is_edge(description: str) -> bool:
    """Return whether an annotation is a break or an "edge", and not a word like "edges"."""
    return is_break(description) or bool(re.match(r"edge(?![a-z])", description, re.I))


def annotated_breaks(raw: mne.io.BaseRaw) -> Indices:
    """Return the index of the first sample after each annotated break, shape (n_breaks,)."""
    annotations = raw.annotations
    onsets = annotations.onset[
        np.array([*map(is_break, annotations.description)], bool)
    ]
    # EEGLAB puts its mark between two samples, and the others put it on a sample.
    return np.ceil((onsets - raw.first_time) * raw.info["sfreq"] - 0.25).astype(int)


def with_breaks_annotated(raw: mne.io.BaseRaw) -> mne.io.BaseRaw:
    """Return a Raw in which every break is annotated like the boundary between two runs.

    The breaks come from the annotations, and from the pauses that a BioSemi status channel
    records. The input is not changed, but the result shares its samples, and is the input
    itself if there is nothing to add.
    """
    samples = annotated_breaks(raw)
    for name in biosemi_status(raw):
        # Bit 16 goes high when the recording resumes after a pause.
        resumed = np.nan_to_num(raw.get_data([name])[0]).astype(np.int64) >> 16 & 1
        samples = np.append(samples, 1 + np.flatnonzero(np.diff(resumed) > 0))
    annotations = raw.annotations
    edges = (
        annotations.onset[annotations.description == "EDGE boundary"] - raw.first_time
    )
    already_marked = [0, *np.rint(edges * raw.info["sfreq"]).astype(int)]
    samples = np.setdiff1d(samples, already_marked)
    if not samples.size:
        return raw
    raw = copy(raw)
    raw.set_annotations(None).annotations.append(
        annotations.onset,
        annotations.duration,
        annotations.description,
        annotations.ch_names,
        extras=annotations.extras,
    )
    for description in ("BAD boundary", "EDGE boundary"):
        _annotate(raw, samples, np.zeros_like(samples), description)
    return raw


def mark_nan_gaps(raw: mne.io.BaseRaw, picks: list[int]) -> None:
    """Annotate NaN within bad spans as "BAD_ACQ_SKIP", in place, so that filters skip it.

    A filter would otherwise spread the NaN into good data. ``picks`` are the indices of
    the channels to look at.
    """
    annotations = raw.annotations
    onsets = annotations.onset - raw.first_time
    bad = np.zeros(raw.n_times, bool)
    for onset, duration, description in zip(
        onsets, annotations.duration, annotations.description, strict=True
    ):
        if description.lower().startswith("bad"):
            times = [max(onset, 0), onset + duration]
            start, stop = raw.time_as_index(times, use_rounding=True)
            bad[start:stop] = True
    if not bad.any():
        return
    # Allow one more sample at each end, because the ends were rounded.
    near_bad = bad | np.roll(bad, 1) | np.roll(bad, -1)
    gaps = np.zeros(raw.n_times, bool)
    for pick in picks:
        gaps |= near_bad & ~np.isfinite(raw.get_data([pick])[0])
    starts, stops = np.flatnonzero(np.diff(np.r_[0, gaps, 0])).reshape(-1, 2).T
    _annotate(raw, starts, stops - starts, "BAD_ACQ_SKIP")


def _annotate(
    raw: mne.io.BaseRaw, starts: Indices, lengths: Indices, description: str
) -> None:
    """Add annotations in place, given their starts and lengths in samples."""
    sfreq = raw.info["sfreq"]
    if len(starts):
        onsets = raw.first_time + starts / sfreq
        raw.annotations.append(onsets, lengths / sfreq, description)
