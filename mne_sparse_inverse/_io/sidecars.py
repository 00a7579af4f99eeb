"""Applying a BIDS recording's sidecar files: its channels, electrodes and events.

mne-bids is used to find the sidecars, but they are applied here. Its own reader drops the
breaks and bad spans that a file is annotated with, reads neither KIT's marker coils nor a
cap's landmarks, and fails on rows as spreadsheets save them.
"""

import re
from glob import glob
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import mne
import numpy as np

from .._anatomy.scalp import template_trans
from .._utils.messages import abbreviate, warn
from .._utils.typing import Floats
from .events import SIDECAR_VALUE
from .formats import KIT_SUFFIXES, Markers
from .montages import set_positions
from .sensors import canonical_name
from .texts import read_json, read_table

# The groups are the entities, the data type and the extension.
_RECORDING_NAME = re.compile(r"(sub-[^_]+(?:_[a-z]+-[^_]+)*)_(eeg|meg|ieeg)(\..*)?")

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
_METRES_PER_UNIT = {"m": 1.0, "cm": 0.01, "mm": 0.001}


def entities_of(path: Path) -> dict[str, str]:
    """Return the BIDS entities in a file's name, or none if it does not begin with "sub-".

    For example, ``sub-01_run-2_eeg.edf`` gives ``{"sub": "01", "run": "2"}``.
    """
    pairs = re.findall(r"(?:^|(?<=_))([a-z]+)-([^_]+)(?=_)", path.name)
    return dict(pairs) if path.name.startswith("sub-") else {}


def has_sidecars(path: Path) -> bool:
    """Return whether a file has the name of a BIDS recording and mne-bids is installed.

    Without mne-bids, warn if the file seems to have sidecars, since they will be ignored.
    """
    if not (match := _RECORDING_NAME.fullmatch(path.name)):
        return False
    if find_spec("mne_bids"):
        return True
    stem, datatype = match[1], match[2]
    if path.parent.name == datatype or any(path.parent.glob(f"{stem}_*.tsv")):
        warn(
            f"The sidecars of {path.name}, with its events and bad channels, are not read: "
            "that needs mne-bids. Run: pip install mne-bids"
        )
    return False


def bids_path(path: Path) -> Any:
    """Return the `mne_bids.BIDSPath` of a file."""
    from mne_bids import get_bids_path_from_fname

    return get_bids_path_from_fname(path.absolute(), check=False)


def find_sidecar(path: Path, ending: str) -> Path | None:
    """Return a file's sidecar with an ``ending`` such as "events.tsv", or None.

    A sidecar with the same entities in the same folder comes first. Otherwise one is
    inherited as BIDS specifies, and it is an error if several match equally well.
    """
    stem = re.sub(r"_split-\d+", "", path.name.rpartition("_")[0])
    if (same_name := path.with_name(f"{stem}_{ending}")).exists():
        return same_name
    suffix, extension = ending.split(".")
    try:
        query = bids_path(path).update(split=None)
    except (KeyError, ValueError):  # The name has an entity that BIDS does not know.
        return None
    if suffix == "electrodes":
        # If there are several coordinate systems, take CapTrak, which is MNE's head frame.
        query.update(space="CapTrak")
    try:
        found = query.find_matching_sidecar(suffix, f".{extension}")
    except RuntimeError:  # mne-bids raises this both for no match and for a tie.
        if _count_best_matches(query, ending) > 1:
            raise ValueError(f"Several {ending} apply to {path}. Keep one.") from None
        return None
    # mne-bids also accepts a sidecar with entities that the recording does not have.
    allowed = entities_of(path) | {"space": entities_of(found).get("space")}
    return found if entities_of(found).items() <= allowed.items() else None


def _count_best_matches(query: Any, ending: str) -> int:
    """Count the sidecars that share the most entities with a BIDSPath and contradict none.

    Like mne-bids, look in the subject's folders first and then in the data set's root.
    """
    from mne_bids import get_entities_from_fname

    subject = f"sub-{query.subject}"
    session = f"ses-{query.session or '*'}"
    datatype = query.datatype or "*"
    patterns = [
        f"{subject}/{subject}*{ending}",
        f"{subject}/{datatype}/{subject}*{ending}",
        f"{subject}/{session}/{subject}_{session}*{ending}",
        f"{subject}/{session}/{datatype}/{subject}_{session}*{ending}",
    ]
    root = query.root
    of_subject = {name for pattern in patterns for name in glob(pattern, root_dir=root)}
    of_root = {name for name in glob(f"*{ending}", root_dir=root) if "sub-" not in name}
    for names in (of_subject, of_root):
        scores = []
        for name in names:
            entities = get_entities_from_fname(name, on_error="ignore")
            agreements = [
                entities[key] == label
                for key, label in query.entities.items()
                if label is not None and entities.get(key) is not None
            ]
            if all(agreements):
                scores.append(len(agreements))
        if scores:
            return scores.count(max(scores))
    return 0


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
        sorted(filter(applies, path.parent.glob(pattern))) for pattern in patterns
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
    found = {
        ending: sidecar for ending in setters if (sidecar := find_sidecar(path, ending))
    }
    for ending, sidecar in found.items():
        setters[ending](recording, sidecar)
    return [f"The BIDS sidecars {', '.join(found)} were applied."] if found else []


def _set_channels(recording: Any, path: Path) -> None:
    """Set the channel types and the bad channels from a ``channels.tsv``."""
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


def _set_events(raw: mne.io.BaseRaw, path: Path) -> None:
    """Add the events of an ``events.tsv`` as annotations, replacing any of the same names."""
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
    # A value of "3.0" is the code 3.
    values = [re.sub(r"^(\d+)\.0*$", r"\1", row.get("value") or "") for row in inside]
    names = [
        row.get("trial_type") or value or "event"
        for row, value in zip(inside, values, strict=True)
    ]
    onsets = np.array([row["onset"] for row in inside])
    durations = np.minimum(
        [row["duration"] or 0 for row in inside], raw.duration - onsets
    )
    annotations = raw.annotations
    replaced = set(names)
    annotations.delete(
        np.flatnonzero([name in replaced for name in annotations.description])
    )
    if inside:
        extras = [{SIDECAR_VALUE: value} for value in values]
        annotations.append(raw.first_time + onsets, durations, names, extras=extras)


def landmarks_in(sidecar: dict[str, Any]) -> dict[str, Floats]:
    """Return the "nasion", "lpa" and "rpa" in the contents of a JSON sidecar.

    Each has shape (3,), in the sidecar's own frame and units. The result is empty unless
    all three are given.
    """
    coordinates = sidecar.get("AnatomicalLandmarkCoordinates") or {}
    given = {
        name.upper(): np.array(point, float) for name, point in coordinates.items()
    }
    found = {
        "nasion": given.get("NAS", given.get("NASION")),
        "lpa": given.get("LPA"),
        "rpa": given.get("RPA"),
    }
    landmarks = {name: point for name, point in found.items() if point is not None}
    return landmarks if len(landmarks) == 3 else {}


def _set_electrodes(recording: Any, path: Path) -> None:
    """Set the electrode positions from an ``electrodes.tsv``, in head coordinates."""
    rows = read_table(path, ["name", *"xyz"], "xyz")
    rows = [row for row in rows if None not in (row[key] for key in ("name", *"xyz"))]
    if not (rows and "eeg" in recording):
        return
    coordsystem_path = find_sidecar(path, "coordsystem.json")
    coordsystem = read_json(coordsystem_path) if coordsystem_path else {}
    system = str(coordsystem.get("EEGCoordinateSystem"))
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


def _transform_to_head(system: str, landmarks: dict[str, Floats]) -> Floats:
    """Return the affine, shape (4, 4), from a BIDS coordinate system to head coordinates.

    The landmarks define it if there are any. Otherwise the name of the system does.
    """
    if landmarks:
        return mne.transforms.get_ras_to_neuromag_trans(*landmarks.values())
    if system.startswith(("EEGLAB", "CTF", "4DBti", "KitYokogawa")):
        return mne.transforms.rotation(z=np.pi / 2)  # Their x axis points forward.
    if system.startswith(("fsaverage", "MNI")):
        return np.linalg.inv(template_trans()["trans"])
    # CapTrak and Neuromag use head coordinates. Positions in any other system are checked
    # later against the electrodes' names.
    return np.eye(4)
