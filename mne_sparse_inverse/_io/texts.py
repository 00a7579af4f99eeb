"""Reading text, JSON and tables in the many forms that editors and spreadsheets save."""

import codecs
import json
import math
import re
from collections.abc import Collection
from io import StringIO
from pathlib import Path
from typing import Any

from .._utils.messages import abbreviate

_QUOTED = re.compile(r'"(?:[^"]|"")*"')


def read_text(path: Path) -> str:
    """Return the text of a file, whatever its encoding.

    UTF-16 is recognised by its byte-order mark. Other files are read as UTF-8, with or
    without that mark, and if that fails, as Windows code page 1252.
    """
    content = path.read_bytes()
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16")
    content = content.removeprefix(codecs.BOM_UTF8).replace(b"\0", b"")
    try:
        return content.decode()
    except UnicodeDecodeError:
        return content.decode("cp1252", errors="replace")


def read_json(path: Path) -> dict[str, Any]:
    """Return the JSON object in a file, or raise a ValueError that names the file."""
    try:
        return dict(json.loads(read_text(path)))
    except (ValueError, TypeError) as error:
        raise ValueError(f"{path} is no JSON object ({error}). Correct it.") from None


def read_table(
    path: Path, required: Collection[str], numeric: Collection[str] = ()
) -> list[dict[str, Any]]:
    """Read a tab-separated BIDS table.

    Parameters
    ----------
    path
        The file.
    required
        The columns that the table must have.
    numeric
        The columns to convert to floats.

    Returns
    -------
    rows
        For each row that is not blank, its cells by the lower-case name of their column.
        A cell that is empty, "n/a" or "nan" is None.
    """
    # U+2212 is the typographic minus sign, and 0x1A is the end-of-file mark of DOS.
    text = read_text(path).replace("\u2212", "-").rstrip("\x1a")
    lines = {
        number: line.rstrip("\n")
        for number, line in enumerate(StringIO(text, None), 1)
        if line.strip(' \t\n"')
    }
    first = lines.pop(min(lines, default=0), "")
    header = [name.casefold() for name in _cells(first, None)] if first else []
    if missing := [name for name in required if name not in header]:
        columns = abbreviate(map(repr, header)) or "none"
        raise ValueError(
            f"{path} has no column {missing[0]!r}: it has {columns}. "
            "Add it, and part the columns by tabs."
        )
    if repeated := [name for name in header if name and header.count(name) > 1]:
        raise ValueError(f"{path} has the column {repeated[0]!r} twice. Keep one.")
    return [
        _parse_row(
            _cells(line, len(header)), header, numeric, f"Line {number} of {path}"
        )
        for number, line in lines.items()
    ]


def _cells(line: str, count: int | None) -> list[str]:
    """Return the cells of one line of a table that has ``count`` columns, if that is known.

    A BIDS table has one row to a line, and a quotation mark is ordinary text. Only a cell that
    is wholly in quotes, as spreadsheets and R write it, loses them, and it may then hold tabs.
    """
    cells = line.split("\t")
    if count and len(cells) > count:
        cells = re.findall(r'(?:^|\t)("(?:[^"]|"")*"(?=\t|$)|[^\t]*)', line)
    return [
        cell[1:-1].replace('""', '"').strip() if _QUOTED.fullmatch(cell) else cell
        for cell in map(str.strip, cells)
    ]


def _parse_row(
    cells: list[str], header: list[str], numeric: Collection[str], where: str
) -> dict[str, Any]:
    """Return the cells of one row by column. ``where`` names the row in errors."""
    if len(cells) < len(header) - header.count("") or any(cells[len(header) :]):
        raise ValueError(
            f"{where} has {len(cells)} cells for the {len(header)} columns "
            f"{abbreviate(header)}. Part them by tabs, and write n/a where there is no value."
        )
    row: dict[str, Any] = {
        name: None if cell.casefold() in ("", "n/a", "nan") else cell
        for name, cell in zip(header, cells, strict=False)
    }
    for name in numeric:
        if row[name] is not None:
            row[name] = _parse_number(
                row[name], f"{where} has {row[name]!r} for {name}"
            )
    return row


def _parse_number(text: str, context: str) -> float:
    """Return the finite number in a cell, or raise an error that begins with ``context``."""
    if re.fullmatch(r"[-+\d.]*,[-+\deE]+", text):
        raise ValueError(f"{context}, with a decimal comma. Write a point.")
    try:
        number = float(text)
    except ValueError:
        number = math.nan
    if not math.isfinite(number):
        raise ValueError(f"{context}. Write a number, or n/a.")
    return number
