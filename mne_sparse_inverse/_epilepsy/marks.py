"""Turn the user's marks of spikes into Epochs."""

import re
from typing import Any

import mne
import numpy as np

from .._adapter.flat_trials import check_not_all_flat, find_flat, report_flat
from .._adapter.measurement import MeasurementModel
from .._adapter.trials import event_gaps
from .._io.breaks import with_breaks_annotated
from .._io.conditions import select_epochs
from .._io.events import Events
from .._utils.messages import Remedy, abbreviate, warn, with_remedies
from .._utils.process import log_level
from .._utils.typing import Floats, Indices

_EPOCH_SPAN = (-0.8, 0.4)  # The span, in s, that is cut from a Raw around each mark.
# Marks that are this close, in s, are of one spike, as each may be 60 ms from its peak.
_SAME_SPIKE = 0.12
_SPIKE = re.compile(r"spike|sharp|(?<![a-z])ied", re.I)
# A label with one of these words says that something is no spike, or is a note about spikes.
_NO_SPIKE = re.compile(
    r"(?<![a-z])(no|not|non|none|without|free|absent|false|rejected|normal|benign|wicket|vertex"
    r"|start|started|stop|stopped|end)(?![a-z])|non?spike|art[ie]fact",
    re.I,
)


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
    indices = np.flatnonzero(np.isin(all_epochs.selection, epochs.selection))
    order = np.argsort(epochs.events[:, 0])
    gaps = np.minimum(event_gaps(epochs) / epochs.info["sfreq"], 1)
    kept = np.sort(order[_distinct(np.cumsum([0, *gaps]), indices[order])])
    return epochs[kept], indices[kept]


def _distinct(times: Floats, numbers: Indices) -> Indices:
    """Return the indices of the first mark of each spike, and warn of the others.

    ``times`` are the marks in s, in rising order, and ``numbers`` name them in the warning.
    """
    firsts = [0]
    for index, time in enumerate(times):
        if time - times[firsts[-1]] > _SAME_SPIKE:
            firsts.append(index)
    if (repeated := np.sort(np.delete(numbers, firsts))).size:
        warn(
            "These marks are left out, as they follow another by at most "
            f"{1e3 * _SAME_SPIKE:g} ms and so are of the same spike: "
            f"{abbreviate(map(str, repeated))}."
        )
    return np.array(firsts)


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
    order = np.argsort(samples, kind="stable")
    first = order[_distinct(samples[order] / raw.info["sfreq"], order)]
    # Of several marks of one spike, the mean is likelier to be near the peak than the first.
    owners = np.searchsorted(samples[first], samples, "right") - 1
    means = np.round(np.bincount(owners, samples) / np.bincount(owners)).astype(int)
    events = np.c_[means + raw.first_samp, 0 * means, 0 * means + 1]
    with log_level("error"):
        epochs = mne.Epochs(
            raw, events, None, *_EPOCH_SPAN, baseline=None, preload=True
        )
    kept = first[epochs.selection]
    why = f"in a bad span, or within {-_EPOCH_SPAN[0]:g} s of the recording's ends"
    if not kept.size:
        raise ValueError(
            f"No mark is left: all are {why}. Give times in s from its start."
        )
    if (lost := np.setdiff1d(first, kept)).size:
        warn(
            f"These marks are left out, as they are {why}: {abbreviate(map(str, lost))}."
        )
    return epochs, kept


def _mark_samples(raw: mne.io.BaseRaw, marks: Any) -> Indices:
    """Return the sample of each mark, counted from the start of the Raw."""
    if isinstance(marks, mne.Annotations):
        # MNE counts the onsets of new annotations without a date from the start of the Raw,
        # but those of a Raw's own from the start of the recording before it was cropped.
        if (
            marks.orig_time is None
            and np.isin(marks.onset, raw.annotations.onset).all()
        ):
            marks = marks.copy()
            marks.onset -= raw.first_time
        with log_level("warning"):
            marked = raw.copy().set_annotations(marks)
            is_event = Events(marked).named  # Bad spans and breaks are no marks.
            return _samples_of_events(marked, [*filter(is_event, {*marks.description})])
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
    else the only kind of event. Labels such as "no spike" are not.
    """
    with log_level("warning"):
        events = Events(raw)
    known = [*events.samples]
    if not names:
        called = [name for name in known if _SPIKE.search(name)] or known[
            : len(known) == 1
        ]
        names = [name for name in called if not _NO_SPIKE.search(name)]
        if names and len(called) > 1:
            warn(
                f"Of the events {abbreviate(map(repr, called))}, these are taken for spikes: "
                f"{abbreviate(map(repr, names))}. To choose, give marks=.",
                Remedy.NAME_SPIKES,
            )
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
