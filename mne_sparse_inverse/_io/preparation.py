"""Turning a file's contents into the data to fit: filtering, referencing and epoching.

MNE's own functions do the work, and each step is described in a sentence for the report.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import mne
import numpy as np

from .._utils import checks
from .._utils.messages import Remedy, warn, with_remedies
from .._utils.process import log_level
from .breaks import is_edge, mark_nan_gaps, with_breaks_annotated
from .conditions import select_epochs, select_evoked
from .events import Events, keep_blocks
from .sensors import add_average_reference, bipolar_pairs, pairs_among
from .triggers import Triggers

# The options that apply only to raw recordings, each with the remedies that set it.
RAW_OPTIONS = {
    "epoch": [Remedy.SET_EPOCH],
    "filter": [Remedy.SET_FILTER],
    "notch": [],
    "events_column": [Remedy.SET_EVENTS_COLUMN],
    "reject": [Remedy.SET_REJECT],
    "stim_channel": [Remedy.SET_STIM_CHANNEL],
    "stim_mask": [],
    "min_duration": [],
}
# A notch filter removes the line's frequency and its multiples, up to this many in all.
_MOST_HARMONICS = 8


@dataclass(frozen=True)
class Preprocessing:
    """The options of `fit_batch` and of the command that select and preprocess the data.

    Attributes
    ----------
    condition
        The name, tag, code or index of a condition, or a list of several.
    epoch
        The start and stop, in s, of the trials to cut around the events of a Raw.
    filter
        The low and high edge, in Hz, of the filter for a Raw. None leaves an end open.
    notch
        The frequency of the line noise, in Hz, to remove from a Raw with its harmonics.
    events_column
        The column of a BIDS ``events.tsv`` that has the conditions.
    reject
        The largest peak-to-peak amplitude that a trial may have, by channel type.
    baseline
        The start and stop, in s, of the baseline. Trials that are cut around time zero
        have ``(None, 0)`` by default, unless ``uncut`` is set.
    average_reference
        Whether to add an average-reference projector to the EEG. None adds one to a
        Raw, but not to Epochs or evoked data.
    stim_channel, stim_mask, min_duration
        How to read the trigger codes; see `Triggers`.
    uncut
        Whether the method accepts a Raw that has not been cut into trials.
    """

    condition: Any = None
    epoch: Any = None
    filter: Any = None
    notch: float | None = None
    events_column: str | None = None
    reject: Any = None
    baseline: Any = None
    average_reference: bool | None = None
    stim_channel: str | None = None
    stim_mask: int | None = None
    min_duration: float | None = None
    uncut: bool = False

    def __post_init__(self) -> None:
        for name in ("epoch", "baseline"):
            (checks.SPAN | checks.NONE).check(name, getattr(self, name))
        epoch, band = self.epoch, self.filter
        if epoch is not None and (None in epoch or epoch[0] >= epoch[1]):
            message = f"epoch= must run from a start to a later stop, got {epoch}."
            raise with_remedies(ValueError(message), Remedy.SET_EPOCH)
        edges = checks.Rule(checks.SPAN.allows, "(low, high) in Hz") | checks.NONE
        edges.check("filter", band)
        if band is not None and all(band) and band[0] >= band[1]:
            message = f"filter= must have its low edge first, got {band}."
            raise with_remedies(ValueError(message), Remedy.SET_FILTER)
        if not isinstance(self.reject, Mapping | None):
            message = (
                f"reject= must be a dict like {{'eeg': 150e-6}}, got {self.reject!r}."
            )
            raise with_remedies(TypeError(message), Remedy.SET_REJECT)
        (checks.POSITIVE | checks.NONE).check("notch", self.notch)
        if not isinstance(self.events_column, str | None):
            raise TypeError(
                f"events_column must be a column's name, got {self.events_column!r}."
            )
        (checks.integer(1) | checks.NONE).check("stim_mask", self.stim_mask)
        (checks.NOT_NEGATIVE | checks.NONE).check("min_duration", self.min_duration)

    @property
    def triggers(self) -> Triggers:
        """The options that say how to read the trigger codes."""
        return Triggers(self.stim_channel, self.stim_mask, self.min_duration)

    def events(self, raw: mne.io.BaseRaw) -> Events:
        """Return the events of a Raw, read as the options say."""
        return Events(raw, self.triggers, self.events_column)

    def for_method_span(self, options: Mapping[str, Any]) -> Self:
        """Return a copy that leaves a Raw uncut if the method is to fit a span of it.

        This is the case if the method's ``options`` have ``tmin`` or ``tmax``, and
        neither ``epoch`` nor ``condition`` asks for trials.
        """
        has_span = any(options.get(end) is not None for end in ("tmin", "tmax"))
        wants_trials = self.epoch is not None or self.condition is not None
        return replace(self, uncut=self.uncut or (has_span and not wants_trials))

    def for_contrast(self, contrast: Any) -> Self:
        """Return a copy that selects the two conditions that ``contrast`` names."""
        if self.uncut or self.condition is not None or not checks.PAIR.allows(contrast):
            raise ValueError(
                "contrast names two conditions of an evoked response, in place of condition. "
                "For power_contrast, give a reference."
            )
        return replace(self, condition=list(contrast))

    def check(self, contents: Any, where: str) -> None:
        """Check that the options suit a file's contents, without loading the data.

        ``where`` names the file in errors.
        """
        if self.reject and self.uncut and self.epoch is None:
            message = (
                "reject= drops trials, and so needs epoch=. Or annotate bad spans."
            )
            raise with_remedies(
                ValueError(message), Remedy.SET_EPOCH, Remedy.SET_REJECT
            )
        if not isinstance(contents, mne.io.BaseRaw):
            for name, remedies in RAW_OPTIONS.items():
                if getattr(self, name) is not None:
                    error = ValueError(
                        f"{name}= is for raw recordings, and {where} is already cut. Leave "
                        "it out; tmin and tmax choose the span to fit."
                    )
                    raise with_remedies(error, *remedies, Remedy.SET_SPAN)
            return
        with log_level("warning"):
            if self.epoch is None and not self.uncut:
                error = ValueError(
                    f"{where} is a raw recording: say how to cut it with epoch= and "
                    f"condition=, or give tmin and tmax. {self.events(contents)}"
                )
                raise with_remedies(
                    error, Remedy.SET_EPOCH, Remedy.SET_CONDITION, Remedy.SET_SPAN
                )
        nyquist = contents.info["sfreq"] / 2
        if any(not 0 <= (edge or 0) < nyquist for edge in self.filter or []):
            message = (
                f"filter= must lie between 0 and {nyquist:g} Hz, got {self.filter}."
            )
            raise with_remedies(ValueError(message), Remedy.SET_FILTER)
        if self.notch and not 2 < self.notch < nyquist - 2:
            raise ValueError(
                f"notch= must lie between 2 and {nyquist - 2:g} Hz, got {self.notch:g}."
            )

    def apply(
        self, contents: Any, modelled: Collection[str], where: str
    ) -> tuple[Any, list[str]]:
        """Select and preprocess the data to fit.

        Parameters
        ----------
        contents
            A Raw, Epochs or list of Evoked, which is not changed.
        modelled
            The names of the forward's channels. Other MEG and EEG channels cannot cause
            a trial to be rejected.
        where
            The name of the data in errors.

        Returns
        -------
        data
            The Evoked or Epochs of the condition, or a list of them if ``condition`` is
            a list. A Raw stays a single Raw if there is no ``epoch``.
        steps
            Sentences that describe what was done.
        """
        self.check(contents, where)
        several = isinstance(self.condition, list | tuple)
        conditions = self.condition if several else [self.condition]
        with log_level("warning"):
            if isinstance(contents, mne.io.BaseRaw) and self.epoch is None:
                raw, steps = self.filter_and_reference(contents, modelled)
                raw.info["bads"] = list(contents.info["bads"])
                if self.condition is not None:
                    steps.append(
                        keep_blocks(raw, conditions, self.events_column, where)
                    )
                return raw, steps
            if isinstance(contents, mne.io.BaseRaw):
                chosen, steps = self._cut_trials(contents, conditions, modelled, where)
            else:
                select = (
                    select_epochs
                    if isinstance(contents, mne.BaseEpochs)
                    else select_evoked
                )
                chosen = [select(contents, name, where) for name in conditions]
                chosen, steps = self._baseline_and_reference(chosen)
        return (chosen if several else chosen[0]), steps

    def _baseline_and_reference(self, chosen: list[Any]) -> tuple[list[Any], list[str]]:
        """Apply the baseline and the average reference to copies of Epochs or Evoked."""
        steps = []
        if self.baseline is not None:
            chosen = [
                data.copy().apply_baseline(tuple(self.baseline)) for data in chosen
            ]
            steps.append(_baseline_step(chosen[0]))
        if self.average_reference and _has_referential_eeg(chosen[0]):
            chosen = [add_average_reference(data.copy()) for data in chosen]
            steps.append("The EEG was referenced to its average.")
        return chosen, steps

    def _cut_trials(
        self,
        raw: mne.io.BaseRaw,
        conditions: list[Any],
        modelled: Collection[str],
        where: str,
    ) -> tuple[list[mne.BaseEpochs], list[str]]:
        """Filter a Raw, and return the Epochs of each condition and the steps taken."""
        all_events = self.events(raw)
        selections = [all_events.select(name, where) for name in conditions]
        samples = np.concatenate([events[:, 0] for events, _ in selections])
        if n_shared := len(samples) - len(np.unique(samples)):
            names = [" + ".join(event_id) for _, event_id in selections]
            warn(
                f"The conditions {' and '.join(names)} share {n_shared} trials, so they are "
                "not independent. A name also selects every event that has it as a tag.",
                Remedy.SET_CONDITION,
            )
        original_bads = list(raw.info["bads"])
        raw, steps = self.filter_and_reference(raw, modelled)
        steps = all_events.describe_codes(conditions) + steps
        if absent := [kind for kind in self.reject or {} if kind not in raw]:
            message = f"reject= names {absent[0]}, but {where} has no such channel."
            raise with_remedies(ValueError(message), Remedy.SET_REJECT)
        start, stop = self.epoch
        baseline = self.baseline or None
        if baseline is None and start < 0 < stop and not self.uncut:
            baseline = (None, 0)
        chosen = []
        for events, event_id in selections:
            # MNE would warn if no trial is left, which is an error below.
            with log_level("error"):
                epochs = mne.Epochs(
                    raw,
                    events,
                    event_id,
                    start,
                    stop,
                    baseline and tuple(baseline),
                    reject=self.reject and dict(self.reject),
                    preload=True,
                )
            name = " + ".join(event_id)
            if not len(epochs):
                reasons = sorted({reason for log in epochs.drop_log for reason in log})
                error = ValueError(
                    f"None of the {len(events)} trials of {name} is left; the reasons were "
                    f"{', '.join(reasons[:8])}. Raise reject=, mark noisy channels "
                    "bad, or shorten epoch=."
                )
                raise with_remedies(
                    error, Remedy.SET_REJECT, Remedy.MARK_BAD_CHANNEL, Remedy.SET_EPOCH
                )
            epochs.info["bads"] = [
                bad for bad in original_bads if bad in epochs.ch_names
            ]
            chosen.append(epochs)
            steps.append(
                f"Trials were cut from {1e3 * start:g} to {1e3 * stop:g} ms around {name}, "
                f"and {len(epochs)} of {len(events)} were kept."
            )
        if self.reject:
            limits = _describe_limits(self.reject)
            steps.append(f"Trials that exceeded {limits} peak to peak were rejected.")
        if baseline:
            steps.append(_baseline_step(chosen[0]))
        return chosen, steps

    def filter_and_reference(
        self, raw: mne.io.BaseRaw, modelled: Collection[str]
    ) -> tuple[mne.io.BaseRaw, list[str]]:
        """Return a filtered and referenced copy of a Raw, and the steps taken.

        MEG and EEG channels that are not among the ``modelled`` ones are marked as bad
        in the copy, so that they enter neither the reference nor the rejection of trials.
        A bipolar channel counts as modelled if both its electrodes are.
        """
        raw = with_breaks_annotated(raw).copy()
        steps = []
        modelled = {*modelled, *pairs_among(bipolar_pairs(raw.info)[0], modelled)}
        unmodelled = [
            name
            for name, kind in zip(raw.ch_names, raw.get_channel_types(), strict=True)
            if kind in ("eeg", "mag", "grad") and name not in modelled
        ]
        raw.info["bads"] = list(dict.fromkeys([*raw.info["bads"], *unmodelled]))
        picks = mne.pick_types(raw.info, meg=True, eeg=True, eog=True, exclude=[])
        low, high = (edge or None for edge in self.filter or (None, None))
        skipped = [*filter(is_edge, set(raw.annotations.description)), "BAD_ACQ_SKIP"]
        if low or high or self.notch:
            good = [
                pick for pick in picks if raw.ch_names[pick] not in raw.info["bads"]
            ]
            mark_nan_gaps(raw.load_data(), good)
        if self.notch:
            lines = np.arange(self.notch, raw.info["sfreq"] / 2 - 2, self.notch)[
                :_MOST_HARMONICS
            ]
            raw.notch_filter(lines, picks, skip_by_annotation=skipped)
            steps.append(
                f"Line noise was removed at {', '.join(f'{line:g}' for line in lines)} Hz "
                "(MNE's notch filter)."
            )
        if low or high:
            raw.filter(low, high, picks, skip_by_annotation=skipped)
            band = " and ".join(
                f"{kind}-pass filtered at {edge:g} Hz"
                for kind, edge in [("high", low), ("low", high)]
                if edge
            )
            steps.append(
                f"The continuous data were {band} (MNE's zero-phase FIR filter)."
            )
        if self.average_reference is not False and _has_referential_eeg(raw):
            add_average_reference(raw)
            steps.append("The EEG was referenced to its average.")
        return raw, steps


def _has_referential_eeg(recording: Any) -> bool:
    """Return whether a recording has EEG that is not in a bipolar montage."""
    return "eeg" in recording and not bipolar_pairs(recording.info)[0]


def _baseline_step(recording: Any) -> str:
    """Return the sentence that describes a recording's baseline correction."""
    start, stop = (1e3 * time for time in recording.baseline)
    return f"The mean from {start:z.0f} to {stop:z.0f} ms was subtracted."


def _describe_limits(reject: Mapping[str, float]) -> str:
    """Return the rejection limits as text, in the usual unit of each channel type."""
    units = {"mag": (1e15, "fT"), "grad": (1e13, "fT/cm")}
    limits = []
    for kind, limit in reject.items():
        scale, unit = units.get(kind, (1e6, "µV"))
        limits.append(f"{limit * scale:g} {unit} ({kind})")
    return " or ".join(limits)
