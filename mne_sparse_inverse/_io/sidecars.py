"""What BIDS says of a recording in the files beside it.

mne-bids finds them. They are applied here, as its reader drops a file's own breaks and bad
spans, reads neither KIT's markers nor a cap's landmarks, and fails on a spreadsheet's rows.
"""

import re
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import mne
import numpy as np

from .._anatomy.scalp import template_trans
from .._utils.messages import abbreviate, warn
from .._utils.typing import Floats
from .events import LISTED
from .formats import KIT, Markers
from .montages import set_positions
from .sensors import canonical_name
from .texts import read_json, read_table

_RECORDING = re.compile(r"(sub-[^_]+(?:_[a-z]+-[^_]+)*)_(eeg|meg|ieeg)(\..*)?")


def entities_of(path: Path) -> dict[str, str]:
    """Return the pairs in a name like ``sub-01_run-2_eeg.edf``; none if it has no subject."""
    pairs = re.findall(r"(?:^|(?<=_))([a-z]+)-([^_]+)(?=_)", path.name)
    return dict(pairs) if path.name.startswith("sub-") else {}


def has_sidecars(path: Path) -> bool:
    """Tell whether a file is a BIDS recording, and warn if nothing can be done about it."""
    if not (name := _RECORDING.fullmatch(path.name)):
        return False
    if not (known := bool(find_spec("mne_bids"))) and (
        path.parent.name == name[2] or any(path.parent.glob(f"{name[1]}_*.tsv"))
    ):
        warn(
            f"The sidecars of {path.name}, with its events and bad channels, are not read: "
            "that needs mne-bids. Run: pip install mne-bids"
        )
    return known


def bids_path(path: Path) -> Any:
    from mne_bids import get_bids_path_from_fname

    return get_bids_path_from_fname(path.absolute(), check=False)


def find_sidecar(path: Path, ending: str) -> Path | None:
    """Return the one that applies: that of the same name, or else an inherited one."""
    stem = re.sub(r"_split-\d+", "", path.name.rpartition("_")[0])
    if (beside := path.with_name(f"{stem}_{ending}")).exists():
        return beside
    suffix, extension = ending.split(".")
    try:
        located = bids_path(path).update(split=None)
    except (KeyError, ValueError):  # an entity that BIDS does not know
        return None
    if suffix == "electrodes":  # of several frames, the head's is the one to take
        located.update(space="CapTrak")
    try:
        found = located.find_matching_sidecar(suffix, f".{extension}")
    except RuntimeError as error:
        if "single" not in str(error):
            return None
        raise ValueError(f"Several {ending} apply to {path}. Keep one.") from None
    own = entities_of(path) | {"space": entities_of(found).get("space")}
    return found if entities_of(found).items() <= own.items() else None


def markers_of(path: Path) -> Markers | None:
    """Return a KIT recording's. mne-bids writes the run into their ``acq``."""
    own = entities_of(path)

    def applies(other: Path) -> bool:
        theirs = entities_of(other)
        if run := re.match(r"run(\d+)", theirs.pop("acq", "")):
            theirs["run"] = run[1]
        return theirs.items() <= own.items()

    patterns = "*_markers.*", "*acq-ELP*_headshape.*", "*acq-HSP*_headshape.*"
    mrk, elp, hsp = (sorted(filter(applies, path.parent.glob(one))) for one in patterns)
    whole = path.suffix.lower() in KIT and mrk and elp and hsp
    return Markers(tuple(mrk), elp[0], hsp[0]) if whole else None


def apply_sidecars(recording: Any, path: Path) -> list[str]:
    """Give a recording its channels' types and status, its positions and its events; say so."""
    parts: dict[str, Any] = {
        "channels.tsv": _set_channels,
        "electrodes.tsv": _set_electrodes,
    }
    if isinstance(recording, mne.io.BaseRaw):
        parts["events.tsv"] = _set_events
    found = {ending: one for ending in parts if (one := find_sidecar(path, ending))}
    for ending, sidecar in found.items():
        parts[ending](recording, sidecar)
    return [f"The BIDS sidecars {', '.join(found)} were applied."] * bool(found)


def _set_channels(recording: Any, path: Path) -> None:
    rows, names = read_table(path, ["name", "type"]), recording.ch_names
    spellings = {canonical_name(name): name for name in names} | {
        name: name for name in names
    }
    own, absent = {}, []
    for row in rows:
        name = row["name"] or ""
        if name := spellings.get(name) or spellings.get(canonical_name(name)):
            own[name] = row
        else:
            absent.append(str(row["name"]))
    if absent:
        warn(f"{path} has channels that the recording lacks: {abbreviate(absent)}.")
    states = {name: (row.get("status") or "good").lower() for name, row in own.items()}
    if odd := {*states.values()} - {"good", "bad"}:
        raise ValueError(f"{path} has the status {min(odd)!r}. Write good, bad or n/a.")
    known = {kind: kind for kind in ("eeg", "eog", "ecg", "emg", "seeg", "ecog", "dbs")}
    known |= {"heog": "eog", "veog": "eog", "trig": "stim"}
    kinds = {name: (row["type"] or "").lower() for name, row in own.items()}
    changes = {
        name: known.get(kinds[name], "misc")
        for name, old in zip(names, recording.get_channel_types(), strict=True)
        # A coil's type is the file's to tell.
        if kinds.get(name) and old in {*known.values(), "misc"}
        and not kinds[name].startswith("meg")
    }  # fmt: skip
    others = (
        "misc ref other resp gsr ppg temp audio eyegaze pupil sysclock pd adc dac hlu"
    )
    if odd := {kinds[name] for name in changes} - {*known, *others.split(), "fiterr"}:
        warn(
            f"{path} has the unknown type {min(odd)!r}, so those channels are not fitted."
        )
    recording.set_channel_types(changes, on_unit_change="ignore")
    states = dict.fromkeys(recording.info["bads"], "bad") | {
        name: state for name, state in states.items() if own[name].get("status")
    }
    recording.info["bads"] = [name for name in names if states.get(name) == "bad"]


def _set_events(raw: mne.io.BaseRaw, path: Path) -> None:
    """Add them to the file's own annotations, in place of any of the same names."""
    rows = read_table(path, ["onset", "duration"], ["onset", "duration"])
    if rows and not {"trial_type", "value"} & {*rows[0]}:
        warn(
            f"{path} has no column 'trial_type' or 'value', so all its events are alike."
        )
    rows = [row for row in rows if row["onset"] is not None]
    inside = [row for row in rows if row["onset"] + (row["duration"] or 0) >= 0]
    inside = [row for row in inside if row["onset"] < raw.duration]
    if len(inside) < len(rows):
        warn(
            f"{len(rows) - len(inside)} of the {len(rows)} events in {path} lie outside the "
            f"recording's {raw.duration:g} s, and are left out. Are their onsets in seconds?"
        )
    values = [re.sub(r"^(\d+)\.0*$", r"\1", row.get("value") or "") for row in inside]
    names = [
        row.get("trial_type") or value or "event"
        for row, value in zip(inside, values, strict=True)
    ]
    onsets = np.array([row["onset"] for row in inside])
    lengths = np.minimum(
        [row["duration"] or 0 for row in inside], raw.duration - onsets
    )
    notes = raw.annotations
    notes.delete(np.flatnonzero([name in {*names} for name in notes.description]))
    if inside:
        extras = [{LISTED: value} for value in values]
        notes.append(raw.first_time + onsets, lengths, names, extras=extras)


def landmarks_in(description: dict[str, Any]) -> dict[str, Floats]:
    """Return the nasion, the LPA and the RPA that a sidecar states; all three, or none."""
    stated = description.get("AnatomicalLandmarkCoordinates") or {}
    stated = {name.upper(): np.array(place, float) for name, place in stated.items()}
    found = {"nasion": stated.get("NAS", stated.get("NASION"))}
    found |= {name: stated.get(name.upper()) for name in ("lpa", "rpa")}
    known = {name: place for name, place in found.items() if place is not None}
    return known if len(known) == 3 else {}


def _set_electrodes(recording: Any, path: Path) -> None:
    """Bring them to head coordinates: by the landmarks, or else by the name of their frame."""
    rows = read_table(path, ["name", *"xyz"], "xyz")
    rows = [row for row in rows if None not in (row[key] for key in ("name", *"xyz"))]
    if not (rows and "eeg" in recording):
        return
    frames = find_sidecar(path, "coordsystem.json")
    stated = read_json(frames) if frames else {}
    system = str(stated.get("EEGCoordinateSystem"))
    points = np.array([[row[axis] for axis in "xyz"] for row in rows])
    units = {"m": 1.0, "cm": 0.01, "mm": 0.001}
    # A head is about 0.2 m across.
    likely = min(
        units.values(), key=lambda x: abs(np.log(5 * x * np.ptp(points) + 1e-9))
    )
    unit = units.get(stated.get("EEGCoordinateUnits", ""), likely)
    same = stated.get("AnatomicalLandmarkCoordinateSystem", system) == system
    theirs = units.get(stated.get("AnatomicalLandmarkCoordinateUnits", ""), unit)
    marks = {name: theirs * x for name, x in landmarks_in(stated).items() if same}
    to_head = np.eye(
        4
    )  # CapTrak's frame and Neuromag's; any other is checked by the names
    if marks:
        to_head = mne.transforms.get_ras_to_neuromag_trans(*marks.values())
    elif system.startswith(
        ("EEGLAB", "CTF", "4DBti", "KitYokogawa")
    ):  # x points forward
        to_head = mne.transforms.rotation(z=np.pi / 2)
    elif system.startswith(("fsaverage", "MNI")):
        to_head = np.linalg.inv(template_trans()["trans"])
    places = dict(zip((row["name"] for row in rows), unit * points, strict=True))
    places, marks = (
        {name: mne.transforms.apply_trans(to_head, x) for name, x in part.items()}
        for part in (places, marks)
    )
    montage = mne.channels.make_dig_montage(places, coord_frame="head", **marks)
    set_positions(recording, montage, str(path))
