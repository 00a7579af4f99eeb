"""Open a recording with whichever of MNE's readers takes it."""

import re
import shutil
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, TypeAlias

import mne

from .._utils.messages import warn
from .._utils.process import collect_warnings, log_level

Contents: TypeAlias = mne.io.BaseRaw | mne.BaseEpochs | list[mne.Evoked]


KIT = (".con", ".sqd")


@dataclass(frozen=True)
class Markers:
    """The files that place a head in KIT's helmet, named as `mne.io.read_raw_kit` has them."""

    mrk: tuple[Path, ...]
    elp: Path
    hsp: Path


def members_of(contents: Any) -> list[Any]:
    return contents if isinstance(contents, list) else [contents]


def _first_bytes(path: Path) -> bytes:
    if not path.is_file():
        return b""
    with path.open("rb") as stream:
        return stream.read(4)


def is_fif(path: Path) -> bool:
    """Tell by the first tag, as the name is no sure sign."""
    start = _first_bytes(path)
    return start == b"\0\0\0d" or (bool(start) and path.name.endswith(".gz"))


def _readers(path: Path, markers: Markers | None) -> Sequence[Callable[[Path], Any]]:
    """Return those to try, in turn. None loads a raw file's samples if it can help it.

    Where MNE would try several for one ending, it hides why they fail; and ANT's library
    ends the process on a file of Neuroscan's. So those go by their first bytes.
    """
    if is_fif(path):
        raw = partial(mne.io.read_raw_fif, allow_maxshield=True)
        cut = [mne.read_epochs, mne.read_evokeds]
        named = re.search(r"(raw|_meg|_eeg)\.fif", path.name)
        return [raw, *cut] if named else [*cut, raw]
    if (path / "config").is_file():
        return [_read_bti]
    fieldtrip = (
        mne.io.read_raw_fieldtrip,
        mne.read_epochs_fieldtrip,
        mne.read_evoked_fieldtrip,
    )
    header, start = path.with_suffix(".vhdr"), _first_bytes(path)
    ant, bci = start in (b"RIFF", b"RF64"), start in (b"BCI2", b"Head")
    return {
        ".set": [mne.io.read_raw, mne.read_epochs_eeglab],
        ".mat": [partial(_read_fieldtrip, reader) for reader in fieldtrip],
        ".mff": [mne.read_evokeds_mff, mne.io.read_raw],
        ".raw": [mne.io.read_raw_egi],
        ".avr": [mne.read_evoked_besa],
        ".mul": [mne.read_evoked_besa],
        ".eeg": [lambda _: mne.io.read_raw(header if header.exists() else path)],
        ".cnt": [mne.io.read_raw_ant if ant else mne.io.read_raw_cnt],
        ".dat": [mne.io.read_raw if bci else mne.io.read_raw_curry],
        ".bin": [mne.io.read_raw_artemis123, mne.io.read_raw_fil],
        **dict.fromkeys(KIT, (partial(_read_kit, markers),)),
    }.get(path.suffix.lower(), [mne.io.read_raw])


def _read_bti(folder: Path) -> mne.io.BaseRaw:
    """Read a folder of 4D Neuroimaging's, as BIDS keeps it."""
    if not (found := [*folder.glob("*,rf*"), *folder.glob("0")]):
        raise ValueError("it holds no recording of a name like c,rfDC")
    shape = folder / "hs_file"
    return mne.io.read_raw_bti(
        min(found), folder / "config", shape if shape.exists() else None
    )


def _read_kit(markers: Markers | None, path: Path) -> mne.io.BaseRaw:
    if markers is None:
        return mne.io.read_raw_kit(path)
    with TemporaryDirectory() as folder:
        points = {"elp": markers.elp, "hsp": markers.hsp}
        for kind, given in points.items():
            if (
                given.suffix == ".pos"
            ):  # BIDS's ending for any format, which MNE goes by
                isotrak = b"//" in given.read_bytes()[:300]
                points[kind] = Path(folder, f"{kind}.{kind if isotrak else 'txt'}")
                shutil.copy(given, points[kind])
        return mne.io.read_raw_kit(path, [*markers.mrk], *points.values())


def _read_fieldtrip(reader: Callable[..., Any], path: Path) -> Any:
    """Read the first structure in the file. Channels of unknown type are taken for EEG."""
    from pymatreader import read_mat

    structures = [
        k for k, v in read_mat(path).items() if isinstance(v, dict) and "label" in v
    ]
    if not structures:
        raise ValueError("it holds no FieldTrip structure")
    found = reader(path, None, data_name=structures[0])
    if set(found.get_channel_types()).isdisjoint({"eeg", "mag", "grad"}):
        unknown = mne.pick_types(found.info, misc=True)
        kinds = {found.ch_names[pick]: "eeg" for pick in unknown}
        found.set_channel_types(kinds, on_unit_change="ignore")
    return found


def read_file(path: Path, markers: Markers | None = None) -> Contents:
    """Return a file's Raw, Epochs or Evoked, and pass on its reader's warnings."""
    if not path.exists():
        raise FileNotFoundError(f"There is no file {path}, which should hold the data.")
    if markers and path.suffix.lower() not in KIT:
        raise ValueError(
            f"Markers are for KIT's files, and {path} is none. Leave them out."
        )
    errors: list[Exception] = []
    for reader in _readers(path, markers):
        try:
            with log_level("warning"), collect_warnings() as remarks:
                found = reader(path)
        except MemoryError:
            raise
        except Exception as error:  # MNE's readers fail in many ways on a foreign file
            errors.append(error)
            continue
        if isinstance(found, list) and not found:
            continue
        for remark in map(str, remarks):
            if "naming conventions" not in remark:
                warn(remark)
        return [found] if isinstance(found, mne.Evoked) else found
    raise _explained(path, errors) from errors[-1]


def missing_package(error: Exception) -> str | None:
    """Return the optional package for want of which one of MNE's readers failed."""
    if isinstance(error, ModuleNotFoundError):
        return (error.name or "").partition(".")[0]
    named = re.search(
        r"module (\w+)\S* is needed|the (\w+) module is needed", str(error)
    )
    return named and (named[1] or named[2])


def _explained(path: Path, errors: list[Exception]) -> Exception:
    if package := next(filter(None, map(missing_package, errors)), None):
        return ImportError(
            f"Reading {path} needs {package}. Run: pip install {package}"
        )
    if is_fif(path):
        return ValueError(
            f"Could not read evoked data, epochs or a raw recording from {path}. The order "
            "is data, forward, covariance."
        )
    reasons = "; ".join(dict.fromkeys(" ".join(str(error).split()) for error in errors))
    return ValueError(
        f"MNE could not read {path} ({reasons}). Check that it is whole, with its companion "
        f"files beside it; or read it in Python, and save it as FIF."
    )
