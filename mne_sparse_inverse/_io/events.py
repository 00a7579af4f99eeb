"""A raw recording's events: from its sidecar, its annotations and its trigger channels."""

from collections import defaultdict
from typing import Any

import mne
import numpy as np

from .._utils.messages import abbreviate
from .._utils.typing import Indices
from .breaks import BETWEEN_BLOCKS, annotated_breaks, is_break
from .conditions import tagged
from .triggers import Triggers

LISTED = "events.tsv value"  # among the extras of each annotation that comes from there


class Events:
    """The samples of each kind of event, by its name."""

    def __init__(self, raw: mne.io.BaseRaw, triggers: Triggers | None = None) -> None:
        triggers = triggers or Triggers()
        listed, values, annotated = _annotations(raw)
        self.ports, joins = triggers.read(raw), annotated_breaks(raw) + raw.first_samp
        self.coded = {
            f"{port}/{code}" if len(self.ports) > 1 else code: np.setdiff1d(
                times, joins
            )
            for port, codes in self.ports.items()
            for code, times in codes.items()
        }
        # A name is looked up in one after another. The first that has any is the default.
        sources = [listed, values, self.coded | annotated]
        self.sources = [self.coded, *sources] if triggers != Triggers() else sources
        self.samples = next(filter(None, self.sources), {})

    def __str__(self) -> str:
        found = [f"{name!r} ({len(times)})" for name, times in self.samples.items()]
        return (
            f"Its events, with counts: {', '.join(found)}."
            if found
            else "It has no events."
        )

    def named(self, wanted: Any) -> dict[str, Indices]:
        """Return those that are meant. BrainVision writes code 1 as "Stimulus/S  1"."""
        for text in (str(wanted), f"S{wanted!s:>3}"):
            for source in self.sources:
                if names := tagged([*source], text):
                    self._check_one_port(names, text)
                    return {name: source[name] for name in names}
        return {}

    def _check_one_port(self, names: list[str], code: str) -> None:
        if len(coded := [n for n in names if n in self.coded]) > 1 and code.isdigit():
            raise ValueError(
                f"Code {code} is on several trigger channels, where it may mean different "
                f"things: {abbreviate(coded)}. Name one with stim_channel=."
            )

    def of(self, wanted: Any, where: str) -> tuple[Indices, dict[str, int]]:
        """Return a condition's events and their names, for `mne.Epochs`."""
        chosen = self.samples if wanted is None else self.named(wanted)
        if not chosen or (wanted is None and len(chosen) > 1):
            raise ValueError(
                f"Choose the events to cut {where} at, with condition=. {self}"
            )
        codes = {name: code for code, name in enumerate(chosen, 1)}
        events = np.array([(time, 0, codes[n]) for n in chosen for time in chosen[n]])
        return events[np.unique(events[:, 0], return_index=True)[1]], codes

    def account(self, wanted: list[Any]) -> list[str]:
        """Name the trigger channels and count their codes, if a condition is among those."""
        chosen = [self.samples if one is None else self.named(one) for one in wanted]
        used = any(
            x is self.coded.get(name) for one in chosen for name, x in one.items()
        )
        counts = abbreviate(
            (f"{code} ({len(x)})" for code, x in self.coded.items()), 40
        )
        text = f"The codes on {' and '.join(self.ports)} were, with counts: {counts}."
        return [text] * used


def _annotations(raw: mne.io.BaseRaw) -> list[dict[str, Indices]]:
    """Return those from a sidecar by name; the same by value; and the file's own."""
    kinds: list[dict[str, list[int]]] = [defaultdict(list) for _ in range(3)]
    (listed, values, own), notes = kinds, raw.annotations
    samples = np.rint(notes.onset * raw.info["sfreq"]).astype(int)
    for name, sample, extra in zip(
        notes.description, samples, notes.extras, strict=True
    ):
        if is_break(name) or name.lower().startswith(("bad", "edge")):
            continue
        (listed if LISTED in extra else own)[str(name)].append(sample)
        if extra.get(LISTED):
            values[f"{name}/{extra[LISTED]}"].append(sample)
    return [{name: np.array(kind[name]) for name in sorted(kind)} for kind in kinds]


def keep_blocks(raw: mne.io.BaseRaw, wanted: list[Any], where: str) -> str:
    """Annotate as bad, in place, all but some conditions' annotations; and say so."""
    notes, events = raw.annotations, Events(raw)
    names = [name for one in wanted for name in events.of(one, where)[1]]
    kinds = [
        text in names or f"{text}/{extra.get(LISTED)}" in names
        for text, extra in zip(notes.description, notes.extras, strict=True)
    ]
    if not (own := np.array(kinds, bool) & (notes.duration > 0)).any():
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
