"""The ``mne-sparse-inverse`` command."""

import argparse
import ast
import platform
import re
import sys
import warnings
from collections.abc import Sequence
from importlib import metadata
from itertools import count
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import joblib
import mne
from threadpoolctl import threadpool_info

from ._common.disk import check_target, write_whole
from ._common.verbosity import log_level
from ._version import __version__
from .anatomy.subject import Subject
from .datasets import template_head
from .demo import run_demo
from .fit import SparseFit
from .io.files import load_inputs
from .problem.channels import add_average_reference
from .problem.memory import memory_limit
from .regions.table import to_csv
from .registry import METHODS, find_method
from .viz.canvas import printable

_SHOWN = 10  # regions in the summary


def _value(text: str) -> Any:
    """Read a Python literal; anything else is a word."""
    try:
        return ast.literal_eval(text)
    except (ValueError, SyntaxError):
        return text


def _setting(text: str) -> tuple[str, Any]:
    name, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"write NAME=VALUE, not {text!r}")
    return name, _value(value)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "mne-sparse-inverse", description="Sparse source imaging for MEG and EEG."
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(required=True, metavar="{fit,demo,sys-info}")

    fit = commands.add_parser("fit", help="find the sources of a recording")
    fit.set_defaults(run=_fit)
    fit.add_argument("ave", type=Path, help="the evoked data or epochs, a FIF file")
    fit.add_argument(
        "fwd", type=Path, nargs="?", help="the forward solution, unless --template"
    )
    fit.add_argument(
        "cov", type=Path, nargs="?", help="the noise covariance; else it is learned"
    )
    add = fit.add_argument
    add("--method", choices=METHODS, default="tf_mxne", help="default: %(default)s")
    add("--template", action="store_true", help="use the template head; needs no MRI")
    add("--spacing", help="the template's sources, such as ico4 or vol7; default: oct6")
    add("--subjects-dir", type=Path, help="FreeSurfer's, for names and MNI coordinates")
    add("--parc", default="aparc", help="the parcellation; default: %(default)s")
    add(
        "--average-reference",
        action="store_true",
        help="add the projector that EEG needs",
    )
    add("--out", type=Path, help="the HDF5 file to save the fit in")
    add("--table", type=Path, help="the CSV file to save the regions in")
    add("--report", type=Path, help="the HTML file to save a report in")
    add("--overwrite", action="store_true", help="replace those files if they exist")
    add("--condition", action="append", help="a name or index; repeat for a joint fit")
    add("--n-regions", type=int, help="give so many, whether significant or not")
    add("--bad", action="append", default=[], metavar="CHANNEL", help="leave it out")
    add(
        "--baseline", nargs=2, type=_value, metavar=("START", "END"),
        help="apply baseline correction first, in s; None is the edge of the data",
    )  # fmt: skip
    add(
        "--set", action="append", type=_setting, default=[], metavar="NAME=VALUE",
        help="an option of the method, such as alpha=40 or 'wsize=[16,64]'",
    )  # fmt: skip

    demo = commands.add_parser("demo", help="find two simulated sources and draw them")
    demo.set_defaults(run=_demo)
    info = commands.add_parser("sys-info", help="print versions, for a bug report")
    info.set_defaults(run=_sys_info)
    return parser


def _fit(args: argparse.Namespace) -> None:
    options = dict(args.set)
    if args.n_regions is not None:
        options["n_regions"] = args.n_regions
    method = find_method(args.method, options)
    _check_files(args)
    evoked, forward, noise_cov = _inputs(args)
    subjects_dir = args.subjects_dir
    if args.template:
        info = (evoked[0] if isinstance(evoked, list) else evoked).info
        head = template_head(
            spacing=args.spacing or "oct6", info=info, verbose="warning"
        )
        forward, subjects_dir = head.forward, head.subjects_dir
    subject = Subject.if_known(forward["src"][0].get("subject_his_id"), subjects_dir)
    if subject and args.parc != "aparc" and forward["src"].kind in ("surface", "mixed"):
        subject.parcels(args.parc)  # fail now, and not after the fit
    fit = method(
        evoked, forward, noise_cov, output="fit", **{"verbose": "warning"} | options
    )
    _print(fit, subjects_dir, args.parc)

    if args.out:
        fit.save(args.out, overwrite=args.overwrite)
    if args.table:
        write_whole(
            args.table,
            to_csv(fit.to_data_frame(subjects_dir, args.parc)),
            args.overwrite,
        )
    if args.report:
        write_whole(
            args.report,
            _page(fit, args.ave.name, subjects_dir, args.parc),
            args.overwrite,
        )
    for path in filter(None, [args.out, args.table, args.report]):
        print(f"Saved {path}")


def _check_files(args: argparse.Namespace) -> None:
    if args.template and args.cov is None:  # the second file is then the covariance
        args.fwd, args.cov = None, args.fwd
    if bool(args.fwd) == args.template:
        raise ValueError("Give either a forward solution or --template.")
    if (args.subjects_dir if args.template else args.spacing) is not None:
        raise ValueError(
            "--spacing goes with --template, and --subjects-dir with a forward."
        )
    outputs = list(filter(None, [args.out, args.table, args.report]))
    inputs = {path.resolve() for path in filter(None, [args.ave, args.fwd, args.cov])}
    if len({path.resolve() for path in outputs} - inputs) < len(outputs):
        raise ValueError("Give --out, --table and --report each a file of its own.")
    for path in outputs:
        check_target(path, args.overwrite)


def _inputs(args: argparse.Namespace) -> tuple[Any, Any, Any]:
    condition = args.condition[0] if len(args.condition or []) == 1 else args.condition
    evoked, forward, noise_cov = load_inputs(args.ave, args.fwd, args.cov, condition)
    for member in evoked if isinstance(evoked, list) else [evoked]:
        member.info["bads"] = sorted({*member.info["bads"], *args.bad})
        if args.baseline:
            member.apply_baseline(tuple(args.baseline), verbose="warning")
        if args.average_reference:
            add_average_reference(member)
    return evoked, forward, noise_cov


def _print(fit: SparseFit, subjects_dir: Path | None, parc: str) -> None:
    sites = fit._sites(subjects_dir, parc)
    print(fit, fit.noise, sep="\n")
    for site in sites[:_SHOWN]:
        known = [site.mni is not None and site.where, site.anatomy]
        print(site.region, *filter(None, known))
    if len(sites) > _SHOWN:
        print(f"and {len(sites) - _SHOWN} weaker regions")


def _page(fit: SparseFit, title: str, subjects_dir: Path | None, parc: str) -> bytes:
    with log_level("warning"), TemporaryDirectory() as folder:
        report = mne.Report(title=printable(title))
        fit.add_to_report(report, subjects_dir=subjects_dir, parc=parc)
        return Path(
            report.save(Path(folder, "report.html"), open_browser=False)
        ).read_bytes()


def _demo(_: argparse.Namespace) -> None:
    names = (Path(f"demo-{n}.png" if n > 1 else "demo.png") for n in count(1))
    run_demo(next(name for name in names if not name.exists()))


def _sys_info(_: argparse.Namespace) -> None:
    rows = {
        "mne-sparse-inverse": __version__,
        "Python": f"{platform.python_version()} on {platform.platform()}",
        "cores": joblib.cpu_count(),
        "memory limit": f"{memory_limit() / 1e9:.1f} GB",
        "BLAS": "; ".join(
            "{internal_api} {version}, {num_threads} threads".format(**pool)
            for pool in threadpool_info()
        ),
    }
    needs = [
        line
        for line in metadata.requires("mne-sparse-inverse") or []
        if ";" not in line
    ]
    names = [re.split(r"[^\w-]", line)[0] for line in needs]
    for name in [*names, "nilearn", "abagen", "pyvistaqt", "distributed"]:
        found = metadata.distributions(name=name)
        rows[name] = next((package.version for package in found), "not installed")
    print("\n".join(f"{name:<20}{value}" for name, value in rows.items()))


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. What the user can mend is one line on stderr, and status 1."""
    parser = _parser()
    args, rest = parser.parse_known_args(argv)
    for name in ("fwd", "cov"):  # argparse misses optional positional ones after a flag
        if rest and rest[0][:1] != "-" and getattr(args, name, "") is None:
            setattr(args, name, Path(rest.pop(0)))
    if rest:
        parser.error(f"unrecognized arguments: {' '.join(rest)}")
    with warnings.catch_warnings(action="default", category=RuntimeWarning):
        warnings.showwarning = lambda text, *_: print(
            f"warning: {text}", file=sys.stderr
        )
        try:
            args.run(args)
        except (ValueError, TypeError, OSError, MemoryError, ImportError) as error:
            print(f"error: {error}", file=sys.stderr)
            return 1
    return 0
