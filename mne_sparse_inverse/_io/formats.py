"""Reading a recording in any of MNE's formats, by finding the reader that accepts it."""

import re
import shutil
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, TypeAlias

import mne

from .._utils.disk import visible
from .._utils.messages import Remedy, warn, with_remedies
from .._utils.process import collect_warnings, log_level
from .paused_edf import Records

# What a file of recorded data may hold.
Contents: TypeAlias = mne.io.BaseRaw | mne.BaseEpochs | list[mne.Evoked]

KIT_SUFFIXES = (".con", ".sqd")

# The optional package that MNE needs for a format, by the file's suffix.
_READER_PACKAGES = {
    ".cnt": "antio",
    ".mefd": "pymef",
    ".mff": "mffpy",
    ".nedf": "defusedxml",
    **dict.fromkeys((".cdt", ".cef", ".dap", ".dat", ".dpa", ".rs3"), "curryreader"),
}
# The endings that MNE expects of a FIF file's name, before any ".gz", by its contents.
_FIF_ENDINGS = {
    mne.io.BaseRaw: (
        "raw.fif",
        "raw_sss.fif",
        "raw_tsss.fif",
        "_meg.fif",
        "_eeg.fif",
        "_ieeg.fif",
    ),
    mne.BaseEpochs: ("-epo.fif", "_epo.fif"),
    list: ("-ave.fif", "_ave.fif"),
}


@dataclass(frozen=True)
class Markers:
    """The files that give the head position in a KIT system, as for `mne.io.read_raw_kit`.

    Attributes
    ----------
    mrk
        The measurements of the marker coils in the helmet.
    elp
        The digitised fiducials and marker coils.
    hsp
        The digitised head shape.
    """

    mrk: tuple[Path, ...]
    elp: Path
    hsp: Path


def members_of(contents: Any) -> list[Any]:
    """Return a list unchanged, and any other object as a list of one."""
    return contents if isinstance(contents, list) else [contents]


def _first_bytes(path: Path) -> bytes:
    """Return the first four bytes of a file, or none if the path is not a file."""
    if not path.is_file():
        return b""
    with path.open("rb") as stream:
        return stream.read(4)


def is_fif(path: Path) -> bool:
    """Return whether a file begins with a FIF tag, since its name is no sure sign.

    Any file that ends in ".gz" and is not empty is taken to be a compressed FIF file.
    """
    start = _first_bytes(path)
    return start == b"\0\0\0d" or (bool(start) and path.name.endswith(".gz"))


def _is_ant(path: Path) -> bool:
    """Return whether a .cnt file is ANT Neuro's, and not Neuroscan's."""
    return _first_bytes(path) in (b"RIFF", b"RF64")


def _is_bci2000(path: Path) -> bool:
    """Return whether a .dat file is BCI2000's, and not Curry's."""
    return _first_bytes(path) in (b"BCI2", b"Head")


def _readers(path: Path, markers: Markers | None) -> Sequence[Callable[..., Any]]:
    """Return the readers to try on a file, in order. They avoid loading raw samples.

    Where formats share a suffix, `mne.io.read_raw` tries several readers and hides why they
    fail, and ANT's library ends the process on a Neuroscan file. Such formats are
    therefore told apart here, by their first bytes.
    """
    if is_fif(path):
        read_raw = partial(mne.io.read_raw_fif, allow_maxshield=True)
        if re.search(r"(raw|_meg|_eeg)\.fif", path.name):
            return [read_raw, mne.read_epochs, mne.read_evokeds]
        return [mne.read_epochs, mne.read_evokeds, read_raw]
    if (path / "config").is_file():
        return [_read_bti]
    fieldtrip = (
        mne.io.read_raw_fieldtrip,
        mne.read_epochs_fieldtrip,
        mne.read_evoked_fieldtrip,
    )
    header = path.with_suffix(".vhdr")  # Both BrainVision and Nihon Kohden use ".eeg".
    return {
        ".set": [mne.io.read_raw, mne.read_epochs_eeglab],
        ".mat": [partial(_read_fieldtrip, reader) for reader in fieldtrip],
        ".mff": [mne.read_evokeds_mff, mne.io.read_raw],
        ".raw": [mne.io.read_raw_egi],
        ".avr": [mne.read_evoked_besa],
        ".mul": [mne.read_evoked_besa],
        ".eeg": [
            lambda _, **options: mne.io.read_raw(
                header if header.exists() else path, **options
            )
        ],
        ".data": [partial(mne.io.read_raw_nicolet, ch_type="eeg")],
        ".cnt": [mne.io.read_raw_ant if _is_ant(path) else mne.io.read_raw_cnt],
        ".dat": [mne.io.read_raw if _is_bci2000(path) else mne.io.read_raw_curry],
        ".bin": [mne.io.read_raw_artemis123, mne.io.read_raw_fil],
        **dict.fromkeys(KIT_SUFFIXES, (partial(_read_kit, markers),)),
    }.get(path.suffix.lower(), [mne.io.read_raw])


def _read_bti(folder: Path, **options: Any) -> mne.io.BaseRaw:
    """Read a 4D Neuroimaging (BTi) recording from a folder, as BIDS stores it."""
    if not (
        found := [
            file for name in ("*,rf*", "0", "*.pdf") for file in visible(folder, name)
        ]
    ):
        raise ValueError("it holds no recording of a name like c,rfDC")
    head_shape = folder / "hs_file"
    return mne.io.read_raw_bti(
        found[0],
        folder / "config",
        head_shape if head_shape.exists() else None,
        **options,
    )


def _read_kit(markers: Markers | None, path: Path, **options: Any) -> mne.io.BaseRaw:
    """Read a KIT recording, with its head position if there are ``markers``."""
    if markers is None:
        return mne.io.read_raw_kit(path, **options)
    with TemporaryDirectory() as folder:
        point_files = {"elp": markers.elp, "hsp": markers.hsp}
        for kind, original in point_files.items():
            # BIDS gives every format the suffix ".pos", but MNE goes by the suffix.
            if original.suffix == ".pos":
                is_isotrak = b"//" in original.read_bytes()[:300]
                suffix = kind if is_isotrak else "txt"
                point_files[kind] = Path(folder, f"{kind}.{suffix}")
                shutil.copy(original, point_files[kind])
        return mne.io.read_raw_kit(
            path, [*markers.mrk], *point_files.values(), **options
        )


def _read_fieldtrip(reader: Callable[..., Any], path: Path, **options: Any) -> Any:
    """Read the first FieldTrip structure in a file.

    If it has no MEG or EEG channels, those of unknown type are taken to be EEG.
    """
    from pymatreader import read_mat

    structures = [
        name
        for name, value in read_mat(path).items()
        if isinstance(value, dict) and "label" in value
    ]
    if not structures:
        raise ValueError("it holds no FieldTrip structure")
    recording = reader(path, None, **{"data_name": structures[0]} | options)
    if set(recording.get_channel_types()).isdisjoint({"eeg", "mag", "grad"}):
        unknown = mne.pick_types(recording.info, misc=True)
        types = {recording.ch_names[pick]: "eeg" for pick in unknown}
        recording.set_channel_types(types, on_unit_change="ignore")
    return recording


def read_file(
    path: Path, markers: Markers | None = None, options: dict[str, Any] | None = None
) -> Contents:
    """Return the Raw, Epochs or list of Evoked in a file. ``markers`` are for KIT files.

    ``options`` are passed to MNE's reader. The warnings of the reader that succeeds are passed
    on, except that about an unconventional file name.
    """
    if not path.exists():
        raise FileNotFoundError(f"There is no file {path}, which should hold the data.")
    if markers and path.suffix.lower() not in KIT_SUFFIXES:
        raise ValueError(
            f"Markers are for KIT's files, and {path} is none. Leave them out."
        )
    errors: list[Exception] = []
    for reader in _readers(path, markers):
        try:
            with log_level("warning"), collect_warnings() as caught:
                contents = reader(path, **options or {})
        except MemoryError:
            raise
        except Exception as error:  # A reader fails in many ways on another format.
            errors.append(error)
            continue
        if isinstance(contents, list) and not contents:
            continue
        if _has_unconventional_name(path, contents):
            # MNE checks the name before it opens the file, so the first warning that
            # quotes the name is the one about it.
            about_file = [warning for warning in caught if path.name in str(warning)]
            caught = [warning for warning in caught if warning not in about_file[:1]]
        if isinstance(contents, mne.io.BaseRaw) and (records := Records.of(path)):
            # MNE takes the events after a pause to be late, and warns of those beyond the end.
            caught = [warning for warning in caught if "annotation" not in str(warning)]
            records.correct(contents, path)
        for warning in caught:
            warn(warning)
        return [contents] if isinstance(contents, mne.Evoked) else contents
    raise _reading_error(path, errors) from errors[-1]


def _has_unconventional_name(path: Path, contents: Any) -> bool:
    """Return whether a file is a FIF file without an ending that MNE expects of it."""
    name = path.name.removesuffix(".gz")
    return is_fif(path) and not any(
        isinstance(contents, kind) and name.endswith(endings)
        for kind, endings in _FIF_ENDINGS.items()
    )


def missing_package_error(path: Path, module: str) -> ImportError:
    """Return the error for a file that cannot be read without the package of ``module``."""
    package = module.partition(".")[0]
    return ImportError(f"Reading {path} needs {package}. Run: pip install {package}")


def _missing_module(path: Path, errors: list[Exception]) -> str | None:
    """Return the module for lack of which the readers of a file raised ``errors``, if any."""
    for error in errors:
        if isinstance(error, ModuleNotFoundError) and error.name:
            return error.name
    # For most optional packages, MNE raises an error that keeps no trace of the
    # failed import. So check whether the package that the format needs is installed.
    if is_fif(path) or not any(
        isinstance(error, RuntimeError | ImportError) for error in errors
    ):
        return None
    suffix = path.suffix.lower()
    if (suffix == ".cnt" and not _is_ant(path)) or (
        suffix == ".dat" and _is_bci2000(path)
    ):
        return None
    package = _READER_PACKAGES.get(suffix)
    return package if package and not find_spec(package) else None


def _reading_error(path: Path, errors: list[Exception]) -> Exception:
    """Return one error for the user, given the ``errors`` of all the readers of a file."""
    if module := _missing_module(path, errors):
        return missing_package_error(path, module)
    if is_fif(path) and not all(isinstance(error, TypeError) for error in errors):
        return ValueError(
            f"Could not read evoked data, epochs or a raw recording from {path}. The order "
            "is data, forward, covariance."
        )
    reasons = "; ".join(dict.fromkeys(" ".join(str(error).split()) for error in errors))
    error = ValueError(
        f"MNE could not read {path} ({reasons}). Check that it is whole, with its companion "
        "files beside it, and whether its reader needs an option; or read it in Python, and "
        "save it as FIF."
    )
    return with_remedies(error, Remedy.GIVE_READER_OPTION)
