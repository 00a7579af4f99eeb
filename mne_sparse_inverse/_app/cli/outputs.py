"""What a command prints and saves."""

import gzip
import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

from ..._io.formats import members_of
from ..._regions.table import to_csv
from ..._results.record import scatter_of
from ..._utils.disk import check_target, write_whole
from ..reports import report_of


def announce(text: str) -> None:
    """Say what takes time, apart from the results."""
    print(f"{text} ...", file=sys.stderr, flush=True)


def check_outputs(args: Namespace, inputs: list[Any]) -> None:
    names = "out", "table", "report", "long_table", "nifti"
    outputs: list[Path] = [path for name in names if (path := vars(args).get(name))]
    read = {Path(path).resolve() for path in filter(None, [*inputs, args.montage])}
    if len({path.resolve() for path in outputs} - read) < len(outputs):
        raise ValueError("Give --out, --table and --report each a file of its own.")
    if (nifti := vars(args).get("nifti")) and not nifti.name.endswith(
        (".nii", ".nii.gz")
    ):
        raise ValueError(f"--nifti must end in .nii or .nii.gz, got {nifti}.")
    for path in outputs:
        check_target(path, args.overwrite)


def save(
    fits: list[Any], args: Namespace, title: str, subjects_dir: Path | None
) -> None:
    """Save a fit, or one for each type of spike. Those share the table and the report."""
    nifti = vars(args).get("nifti")
    images = [
        x for fit in fits if nifti for x in members_of(fit.to_nifti(subjects_dir))
    ]
    outs, niftis = _numbered(args.out, len(fits)), _numbered(nifti, len(images))
    for path in outs + niftis:
        check_target(path, args.overwrite)
    for path, fit in zip(outs, fits, strict=False):
        fit.save(path, overwrite=args.overwrite)
    for path, image in zip(niftis, images, strict=True):
        content = image.to_bytes()
        content = gzip.compress(content, 1) if path.suffix == ".gz" else content
        write_whole(path, content, args.overwrite)
    if args.table:
        tables = [fit.to_data_frame(subjects_dir, args.parc) for fit in fits]
        table = _of_spikes(tables, fits) if vars(args).get("spikes") else tables[0]
        write_whole(args.table, to_csv(table), args.overwrite)
    if args.report:
        announce("Drawing the report")
        page = report_of(fits, title, subjects_dir, args.parc)
        write_whole(args.report, page, args.overwrite)
    for path in filter(None, [*outs, *niftis, args.table, args.report]):
        print(f"Saved {path}")


def _numbered(path: Path | None, count: int) -> list[Path]:
    """Return a name, and then the same with -2, -3 and so on before its suffixes."""
    if path is None:
        return []
    ending = ".nii.gz" if path.name.endswith(".nii.gz") else path.suffix
    stem = path.name.removesuffix(ending)
    return [path, *(path.with_name(f"{stem}-{k}{ending}") for k in range(2, count + 1))]


def _of_spikes(tables: list[Any], fits: list[Any]) -> Any:
    import pandas as pd  # slow to import

    each = [fit._record.spike_positions for fit in fits]
    return pd.concat(
        table.assign(n_spikes=len(spikes), scatter=scatter_of(spikes))
        for table, spikes in zip(tables, each, strict=True)
    )
