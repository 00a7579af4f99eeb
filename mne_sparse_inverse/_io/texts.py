"""Text files, as editors and spreadsheets save them."""

import codecs
import csv
import json
import math
import re
from collections.abc import Collection
from io import StringIO
from pathlib import Path
from typing import Any

from .._utils.messages import abbreviate


def read_text(path: Path) -> str:
    """Take Unicode with or without a BOM; and what is neither for Windows's code page."""
    content = path.read_bytes()
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16")
    content = content.removeprefix(codecs.BOM_UTF8).replace(b"\0", b"")
    try:
        return content.decode()
    except UnicodeDecodeError:
        return content.decode("cp1252", errors="replace")


def read_json(path: Path) -> dict[str, Any]:
    try:
        return dict(json.loads(read_text(path)))
    except (ValueError, TypeError) as error:
        raise ValueError(f"{path} is no JSON object ({error}). Correct it.") from None


def read_table(
    path: Path, needed: Collection[str], numbers: Collection[str] = ()
) -> list[dict[str, Any]]:
    """Return the rows of a BIDS table, by column. What says n/a, or nothing, is None."""
    text = read_text(path).replace("\u2212", "-").rstrip("\x1a")
    reader, rows = csv.reader(StringIO(text, None), delimiter="\t"), {}
    try:
        for row in reader:
            if any(cells := [cell.strip() for cell in row]):
                rows[reader.line_num] = cells
    except csv.Error as error:
        raise ValueError(f"{path} is no table ({error}). Correct it.") from None
    header = [name.casefold() for name in rows.pop(min(rows, default=0), [])]
    if missing := [name for name in needed if name not in header]:
        raise ValueError(
            f"{path} has no column {missing[0]!r}: it has {abbreviate(map(repr, header)) or 'none'}. "
            "Add it, and part the columns by tabs."
        )
    if twice := [name for name in header if name and header.count(name) > 1]:
        raise ValueError(f"{path} has the column {twice[0]!r} twice. Keep one.")
    return [
        _row(cells, header, numbers, f"Line {number} of {path}")
        for number, cells in rows.items()
    ]


def _row(
    cells: list[str], header: list[str], numbers: Collection[str], where: str
) -> dict[str, Any]:
    if len(cells) < len(header) - header.count("") or any(cells[len(header) :]):
        raise ValueError(
            f"{where} has {len(cells)} cells for the {len(header)} columns {abbreviate(header)}. "
            "Part them by tabs, and write n/a where there is no value."
        )
    row: dict[str, Any] = {
        name: None if cell.casefold() in ("", "n/a", "nan") else cell
        for name, cell in zip(header, cells, strict=False)
    }
    for name in numbers:
        if row[name] is not None:
            row[name] = _number(row[name], f"{where} has {row[name]!r} for {name}")
    return row


def _number(text: str, what: str) -> float:
    if re.fullmatch(r"[-+\d.]*,[-+\deE]+", text):
        raise ValueError(f"{what}, with a decimal comma. Write a point.")
    try:
        number = float(text)
    except ValueError:
        number = math.nan
    if not math.isfinite(number):
        raise ValueError(f"{what}. Write a number, or n/a.")
    return number
