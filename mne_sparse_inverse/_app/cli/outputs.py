"""Checking and writing the output files of the ``fit`` and ``group`` subcommands."""

import gzip
import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

from ..._anatomy.subject import Subject
from ..._io.formats import members_of
from ..._regions.table import to_csv
from ..._results.nifti import anatomical_image
from ..._results.record import scatter_of
from ..._utils.disk import check_target, write_atomically
from ..reports import report_of


def announce(text: str) -> None:
    """Announce a slow step on stderr, so that it stays apart from the results."""
    print(f"{text} ...", file=sys.stderr, flush=True)


def check_outputs(args: Namespace, inputs: list[Any]) -> None:
    """Check that each output can be written, and is none of the others or of ``inputs``."""
    flags = "out", "table", "summary", "report", "long_table", "nifti"
    outputs: list[Path] = [path for flag in flags if (path := vars(args).get(flag))]
    outputs += filter(None, [_anatomy_path(args)])
    input_paths = {Path(path).resolve() for path in [*inputs, args.montage] if path}
    if len({path.resolve() for path in outputs} - input_paths) < len(outputs):
        raise ValueError(
            "Give --out, --table, --summary and --report each a file of its own."
        )
    nifti = vars(args).get("nifti")
    if nifti and not nifti.name.endswith((".nii", ".nii.gz")):
        raise ValueError(f"--nifti must end in .nii or .nii.gz, got {nifti}.")
    for path in outputs:
        check_target(path, args.overwrite)


def save(
    fits: list[Any], args: Namespace, title: str, subjects_dir: Path | None
) -> list[Path]:
    """Write the files that the flags ask for, and return their paths.

    Nothing is printed on stdout, so that a closed pipe cannot lose a result.

    Parameters
    ----------
    fits
        One fit, or one for each type of spike. Several fits are saved in numbered files,
        but share the table and the report.
    args
        The parsed arguments.
    title
        The title of the report.
    subjects_dir
        FreeSurfer's subjects directory, for anatomical names and images.
    """
    nifti = vars(args).get("nifti")
    images = []
    if nifti:
        for fit in fits:
            images += members_of(fit.to_nifti(subjects_dir))
    fit_paths = _numbered_paths(args.out, len(fits))
    image_paths = _numbered_paths(nifti, len(images))
    if anatomy := _anatomy_path(args):
        image_paths.append(anatomy)
        images.append(
            anatomical_image(
                Subject.find(fits[0]._record.sources.subject, subjects_dir)
            )
        )
    for path in fit_paths + image_paths:
        check_target(path, args.overwrite)
    for path, fit in zip(fit_paths, fits, strict=False):
        fit.save(path, overwrite=args.overwrite)
    for path, image in zip(image_paths, images, strict=True):
        content = image.to_bytes()
        if path.suffix == ".gz":
            content = gzip.compress(content, compresslevel=1)
        write_atomically(path, content, args.overwrite)
    if args.table:
        tables = [fit.to_data_frame(subjects_dir, args.parc) for fit in fits]
        table = _spike_table(tables, fits) if vars(args).get("spikes") else tables[0]
        write_atomically(args.table, to_csv(table), args.overwrite)
    if args.summary:
        tables = [fit.summary(subjects_dir, args.parc) for fit in fits]
        table = _spike_summary(tables, fits) if vars(args).get("spikes") else tables[0]
        write_atomically(args.summary, to_csv(table), args.overwrite)
    if args.report:
        announce("Drawing the report")
        page = report_of(fits, title, subjects_dir, args.parc)
        write_atomically(args.report, page, args.overwrite)
    return [
        *filter(None, [*fit_paths, *image_paths, args.table, args.summary, args.report])
    ]


def print_saved(paths: list[Path]) -> None:
    """Print the name of each file that was saved."""
    for path in paths:
        print(f"Saved {path}")


def _anatomy_path(args: Namespace) -> Path | None:
    """Return where to save the template's MRI, for the image of ``--nifti`` to lie on."""
    nifti = vars(args).get("nifti")
    if not (nifti and args.template):
        return None
    stem, _, ending = nifti.name.rpartition(".nii")
    return nifti.with_name(f"{stem}-anat.nii{ending}")


def _numbered_paths(path: Path | None, count: int) -> list[Path]:
    """Return ``path`` and its copies with -2 to -``count`` before the suffix; none for None."""
    if path is None:
        return []
    ending = ".nii.gz" if path.name.endswith(".nii.gz") else path.suffix
    stem = path.name.removesuffix(ending)
    return [path, *(path.with_name(f"{stem}-{k}{ending}") for k in range(2, count + 1))]


def _spike_table(tables: list[Any], fits: list[Any]) -> Any:
    """Join the tables of all spike types, adding the number and scatter of their spikes."""
    import pandas as pd  # This is slow to import.

    positions_by_type = [fit._record.spike_positions for fit in fits]
    return pd.concat(
        table.assign(n_spikes=len(positions), scatter=scatter_of(positions))
        for table, positions in zip(tables, positions_by_type, strict=True)
    )


def _spike_summary(tables: list[Any], fits: list[Any]) -> Any:
    """Join the summaries of all spike types, after each one's number and count of spikes."""
    import pandas as pd  # This is slow to import.

    for number, (table, fit) in enumerate(zip(tables, fits, strict=True), 1):
        table.insert(0, "Spikes", len(fit._record.spike_positions))
        table.insert(0, "Type", number)
    return pd.concat(tables)
