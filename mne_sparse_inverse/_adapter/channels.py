"""Choose the channels to fit, and check that the inputs agree about them.

The checks cover the channels' names, types, positions, units, reference and projectors.
`CapPlacement` is here because a template's forward carries it for two of these checks.
"""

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
from .._utils.messages import Remedy, abbreviate, warn, with_remedies
from .._utils.typing import Floats, Indices

# The start of a forward's ``command_line`` if a `CapPlacement` follows it.
_MARK = "mne_sparse_inverse.datasets.template_head "
# The keys under which forward files and saved fits hold the fields of a `CapPlacement`.
_SAVED_KEYS = ("places", "stated", "by_name", "left_out", "account", "digitised")

_FITTABLE_TYPES = ("mag", "grad", "eeg")
# Why some other types of channel cannot be fitted.
_UNSUPPORTED_TYPES = {
    "csd": "A surface Laplacian (CSD) is no potential: fit the EEG from before "
    "compute_current_source_density.",
    **dict.fromkeys(
        ("seeg", "ecog", "dbs"),
        "Electrodes inside the skull need a forward model that MNE lacks; taken for "
        "scalp electrodes, they would give wrong places.",
    ),
}
# For each type: the typical size of a response, MNE's unit, and the unit of most plots.
_TYPICAL_SIZES = {
    "eeg": (1e-6, "V", "µV"),
    "mag": (1e-13, "T", "fT"),
    "grad": (1e-12, "T/m", "fT/cm"),
}
# Sensors have moved if the root mean square of their displacements exceeds this, in m.
_POSITION_TOLERANCE = 0.002


@dataclass(frozen=True)
class CapPlacement:
    """How the electrodes of a recording were placed on the template head.

    Attributes
    ----------
    positions
        Each electrode's position on the template's scalp, in head coordinates, in m.
    recorded
        The positions that the data have, in whatever unit and frame they came in.
    by_name
        The electrodes that were given the standard position of their name.
    left_out
        The channels of type EEG that could not be placed.
    description
        Sentences on how the electrodes were placed, and what was corrected or not checked.
    digitised
        Whether the positions were measured on the person, and not taken from a standard cap.
    """

    positions: dict[str, list[float]]
    recorded: dict[str, list[float]]
    by_name: list[str]
    left_out: list[str]
    description: list[str]
    digitised: bool = False

    @classmethod
    def of(cls, info: mne.Info) -> Self | None:
        """Return the placement that `stored_in` stored in a forward's info, or None."""
        text = info.get("command_line") or ""
        return cls.from_json(text[len(_MARK) :]) if text.startswith(_MARK) else None

    def to_json(self) -> str:
        """Return the placement as text, with the keys that saved files use."""
        values = asdict(self).values()
        return json.dumps(dict(zip(_SAVED_KEYS, values, strict=True)))

    @classmethod
    def from_json(cls, text: str) -> Self:
        """Return the placement that `to_json` wrote."""
        saved = {"digitised": False} | json.loads(
            text
        )  # Release 0.4.0 did not record it.
        return cls(*(saved[key] for key in _SAVED_KEYS))

    def stored_in(self, info: mne.Info) -> mne.Info:
        """Return a copy of a forward's info that carries this placement.

        It is stored as the ``command_line``, the only free text that a forward's file keeps.
        """
        return mne.Info(dict(info) | {"command_line": _MARK + self.to_json()})


def match_channels(
    evokeds: Sequence[mne.Evoked],
    forward: mne.Forward,
    noise_cov: mne.Covariance | None,
) -> tuple[list[str], dict[str, str]]:
    """Choose the channels that every input has and none marks as bad, and check them.

    Parameters
    ----------
    evokeds
        The recordings. Of Epochs or a Raw, the samples are not checked.
    forward, noise_cov
        The forward solution, and the covariance if there is one.

    Returns
    -------
    names
        The channels to fit, in the order of the first recording.
    dropped
        For each other MEG or EEG channel, the reason why it is not fitted.
    """
    kinds = {
        name: kind
        for evoked in evokeds
        for name, kind in fittable_channels(evoked.info).items()
    }
    inputs = [("the data", evoked.ch_names, evoked.info["bads"]) for evoked in evokeds]
    inputs += [("the forward", forward["sol"]["row_names"], forward["info"]["bads"])]
    if noise_cov is not None:
        inputs += [("noise_cov", noise_cov.ch_names, noise_cov["bads"])]
    first = evokeds[0].info
    cap = CapPlacement.of(forward["info"])

    # Of several reasons to exclude a channel, a bad mark in the earliest input is reported.
    excluded = {
        name: f"bad in {input_name}"
        for input_name, _, bads in inputs[::-1]
        for name in bads
    }
    excluded = dict.fromkeys(cap.left_out if cap else [], "not on the scalp") | excluded
    excluded = _minority_eeg(first, excluded) | excluded
    dropped = {name: why for name, why in excluded.items() if name in kinds}
    good = [name for name in kinds if name not in dropped]

    losses = []
    for input_name, input_channels, _ in inputs:
        present = set(input_channels)
        missing = [name for name in good if name not in present and name not in dropped]
        dropped |= dict.fromkeys(missing, f"missing from {input_name}")
        losses += _describe_missing(input_name, input_channels, missing, kinds)
    names = [name for name in good if name not in dropped]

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
            warn_about_units(
                evoked.data[rows_of(names, evoked.ch_names)],
                channel_types_of(evoked.info, names),
            )
    if losses:
        warn(
            f"Only {len(names)} of {len(good)} good channels are fitted, which may move "
            f"the sources. {' '.join(losses)} To leave them out, mark them bad.",
            Remedy.MARK_BAD_CHANNEL,
        )
    if reason := unknown_head_position(forward["info"], names):
        warn(reason, Remedy.GIVE_MARKER_COILS)
    for evoked in evokeds:
        warn_if_moved(evoked.info, names, forward["info"], cap, "the forward")
    return names, {name: dropped[name] for name in kinds if name in dropped}


def fittable_channels(info: mne.Info) -> dict[str, str]:
    """Return the type of each MEG and EEG channel, by name. Raise if there is none."""
    kinds = dict(zip(info.ch_names, info.get_channel_types(), strict=True))
    fittable = {name: kind for name, kind in kinds.items() if kind in _FITTABLE_TYPES}
    if fittable:
        return fittable
    present = sorted(set(kinds.values()))
    fault = (
        f"The data have channels of type {', '.join(present)}, but only MEG and scalp "
        "EEG can be fitted."
    )
    reasons = {
        _UNSUPPORTED_TYPES[kind] for kind in present if kind in _UNSUPPORTED_TYPES
    }
    if reasons:
        raise ValueError(f"{fault} {' '.join(reasons)}")
    error = ValueError(f"{fault} Correct them with set_channel_types.")
    raise with_remedies(error, Remedy.SET_CHANNEL_TYPE)


def _minority_eeg(info: mne.Info, excluded: Collection[str]) -> dict[str, str]:
    """Return the referential channels of a mostly bipolar recording, or the reverse.

    Each name maps to the reason for leaving it out. A warning lists the channels, except
    those that are already ``excluded`` and those whose names show that they are not EEG.
    """
    pairs, others = bipolar_pairs(info)
    why = "not bipolar, as the others are" if pairs else "bipolar, unlike the others"
    unexpected = [
        name for name in others if name not in excluded and not physiological_type(name)
    ]
    if unexpected:
        warn(
            f"Left out as {why}: {abbreviate(unexpected)}. Mark these channels bad to silence "
            "this warning, or pick them to fit them without the others.",
            Remedy.MARK_BAD_CHANNEL,
        )
    return dict.fromkeys(others, why)


def _describe_missing(
    input_name: str,
    input_channels: list[str],
    missing: list[str],
    kinds: dict[str, str],
) -> list[str]:
    """Return a message on the ``missing`` channels of one input, or an empty list.

    ``kinds`` has the type of each channel of the data. Nothing is said if the input was
    plainly made without a whole type of channel, as an MEG forward is without the EEG.
    """
    unmatched = {
        canonical_name(name): name for name in input_channels if name not in kinds
    }
    types = {kinds[name] for name in input_channels if name in kinds}
    lost = [name for name in missing if kinds[name] in types or unmatched]
    if not lost:
        return []
    message = f"Missing from {input_name}: {abbreviate(lost)}."
    likely = [
        f"{name} is {unmatched[canonical_name(name)]}"
        for name in lost
        if canonical_name(name) in unmatched
    ]
    if likely:
        message += (
            f" There, likely, {abbreviate(likely)}: rename them with rename_channels."
        )
    return [message]


def check_recording(
    recording: Any, names: Sequence[str], model: mne.Info, model_name: str
) -> None:
    """Check a recording's CTF compensation, and that an Evoked is real and finite.

    Parameters
    ----------
    recording
        An Evoked, Epochs or Raw.
    names
        The channels to check.
    model
        The measurement info of the forward or the fit, whose compensation grade is expected.
    model_name
        What the message calls ``model``, such as "the forward".
    """
    grade = _compensation_grades(recording.info, names)
    expected = _compensation_grades(model, names)
    if grade != expected:
        error = ValueError(
            f"The data have compensation grade {max(grade)} but {model_name} has grade "
            f"{max(expected)}. Call apply_gradient_compensation({max(expected)}) on the "
            "Raw before averaging, or recompute the forward and the covariance at the "
            "data's grade."
        )
        raise with_remedies(error, Remedy.SET_COMPENSATION)
    if isinstance(recording, mne.Evoked):
        if np.iscomplexobj(recording.data):
            raise ValueError("The data are complex. Pass a real-valued Evoked.")
        check_finite(recording.data, recording.ch_names, names)


def _compensation_grades(info: mne.Info, names: Sequence[str]) -> set[int]:
    """Return the CTF compensation grades, which FIF keeps in the coil types' upper bits."""
    channels = channels_of_kind(info, names, FIFF.FIFFV_MEG_CH)
    return {int(ch["coil_type"]) >> 16 for ch in channels}


def check_finite(data: Floats, all_names: Sequence[str], names: Sequence[str]) -> None:
    """Raise a ValueError if any channel in ``names`` holds NaN or infinite values.

    ``data`` has shape (n_channels, n_times), and ``all_names`` names its rows.
    """
    rows = np.flatnonzero(~np.isfinite(data).all(axis=1)).tolist()
    broken = [all_names[row] for row in rows if all_names[row] in names]
    if broken:
        error = ValueError(
            f"The data hold NaN or infinite values in {abbreviate(broken)}. Repair them, or "
            "add the channels to info['bads']."
        )
        raise with_remedies(error, Remedy.MARK_BAD_CHANNEL)


def check_eeg_reference(info: mne.Info, names: Sequence[str]) -> None:
    """Raise a ValueError if referential EEG in ``names`` has no average reference."""
    if unreferenced_eeg(info, names):
        error = ValueError(
            "EEG needs an average-reference projector, so that the data and the "
            "forward share one reference. Call "
            "evoked.set_eeg_reference('average', projection=True)."
        )
        raise with_remedies(error, Remedy.AVERAGE_REFERENCE)


def check_same_projectors(info: mne.Info, model: mne.Info, names: list[str]) -> None:
    """Raise a ValueError if a recording had a projector applied that ``model`` lacks.

    The whitener has the projectors of ``model``, the info of the first or fitted recording.
    It would keep a direction that the data of ``info`` have lost. The comparison is made on
    the channels in ``names``.
    """
    if info is model:
        return
    removed = projector_basis([proj for proj in info["projs"] if proj["active"]], names)
    known = projector_basis(model["projs"], names)
    if not np.allclose(known @ (known.T @ removed), removed, atol=1e-3):
        raise ValueError(
            "These data had projectors applied that the first (or fitted) Evoked "
            "lacks. Give all recordings the same projectors with add_proj()."
        )


def warn_about_units(data: Floats, kinds: Indices) -> None:
    """Warn if the size of data, whose channels have the types ``kinds``, suggests a wrong unit.

    The median channel of each type is compared with a typical response. It is suspect if it
    is a thousand times larger, or ten thousand times smaller.
    """
    sizes = data.std(axis=1) if data.shape[1] > 1 else abs(data[:, 0])
    for kind, (typical, unit, smaller) in _TYPICAL_SIZES.items():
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
                "factor: scale the data to MNE's units.",
                Remedy.SCALE_DATA,
            )


def unknown_head_position(info: mne.Info, names: Sequence[str]) -> str | None:
    """Return a message if the head's position in a KIT helmet is unknown, and else None.

    Without marker coils, MNE's reader leaves ``dev_head_t`` as the identity. Only the
    channels in ``names`` are looked at.
    """
    coils = {
        int(ch["coil_type"]) for ch in channels_of_kind(info, names, FIFF.FIFFV_MEG_CH)
    }
    dev_head_t = info.get("dev_head_t")
    unset = dev_head_t is None or np.array_equal(dev_head_t["trans"], np.eye(4))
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
    """Warn if the sensors of the data are not where a forward or a fit has them.

    Parameters
    ----------
    info
        The measurement info of the data.
    names
        The channels to compare.
    model
        The measurement info of the forward or of the fit.
    cap
        The placement of the electrodes, if the head is the template. An electrode that is
        where the placement recorded it has not moved.
    model_name
        What the message calls ``model``, such as "the forward".
    """
    recorded = cap.recorded if cap else {}
    placements = {
        FIFF.FIFFV_MEG_CH: (
            "head position (dev_head_t)",
            "or move them with maxwell_filter",
        ),
        FIFF.FIFFV_EEG_CH: ("set of electrode positions", "or give them its montage"),
    }
    if bipolar_pairs(info)[0]:  # A bipolar channel has no single position.
        del placements[FIFF.FIFFV_EEG_CH]
    for kind, (what, advice) in placements.items():
        in_data = sensor_positions(info, names, kind)
        in_model = sensor_positions(model, names, kind)
        shifts = {
            n: math.dist(in_data[n], in_model[n]) for n in in_data if n in in_model
        }
        for name in shifts.keys() & recorded:
            if np.allclose(in_data[name], recorded[name], rtol=1e-3, atol=1e-9):
                shifts[name] = 0.0
        distances = np.array([*shifts.values()])
        if shifts and np.mean(distances**2) > _POSITION_TOLERANCE**2:
            warn(
                f"The data have another {what} than {model_name}: the sensors are "
                f"{1e3 * distances.mean():.1f} mm apart on average, and "
                f"{1e3 * distances.max():.1f} mm at {max(shifts, key=shifts.__getitem__)}. "
                "The sources may be as far off. Compute the forward from the data's info, "
                f"{advice}."
            )
