"""The events of a raw recording, from its BIDS sidecar, annotations and trigger channels."""

import re
from collections import defaultdict
from typing import Any

import mne
import numpy as np

from .._utils.messages import Remedy, abbreviate, warn, with_remedies
from .._utils.typing import Indices
from .breaks import BETWEEN_BLOCKS, annotated_breaks, is_break, is_edge
from .conditions import matching_names
from .triggers import Triggers

# An annotation that comes from an events.tsv has each cell of its row in its extras, under this
# prefix and the name of the column.
_CELL = "events.tsv "
# In joined runs, an annotation with this key in its extras has the name of the run that begins.
_RUN = "start of run"


def label_row(
    row: dict[str, str | None], duration: float
) -> tuple[str, str, dict[str, Any]]:
    """Return the name of a row of ``events.tsv``, and its annotation's description and extras.

    MNE rejects the data under any annotation that begins with "bad", and does not filter across
    one that begins with "edge". So a condition of such a name gets another description.
    """
    # A value of "3.0" is the code 3.
    cells = {
        column: cell and re.sub(r"^(\d+)\.0*$", r"\1", cell)
        for column, cell in row.items()
    }
    name = cells.get("trial_type") or cells.get("value") or "event"
    is_bad_span = re.match(r"(BAD|EDGE)(?![A-Za-z])", name) or (
        duration and re.match(r"bad[_ ]", name)
    )
    if is_bad_span or is_break(name):
        return name, name, {}
    description = f"event {name}" if name.lower().startswith(("bad", "edge")) else name
    return (
        name,
        description,
        {_CELL + column: cell for column, cell in cells.items()} | {_CELL: name},
    )


def mark_start_of_run(raw: mne.io.BaseRaw, name: str) -> None:
    """Annotate a run's first sample with its ``name``, in place, before runs are joined."""
    raw.annotations.append(raw.first_time, 0, _RUN, extras=[{_RUN: name}])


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
    column
        The column of the sidecar that has the conditions, in place of all those sources.

    Attributes
    ----------
    samples
        The samples of each kind of event, by name, from the first of those sources that
        has any events.
    """

    def __init__(
        self,
        raw: mne.io.BaseRaw,
        triggers: Triggers | None = None,
        column: str | None = None,
    ) -> None:
        triggers = triggers or Triggers()
        self._annotations, self._column = raw.annotations, column
        self._samples = np.rint(raw.annotations.onset * raw.info["sfreq"]).astype(int)
        self._columns = [
            *dict.fromkeys(
                key.removeprefix(_CELL)
                for extras in raw.annotations.extras
                for key in extras
                if key.startswith(_CELL) and key != _CELL
            )
        ]
        if column is not None and column.casefold() not in self._columns:
            choices = (
                f"It has {abbreviate(self._columns)}."
                if self._columns
                else "The recording has no such sidecar."
            )
            error = ValueError(
                f"events_column={column!r} is no column of events.tsv. {choices}"
            )
            raise with_remedies(error, Remedy.SET_EVENTS_COLUMN)
        by_trial_type, by_value, annotated = self._annotated()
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
        if column is not None:
            self._sources = [by_trial_type]
        self.samples = next(filter(None, self._sources), {})

    def _names_of(self, description: str, extras: dict[str, Any]) -> list[str | None]:
        """Return an annotation's name in each of the three sources of `_annotated`, or None."""
        if _CELL not in extras:
            is_event = not (
                _RUN in extras
                or is_edge(description)
                or description.lower().startswith("bad")
            )
            return [None, None, description if is_event else None]
        if self._column is not None:
            return [extras.get(_CELL + self._column.casefold()), None, None]
        value = extras.get(f"{_CELL}value")
        return [extras[_CELL], value and f"{extras[_CELL]}/{value}", None]

    def _annotated(self) -> list[dict[str, Indices]]:
        """Return the samples of the annotations, other than breaks and bad spans, by name.

        There are three dicts: the sidecar's events by trial type, the same events by
        "trial type/value", and the file's own annotations.
        """
        sources: list[dict[str, list[int]]] = [defaultdict(list) for _ in range(3)]
        for names, sample in zip(self.annotation_names(), self._samples, strict=True):
            for source, name in zip(sources, names, strict=True):
                if name:
                    source[name].append(sample)
        return [
            {name: np.array(source[name]) for name in sorted(source)}
            for source in sources
        ]

    def annotation_names(self) -> list[list[str | None]]:
        """Return the names by which each of the recording's annotations can be selected."""
        descriptions = map(str, self._annotations.description)
        return [*map(self._names_of, descriptions, self._annotations.extras)]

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
        others = [
            name
            for name in self._columns
            if name not in ("trial_type", "value", "sample")
        ]
        if not chosen or (wanted is None and len(chosen) > 1):
            message = f"Choose the events to cut {where} at, with condition=. {self}"
            remedies = [Remedy.SET_CONDITION]
            if others and self._column is None:
                message += f" To go by the column {others[0]}, give events_column=."
                remedies.append(Remedy.SET_EVENTS_COLUMN)
            raise with_remedies(ValueError(message), *remedies)
        if wanted is None and others and [*chosen] == ["event"]:
            warn(
                f"The events.tsv of {where} has no trial_type or value, so all its events are "
                f"taken as one condition. To go by {others[0]}, give events_column=.",
                Remedy.SET_EVENTS_COLUMN,
            )
        self._warn_of_empty_runs(chosen)
        event_id = {name: code for code, name in enumerate(chosen, 1)}
        events = np.array(
            [(sample, 0, event_id[name]) for name in chosen for sample in chosen[name]]
        )
        return events[np.unique(events[:, 0], return_index=True)[1]], event_id

    def _warn_of_empty_runs(self, chosen: dict[str, Indices]) -> None:
        """Warn of any joined runs that have none of the ``chosen`` events."""
        starts = {
            extras[_RUN]: sample
            for extras, sample in zip(
                self._annotations.extras, self._samples, strict=True
            )
            if _RUN in extras
        }
        used = (
            np.searchsorted(
                [*starts.values()], np.concatenate([*chosen.values()]), "right"
            )
            - 1
        )
        if empty := [name for index, name in enumerate(starts) if index not in used]:
            warn(
                f"There is no {' or '.join(chosen)} in {abbreviate(empty)}, so only the other "
                "runs are fitted. Check that run's events, or leave it out."
            )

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


def keep_blocks(
    raw: mne.io.BaseRaw, conditions: list[Any], column: str | None, where: str
) -> str:
    """Annotate everything outside the blocks of some conditions as bad, in place.

    A block is an annotation that has a duration. The result is a sentence that describes
    this step.

    Parameters
    ----------
    raw
        The recording to annotate.
    conditions
        The conditions whose blocks are kept.
    column
        The column of ``events.tsv`` that holds the conditions, as in `Events`.
    where
        The name of the recording, for error messages.
    """
    annotations = raw.annotations
    events = Events(raw, column=column)
    names = [name for wanted in conditions for name in events.select(wanted, where)[1]]
    is_named = [not {*own}.isdisjoint(names) for own in events.annotation_names()]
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
