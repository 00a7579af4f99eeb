"""The manual's tables, which the benchmarks write."""

from pathlib import Path

import numpy as np
import pandas as pd

from mne_sparse_inverse._batch.registry import METHODS

FOLDER = Path(__file__).parents[2] / "doc" / "tables"


def publish(options, name, table, digits=1):
    """Print a table; with ``--write``, put it in the manual too."""
    formats = {"float_format": f"{{:.{digits}f}}".format, "na_rep": ""}
    table = table.rename_axis(index=None, columns=None)
    print(f"\n{table.to_string(**formats)}", flush=True)
    if options.write:
        table.to_csv(FOLDER / f"{name}.csv", **formats)


def span(values, digits=1):
    """Return the range of some figures in words; one figure, if they print alike."""
    ends = [f"{value:.{digits}f}" for value in (np.min(values), np.max(values))]
    return " to ".join(dict.fromkeys(ends))


def condensed(table, digits):
    """Put our methods but `patch_sbl` in one row; ``digits`` are each column's."""
    groups = {}
    for name in table.index:
        ours = "``patch_sbl``" if name == "patch_sbl" else "Our other methods"
        groups.setdefault(ours if name in METHODS else name, []).append(name)
    rows = {
        title: [
            span(values, count) if values.notna().all() else ""
            for (_, values), count in zip(table.loc[names].items(), digits, strict=True)
        ]
        for title, names in sorted(
            groups.items(), key=lambda one: one[1] != ["patch_sbl"]
        )
    }
    return pd.DataFrame(rows, table.columns).T
