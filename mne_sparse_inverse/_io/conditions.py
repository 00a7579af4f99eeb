"""Choose a condition: by name or tag as MNE does, and only then by number."""

from typing import Any

import mne
import numpy as np

from .._utils.messages import warn


def tagged(names: list[str], wanted: str) -> list[str]:
    """Return the names that are it, or else have all its tags, as "cue/1" has "1"."""
    if wanted in names:
        return [wanted]
    tags = set(wanted.split("/"))
    return [name for name in names if tags <= set(str(name).split("/"))]


def _choose(
    codes: dict[str, int | None], names: list[str], wanted: Any, where: str
) -> list[int]:
    """Return indices into ``names``. An integer is an index first, and a text is one last."""
    text = str(wanted)
    named = tagged(names, text)
    coded = [name for name, code in codes.items() if str(code) == text]
    indexed = text.isdigit() and int(text) < len(names)
    if indexed and not (named and isinstance(wanted, str)):
        if (others := named or coded) and others != [names[int(text)]]:
            warn(
                f"Condition {text} is read as an index, from 0, which is {names[int(text)]!r}; "
                f"but {text} is the code or tag of {others[0]!r}. Give its name to be sure."
            )
        return [int(text)]
    if chosen := named or coded:
        return [k for k, name in enumerate(names) if name in chosen]
    raise ValueError(f"Choose a condition of {where}, by name or index: {names}.")


def of_epochs(epochs: mne.BaseEpochs, wanted: Any, where: str) -> mne.BaseEpochs:
    if wanted is None:
        return epochs
    names = list(epochs.event_id)
    chosen = [names[k] for k in _choose(epochs.event_id, names, wanted, where)]
    codes = {name: epochs.event_id[name] for name in chosen}
    return epochs[np.flatnonzero(np.isin(epochs.events[:, 2], [*codes.values()]))]


def of_evokeds(evokeds: list[mne.Evoked], wanted: Any, where: str) -> mne.Evoked:
    """Return the one that is meant. A standard error shares its average's name."""
    names = [evoked.comment for evoked in evokeds]
    indices = range(len(names)) if wanted is None else _choose({}, names, wanted, where)
    chosen = [k for k in indices if evokeds[k].kind == "average"] or indices
    if len(chosen) > 1 and (wanted is None or len({names[k] for k in chosen}) > 1):
        raise ValueError(f"Choose a condition of {where}, by name or index: {names}.")
    return evokeds[chosen[0]]
