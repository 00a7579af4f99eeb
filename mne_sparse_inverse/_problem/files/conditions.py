"""Choose a condition: by name or tag as MNE does, and only then by number."""

from typing import Any

import mne
import numpy as np

from ..._utils.messages import warn
from ..segments import BETWEEN_BLOCKS


def _tagged(names: list[str], wanted: str) -> list[str]:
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
    tagged = _tagged(names, text)
    coded = [name for name, code in codes.items() if str(code) == text]
    indexed = text.isdigit() and int(text) < len(names)
    if indexed and not (tagged and isinstance(wanted, str)):
        if (others := tagged or coded) and others != [names[int(text)]]:
            warn(
                f"Condition {text} is read as an index, from 0, which is {names[int(text)]!r}; "
                f"but {text} is the code or tag of {others[0]!r}. Give its name to be sure."
            )
        return [int(text)]
    if chosen := tagged or coded:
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


def keep_blocks(raw: mne.io.BaseRaw, wanted: list[Any], where: str) -> str:
    """Annotate as bad, in place, all but some conditions' annotations; and say so."""
    notes, events = raw.annotations, Events(raw)
    names = [name for one in wanted for name in events.of(one, where)[1]]
    own = np.isin([*map(str, notes.description)], names) & (notes.duration > 0)
    if not own.any():
        raise ValueError(
            f"{' + '.join(names)} marks no blocks in {where}, as it has no duration. Say how "
            "to cut trials there, with epoch=."
        )
    starts = notes.onset[own]
    stops = np.maximum.accumulate(starts + notes.duration[own])
    onsets = np.append(raw.first_time, stops)
    durations = np.append(starts, raw.first_time + raw.duration) - onsets
    notes.append(onsets, np.maximum(durations, 0), BETWEEN_BLOCKS)
    return f"The {own.sum()} blocks that are annotated {' + '.join(names)} were used."


class Events:
    """A raw recording's events, from its annotations and its trigger channel."""

    def __init__(self, raw: mne.io.BaseRaw) -> None:
        events, codes = mne.events_from_annotations(raw)
        self.samples = {
            str(name): events[events[:, 2] == k, 0] for name, k in codes.items()
        }
        if len(mne.pick_types(raw.info, stim=True, exclude=[])):
            # BioSemi's upper bits tell the amplifier's state.
            mask = 2**16 - 1 if str(raw.filenames[0]).lower().endswith(".bdf") else None
            events = mne.find_events(
                raw, shortest_event=1, mask=mask, uint_cast=not mask
            )
            codes = np.unique(events[:, 2])
            self.samples = {
                str(code): events[events[:, 2] == code, 0] for code in codes
            } | self.samples

    def __str__(self) -> str:
        found = [f"{name!r} ({len(times)})" for name, times in self.samples.items()]
        return (
            f"Its events, with counts: {', '.join(found)}."
            if found
            else "It has no events."
        )

    def named(self, wanted: Any) -> list[str]:
        """Return the names that are meant. BrainVision writes code 1 as "Stimulus/S  1"."""
        names = list(self.samples)
        return _tagged(names, str(wanted)) or _tagged(names, f"S{wanted!s:>3}")

    def of(self, wanted: Any, where: str) -> tuple[np.ndarray, dict[str, int]]:
        """Return a condition's events and their names, for `mne.Epochs`."""
        names = list(self.samples)
        chosen = names * (len(names) == 1) if wanted is None else self.named(wanted)
        if not chosen:
            raise ValueError(
                f"Choose the events to cut {where} at, with condition=. {self}"
            )
        codes = {name: code for code, name in enumerate(chosen, 1)}
        rows = [
            (time, 0, code)
            for name, code in codes.items()
            for time in self.samples[name]
        ]
        events = np.array(rows)
        return events[np.unique(events[:, 0], return_index=True)[1]], codes
