"""Selecting a condition of Epochs or evoked data by its name, tag, event code or index."""

from typing import Any

import mne
import numpy as np

from .._utils.messages import Remedy, warn, with_remedies


def matching_names(names: list[str], wanted: str) -> list[str]:
    """Return all names that have the tags of ``wanted``, as MNE's Epochs select them.

    Tags are separated by slashes, so "go" matches both "go" and "go/error".
    """
    tags = set(wanted.split("/"))
    return [name for name in names if tags <= set(str(name).split("/"))]


def _no_unique_condition(names: list[str], where: str) -> ValueError:
    """Return the error that asks the user to choose among the conditions."""
    error = ValueError(f"Choose a condition of {where}, by name or index: {names}.")
    return with_remedies(error, Remedy.SET_CONDITION)


def _condition_indices(
    codes: dict[str, int | None], names: list[str], wanted: Any, where: str
) -> list[int]:
    """Return the indices into ``names`` of the conditions that ``wanted`` selects.

    An integer is tried as an index, then as a name or tag, and then as an event code. For
    a string, a name or tag comes before the index.
    """
    text = str(wanted)
    by_name = matching_names(names, text)
    by_code = [name for name, code in codes.items() if str(code) == text]
    matches = by_name or by_code
    is_index = text.isdigit() and int(text) < len(names)
    if is_index and not (by_name and isinstance(wanted, str)):
        index = int(text)
        if matches and matches != [names[index]]:
            warn(
                f"Condition {text} is read as an index, from 0, which is {names[index]!r}; "
                f"but {text} is the code or tag of {matches[0]!r}. Give its name to be sure."
            )
        return [index]
    if not matches:
        raise _no_unique_condition(names, where)
    return [index for index, name in enumerate(names) if name in matches]


def select_epochs(epochs: mne.BaseEpochs, wanted: Any, where: str) -> mne.BaseEpochs:
    """Return the trials of the ``wanted`` condition, or all trials if it is None.

    ``where`` names the data in errors.
    """
    if wanted is None:
        return epochs
    names = list(epochs.event_id)
    indices = _condition_indices(epochs.event_id, names, wanted, where)
    codes = [epochs.event_id[names[index]] for index in indices]
    return epochs[np.flatnonzero(np.isin(epochs.events[:, 2], codes))]


def select_evoked(evokeds: list[mne.Evoked], wanted: Any, where: str) -> mne.Evoked:
    """Return the Evoked of the ``wanted`` condition, which may be None if there is only one.

    A standard error has the same name as its average, so averages are preferred.
    ``where`` names the data in errors.
    """
    names = [evoked.comment for evoked in evokeds]
    if wanted is None:
        indices = list(range(len(names)))
    else:
        indices = _condition_indices({}, names, wanted, where)
    # Averages cannot be joined, so the very name comes before others with its tags.
    indices = [index for index in indices if names[index] == wanted] or indices
    chosen = [index for index in indices if evokeds[index].kind == "average"] or indices
    chosen_names = {names[index] for index in chosen}
    if len(chosen) > 1 and (wanted is None or len(chosen_names) > 1):
        raise _no_unique_condition(names, where)
    return evokeds[chosen[0]]
