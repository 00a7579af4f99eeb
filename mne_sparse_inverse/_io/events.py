"""The events of a raw recording, from its BIDS sidecar, annotations and trigger channels."""

from collections import defaultdict
from typing import Any

import mne
import numpy as np

from .._utils.messages import Remedy, abbreviate, with_remedies
from .._utils.typing import Indices
from .breaks import BETWEEN_BLOCKS, annotated_breaks, is_break
from .conditions import matching_names
from .triggers import Triggers

# An annotation that comes from an events.tsv has its value under this key of its extras.
SIDECAR_VALUE = "events.tsv value"


class Events:
    """The events of a raw recording, which can be looked up by name, tag or code.

    A name is looked for in the sidecar's trial types, then in its values, and then in the
    trigger codes and the file's own annotations. The trigger codes come first if the user
    has said how to read them. All sample numbers include ``raw.first_samp``.

    Parameters
    ----------
    raw
        The recording.
    triggers
        How to read its trigger channels.

    Attributes
    ----------
    samples
        The samples of each kind of event, by name, from the first of those sources that
        has any events.
    """

    def __init__(self, raw: mne.io.BaseRaw, triggers: Triggers | None = None) -> None:
        triggers = triggers or Triggers()
        by_trial_type, by_value, annotated = _annotated_events(raw)
        by_channel = triggers.read(raw)
        breaks = annotated_breaks(raw) + raw.first_samp
        self._channels = list(by_channel)
        self._coded: dict[str, Indices] = {}
        for channel, codes in by_channel.items():
            for code, samples in codes.items():
                name = f"{channel}/{code}" if len(by_channel) > 1 else code
                # A step of the trigger channel at a break is not an event.
                self._coded[name] = np.setdiff1d(samples, breaks)
        self._sources = [by_trial_type, by_value, self._coded | annotated]
        if triggers != Triggers():
            self._sources.insert(0, self._coded)
        self.samples = next(filter(None, self._sources), {})

    def __str__(self) -> str:
        if not self.samples:
            return "It has no events."
        counts = [
            f"{name!r} ({len(samples)})" for name, samples in self.samples.items()
        ]
        return f"Its events, with counts: {', '.join(counts)}."

    def named(self, wanted: Any) -> dict[str, Indices]:
        """Return the samples of the events that match a name, tag or code, by name.

        The result is empty if none match. Code 1 also matches "Stimulus/S  1", which is how
        BrainVision writes it.
        """
        for text in (str(wanted), f"S{wanted!s:>3}"):
            for source in self._sources:
                if names := matching_names([*source], text):
                    self._check_one_channel(names, text)
                    return {name: source[name] for name in names}
        return {}

    def _check_one_channel(self, names: list[str], code: str) -> None:
        """Raise an error if a code matches events on several trigger channels."""
        coded = [name for name in names if name in self._coded]
        if len(coded) > 1 and code.isdigit():
            error = ValueError(
                f"Code {code} is on several trigger channels, where it may mean different "
                f"things: {abbreviate(coded)}. Name one with stim_channel=."
            )
            raise with_remedies(error, Remedy.SET_STIM_CHANNEL)

    def select(self, wanted: Any, where: str) -> tuple[Indices, dict[str, int]]:
        """Return a condition's ``events``, shape (n_events, 3), and ``event_id`` for Epochs.

        ``wanted`` may be None if there is only one kind of event. Of several events at one
        sample, only the first is kept. ``where`` names the recording in errors.
        """
        chosen = self.samples if wanted is None else self.named(wanted)
        if not chosen or (wanted is None and len(chosen) > 1):
            message = f"Choose the events to cut {where} at, with condition=. {self}"
            raise with_remedies(ValueError(message), Remedy.SET_CONDITION)
        event_id = {name: code for code, name in enumerate(chosen, 1)}
        events = np.array(
            [(sample, 0, event_id[name]) for name in chosen for sample in chosen[name]]
        )
        return events[np.unique(events[:, 0], return_index=True)[1]], event_id

    def describe_codes(self, conditions: list[Any]) -> list[str]:
        """Return a sentence that counts the trigger codes, if any condition uses them."""
        chosen = [
            self.samples if condition is None else self.named(condition)
            for condition in conditions
        ]
        uses_codes = any(
            samples is self._coded.get(name)
            for events in chosen
            for name, samples in events.items()
        )
        if not uses_codes:
            return []
        counts = abbreviate(
            (f"{code} ({len(samples)})" for code, samples in self._coded.items()), 40
        )
        return [
            f"The codes on {' and '.join(self._channels)} were, with counts: {counts}."
        ]


def _annotated_events(raw: mne.io.BaseRaw) -> list[dict[str, Indices]]:
    """Return the samples of the annotations, other than breaks and bad spans, by name.

    There are three dicts: the sidecar's events by trial type, the same events by
    "trial type/value", and the file's own annotations.
    """
    sources: list[dict[str, list[int]]] = [defaultdict(list) for _ in range(3)]
    by_trial_type, by_value, from_file = sources
    annotations = raw.annotations
    samples = np.rint(annotations.onset * raw.info["sfreq"]).astype(int)
    for name, sample, extras in zip(
        annotations.description, samples, annotations.extras, strict=True
    ):
        if is_break(name) or name.lower().startswith(("bad", "edge")):
            continue
        source = by_trial_type if SIDECAR_VALUE in extras else from_file
        source[str(name)].append(sample)
        if extras.get(SIDECAR_VALUE):
            by_value[f"{name}/{extras[SIDECAR_VALUE]}"].append(sample)
    return [
        {name: np.array(source[name]) for name in sorted(source)} for source in sources
    ]


def keep_blocks(raw: mne.io.BaseRaw, conditions: list[Any], where: str) -> str:
    """Annotate everything outside the blocks of some conditions as bad, in place.

    A block is an annotation that has a duration. The result is a sentence that describes
    this step. ``where`` names the recording in errors.
    """
    annotations = raw.annotations
    events = Events(raw)
    names = [name for wanted in conditions for name in events.select(wanted, where)[1]]
    is_named = [
        text in names or f"{text}/{extras.get(SIDECAR_VALUE)}" in names
        for text, extras in zip(
            annotations.description, annotations.extras, strict=True
        )
    ]
    is_block = np.array(is_named, bool) & (annotations.duration > 0)
    if not is_block.any():
        error = ValueError(
            f"{' + '.join(names)} marks no blocks in {where}, as it has no duration. Say how "
            "to cut trials there, with epoch=."
        )
        raise with_remedies(error, Remedy.SET_EPOCH)
    starts = annotations.onset[is_block]
    stops = np.maximum.accumulate(starts + annotations.duration[is_block])
    gap_onsets = np.append(raw.first_time, stops)
    gap_durations = np.append(starts, raw.first_time + raw.duration) - gap_onsets
    annotations.append(gap_onsets, np.maximum(gap_durations, 0), BETWEEN_BLOCKS)
    return (
        f"The {is_block.sum()} blocks that are annotated {' + '.join(names)} were used."
    )
