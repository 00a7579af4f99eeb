"""Marked spikes as Epochs."""

import re
from typing import Any

import mne
import numpy as np

from .._io.breaks import with_breaks
from .._io.conditions import of_epochs
from .._io.events import Events
from .._utils.messages import abbreviate, warn
from .._utils.process import log_level
from .._utils.typing import Indices

_AROUND = (-0.8, 0.4)  # s, which are cut of a Raw


def marked(data: Any, marks: Any) -> tuple[mne.BaseEpochs, Indices]:
    """Return loaded Epochs of our own, and which of the marks each one is."""
    if isinstance(data, mne.io.BaseRaw):
        return _cut(with_breaks(data), _samples(data, marks))
    if not isinstance(data, mne.BaseEpochs):
        raise TypeError(
            f"data must be a Raw with marks, or Epochs; got {type(data).__name__}. Give an "
            "average to patch_sbl."
        )
    if not isinstance(marks, str | None):
        raise ValueError(
            "Of Epochs, marks can only name a condition. Index them first."
        )
    if not data.tmin <= 0 <= data.tmax:
        raise ValueError(
            f"The Epochs must have their spikes near time zero, but run from {data.tmin:g} "
            f"to {data.tmax:g} s. Move them with shift_time."
        )
    with log_level("warning"):
        every = data.copy().load_data()
        epochs = of_epochs(every, marks, "the Epochs")
    if not len(epochs):
        raise ValueError(
            "The Epochs hold no spike: all were dropped. See their drop_log."
        )
    return epochs, np.flatnonzero(np.isin(every.selection, epochs.selection))


def _cut(raw: mne.io.BaseRaw, samples: Indices) -> tuple[mne.BaseEpochs, Indices]:
    unique, first = np.unique(samples, return_index=True)
    events = np.c_[unique + raw.first_samp, 0 * unique, 0 * unique + 1]
    with log_level("error"):
        epochs = mne.Epochs(raw, events, None, *_AROUND, baseline=None, preload=True)
    kept = first[epochs.selection]
    why = f"given twice, in a bad span, or within {-_AROUND[0]:g} s of the recording's ends"
    if not kept.size:
        raise ValueError(
            f"No mark is left: all are {why}. Give times in s from its start."
        )
    if (lost := np.setdiff1d(range(len(samples)), kept)).size:
        warn(
            f"These marks are left out, as they are {why}: {abbreviate(map(str, lost))}."
        )
    return epochs, kept


def _samples(raw: mne.io.BaseRaw, marks: Any) -> Indices:
    """Return each mark's, from the Raw's start."""
    if isinstance(marks, mne.Annotations):
        with log_level("warning"):
            return _named(raw.copy().set_annotations(marks), [*{*marks.description}])
    values = np.atleast_1d([] if marks is None else marks)
    if marks is None or values.dtype.kind == "U":
        return _named(raw, values.tolist())
    if values.ndim == 2 and values.shape[1] == 3 and values.dtype.kind in "iu":
        return values[:, 0] - raw.first_samp
    times = values.ndim == 1 and values.size and values.dtype.kind in "iuf"
    if not (times and np.isfinite(values).all()):
        raise ValueError(
            "marks must be names of annotations, times in s, an array of events or "
            f"Annotations; got {marks!r:.60}."
        )
    return np.round(values * raw.info["sfreq"]).astype(int)


def _named(raw: mne.io.BaseRaw, names: list[str]) -> Indices:
    """Without names, take the only kind of event, or else all that are called spikes."""
    with log_level("warning"):
        events = Events(raw)
    known = [*events.samples]
    spikes = [name for name in known if re.search(r"spike|sharp|\bied", name, re.I)]
    if not (names := names or spikes or known * (len(known) == 1)):
        raise ValueError(f"Say which events are spikes, with marks=. {events}")
    if unknown := [name for name in names if not events.named(name)]:
        raise ValueError(f"No event is called {unknown[0]!r}. Correct marks=. {events}")
    own = {own: x for name in names for own, x in events.named(name).items()}
    samples = np.unique(np.concatenate([*own.values()]))
    # An annotation that is drawn over a spike has it in the middle.
    notes, sfreq = raw.annotations, raw.info["sfreq"]
    drawn = np.isin([*map(str, notes.description)], [*own]) & (notes.duration < 0.3)
    halves = dict(
        zip(
            np.round(notes.onset[drawn] * sfreq).astype(int).tolist(),
            np.round(notes.duration[drawn] * sfreq / 2).astype(int),
            strict=True,
        )
    )
    return samples + [halves.get(k, 0) for k in samples.tolist()] - raw.first_samp
