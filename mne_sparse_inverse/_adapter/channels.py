"""Which channels are fitted, and whether the inputs agree about them."""

import json
import math
from collections.abc import Collection, Sequence
from dataclasses import asdict, dataclass
from typing import Any, Self

import mne
import numpy as np
from mne.io.constants import FIFF

from .._io.sensors import (
    bipolar_pairs,
    canonical_name,
    channel_types_of,
    channels_of_kind,
    physiological_type,
    projector_basis,
    rows_of,
    sensor_positions,
    unreferenced_eeg,
)
from .._utils.messages import abbreviate, warn
from .._utils.typing import Floats

_MARK = "mne_sparse_inverse.datasets.template_head "
# The keys under which forward files and saved fits hold the fields of a `CapPlacement`.
_SAVED_KEYS = ("places", "stated", "by_name", "left_out", "account")


@dataclass(frozen=True)
class CapPlacement:
    """Electrodes on the template.

    Attributes
    ----------
    positions
        On its scalp, in its head coordinates, in m.
    recorded
        The positions that the data have, in whatever unit and frame.
    by_name
        The electrodes whose place is that of their name.
    left_out
        Channels of type EEG that have no place.
    description
        Sentences that say how they were placed, and what was mended or not checked.
    """

    positions: dict[str, list[float]]
    recorded: dict[str, list[float]]
    by_name: list[str]
    left_out: list[str]
    description: list[str]

    @classmethod
    def of(cls, info: mne.Info) -> Self | None:
        """Return the cap that a forward's info was `marked` with, if any."""
        text = info.get("command_line") or ""
        return cls.from_json(text[len(_MARK) :]) if text.startswith(_MARK) else None

    def to_json(self) -> str:
        """Return the placement as text, with the keys that saved files use."""
        values = asdict(self).values()
        return json.dumps(dict(zip(_SAVED_KEYS, values, strict=True)))

    @classmethod
    def from_json(cls, text: str) -> Self:
        """Return the placement that `to_json` wrote."""
        saved = json.loads(text)
        return cls(*(saved[key] for key in _SAVED_KEYS))

    def marked(self, info: mne.Info) -> mne.Info:
        """Note it as the forward's origin, the one free text that a FIF file keeps."""
        return mne.Info(dict(info) | {"command_line": _MARK + self.to_json()})


def match_channels(
    evokeds: Sequence[mne.Evoked],
    forward: mne.Forward,
    noise_cov: mne.Covariance | None,
) -> tuple[list[str], dict[str, str]]:
    """Return the channels that every input has and none marks bad; and why not others."""
    kinds = {
        name: kind
        for evoked in evokeds
        for name, kind in fittable_channels(evoked.info).items()
    }
    inputs = [("the data", e.ch_names, e.info["bads"]) for e in evokeds]
    inputs += [("the forward", forward["sol"]["row_names"], forward["info"]["bads"])]
    if noise_cov is not None:
        inputs += [("noise_cov", noise_cov.ch_names, noise_cov["bads"])]
    marked = {name: f"bad in {what}" for what, _, bads in inputs[::-1] for name in bads}
    cap = CapPlacement.of(forward["info"])
    marked = dict.fromkeys(cap.left_out if cap else [], "not on the scalp") | marked
    marked = _other_kind(evokeds[0].info, marked) | marked
    dropped = {name: why for name, why in marked.items() if name in kinds}
    good, losses = [name for name in kinds if name not in dropped], []
    for what, has, _ in inputs:
        present = set(has)
        missing = [name for name in good if name not in present and name not in dropped]
        dropped |= dict.fromkeys(missing, f"missing from {what}")
        losses += _losses(what, has, missing, kinds)
    names, first = [name for name in good if name not in dropped], evokeds[0].info

    if not names:
        raise ValueError(
            "evoked, forward and noise_cov have no good MEG or EEG channel in common. "
            f"{' '.join(losses)} Compute all three from the same recording."
        )
    for evoked in evokeds:
        check_recording(evoked, names, forward["info"], "the forward")
        check_same_projectors(evoked.info, first, names)
    check_eeg_reference(first, names)
    for evoked in evokeds:
        if isinstance(evoked, mne.Evoked):
            warn_about_units(evoked, names)
    if losses:
        warn(
            f"Only {len(names)} of {len(good)} good channels are fitted, which may move "
            f"the sources. {' '.join(losses)} To leave them out, mark them bad."
        )
    if reason := unknown_position(forward["info"], names):
        warn(reason)
    for evoked in evokeds:
        warn_if_moved(evoked.info, names, forward["info"], cap, "the forward")
    return names, {name: dropped[name] for name in kinds if name in dropped}


def _other_kind(info: mne.Info, known: Collection[str]) -> dict[str, str]:
    """Return the referential channels of a bipolar recording, or the reverse; and warn."""
    pairs, others = bipolar_pairs(info)
    why = "not bipolar, as the others are" if pairs else "bipolar, unlike the others"
    if news := [n for n in others if n not in known and not physiological_type(n)]:
        warn(
            f"Left out as {why}: {abbreviate(news)}. Mark them bad, or pick them alone."
        )
    return dict.fromkeys(others, why)


def fittable_channels(info: mne.Info) -> dict[str, str]:
    """Return the type of each MEG and EEG channel, or say why there is none to fit."""
    kinds = dict(zip(info.ch_names, info.get_channel_types(), strict=True))
    offered = {
        name: kind for name, kind in kinds.items() if kind in ("mag", "grad", "eeg")
    }
    no_model = {
        "csd": "A surface Laplacian (CSD) is no potential: fit the EEG from before "
        "compute_current_source_density.",
        **dict.fromkeys(
            ("seeg", "ecog", "dbs"),
            "Electrodes inside the skull need a forward model that MNE lacks; taken for "
            "scalp electrodes, they would give wrong places.",
        ),
    }
    if not offered:
        present = sorted(set(kinds.values()))
        reasons = {no_model[kind] for kind in present if kind in no_model}
        raise ValueError(
            f"The data have channels of type {', '.join(present)}, but only MEG and scalp "
            f"EEG can be fitted. {' '.join(reasons) or 'Correct them with set_channel_types.'}"
        )
    return offered


def _losses(
    what: str, has: list[str], missing: list[str], kinds: dict[str, str]
) -> list[str]:
    """Say which channels an input lacks, unless it was plainly made without their type."""
    spare = {canonical_name(name): name for name in has if name not in kinds}
    types = {kinds[name] for name in has if name in kinds}
    lost = [n for n in missing if kinds[n] in types or spare]
    if not lost:
        return []
    likely = [
        f"{name} is {spare[canonical_name(name)]}"
        for name in lost
        if canonical_name(name) in spare
    ]
    guess = (
        f" There, likely, {abbreviate(likely)}: rename them with rename_channels."
        * bool(likely)
    )
    return [f"Missing from {what}: {abbreviate(lost)}.{guess}"]


def unknown_position(info: mne.Info, names: Sequence[str]) -> str | None:
    """Say so if a KIT helmet's ``dev_head_t`` is the identity, as MNE's reader leaves it."""
    coils = {
        int(ch["coil_type"]) for ch in channels_of_kind(info, names, FIFF.FIFFV_MEG_CH)
    }
    pose = info.get("dev_head_t")
    unset = pose is None or np.array_equal(pose["trans"], np.eye(4))
    if not (unset and FIFF.FIFFV_COIL_KIT_GRAD in coils):
        return None
    return (
        "The head's position in the helmet is not known, as info['dev_head_t'] is the "
        "identity. Give read_raw_kit the marker coils, with mrk, elp and hsp."
    )


def warn_if_moved(
    info: mne.Info,
    names: list[str],
    model: mne.Info,
    cap: CapPlacement | None,
    model_name: str,
) -> None:
    """Warn if the sensors are neither where a model has them, nor as its ``cap`` was told."""
    stated = cap.recorded if cap else {}
    tolerance = 0.002  # m, as the root mean square over the sensors
    placements = {
        FIFF.FIFFV_MEG_CH: (
            "head position (dev_head_t)",
            "or move them with maxwell_filter",
        ),
        FIFF.FIFFV_EEG_CH: ("set of electrode positions", "or give them its montage"),
    }
    if bipolar_pairs(info)[0]:  # a pair has no one place
        del placements[FIFF.FIFFV_EEG_CH]
    for kind, (what, remedy) in placements.items():
        ours, theirs = (sensor_positions(one, names, kind) for one in (info, model))
        shifts = {n: math.dist(ours[n], theirs[n]) for n in ours if n in theirs}
        for name in shifts.keys() & stated:
            if np.allclose(ours[name], stated[name], rtol=1e-3, atol=1e-9):
                shifts[name] = 0.0
        sizes = np.array([*shifts.values()])
        if shifts and np.mean(sizes**2) > tolerance**2:
            warn(
                f"The data have another {what} than {model_name}: the sensors are "
                f"{1e3 * sizes.mean():.1f} mm apart on average, and {1e3 * sizes.max():.1f} "
                f"mm at {max(shifts, key=shifts.__getitem__)}. The sources may be as far "
                f"off. Compute the forward from the data's info, {remedy}."
            )


def check_recording(
    recording: Any, names: Sequence[str], model: mne.Info, model_name: str
) -> None:
    """Check an Evoked's values, and its CTF compensation against a model's."""
    grade, expected = (
        {
            int(ch["coil_type"]) >> 16
            for ch in channels_of_kind(info, names, FIFF.FIFFV_MEG_CH)
        }
        for info in (recording.info, model)
    )
    if grade != expected:
        raise ValueError(
            f"The data have compensation grade {max(grade)} but {model_name} has grade "
            f"{max(expected)}. Call apply_gradient_compensation({max(expected)}) on the "
            "Raw before averaging, or recompute the forward and the covariance at the "
            "data's grade."
        )
    if isinstance(recording, mne.Evoked):
        if np.iscomplexobj(recording.data):
            raise ValueError("The data are complex. Pass a real-valued Evoked.")
        check_finite(recording.data, recording.ch_names, names)


def warn_about_units(evoked: mne.Evoked, names: Sequence[str]) -> None:
    """Warn if the median channel is a thousand times larger or smaller than a response."""
    rows = rows_of(names, evoked.ch_names)
    data, kinds = evoked.data[rows], channel_types_of(evoked.info, names)
    sizes = data.std(axis=1) if data.shape[1] > 1 else abs(data[:, 0])
    usual = {
        "eeg": (1e-6, "V", "µV"),
        "mag": (1e-13, "T", "fT"),
        "grad": (1e-12, "T/m", "fT/cm"),
    }
    for kind, (typical, unit, smaller) in usual.items():
        size = np.median(sizes[kinds == kind]) if kind in kinds else 0.0
        if size and not 1e-4 < size / typical < 1e3:
            cause = (
                f"Were {smaller} stored as {unit}?"
                if size > typical
                else "Were they scaled twice?"
            )
            warn(
                f"The {kind} channels vary by {size:.2g} {unit}, where a response has about "
                f"{typical:g}. {cause} The sources' amplitudes are then wrong by the same "
                "factor: scale the data to MNE's units."
            )


def check_finite(data: Floats, all_names: Sequence[str], names: Sequence[str]) -> None:
    """Name the fitted channels that hold NaN or infinite values, if any."""
    rows = np.flatnonzero(~np.isfinite(data).all(axis=1)).tolist()
    broken = [all_names[row] for row in rows if all_names[row] in names]
    if broken:
        raise ValueError(
            f"The data hold NaN or infinite values in {abbreviate(broken)}. Repair them, or "
            "add the channels to info['bads']."
        )


def check_eeg_reference(info: mne.Info, names: Sequence[str]) -> None:
    if unreferenced_eeg(info, names):
        raise ValueError(
            "EEG needs an average-reference projector, so that the data and the "
            "forward share one reference. Call "
            "evoked.set_eeg_reference('average', projection=True)."
        )


def check_same_projectors(info: mne.Info, model: mne.Info, names: list[str]) -> None:
    """Check that nothing was projected out of the data that the whitener keeps."""
    if info is model:
        return
    removed = projector_basis([proj for proj in info["projs"] if proj["active"]], names)
    known = projector_basis(model["projs"], names)
    if not np.allclose(known @ (known.T @ removed), removed, atol=1e-3):
        raise ValueError(
            "These data had projectors applied that the first (or fitted) Evoked "
            "lacks. Give all recordings the same projectors with add_proj()."
        )
