"""Open a recording with whichever of MNE's readers takes it."""

import re
from collections.abc import Callable, Sequence
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any, TypeAlias

import mne

from ..._utils.messages import warn
from ..._utils.names import some
from ..._utils.shared import caught
from ..._utils.verbosity import log_level

Contents: TypeAlias = mne.io.BaseRaw | mne.BaseEpochs | list[mne.Evoked]


def is_fif(path: Path) -> bool:
    """Tell by the first tag, as the name is no sure sign."""
    if not path.is_file():
        return False
    with path.open("rb") as stream:
        return stream.read(4) == b"\0\0\0d" or path.name.endswith(".gz")


def _readers(path: Path) -> list[Callable[[Path], Any]]:
    """Return those to try, in turn. None loads a raw file's samples if it can help it."""
    if is_fif(path):
        raw = partial(mne.io.read_raw_fif, allow_maxshield=True)
        return [partial(mne.read_epochs, preload=False), mne.read_evokeds, raw]
    fieldtrip = (
        mne.io.read_raw_fieldtrip,
        mne.read_epochs_fieldtrip,
        mne.read_evoked_fieldtrip,
    )
    header = path.with_suffix(".vhdr")
    return {
        ".set": [mne.io.read_raw, mne.read_epochs_eeglab],
        ".mat": [partial(_read_fieldtrip, reader) for reader in fieldtrip],
        ".mff": [mne.read_evokeds_mff, mne.io.read_raw],
        ".raw": [mne.io.read_raw_egi],
        ".avr": [mne.read_evoked_besa],
        ".mul": [mne.read_evoked_besa],
        ".eeg": [lambda _: mne.io.read_raw(header if header.exists() else path)],
    }.get(path.suffix.lower(), [mne.io.read_raw])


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


def read_recording(path: Path) -> Contents:
    """Return a file's Raw, Epochs or Evoked, and pass on its reader's warnings."""
    if not path.exists():
        raise FileNotFoundError(f"There is no file {path}, which should hold the data.")
    errors: list[Exception] = []
    for reader in _readers(path):
        try:
            with log_level("warning"), caught() as remarks:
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


def is_run(path: Path, first: Path) -> bool:
    """Tell whether a file is a further run beside the ``first``, and no forward or the like."""
    if not is_fif(path):
        return path.suffix.lower() == first.suffix.lower() != ".fif"
    try:
        with caught():
            return not isinstance(read_recording(path), list)
    except ValueError:
        return False


def read_runs(paths: Sequence[Path]) -> tuple[Contents, list[str]]:
    """Return one person's runs as one recording, and say so.

    MNE marks the joins of raw runs, so that nothing is filtered or cut across them.
    """
    if len({path.resolve() for path in paths}) < len(paths):
        raise ValueError("A run is given twice. Give each file once.")
    runs: list[Any] = [read_recording(path) for path in paths]
    if len(runs) == 1:
        return runs[0], []
    raw = isinstance(runs[0], mne.io.BaseRaw)
    for path, run in zip(paths, runs, strict=True):
        if isinstance(run, mne.BaseEpochs):
            with log_level("warning"):
                run.load_data()  # which closes its file
        if not isinstance(run, mne.io.BaseRaw if raw else mne.BaseEpochs):
            raise ValueError(
                f"Runs must all be raw recordings, or all epochs; {path} is not. Average "
                "evoked data with mne.combine_evoked."
            )
        if odd := set(run.ch_names) ^ set(runs[0].ch_names):
            raise ValueError(
                f"{path} and {paths[0]} differ in the channels {some(sorted(odd))}. Give "
                "runs of one person and one cap."
            )
    bads = sorted({name for run in runs for name in run.info["bads"]})
    with log_level("warning"):
        for run in runs:
            run.load_data().reorder_channels(runs[0].ch_names).info["bads"] = bads
        try:
            join = mne.concatenate_raws if raw else mne.concatenate_epochs
            return join(runs), [f"{len(paths)} runs were joined."]
        except ValueError as error:
            raise ValueError(
                f"These runs cannot be joined: {error}. They need one sampling rate, one "
                "position of the head and the same projectors; else fit each by itself."
            ) from None


def missing_package(error: Exception) -> str | None:
    """Return the optional package for want of which one of MNE's readers failed."""
    if isinstance(error, ModuleNotFoundError):
        return error.name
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
    # MNE tries several readers in silence.
    needs = {
        ".cnt": "antio",
        ".dat": "curryreader",
    }
    package = needs.get(path.suffix.lower())
    hint = f" Some such files need: pip install {package}" * bool(
        package and not find_spec(package)
    )
    reasons = "; ".join(dict.fromkeys(" ".join(str(error).split()) for error in errors))
    return ValueError(
        f"MNE could not read {path} ({reasons}). Check that it is whole, with its companion "
        f"files beside it; or read it in Python, and save it as FIF.{hint}"
    )
