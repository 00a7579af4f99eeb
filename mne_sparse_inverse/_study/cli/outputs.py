"""What a command prints and saves."""

import sys
from argparse import Namespace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import mne

from ..._results.regions.table import to_csv
from ..._utils.disk import check_target, write_whole
from ..._utils.verbosity import log_level
from ..._viz.canvas import printable


def announce(text: str) -> None:
    """Say what takes time, apart from the results."""
    print(f"{text} ...", file=sys.stderr, flush=True)


def check_outputs(args: Namespace, inputs: list[Any]) -> None:
    wanted = args.out, args.table, args.report, vars(args).get("long_table")
    outputs: list[Path] = [path for path in wanted if path]
    read = {Path(path).resolve() for path in filter(None, [*inputs, args.montage])}
    if len({path.resolve() for path in outputs} - read) < len(outputs):
        raise ValueError("Give --out, --table and --report each a file of its own.")
    for path in outputs:
        check_target(path, args.overwrite)


def save(fit: Any, args: Namespace, title: str, subjects_dir: Path | None) -> None:
    if args.out:
        fit.save(args.out, overwrite=args.overwrite)
    if args.table:
        table = fit.to_data_frame(subjects_dir, args.parc)
        write_whole(args.table, to_csv(table), args.overwrite)
    if args.report:
        announce("Drawing the report")
        write_whole(
            args.report, _page(fit, title, subjects_dir, args.parc), args.overwrite
        )
    for path in filter(None, [args.out, args.table, args.report]):
        print(f"Saved {path}")


def _page(fit: Any, title: str, subjects_dir: Path | None, parc: str) -> bytes:
    with log_level("warning"), TemporaryDirectory() as folder:
        report = mne.Report(title=printable(title))
        fit.add_to_report(report, subjects_dir=subjects_dir, parc=parc)
        return Path(
            report.save(Path(folder, "report.html"), open_browser=False)
        ).read_bytes()
