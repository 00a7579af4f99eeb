"""From a file's contents to what is fitted, by MNE's own calls. Each step is noted."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import mne

from .._utils import checks
from .._utils.process import log_level
from .breaks import fence_gaps, with_breaks
from .conditions import of_epochs, of_evokeds
from .events import Events, keep_blocks
from .sensors import add_average_reference, bipolar_pairs, pairs_among
from .triggers import Triggers


@dataclass(frozen=True)
class Preprocessing:
    """The options of `fit_batch` and the command that choose and cut the data."""

    condition: Any = None
    epoch: Any = None
    filter: Any = None
    reject: Any = None
    baseline: Any = None
    average_reference: bool | None = None
    stim_channel: str | None = None
    stim_mask: int | None = None
    min_duration: float | None = None
    uncut: bool = False  # whether the method takes a Raw as it is

    def __post_init__(self) -> None:
        for name in ("epoch", "baseline"):
            (checks.SPAN | checks.NONE).check(name, getattr(self, name))
        if self.epoch is not None and (
            None in self.epoch or self.epoch[0] >= self.epoch[1]
        ):
            raise ValueError(
                f"epoch= must run from a start to a later stop, got {self.epoch}."
            )
        edges = checks.Rule(checks.SPAN.allows, "(low, high) in Hz") | checks.NONE
        edges.check("filter", self.filter)
        if (
            self.filter is not None
            and all(self.filter)
            and self.filter[0] >= self.filter[1]
        ):
            raise ValueError(
                f"filter= must have its low edge first, got {self.filter}."
            )
        if not isinstance(self.reject, Mapping | None):
            raise TypeError(
                f"reject= must be a dict like {{'eeg': 150e-6}}, got {self.reject!r}."
            )
        (checks.integer(1) | checks.NONE).check("stim_mask", self.stim_mask)
        (checks.NOT_NEGATIVE | checks.NONE).check("min_duration", self.min_duration)

    @property
    def triggers(self) -> Triggers:
        return Triggers(self.stim_channel, self.stim_mask, self.min_duration)

    def spanning(self, options: Mapping[str, Any]) -> Self:
        """Leave a Raw uncut, if no trials are asked for and the method is given a span."""
        span = any(options.get(end) is not None for end in ("tmin", "tmax"))
        trials = self.epoch is not None or self.condition is not None
        return replace(self, uncut=self.uncut or (span and not trials))

    def contrasting(self, contrast: Any) -> Self:
        """Return the one that gives both conditions of a contrast."""
        if self.uncut or self.condition is not None or not checks.PAIR.allows(contrast):
            raise ValueError(
                "contrast names two conditions of an evoked response, in place of condition. "
                "For power_contrast, give a reference."
            )
        return replace(self, condition=list(contrast))

    def check(self, contents: Any, where: str) -> None:
        """Check that the options suit the contents, without reading any samples."""
        if self.reject and self.uncut and self.epoch is None:
            raise ValueError(
                "reject= drops trials, and so needs epoch=. Or annotate bad spans."
            )
        if not isinstance(contents, mne.io.BaseRaw):
            names = [
                "epoch",
                "filter",
                "reject",
                "stim_channel",
                "stim_mask",
                "min_duration",
            ]
            if given := [name for name in names if getattr(self, name) is not None]:
                raise ValueError(
                    f"{given[0]}= is for raw recordings, and {where} is already cut. Leave "
                    "it out; tmin and tmax choose the span to fit."
                )
            return
        with log_level("warning"):
            if self.epoch is None and not self.uncut:
                raise ValueError(
                    f"{where} is a raw recording: say how to cut it with epoch= and "
                    f"condition=, or give tmin and tmax. {Events(contents, self.triggers)}"
                )
        nyquist = contents.info["sfreq"] / 2
        if any(not 0 <= (edge or 0) < nyquist for edge in self.filter or []):
            raise ValueError(
                f"filter= must lie between 0 and {nyquist:g} Hz, got {self.filter}."
            )

    def apply(
        self, contents: Any, modelled: Collection[str], where: str
    ) -> tuple[Any, list[str]]:
        """Return the data of a condition, or a list for several; and the steps taken.

        The ``contents`` are not changed. Only ``modelled`` channels can reject a trial.
        """
        self.check(contents, where)
        several = isinstance(self.condition, list | tuple)
        wanted, steps = self.condition if several else [self.condition], list[str]()
        with log_level("warning"):
            if isinstance(contents, mne.io.BaseRaw) and self.epoch is None:
                raw, steps = self.continuous(contents, modelled)
                raw.info["bads"] = list(contents.info["bads"])
                if self.condition is not None:
                    steps.append(keep_blocks(raw, wanted, where))
                return raw, steps
            if isinstance(contents, mne.io.BaseRaw):
                chosen, steps = self._cut(contents, wanted, modelled, where)
            elif isinstance(contents, mne.BaseEpochs):
                chosen = [of_epochs(contents, one, where) for one in wanted]
            else:
                chosen = [of_evokeds(contents, one, where) for one in wanted]
            if not isinstance(contents, mne.io.BaseRaw):
                chosen, steps = self._corrected(chosen)
        return chosen if several else chosen[0], steps

    def _corrected(self, chosen: list[Any]) -> tuple[list[Any], list[str]]:
        steps = []
        if self.baseline is not None:
            chosen = [one.copy().apply_baseline(tuple(self.baseline)) for one in chosen]
            steps.append(_baseline_step(chosen[0]))
        if self.average_reference and _is_referential(chosen[0]):
            chosen = [add_average_reference(one.copy()) for one in chosen]
            steps.append("The EEG was referenced to its average.")
        return chosen, steps

    def _cut(
        self,
        raw: mne.io.BaseRaw,
        wanted: list[Any],
        modelled: Collection[str],
        where: str,
    ) -> tuple[list[mne.BaseEpochs], list[str]]:
        found = Events(raw, self.triggers)
        events = [found.of(one, where) for one in wanted]
        bads, (raw, steps) = list(raw.info["bads"]), self.continuous(raw, modelled)
        steps = found.account(wanted) + steps
        if absent := [kind for kind in self.reject or {} if kind not in raw]:
            raise ValueError(
                f"reject= names {absent[0]}, but {where} has no such channel."
            )
        start, stop = self.epoch
        baseline = self.baseline or (
            (None, 0) if start < 0 < stop and not self.uncut else None
        )
        chosen = []
        for rows, codes in events:
            with log_level("error"):  # we say it ourselves if none is left
                epochs = mne.Epochs(
                    raw, rows, codes, start, stop, baseline and tuple(baseline),
                    reject=self.reject and dict(self.reject), preload=True,
                )  # fmt: skip
            name = " + ".join(codes)
            if not len(epochs):
                reasons = sorted({reason for log in epochs.drop_log for reason in log})
                raise ValueError(
                    f"None of the {len(rows)} trials of {name} is left; the reasons were "
                    f"{', '.join(reasons[:8])}. Raise reject=, mark noisy channels "
                    "bad, or shorten epoch=."
                )
            epochs.info["bads"] = [bad for bad in bads if bad in epochs.ch_names]
            chosen.append(epochs)
            steps.append(
                f"Trials were cut from {1e3 * start:g} to {1e3 * stop:g} ms around {name}, "
                f"and {len(epochs)} of {len(rows)} were kept."
            )
        if self.reject:
            steps.append(
                f"Trials that exceeded {_limits(self.reject)} peak to peak were rejected."
            )
        return chosen, steps + [
            _baseline_step(chosen[0]) for _ in range(bool(baseline))
        ]

    def continuous(
        self, raw: mne.io.BaseRaw, modelled: Collection[str]
    ) -> tuple[mne.io.BaseRaw, list[str]]:
        """Return a filtered, referenced copy, in which what is not modelled is marked bad."""
        raw, steps = with_breaks(raw).copy(), []
        modelled = {*modelled, *pairs_among(bipolar_pairs(raw.info)[0], modelled)}
        kinds = dict(zip(raw.ch_names, raw.get_channel_types(), strict=True))
        others = [
            n
            for n, k in kinds.items()
            if k in ("eeg", "mag", "grad") and n not in modelled
        ]
        raw.info["bads"] = list(dict.fromkeys([*raw.info["bads"], *others]))
        if self.filter is not None and any(self.filter):
            low, high = (edge or None for edge in self.filter)
            picks = mne.pick_types(raw.info, meg=True, eeg=True, eog=True, exclude=[])
            good = [k for k in picks if raw.ch_names[k] not in raw.info["bads"]]
            fence_gaps(raw.load_data(), good)
            raw.filter(low, high, picks)
            band = " and ".join(
                f"{kind}-pass filtered at {edge:g} Hz"
                for kind, edge in [("high", low), ("low", high)]
                if edge
            )
            steps.append(
                f"The continuous data were {band} (MNE's zero-phase FIR filter)."
            )
        if self.average_reference is not False and _is_referential(raw):
            add_average_reference(raw)
            steps.append("The EEG was referenced to its average.")
        return raw, steps


def _is_referential(recording: Any) -> bool:
    return "eeg" in recording and not bipolar_pairs(recording.info)[0]


def _baseline_step(recording: Any) -> str:
    start, stop = (1e3 * time for time in recording.baseline)
    return f"The mean from {start:z.0f} to {stop:z.0f} ms was subtracted."


def _limits(reject: Mapping[str, float]) -> str:
    units = {"mag": (1e15, "fT"), "grad": (1e13, "fT/cm")}
    return " or ".join(
        f"{limit * scale:g} {unit} ({kind})"
        for kind, limit in reject.items()
        for scale, unit in [units.get(kind, (1e6, "µV"))]
    )
