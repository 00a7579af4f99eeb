"""The commands' arguments."""

import argparse
import ast
from pathlib import Path
from pkgutil import iter_modules
from typing import Any

from ... import _methods
from ..._version import __version__

# What stands, on the command line, for the remedies that messages give in Python.
FLAGS = {
    "set_eeg_reference": "--average-reference",
    "set_montage(None)": "--montage standard_1005, or the cap's name",
    "eeg=": "--montage NAME",
    "set_montage": "--montage FILE",
    "set_channel_types": "--type CHANNEL=TYPE",
    " bad": "--bad CHANNEL",
    "info['bads']": "--bad CHANNEL",
    "pick the EEG": "--pick eeg",
    "apply_gradient_compensation": "--compensation GRADE",
    "scale the data": "--scale FACTOR",
    "head.plot()": "--report FILE",
    "epoch=": "--epoch START STOP",
    "condition=": "--condition NAME",
    "filter=": "--filter LOW HIGH",
    "reject=": "--reject LIMIT",
    "stim_channel=": "--stim-channel NAME",
    "marker coils": "--mrk FILE --elp FILE --hsp FILE",
    "marks=": "--spikes NAME",
    "density=None": "--set density=None",
    "quiet noise_span": "--set 'noise_span=(START,STOP)'",
    "n_regions": "--n-regions N",
    "tmin and tmax": "--set tmin=START --set tmax=STOP",
}


def literal(text: str) -> Any:
    """Read a Python literal; anything else is a word."""
    try:
        return ast.literal_eval(text)
    except (ValueError, SyntaxError):
        return text


def _setting(text: str) -> tuple[str, Any]:
    name, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"write NAME=VALUE, not {text!r}")
    return name, literal(value)


def _limit(text: str) -> tuple[str, float]:
    """Read "150e-6" or "mag=4e-12". No electrode swings by a volt, so "150" is in µV."""
    kind, value = _setting(text if "=" in text else f"eeg={text}")
    if not (isinstance(value, int | float) and value > 0):
        raise argparse.ArgumentTypeError(
            f"write a limit like 150e-6 or mag=4e-12, not {text!r}"
        )
    return kind, value / 1e6 if kind in ("eeg", "eog") and value >= 1 else value


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "mne-sparse-inverse", description="Sparse source imaging for MEG and EEG."
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(required=True, dest="command")
    fit = commands.add_parser("fit", help="find the sources of a recording")
    add = fit.add_argument
    add(
        "files", type=Path, nargs="+", metavar="FILE",
        help="a raw recording, epochs or evoked data in any of MNE's formats, or several "
        "runs of one person; then the forward solution, unless --template; then a noise "
        "covariance, unless it is to be learned",
    )  # fmt: skip
    _add_method(fit, "tf_mxne")
    add("--unguided", action="store_true", help="solve over all sources, as published")
    add(
        "--spikes", nargs="?", const=True, metavar="NAME",
        help="align, sort and fit marked spikes: the events of this name or of --condition, "
        "or else those called spikes. The default method is then patch_sbl",
    )  # fmt: skip
    add(
        "--nifti",
        type=Path,
        help="the .nii or .nii.gz file to save the estimate on the T1 in",
    )
    _add_shared(fit)
    add = fit.add_argument_group("the head's position in a KIT system").add_argument
    add(
        "--mrk",
        type=Path,
        action="append",
        metavar="FILE",
        help="the markers; may repeat",
    )
    add("--elp", type=Path, metavar="FILE", help="the digitised fiducials and coils")
    add("--hsp", type=Path, metavar="FILE", help="the digitised head shape")
    _add_group(commands.add_parser("group", help="find the sources that people share"))
    _add_bids(commands.add_parser("bids", help="fit a BIDS study, as a BIDS app"))
    commands.add_parser("demo", help="find two simulated sources and draw them")
    commands.add_parser("sys-info", help="print versions, for a bug report")
    return parser


def _add_group(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("files", type=Path, nargs="+", metavar="FILE", help="one for each person")
    add(
        "--forward",
        type=Path,
        nargs="+",
        metavar="FILE",
        help="in their order, unless --template",
    )
    add("--jobs", "--n-jobs", type=int, help="the number of workers")
    add("--out-dir", type=Path, help="keep each person's work there, to resume from")
    add(
        "--long-table",
        type=Path,
        help="a CSV file with each person's amplitudes and latencies",
    )
    _add_window(add)
    _add_method(parser, "mxne")
    _add_shared(parser)


def _add_bids(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("bids_dir", type=Path, help="the root of the data set")
    add("output_dir", type=Path, help="the derivatives data set to write, or to resume")
    add("analysis_level", choices=("participant", "group"))
    add("--task", help="needed if there are several")
    labels: dict[str, Any] = {"nargs": "+", "action": "extend", "metavar": "LABEL"}
    add("--participant-label", "--participant_label", **labels, help="default: all")
    add(
        "--session-label",
        "--session_label",
        **labels,
        help="default: all, each by itself",
    )
    add("--run", **labels, help="default: all, joined")
    add(
        "--derivatives", type=Path, metavar="FOLDER",
        help="fit the cleaned Epochs there, such as mne-bids-pipeline's",
    )  # fmt: skip
    add("--desc", help="names the analysis in its files; default: after its conditions")
    add("--overwrite", action="store_true", help="replace what other settings gave")
    add("--n-jobs", "--jobs", "--n_cpus", type=int, help="the number of workers")
    add(
        "--dask", metavar="ADDRESS", help="of a scheduler whose workers see these files"
    )
    _add_window(add)
    _add_method(parser, "mxne")
    add("--unguided", action="store_true", help="solve over all sources, as published")
    _add_inputs(parser)


def _add_window(add: Any) -> None:
    add(
        "--window", nargs=2, type=float, metavar=("START", "STOP"),
        help="for the table of each person's amplitudes and latencies, in s",
    )  # fmt: skip


def _add_shared(parser: argparse.ArgumentParser) -> None:
    _add_inputs(parser)
    _add_outputs(parser.add_argument_group("what to save").add_argument)


def _add_inputs(parser: argparse.ArgumentParser) -> None:
    _add_head(parser.add_argument_group("the head").add_argument)
    _add_channels(parser.add_argument_group("the channels").add_argument)
    _add_trials(parser.add_argument_group("the trials").add_argument)


def _add_method(parser: argparse.ArgumentParser, default: str) -> None:
    add = parser.add_argument
    # Each has a file, which is not imported, as that would keep --help waiting.
    names = [
        module.name for module in iter_modules(_methods.__path__) if not module.ispkg
    ]
    parser.set_defaults(default_method=default)
    add(
        "--method",
        choices=sorted([*names, "power_contrast"]),
        help=f"start with patch_sbl, which finds the extent too; default: {default}",
    )
    add(
        "--band", nargs=2, type=float, metavar=("LOW", "HIGH"),
        help="find where the power in this band changes, in Hz, by power_contrast",
    )  # fmt: skip
    add(
        "--reference", nargs="+", metavar="NAME",
        help="for --band: another condition, a file, or START STOP; else the band's flanks",
    )  # fmt: skip
    add(
        "--contrast",
        nargs=2,
        metavar="NAME",
        help="the first condition less the second",
    )
    add("--n-regions", type=int, help="give so many, whether significant or not")
    add("--level", type=float, help="how often noise may give a region; default: 0.02")
    add(
        "--set", action="append", type=_setting, default=[], metavar="NAME=VALUE",
        help="an option of the method, such as alpha=40 or 'wsize=[16,64]'",
    )  # fmt: skip


def _add_head(add: Any) -> None:
    add("--template", action="store_true", help="use the template head; needs no MRI")
    add(
        "--montage",
        help="for the template: a cap's name or a file, in place of the data's positions",
    )
    add("--spacing", help="the template's sources, such as ico4 or vol7; default: oct6")
    add("--subjects-dir", type=Path, help="FreeSurfer's, for names and MNI coordinates")
    add("--parc", default="aparc", help="the parcellation; default: %(default)s")


def _add_channels(add: Any) -> None:
    add(
        "--average-reference",
        action="store_true",
        help="add the projector that EEG needs",
    )
    add("--bad", action="append", default=[], metavar="CHANNEL", help="leave it out")
    add(
        "--type", action="append", type=_setting, default=[], metavar="CHANNEL=TYPE",
        help="correct a channel's type, such as EXG1=eog",
    )  # fmt: skip
    add("--pick", choices=("eeg", "meg", "mag", "grad"), help="fit these channels only")
    add(
        "--scale", type=float, metavar="FACTOR", help="such as 1e-6, for µV stored as V"
    )
    add("--compensation", type=int, metavar="GRADE", help="of a CTF recording")


def _add_trials(add: Any) -> None:
    span = {"nargs": 2, "type": literal, "metavar": ("START", "STOP")}
    add(
        "--condition",
        action="append",
        help="a name, tag or event; repeat for a joint fit. For --band without --epoch, "
        "annotations that have a duration",
    )
    add("--epoch", **span, help="cut a raw recording around the events, in s")
    add(
        "--filter", nargs=2, type=literal, metavar=("LOW", "HIGH"),
        help="filter a raw recording first, in Hz; None leaves an end open",
    )  # fmt: skip
    add(
        "--reject", action="append", type=_limit, metavar="LIMIT",
        help="drop a raw recording's trials above it, peak to peak: 150e-6 for EEG, "
        "or mag=4e-12",
    )  # fmt: skip
    add(
        "--baseline", **span, help="in s; None is the edge. For a raw recording: None 0"
    )
    add("--stim-channel", metavar="NAME", help="read the triggers from this one alone")
    add(
        "--stim-mask",
        type=literal,
        metavar="BITS",
        help="of a code, such as 255 or 0xff",
    )
    add("--min-duration", type=float, metavar="SECONDS", help="ignore shorter codes")


def _add_outputs(add: Any) -> None:
    add("--out", type=Path, help="the HDF5 file to save the fit in")
    add("--table", type=Path, help="the CSV file to save the regions in")
    add("--report", type=Path, help="the HTML file to save a report in")
    add("--overwrite", action="store_true", help="replace those files if they exist")
