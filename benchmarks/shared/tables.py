"""The manual's tables, which the benchmarks write."""

from pathlib import Path

FOLDER = Path(__file__).parents[2] / "doc" / "tables"


def publish(options, name, table, digits=1):
    """Print a table; with ``--write``, put it in the manual too."""
    formats = {"float_format": f"{{:.{digits}f}}".format, "na_rep": ""}
    table = table.rename_axis(columns=None)
    print(f"\n{table.to_string(**formats)}", flush=True)
    if options.write:
        table.to_csv(FOLDER / f"{name}.csv", **formats)
