"""Find the trials in which the amplifier recorded nothing, and leave them out.

A flat trial holds neither response nor noise. It would shrink the average, and it would make
the noise seem smaller than it is.
"""

from collections.abc import Iterable, Sequence
from typing import Any

import mne
import numpy as np

from .._io.sensors import channel_types_of
from .._utils.messages import abbreviate, warn
from .._utils.process import log_level
from .._utils.typing import Floats, Indices
from .recordings import Recording, make_recording

# A trial is flat if its amplitude is below this share of the median trial's. The share is not
# zero because a filter leaks some of the neighbouring data into a flat stretch.
_FLAT_SHARE = 0.01


def find_flat(trials: Iterable[Floats], info: mne.Info, names: list[str]) -> Indices:
    """Return a mask of the trials that are flat in all sensors, or in one type of sensor.

    A trial's amplitude in a type of sensor is the peak-to-peak amplitude of its median
    channel. A type that has none in any trial does not count, because leaving out trials
    would not help.

    Parameters
    ----------
    trials
        The trials or segments, each of shape (len(names), n_times).
    info, names
        The measurement info, and the names of the fitted channels.
    """
    kinds = channel_types_of(info, names)
    types = [kinds == kind for kind in np.unique(kinds)]
    amplitudes = []
    constant = []
    # Values that are not finite are refused later, with the names of their channels.
    with np.errstate(invalid="ignore"), log_level("warning"):
        for trial in trials:
            ranges = np.ptp(trial, axis=1)
            amplitudes.append([np.median(ranges[rows]) for rows in types])
            constant.append(trial.shape[1] > 1 and not ranges.any())
    flat = np.array(constant, bool)
    for of_type in np.transpose(amplitudes):
        if (varying := of_type[(of_type > 0) & np.isfinite(of_type)]).size:
            flat |= of_type < _FLAT_SHARE * np.median(varying)
    return flat


def check_not_all_flat(flat: Indices, noun: str = "trials") -> None:
    """Raise an error if the mask from `find_flat` leaves nothing to fit."""
    if flat.size and flat.all():
        raise ValueError(
            f"All {len(flat)} {noun} are flat: the fitted channels, or all those of one "
            "type, are constant. Check the recording and the times of the events."
        )


def report_flat(n_flat: int, n_trials: int, which: str, noun: str = "trials") -> str:
    """Warn that flat trials are left out, and return a sentence for the methods paragraph.

    Parameters
    ----------
    n_flat, n_trials
        The number of flat trials, and that of all trials.
    which
        Words that tell the user where to find the flat trials.
    noun
        What the message calls the trials.
    """
    verb = "was" if n_flat == 1 else "were"
    step = f"Of {n_trials} {noun}, {n_flat} {verb} flat and {verb} left out"
    warn(
        f"{step}: {which}. The fitted channels, or all those of one type, are constant "
        "there. Check the recording, and drop them or annotate them as bad."
    )
    return f"{step}."


def describe_trials(epochs: mne.BaseEpochs, indices: Indices) -> str:
    """Name some trials by their numbers in ``epochs.selection``, which indexing preserves."""
    numbers = abbreviate(map(str, np.sort(epochs.selection[indices])))
    return f"{numbers} in epochs.selection"


def without_flat_trials(
    recordings: Sequence[Recording], names: list[str], *spans: Any
) -> tuple[list[Recording], tuple[str, ...]]:
    """Return the recordings without their flat trials, and any sentence that says so.

    One warning covers all the recordings. ``names`` are the fitted channels, and ``spans``
    are ``tmin``, ``tmax`` and ``noise_span``, as for `make_recording`.
    """
    kept = list(recordings)
    n_flat = n_trials = 0
    descriptions = []
    for index, recording in enumerate(recordings):
        if (epochs := recording.epochs) is None:
            continue
        flat = find_flat(recording.iter_trials(names), epochs.info, names)
        check_not_all_flat(flat)
        n_flat += flat.sum()
        n_trials += len(flat)
        if not flat.any():
            continue
        description = describe_trials(epochs, flat)
        if len(recordings) > 1:
            description += f" of condition {index + 1} ({recording.evoked.comment})"
        descriptions.append(description)
        with log_level("warning"):
            kept[index] = make_recording(epochs[~flat], *spans)
    if not descriptions:
        return kept, ()
    return kept, (report_flat(n_flat, n_trials, "; ".join(descriptions)),)
