"""Join the columns of a data set's ``participants.tsv`` to a table of people's measures."""

from pathlib import Path
from typing import Any

from ..._io.texts import read_json, read_table
from ..._utils.messages import abbreviate, warn


def participant_files(root: Path) -> list[Path]:
    """Return the table of participants and its sidecar, which need not exist."""
    return [root / "participants.tsv", root / "participants.json"]


def with_participants(
    table: Any, root: Path, people: dict[Any, str] | None = None
) -> Any:
    """Return a long table with the columns that ``participants.tsv`` has for each person.

    A column whose name is taken gets the suffix ``_participant``. The new columns' entries in
    ``participants.json`` are kept in the table's ``attrs["descriptions"]``.

    Parameters
    ----------
    table
        A DataFrame with the column ``person``.
    root
        The root of the BIDS data set. Without the file, the table is returned as it is.
    people
        The label of each person, such as "sub-01", if ``person`` does not hold it.
    """
    import pandas as pd  # It is slow to import.

    path, sidecar = participant_files(root)
    if not path.exists():
        return table
    rows = read_table(path, ["participant_id"])
    by_label: dict[str, dict[str, Any]] = {}
    for row in rows:
        label = f"sub-{(row.pop('participant_id') or '').removeprefix('sub-')}"
        if by_label.setdefault(label, row) != row:
            raise ValueError(f"{path} has two different rows for {label}. Keep one.")
    labels = table.person.map(people) if people else table.person
    if missing := sorted(set(labels) - set(by_label)):
        warn(
            f"{path} lacks {abbreviate(missing)}, whose columns from it are left empty."
        )
    entries = read_json(sidecar) if sidecar.exists() else {}
    entries = {name.casefold(): entry for name, entry in entries.items()}
    table = table.copy()
    descriptions = table.attrs["descriptions"] = {}
    for column in filter(None, rows[0] if rows else []):
        name = f"{column}_participant" if column in table else column
        table[name] = [by_label.get(label, {}).get(column) for label in labels]
        numbers = pd.to_numeric(table[name], errors="coerce")
        texts = table[name][numbers.isna()].dropna()
        if texts.empty:
            table[name] = numbers.convert_dtypes()
        elif numbers.notna().any() or texts.str.fullmatch(r"-?\d+,\d+").all():
            warn(
                f"The column {column} of {path} is kept as text, because {texts.iloc[0]!r} is "
                "not a number. A statistical model would take it for categories."
            )
        descriptions[name] = entries.get(
            column, {"Description": "From participants.tsv."}
        )
    return table
