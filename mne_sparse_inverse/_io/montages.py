"""Reading electrode positions from a file, and giving them to a recording.

MNE does the reading. Text files are first cleaned of what editors and spreadsheets add.
"""

import csv
import re
from collections import Counter
from importlib import import_module
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import mne
import numpy as np

from .._utils.messages import abbreviate
from .._utils.process import collect_warnings, log_level
from .formats import missing_package_error
from .sensors import canonical_name
from .texts import read_text

# The names under which a montage may list each landmark among its electrodes.
_LANDMARK_NAMES = {
    "nasion": ("nasion", "nas", "nz", "fidnz"),
    "lpa": ("lpa", "fidt9"),
    "rpa": ("rpa", "fidt10"),
}


def read_montage(path: Path) -> mne.channels.DigMontage:
    """Return the montage in a file of any of MNE's formats, or in a table.

    A table has the columns name, x, y and z, as in BIDS.
    """
    if not path.is_file():
        caps = ", ".join(mne.channels.get_builtin_montages())
        raise FileNotFoundError(f"{path} is neither a file nor one of {caps}.")
    try:
        with log_level("warning"), collect_warnings():
            montage, listed_names = _read(path)
    except (
        Exception
    ) as error:  # MNE's readers fail in many ways on a file of another kind.
        if isinstance(error, ModuleNotFoundError) and error.name:
            raise missing_package_error(path, error.name) from error
        raise ValueError(
            f"Could not read electrode positions from {path}: {error}"
        ) from error
    # MNE keeps the last position of a repeated name, which may be the wrong one.
    counts = Counter(listed_names)
    if repeated := [f"{name} ({count})" for name, count in counts.items() if count > 1]:
        raise ValueError(
            f"{path} has several positions for {', '.join(repeated)}. Keep one of each."
        )
    return montage


def _read(path: Path) -> tuple[mne.channels.DigMontage, list[str]]:
    """Return the montage in a file, and the names that `_listed_names` finds in it."""
    suffix = path.suffix.lower()
    direct_readers = {  # These formats need no cleaning.
        ".fif": mne.channels.read_dig_fif,
        ".bvct": mne.channels.read_dig_captrak,
        ".xml": mne.channels.read_dig_egi,
        ".hpts": mne.channels.read_dig_hpts,
        ".dat": mne.channels.read_dig_dat,
        ".bvef": mne.channels.read_custom_montage,
    }
    if suffix in (".bvct", ".xml", ".bvef"):
        # MNE uses this module, but some of its readers import only the package.
        import_module("defusedxml.ElementTree")
    if suffix in direct_readers:
        montage = direct_readers[suffix](path)
        if suffix in (".dat", ".bvef"):
            return montage, _listed_names(read_text(path), suffix)
        return montage, []

    text = read_text(path)
    first_line = next((line for line in text.splitlines() if line.strip()), "")
    # Replace unusual blanks, such as no-break spaces, and the typographic minus sign.
    text = re.sub(r"[^\S\t\r\n]", " ", text).replace("\u2212", "-")
    is_spherical = "theta" in first_line.lower()
    if suffix in (".csv", ".tsv") or (suffix == ".txt" and not is_spherical):
        text = _tidy_table(text)
        suffix = ".tsv"
    text = "".join(f"{line}\n" for line in text.splitlines() if line.strip())
    # MNE reads only ASCII, so other characters are escaped here and restored below.
    with TemporaryDirectory() as folder:
        cleaned = Path(folder, f"montage{suffix}")
        cleaned.write_bytes(text.encode("ascii", "backslashreplace"))
        montage = mne.channels.read_custom_montage(cleaned)
    escape = re.compile(r"\\(?:x[\da-f]{2}|u[\da-f]{4}|U[\da-f]{8})")
    montage.rename_channels(
        lambda name: escape.sub(lambda match: chr(int(match[0][2:], 16)), name)
    )
    return montage, _listed_names(text, suffix)


def _listed_names(text: str, suffix: str) -> list[str]:
    """Return the electrode names, with any repeats, in a file that MNE has been able to read.

    This covers the formats in which MNE itself looks for repeated names. For the others,
    the result is empty.
    """
    lines = [line for line in text.splitlines() if line.strip()]
    if suffix == ".tsv":
        return [line.split("\t")[0] for line in lines[1:]]
    if suffix == ".xyz":
        return [line.split("\t")[4].strip() for line in lines]
    if suffix == ".bvef":
        electrodes = import_module("defusedxml.ElementTree").fromstring(text)
        return [name.text for name in electrodes.findall("./Electrode/Name")]
    if suffix == ".elc":
        positions, _, labels = text.partition("Positions\n")[2].partition("Labels\n")
        # Files that also name each position, as "E1 : x y z", have several labels a line.
        if ":" in positions:
            return labels.split()
        return [label.strip() for label in labels.splitlines()]
    if suffix == ".dat":
        # These point types are the centroid and the three landmarks.
        rows = [line.split() for line in lines]
        return [row[0] for row in rows if row[1] not in ("67", "76", "78", "82")]
    comment = "//" if suffix == ".csd" else "#"
    rows = [row for line in lines if (row := line.partition(comment)[0].split())]
    if suffix in (".sfp", ".csd"):
        return [row[0] for row in rows if row[0] != "headshape"]
    if suffix == ".txt":
        return [row[0] for row in rows[1:]]
    if suffix == ".elp":
        return [
            row[1][:8] for row in rows
        ]  # MNE keeps eight characters of these names.
    return []


def _tidy_table(text: str) -> str:
    """Return a table as tab-separated name, x, y and z, under a header of one line.

    The input may be separated by tabs, semicolons, commas or blanks. It may have a title,
    comments, decimal commas and, if it has a header, further columns in any order. Rows
    without a position are left out.
    """
    lines = text.splitlines()
    # A delimiter is one that gives at least four cells in more than a third of the lines.
    delimiters = [
        delimiter
        for delimiter in "\t;,"
        if sum(line.count(delimiter) > 2 for line in lines) > len(lines) / 3
    ]
    rows = (
        csv.reader(lines, delimiter=delimiters[0])
        if delimiters
        else map(str.split, lines)
    )
    columns = None  # The indices of name, x, y and z, once a header has given them.
    tidy = ["name\tx\ty\tz"]
    for number, row in enumerate(rows, 1):
        cells = [cell.strip() for cell in row]
        first_words = [re.split(r"[\s(_\[]", cell.casefold())[0] for cell in cells]
        if {"x", "y", "z"} <= set(first_words):
            columns = _header_columns(first_words)
        elif sum(map(bool, cells)) > 1 and not cells[0].startswith("#"):
            name, *values = (
                cells[index] if index < len(cells) else ""
                for index in columns or range(4)
            )
            if all(value.casefold() in ("", "n/a", "na", "nan") for value in values):
                continue
            try:
                position = [float(value.replace(",", ".")) for value in values]
            except ValueError:
                if columns is None and len(tidy) == 1:  # This line is a title.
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
            tidy.append("\t".join([" ".join(name.split()), *map(str, position)]))
    if len(tidy) == 1:
        raise ValueError("it has no rows of name, x, y and z.")
    return "\n".join(tidy)


def _header_columns(headings: list[str]) -> list[int]:
    """Return the indices of the columns name, x, y and z. By default, names come first."""
    name_columns = (
        index
        for index, heading in enumerate(headings)
        if heading.startswith(("name", "label", "elec", "ch"))
    )
    columns = [next(name_columns, 0), *map(headings.index, "xyz")]
    if columns[0] in columns[1:]:
        raise ValueError("it has no column of names.")
    return columns


def set_positions(recording: Any, montage: mne.channels.DigMontage, where: str) -> None:
    """Replace a recording's electrode positions, in place, by those of a montage.

    Names are matched however they are spelt, and an electrode that the montage lacks is
    left without a position. ``where`` names the montage in errors.
    """
    given = montage.get_positions()
    positions = {canonical_name(name): point for name, point in given["ch_pos"].items()}
    landmarks = {
        landmark: next(
            (positions[name] for name in names if name in positions), given[landmark]
        )
        for landmark, names in _LANDMARK_NAMES.items()
    }
    if any(point is None for point in landmarks.values()):
        landmarks = {}
    picks = mne.pick_types(recording.info, eeg=True, exclude=[])
    eeg = [recording.ch_names[pick] for pick in picks]
    matched = {
        name: positions[canonical_name(name)]
        for name in eeg
        if canonical_name(name) in positions
    }
    if not matched:
        raise ValueError(
            f"{where} has none of the EEG channels {abbreviate(eeg, 4)}: its names are "
            f"{abbreviate(given['ch_pos'], 4)}. Give it the recording's names."
        )
    if "meg" in recording:
        # The helmet's position is given in the recording's head coordinates, so its
        # digitisation must stay, and only the electrodes' locations are replaced.
        if landmarks:
            to_head = mne.transforms.get_ras_to_neuromag_trans(*landmarks.values())
            matched = {
                name: mne.transforms.apply_trans(to_head, point)
                for name, point in matched.items()
            }
        for channel in recording.info["chs"]:
            if channel["ch_name"] in eeg:
                channel["loc"][:3] = matched.get(channel["ch_name"], np.nan)
        return
    renamed = mne.channels.make_dig_montage(matched, coord_frame="head", **landmarks)
    # MNE would warn of an unlikely head size, which the template checks and corrects.
    with log_level("error"):
        recording.set_montage(renamed, on_missing="ignore")
