"""The ``group`` command."""

from argparse import Namespace
from dataclasses import asdict
from pathlib import Path
from typing import Any

from ..._problem.channels import check_eeg_reference
from ..._problem.files.loading import Opened, members_of
from ..._problem.files.readers import read_recording
from ..._results.regions.table import to_csv
from ..._utils.disk import write_whole
from ..._utils.messages import warn
from ..._utils.verbosity import log_level
from ...datasets.template import (
    SPACING,
    digest_of,
    head_with,
    place_sensors,
    start_conductor,
)
from ..group import fit_group
from .inputs import cap_of, edit_channels, method_of, preparation_of, reference_of
from .outputs import announce, check_outputs, save


def run(args: Namespace) -> None:
    (method, options), preparation = method_of(args), preparation_of(args)
    if bool(args.forward) == args.template or len(args.forward or args.files) != len(
        args.files
    ):
        raise ValueError(
            "Give either --template, or --forward with a file for each person."
        )
    if len({path.resolve() for path in args.files}) < max(len(args.files), 3):
        raise ValueError(
            "A group needs at least three people, each with a file of their own."
        )
    SPACING.check("--spacing", args.spacing or "oct6")
    check_outputs(args, [*args.files, *(args.forward or [])])
    options |= {
        key: x
        for key, x in asdict(preparation).items()
        if x is not None and key != "uncut"
    }
    options |= {"reference": reference_of(args)} if args.band else {}

    options["verbose"] = dict(args.set).get("verbose", "info")
    jobs, heads = {}, dict[str, Any]()
    alike = len({path.name for path in args.files}) < len(args.files)
    for path, forward in zip(
        args.files, args.forward or [None] * len(args.files), strict=True
    ):
        try:
            jobs[str(path) if alike else path.name] = _job(path, forward, args, heads)
        except (ValueError, OSError) as error:
            warn(f"{path} is left out: {error}")
    announce(f"Fitting {len(jobs)} people")
    group = fit_group(
        method, jobs, subjects_dir=args.subjects_dir, n_jobs=args.jobs, contrast=args.contrast,
        out_dir=args.out_dir, **options,
    )  # fmt: skip
    print(group)
    names = group.to_data_frame(args.subjects_dir, args.parc).anatomy
    for region, name in zip(group.regions(), names, strict=True):
        print(region, name or "")
    save([group], args, f"{len(group.fits)} people", args.subjects_dir)
    if args.long_table:
        table = group.to_data_frame(
            args.subjects_dir, args.parc, long=True, window=args.window
        )
        write_whole(args.long_table, to_csv(table), args.overwrite)
        print(f"Saved {args.long_table}")


def _job(
    path: Path, forward: Any, args: Namespace, heads: dict[str, Any]
) -> dict[str, Any]:
    """Open a file, without its samples. People with one cap share one template."""
    contents = read_recording(path)
    preparation_of(args).check(contents, str(path))
    edit_channels(contents, args)
    info = members_of(contents)[0].info
    if args.template:
        sensors = place_sensors(info, cap_of(args))
        if not args.average_reference:
            check_eeg_reference(
                info, [n for n in sensors.info.ch_names if n not in info["bads"]]
            )
        if (key := digest_of(sensors.modelled, sensors.trans)) not in heads:
            with log_level("info"):
                heads[key] = head_with(
                    sensors, args.spacing or "oct6", start_conductor(), images=False
                ).forward
        forward = heads[key]
    return {
        "evoked": Opened(contents) if isinstance(contents, list) else contents,
        "forward": forward,
    }
