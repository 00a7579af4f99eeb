"""Applying a BIDS recording's sidecar files: its channels, electrodes and events.

mne-bids is not used for this. Its reader drops the breaks and bad spans that a file is
annotated with, reads neither KIT's marker coils nor a cap's landmarks, fails on rows as
spreadsheets save them, and does not inherit sidecars as the specification says.
"""

import re
from itertools import compress
from pathlib import Path
from typing import Any

import mne
import numpy as np

from .._anatomy.scalp import template_trans
from .._utils.disk import visible
from .._utils.messages import Remedy, abbreviate, warn
from .._utils.typing import Floats
from .bids_names import (
    entities_of,
    find_sidecar,
    most_specific,
    orphans,
    read_metadata,
    sidecars_by_level,
    space_of,
)
from .events import label_row
from .formats import KIT_SUFFIXES, Markers
from .montages import set_positions
from .paused_edf import Records
from .sensors import canonical_name
from .texts import read_table

# MNE's channel type for each BIDS type, in lower case. All others become "misc".
_CHANNEL_TYPES = {
    **{kind: kind for kind in ("eeg", "eog", "ecg", "emg", "seeg", "ecog", "dbs")},
    "heog": "eog",
    "veog": "eog",
    "trig": "stim",
}
# The BIDS types that become "misc" without a warning.
_MISC_TYPES = (
    "misc ref other resp gsr ppg temp audio eyegaze pupil sysclock pd adc dac hlu "
    "fiterr"
)
_TEMPLATE_SYSTEMS = "fsaverage", "MNI"
_METRES_PER_UNIT = {"m": 1.0, "cm": 0.01, "mm": 0.001}


def markers_of(path: Path) -> Markers | None:
    """Return the marker and head-shape files of a KIT recording in BIDS, if it has all."""
    recording_entities = entities_of(path)

    def applies(candidate: Path) -> bool:
        entities = entities_of(candidate)
        # mne-bids writes the run of a marker file into its "acq" entity.
        if run := re.match(r"run(\d+)", entities.pop("acq", "")):
            entities["run"] = run[1]
        return entities.items() <= recording_entities.items()

    patterns = "*_markers.*", "*acq-ELP*_headshape.*", "*acq-HSP*_headshape.*"
    mrk, elp, hsp = (
        sorted(filter(applies, visible(path.parent, pattern))) for pattern in patterns
    )
    if path.suffix.lower() in KIT_SUFFIXES and mrk and elp and hsp:
        return Markers(tuple(mrk), elp[0], hsp[0])
    return None


def apply_sidecars(recording: Any, path: Path) -> list[str]:
    """Apply the sidecars of the file ``path`` to its recording, and return the steps taken.

    The channel types, bad channels, electrode positions and, for a Raw, the annotations
    are changed in place.
    """
    setters: dict[str, Any] = {
        "channels.tsv": _set_channels,
        "electrodes.tsv": _set_electrodes,
    }
    if isinstance(recording, mne.io.BaseRaw):
        setters["events.tsv"] = _set_events
    applied: list[str] = []
    steps: list[str] = []
    for ending, apply in setters.items():
        if ending == "electrodes.tsv":
            sidecar, steps = _choose_electrodes(path)
        else:
            sidecar = find_sidecar(path, ending)
        if sidecar and apply(recording, sidecar, path):
            applied.append(ending)
        elif not sidecar and (unused := orphans(path, ending)):
            warn(
                f"{unused[0]} is not used, because no recording beside it has all the entities "
                f"in its name. If it belongs to {path.name}, rename it."
            )
    return (
        [f"The BIDS sidecars {', '.join(applied)} were applied.", *steps]
        if applied
        else []
    )


def _choose_electrodes(path: Path) -> tuple[Path | None, list[str]]:
    """Return a recording's ``electrodes.tsv`` or None, and a sentence on any others.

    Of several coordinate systems, that of the digitiser is preferred to that of a template.
    """
    if not (levels := sidecars_by_level(path, "electrodes.tsv")):
        return None, []
    spaces = sorted(
        {*map(space_of, levels[-1])},
        key=lambda space: (
            space != "CapTrak",
            space.startswith(_TEMPLATE_SYSTEMS),
            space,
        ),
    )
    chosen = most_specific(
        [one for one in levels[-1] if space_of(one) == spaces[0]], path
    )
    if unused := [one.name for one in levels[-1] if one != chosen]:
        return chosen, [
            f"The positions were those of {chosen.name}, and not of {abbreviate(unused)}."
        ]
    return chosen, []


def _set_channels(recording: Any, path: Path, _: Path) -> bool:
    """Set the channel types and the bad channels from a ``channels.tsv``.

    Like the other setters, it takes the recording, the sidecar and the recording's file, and
    returns whether the sidecar could be used.
    """
    names = recording.ch_names
    spellings = {canonical_name(name): name for name in names}
    spellings |= {name: name for name in names}
    rows = {}  # by the recording's name for the channel
    absent = []
    for row in read_table(path, ["name", "type"]):
        listed_name = row["name"] or ""
        if name := spellings.get(listed_name) or spellings.get(
            canonical_name(listed_name)
        ):
            rows[name] = row
        else:
            absent.append(str(row["name"]))
    if absent:
        warn(f"{path} has channels that the recording lacks: {abbreviate(absent)}.")
    statuses = {
        name: row["status"].lower() for name, row in rows.items() if row.get("status")
    }
    if unknown := {*statuses.values()} - {"good", "bad"}:
        raise ValueError(
            f"{path} has the status {min(unknown)!r}. Write good, bad or n/a."
        )

    bids_types = {name: (row["type"] or "").lower() for name, row in rows.items()}
    # The types of MEG channels are left as the recording has them.
    changeable = {*_CHANNEL_TYPES.values(), "misc"}
    new_types = {
        name: _CHANNEL_TYPES.get(bids_types[name], "misc")
        for name, old_type in zip(names, recording.get_channel_types(), strict=True)
        if bids_types.get(name)
        and old_type in changeable
        and not bids_types[name].startswith("meg")
    }
    known_types = {*_CHANNEL_TYPES, *_MISC_TYPES.split()}
    if unknown := {bids_types[name] for name in new_types} - known_types:
        warn(
            f"{path} has the unknown type {min(unknown)!r}, so those channels are not fitted."
        )
    recording.set_channel_types(new_types, on_unit_change="ignore")
    # A channel without a status in the table keeps the one that the recording gives it.
    statuses = dict.fromkeys(recording.info["bads"], "bad") | statuses
    recording.info["bads"] = [name for name in names if statuses.get(name) == "bad"]
    return True


def _set_events(raw: mne.io.BaseRaw, path: Path, source: Path) -> bool:
    """Add the events of an ``events.tsv`` as annotations, replacing any of the same names."""
    rows = read_table(path, ["onset", "duration"], ["onset", "duration"])
    if n_untimed := sum(row["onset"] is None for row in rows):
        warn(
            f"{n_untimed} of the {len(rows)} events in {path} have no onset, and are left out."
        )
    rows = [row for row in rows if row["onset"] is not None]
    onsets = np.array([row.pop("onset") for row in rows])
    durations = np.array([row.pop("duration") or 0 for row in rows])
    if records := Records.of(source):
        onsets, durations = records.to_stored(onsets, durations)
    inside = (onsets + durations >= 0) & (onsets < raw.duration)
    if not inside.all():
        warn(
            f"{np.sum(~inside)} of the {len(rows)} events in {path} lie outside the "
            f"recording's {raw.duration:g} s, and are left out. Are their onsets in seconds?"
        )
    onsets, durations = (
        onsets[inside],
        np.minimum(durations, raw.duration - onsets)[inside],
    )
    labels = [
        label_row(row, duration)
        for row, duration in zip(compress(rows, inside), durations, strict=True)
    ]
    annotations = raw.annotations
    replaced = {name for name, _, _ in labels}
    annotations.delete(
        np.flatnonzero([name in replaced for name in annotations.description])
    )
    if labels:
        _, descriptions, extras = map(list, zip(*labels, strict=True))
        annotations.append(
            raw.first_time + onsets, durations, descriptions, extras=extras
        )
    return True


def landmarks_in(
    sidecar: dict[str, Any], session: str | None = None
) -> dict[str, Floats]:
    """Return the "nasion", "lpa" and "rpa" in the contents of a JSON sidecar.

    Each has shape (3,), in the sidecar's own frame and units. The result is empty unless all
    three are given. BIDS allows several sets, with names like "NAS_coreg". The one that ends
    with the ``session`` is preferred, and then the one without such an ending.
    """
    names = {"NAS": "nasion", "NASION": "nasion", "LPA": "lpa", "RPA": "rpa"}
    sets: dict[str, dict[str, Floats]] = {}
    for key, point in (sidecar.get("AnatomicalLandmarkCoordinates") or {}).items():
        name, _, ending = key.upper().partition("_")
        if name in names:
            sets.setdefault(ending, {})[names[name]] = np.array(point, float)
    complete = [ending for ending, landmarks in sets.items() if len(landmarks) == 3]
    if not complete:
        return {}
    best = min(
        complete,
        key=lambda ending: (not (session and ending.endswith(session.upper())), ending),
    )
    return {name: sets[best][name] for name in ("nasion", "lpa", "rpa")}


def _set_electrodes(recording: Any, path: Path, source: Path) -> bool:
    """Set the electrode positions from an ``electrodes.tsv``, in head coordinates."""
    rows = read_table(path, ["name", *"xyz"], "xyz")
    rows = [row for row in rows if None not in (row[key] for key in ("name", *"xyz"))]
    if "eeg" not in recording:
        return False
    listed = {canonical_name(row["name"]) for row in rows}
    picks = mne.pick_types(recording.info, eeg=True, exclude=[])
    if not any(canonical_name(recording.ch_names[pick]) in listed for pick in picks):
        if rows:  # mne-bids writes a table of n/a for electrodes without positions.
            warn(
                f"{path} is not used, because it has none of the recording's EEG channels: its "
                f"names are {abbreviate((row['name'] for row in rows), 4)}. Give it the "
                "recording's names, or else place the electrodes by other means.",
                Remedy.GIVE_POSITIONS,
            )
        return False
    coordsystem = read_metadata(source, "coordsystem.json", space_of(path))
    system = str(coordsystem.get("EEGCoordinateSystem") or space_of(path))
    points = np.array([[row[axis] for axis in "xyz"] for row in rows])
    # If no unit is given, take the one that makes the head closest to 1/5 m across.
    likely_unit = min(
        _METRES_PER_UNIT.values(),
        key=lambda unit: abs(np.log(5 * unit * np.ptp(points) + 1e-9)),
    )
    unit = _METRES_PER_UNIT.get(coordsystem.get("EEGCoordinateUnits", ""), likely_unit)
    landmark_unit = _METRES_PER_UNIT.get(
        coordsystem.get("AnatomicalLandmarkCoordinateUnits", ""), unit
    )
    landmarks = {
        name: landmark_unit * point for name, point in landmarks_in(coordsystem).items()
    }
    if coordsystem.get("AnatomicalLandmarkCoordinateSystem", system) != system:
        landmarks = {}
    to_head = _transform_to_head(system, landmarks)

    def in_head(points: dict[str, Floats]) -> dict[str, Any]:
        return {
            name: mne.transforms.apply_trans(to_head, point)
            for name, point in points.items()
        }

    positions = dict(zip((row["name"] for row in rows), unit * points, strict=True))
    montage = mne.channels.make_dig_montage(
        in_head(positions), coord_frame="head", **in_head(landmarks)
    )
    set_positions(recording, montage, str(path))
    return True


def _transform_to_head(system: str, landmarks: dict[str, Floats]) -> Floats:
    """Return the affine, shape (4, 4), from a BIDS coordinate system to head coordinates.

    The landmarks define it if there are any. Otherwise the name of the system does.
    """
    if landmarks:
        return mne.transforms.get_ras_to_neuromag_trans(*landmarks.values())
    if system.startswith(("EEGLAB", "CTF", "4DBti", "KitYokogawa")):
        return mne.transforms.rotation(z=np.pi / 2)  # Their x axis points forward.
    if system.startswith(_TEMPLATE_SYSTEMS):
        return np.linalg.inv(template_trans()["trans"])
    # CapTrak and Neuromag use head coordinates. Positions in any other system are checked
    # later against the electrodes' names.
    return np.eye(4)
