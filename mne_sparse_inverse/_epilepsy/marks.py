"""Turn the user's marks of spikes into Epochs."""

import re
from typing import Any

import mne
import numpy as np

from .._adapter.flat_trials import check_not_all_flat, find_flat, report_flat
from .._adapter.measurement import MeasurementModel
from .._io.breaks import with_breaks_annotated
from .._io.conditions import select_epochs
from .._io.events import Events
from .._utils.messages import Remedy, abbreviate, warn, with_remedies
from .._utils.process import log_level
from .._utils.typing import Indices

_EPOCH_SPAN = (-0.8, 0.4)  # The span, in s, that is cut from a Raw around each mark.


def spike_epochs(data: Any, marks: Any) -> tuple[mne.BaseEpochs, Indices]:
    """Return a loaded copy of the spikes as Epochs, and each one's index among the marks.

    ``data`` and ``marks`` are as in `fit_spikes`. If ``data`` are Epochs, the indices count
    their trials.
    """
    if isinstance(data, mne.io.BaseRaw):
        return _cut_epochs(with_breaks_annotated(data), _mark_samples(data, marks))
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
        all_epochs = data.copy().load_data()
        epochs = select_epochs(all_epochs, marks, "the Epochs")
    if not len(epochs):
        raise ValueError(
            "The Epochs hold no spike: all were dropped. See their drop_log."
        )
    return epochs, np.flatnonzero(np.isin(all_epochs.selection, epochs.selection))


def without_flat_spikes(
    epochs: mne.BaseEpochs, indices: Indices, forward: Any, noise_cov: Any
) -> tuple[mne.BaseEpochs, Indices, list[str]]:
    """Return the results of `spike_epochs` without the flat trials, and warn of any.

    The last result holds a sentence for the methods paragraph, if any trial was left out.

    Parameters
    ----------
    epochs, indices
        The spikes, and the index of each among the marks.
    forward, noise_cov
        As in `fit_spikes`. They decide which channels are fitted.
    """
    weights = np.ones(forward["nsource"])
    names = MeasurementModel.of([epochs], forward, noise_cov, weights, None, True).names
    flat = find_flat(epochs.get_data(names), epochs.info, names)
    check_not_all_flat(flat, "marked trials")
    if not flat.any():
        return epochs, indices, []
    which = abbreviate(map(str, np.sort(indices[flat])))
    step = report_flat(flat.sum(), len(flat), which, "marked trials")
    return epochs[~flat], indices[~flat], [step]


def _cut_epochs(
    raw: mne.io.BaseRaw, samples: Indices
) -> tuple[mne.BaseEpochs, Indices]:
    """Return Epochs around the samples, and the indices of the marks that were usable."""
    unique, first = np.unique(samples, return_index=True)
    events = np.c_[unique + raw.first_samp, 0 * unique, 0 * unique + 1]
    with log_level("error"):
        epochs = mne.Epochs(
            raw, events, None, *_EPOCH_SPAN, baseline=None, preload=True
        )
    kept = first[epochs.selection]
    why = f"given twice, in a bad span, or within {-_EPOCH_SPAN[0]:g} s of the recording's ends"
    if not kept.size:
        raise ValueError(
            f"No mark is left: all are {why}. Give times in s from its start."
        )
    if (lost := np.setdiff1d(range(len(samples)), kept)).size:
        warn(
            f"These marks are left out, as they are {why}: {abbreviate(map(str, lost))}."
        )
    return epochs, kept


def _mark_samples(raw: mne.io.BaseRaw, marks: Any) -> Indices:
    """Return the sample of each mark, counted from the start of the Raw."""
    if isinstance(marks, mne.Annotations):
        with log_level("warning"):
            return _samples_of_events(
                raw.copy().set_annotations(marks), [*{*marks.description}]
            )
    values = np.atleast_1d([] if marks is None else marks)
    if marks is None or values.dtype.kind == "U":
        return _samples_of_events(raw, values.tolist())
    if values.ndim == 2 and values.shape[1] == 3 and values.dtype.kind in "iu":
        return values[:, 0] - raw.first_samp
    are_times = values.ndim == 1 and values.size and values.dtype.kind in "iuf"
    if not (are_times and np.isfinite(values).all()):
        raise ValueError(
            "marks must be names of annotations, times in s, an array of events or "
            f"Annotations; got {marks!r:.60}."
        )
    return np.round(values * raw.info["sfreq"]).astype(int)


def _samples_of_events(raw: mne.io.BaseRaw, names: list[str]) -> Indices:
    """Return the samples of the named events, counted from the start of the Raw.

    Without names, the events that are called spikes, sharp waves or IEDs are taken, or
    else the only kind of event.
    """
    with log_level("warning"):
        events = Events(raw)
    known = [*events.samples]
    spike_names = [
        name for name in known if re.search(r"spike|sharp|\bied", name, re.I)
    ]
    names = names or spike_names
    if not names and len(known) == 1:
        names = known
    if not names:
        message = f"Say which events are spikes, with marks=. {events}"
        raise with_remedies(ValueError(message), Remedy.NAME_SPIKES)
    if unknown := [name for name in names if not events.named(name)]:
        message = f"No event is called {unknown[0]!r}. Correct marks=. {events}"
        raise with_remedies(ValueError(message), Remedy.NAME_SPIKES)
    selected: dict[str, Indices] = {}
    for name in names:
        selected |= events.named(name)
    samples = np.unique(np.concatenate([*selected.values()]))
    # A short annotation was drawn over its spike, so the mark is moved to its middle.
    annotations = raw.annotations
    sfreq = raw.info["sfreq"]
    is_short = np.isin([*map(str, annotations.description)], [*selected]) & (
        annotations.duration < 0.3
    )
    onsets = np.round(annotations.onset[is_short] * sfreq).astype(int).tolist()
    half_lengths = np.round(annotations.duration[is_short] * sfreq / 2).astype(int)
    offsets = dict(zip(onsets, half_lengths, strict=True))
    return samples + [offsets.get(k, 0) for k in samples.tolist()] - raw.first_samp
