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
from typing import Any

import joblib
from threadpoolctl import threadpool_info

from ._common.disk import check_target
from ._version import __version__
from .demo import run_demo
from .problem.files import load_inputs
from .problem.memory import memory_limit
from .registry import METHODS, find_method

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
    fit.add_argument("fwd", type=Path, help="the forward solution")
    fit.add_argument(
        "cov", type=Path, nargs="?", help="the noise covariance; else it is learned"
    )
    add = fit.add_argument
    add("--method", choices=METHODS, default="tf_mxne", help="default: %(default)s")
    add("--out", type=Path, required=True, help="the HDF5 file to save the fit in")
    add("--overwrite", action="store_true", help="replace that file if it exists")
    add("--condition", action="append", help="a name or index; repeat for a joint fit")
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
    method = find_method(args.method, options)
    check_target(args.out, args.overwrite)
    condition = args.condition[0] if len(args.condition or []) == 1 else args.condition
    evoked, forward, noise_cov = load_inputs(args.ave, args.fwd, args.cov, condition)
    for member in evoked if isinstance(evoked, list) else [evoked]:
        member.info["bads"] = sorted({*member.info["bads"], *args.bad})
        if args.baseline:
            member.apply_baseline(tuple(args.baseline), verbose="warning")
    fit = method(
        evoked, forward, noise_cov, output="fit", **{"verbose": "warning"} | options
    )
    fit.save(args.out, overwrite=args.overwrite)
    regions = fit.regions()
    print(fit, fit.noise, *regions[:_SHOWN], sep="\n")
    if len(regions) > _SHOWN:
        print(f"and {len(regions) - _SHOWN} weaker regions")
    print(f"Saved {args.out}")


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
    for name in [*names, "nilearn", "pyvistaqt", "distributed"]:
        found = metadata.distributions(name=name)
        rows[name] = next((package.version for package in found), "not installed")
    print("\n".join(f"{name:<20}{value}" for name, value in rows.items()))


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. What the user can mend is one line on stderr, and status 1."""
    parser = _parser()
    args, rest = parser.parse_known_args(argv)
    # argparse misses an optional positional argument that follows a flag.
    if len(rest) == 1 and rest[0][:1] != "-" and getattr(args, "cov", "") is None:
        args.cov = Path(rest.pop())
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
