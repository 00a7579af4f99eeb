"""Electrode positions from a file: tidied of what editors add, then read by MNE."""

import csv
import re
from importlib import import_module
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import mne
import numpy as np

from .._utils.messages import abbreviate
from .._utils.process import collect_warnings, log_level
from .formats import missing_package
from .sensors import canonical_name
from .texts import read_text


def read_montage(path: Path) -> mne.channels.DigMontage:
    """Read any of MNE's formats. A table has columns name, x, y and z, as in BIDS."""
    if not path.is_file():
        caps = ", ".join(mne.channels.get_builtin_montages())
        raise FileNotFoundError(f"{path} is neither a file nor one of {caps}.")
    try:
        with log_level("warning"), collect_warnings() as remarks:
            montage = _read(path)
    except Exception as error:  # MNE's readers fail in many ways on a foreign file
        if package := missing_package(error):
            raise ImportError(
                f"Reading {path} needs {package}. Run: pip install {package}"
            ) from error
        raise ValueError(
            f"Could not read electrode positions from {path}: {error}"
        ) from error
    if twice := [remark for remark in map(str, remarks) if "Duplicate" in remark]:
        names = twice[0].partition("used for ")[2]
        raise ValueError(f"{path} has several positions for {names}. Keep one of each.")
    return montage


def _read(path: Path) -> mne.channels.DigMontage:
    suffix = path.suffix.lower()
    digitisers = {
        ".fif": mne.channels.read_dig_fif,
        ".bvct": mne.channels.read_dig_captrak,
        ".xml": mne.channels.read_dig_egi,
        ".hpts": mne.channels.read_dig_hpts,
        ".dat": mne.channels.read_dig_dat,
        ".bvef": mne.channels.read_custom_montage,
    }
    if suffix in (".bvct", ".xml", ".bvef"):
        import_module(
            "defusedxml.ElementTree"
        )  # MNE uses it, but imports only its package
    if suffix in digitisers:
        return digitisers[suffix](path)
    text = read_text(path)
    first = next((line for line in text.splitlines() if line.strip()), "")
    text = re.sub(r"[^\S\t\r\n]", " ", text).replace("\u2212", "-")
    if suffix in (".csv", ".tsv") or (
        suffix == ".txt" and "theta" not in first.lower()
    ):
        text, suffix = _tidy_table(text), ".tsv"
    with TemporaryDirectory() as folder:
        tidy = Path(folder, f"montage{suffix}")
        lines = "".join(f"{line}\n" for line in text.splitlines() if line.strip())
        tidy.write_bytes(
            lines.encode("ascii", "backslashreplace")
        )  # all that MNE reads
        montage = mne.channels.read_custom_montage(tidy)
    escape = re.compile(r"\\(?:x[\da-f]{2}|u[\da-f]{4}|U[\da-f]{8})")
    montage.rename_channels(
        lambda name: escape.sub(lambda found: chr(int(found[0][2:], 16)), name)
    )
    return montage


def _tidy_table(text: str) -> str:
    """Return rows of name, x, y and z under one header, without those that say n/a."""
    lines = text.splitlines()
    marks = [
        m for m in "\t;," if sum(line.count(m) > 2 for line in lines) > len(lines) / 3
    ]
    rows = csv.reader(lines, delimiter=marks[0]) if marks else map(str.split, lines)
    columns, tidy = None, ["name\tx\ty\tz"]
    for number, row in enumerate(rows, 1):
        cells = [cell.strip() for cell in row]
        words = [re.split(r"[\s(_\[]", cell.casefold())[0] for cell in cells]
        if {"x", "y", "z"} <= set(words):
            named = [
                k
                for k, w in enumerate(words)
                if w.startswith(("name", "label", "elec", "ch"))
            ]
            columns = [next(iter(named), 0), *map(words.index, "xyz")]
            if columns[0] in columns[1:]:
                raise ValueError("it has no column of names.")
        elif sum(map(bool, cells)) > 1 and not cells[0].startswith("#"):
            name, *values = ((cells + [""] * 99)[k] for k in columns or range(4))
            if all(value.casefold() in ("", "n/a", "na", "nan") for value in values):
                continue
            try:
                place = [float(value.replace(",", ".")) for value in values]
            except ValueError:
                if columns is None and len(tidy) == 1:  # a title
                    continue
                raise ValueError(
                    f"line {number} has {values} for x, y and z of {name!r}."
                ) from None
            if not name:
                raise ValueError(f"line {number} has no name.")
            if columns is None and any(cells[4:]):
                raise ValueError(
                    "it has over four columns, but no header that names x, y and z."
                )
            tidy.append("\t".join([" ".join(name.split()), *map(str, place)]))
    if len(tidy) == 1:
        raise ValueError("it has no rows of name, x, y and z.")
    return "\n".join(tidy)


def set_positions(recording: Any, montage: mne.channels.DigMontage, where: str) -> None:
    """Replace a recording's electrode positions, matching names however they are spelt."""
    stated = montage.get_positions()
    places = {canonical_name(name): place for name, place in stated["ch_pos"].items()}
    landmarks = {
        "nasion": ("nasion", "nas", "nz", "fidnz"),
        "lpa": ("lpa", "fidt9"),
        "rpa": ("rpa", "fidt10"),
    }
    marks = {
        mark: next((places[name] for name in names if name in places), stated[mark])
        for mark, names in landmarks.items()
    }
    eeg = [
        recording.ch_names[k]
        for k in mne.pick_types(recording.info, eeg=True, exclude=[])
    ]
    found = {
        name: places[canonical_name(name)]
        for name in eeg
        if canonical_name(name) in places
    }
    if not found:
        raise ValueError(
            f"{where} has none of the EEG channels {abbreviate(eeg, 4)}: its names are "
            f"{abbreviate(stated['ch_pos'], 4)}. Give it the recording's names."
        )
    if "meg" in recording:  # its head coordinates stay, as the helmet is placed in them
        if all(mark is not None for mark in marks.values()):
            frame = mne.transforms.get_ras_to_neuromag_trans(*marks.values())
            found = {n: mne.transforms.apply_trans(frame, p) for n, p in found.items()}
        for channel in recording.info["chs"]:
            if channel["ch_name"] in eeg:
                channel["loc"][:3] = found.get(channel["ch_name"], np.nan)
        return
    marks = marks if all(mark is not None for mark in marks.values()) else {}
    own = mne.channels.make_dig_montage(found, coord_frame="head", **marks)
    with log_level("error"):  # the template checks the size, and mends it
        recording.set_montage(own, on_missing="ignore")
