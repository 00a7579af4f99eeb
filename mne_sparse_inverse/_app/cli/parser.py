"""The arguments of the command and its subcommands.

This module imports neither NumPy nor MNE, so that ``--help`` answers at once.
"""

import argparse
import ast
from pathlib import Path
from pkgutil import iter_modules
from typing import Any

from ... import _methods
from ..._version import __version__


def literal(text: str) -> Any:
    """Return the value of a Python literal, and any other text unchanged."""
    try:
        return ast.literal_eval(text)
    except (ValueError, SyntaxError):
        return text


def _setting(text: str) -> tuple[str, Any]:
    """Return the name and the value in an argument of the form NAME=VALUE."""
    name, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"write NAME=VALUE, not {text!r}")
    return name, literal(value)


def _limit(text: str) -> tuple[str, float]:
    """Return the channel type and the limit in a ``--reject`` like "150e-6" or "mag=4e-12".

    The type is EEG by default. No electrode swings by a volt, so an EEG or EOG limit of 1 or
    more is taken to be in µV, and converted to V.
    """
    kind, value = _setting(text if "=" in text else f"eeg={text}")
    if not (isinstance(value, int | float) and value > 0):
        raise argparse.ArgumentTypeError(
            f"write a limit like 150e-6 or mag=4e-12, not {text!r}"
        )
    if kind in ("eeg", "eog") and value >= 1:
        return kind, value / 1e6
    return kind, value


def make_parser() -> argparse.ArgumentParser:
    """Return the parser of the command, with all its subcommands."""
    parser = argparse.ArgumentParser(
        "mne-sparse-inverse", description="Sparse source imaging for MEG and EEG."
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(required=True, dest="command")
    _add_fit(commands.add_parser("fit", help="find the sources of a recording"))
    _add_group(commands.add_parser("group", help="find the sources that people share"))
    _add_bids(commands.add_parser("bids", help="fit a BIDS study, as a BIDS app"))
    commands.add_parser("demo", help="find two simulated sources and draw them")
    commands.add_parser("sys-info", help="print versions, for a bug report")
    return parser


def _add_fit(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of the ``fit`` subcommand."""
    add = parser.add_argument
    add(
        "files",
        type=Path,
        nargs="+",
        metavar="FILE",
        help="a raw recording, epochs or evoked data in any of MNE's formats, or several "
        "runs of one person; then the forward solution, unless --template; then a noise "
        "covariance, unless it is to be learned",
    )
    _add_method(parser, "tf_mxne")
    add("--unguided", action="store_true", help="solve over all sources, as published")
    add(
        "--spikes",
        nargs="?",
        const=True,
        metavar="NAME",
        help="align, sort and fit marked spikes: the events of this name or of --condition, "
        "or else those called spikes. The default method is then patch_sbl",
    )
    add(
        "--nifti",
        type=Path,
        help="the .nii or .nii.gz file to save the estimate on the T1 in",
    )
    _add_inputs_and_outputs(parser)
    add = parser.add_argument_group("the head's position in a KIT system").add_argument
    add(
        "--mrk",
        type=Path,
        action="append",
        metavar="FILE",
        help="the markers; may repeat",
    )
    add("--elp", type=Path, metavar="FILE", help="the digitised fiducials and coils")
    add("--hsp", type=Path, metavar="FILE", help="the digitised head shape")


def _add_group(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of the ``group`` subcommand."""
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
    _add_inputs_and_outputs(parser)


def _add_bids(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of the ``bids`` subcommand."""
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
        "--derivatives",
        type=Path,
        metavar="FOLDER",
        help="fit the cleaned Epochs there, such as mne-bids-pipeline's",
    )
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
    """Add ``--window``. Here and below, ``add`` is the ``add_argument`` of a parser."""
    add(
        "--window",
        nargs=2,
        type=float,
        metavar=("START", "STOP"),
        help="for the table of each person's amplitudes and latencies, in s",
    )


def _add_inputs_and_outputs(parser: argparse.ArgumentParser) -> None:
    """Add the flags that describe the data, and those that name the files to save."""
    _add_inputs(parser)
    _add_outputs(parser.add_argument_group("what to save").add_argument)


def _add_inputs(parser: argparse.ArgumentParser) -> None:
    """Add the flags that describe the head, the channels and the trials."""
    _add_head(parser.add_argument_group("the head").add_argument)
    _add_channels(parser.add_argument_group("the channels").add_argument)
    _add_trials(parser.add_argument_group("the trials").add_argument)


def _add_method(parser: argparse.ArgumentParser, default: str) -> None:
    """Add the flags that choose the method and its options."""
    add = parser.add_argument
    # Each method has a file of its name. Importing the methods would slow down --help.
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
        "--band",
        nargs=2,
        type=float,
        metavar=("LOW", "HIGH"),
        help="find where the power in this band changes, in Hz, by power_contrast",
    )
    add(
        "--reference",
        nargs="+",
        metavar="NAME",
        help="for --band: another condition, a file, or START STOP; else the band's flanks",
    )
    add(
        "--contrast",
        nargs=2,
        metavar="NAME",
        help="the first condition less the second",
    )
    add("--n-regions", type=int, help="give so many, whether significant or not")
    add("--level", type=float, help="how often noise may give a region; default: 0.02")
    add(
        "--set",
        action="append",
        type=_setting,
        default=[],
        metavar="NAME=VALUE",
        help="an option of the method, such as alpha=40 or 'wsize=[16,64]'",
    )


def _add_head(add: Any) -> None:
    """Add the flags for the head model and the anatomy."""
    add("--template", action="store_true", help="use the template head; needs no MRI")
    add(
        "--montage",
        help="for the template: a cap's name or a file, in place of the data's positions",
    )
    add("--spacing", help="the template's sources, such as ico4 or vol7; default: oct6")
    add(
        "--conductivity",
        nargs=3,
        type=float,
        metavar=("BRAIN", "SKULL", "SCALP"),
        help="of the head model that is built, in S/m; default: 0.3 0.006 0.3",
    )
    add("--subjects-dir", type=Path, help="FreeSurfer's, for names and MNI coordinates")
    add("--parc", default="aparc", help="the parcellation; default: %(default)s")


def _add_channels(add: Any) -> None:
    """Add the flags that correct and select the channels."""
    add(
        "--average-reference",
        action="store_true",
        help="add the projector that EEG needs",
    )
    add("--bad", action="append", default=[], metavar="CHANNEL", help="leave it out")
    add(
        "--type",
        action="append",
        type=_setting,
        default=[],
        metavar="CHANNEL=TYPE",
        help="correct a channel's type, such as EXG1=eog",
    )
    add("--pick", choices=("eeg", "meg", "mag", "grad"), help="fit these channels only")
    add(
        "--scale", type=float, metavar="FACTOR", help="such as 1e-6, for µV stored as V"
    )
    add(
        "--read-option",
        action="append",
        type=_setting,
        default=[],
        metavar="NAME=VALUE",
        help="an option of MNE's reader for the file's format, such as data_format=int32",
    )
    add("--compensation", type=int, metavar="GRADE", help="of a CTF recording")


def _add_trials(add: Any) -> None:
    """Add the flags that select conditions, and that filter and cut a raw recording."""
    span = {"nargs": 2, "type": literal, "metavar": ("START", "STOP")}
    add(
        "--condition",
        action="append",
        help="a name, tag or event; repeat for a joint fit. For --band without --epoch, "
        "annotations that have a duration",
    )
    add(
        "--events-column",
        metavar="NAME",
        help="the column of events.tsv that holds the conditions; default: trial_type",
    )
    add("--epoch", **span, help="cut a raw recording around the events, in s")
    add(
        "--filter",
        nargs=2,
        type=literal,
        metavar=("LOW", "HIGH"),
        help="filter a raw recording first, in Hz; None leaves an end open",
    )
    add(
        "--notch",
        type=float,
        metavar="HZ",
        help="remove line noise at this frequency and its harmonics from a raw recording",
    )
    add(
        "--reject",
        action="append",
        type=_limit,
        metavar="LIMIT",
        help="drop a raw recording's trials above it, peak to peak: 150e-6 for EEG, "
        "or mag=4e-12",
    )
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
    """Add the flags that name the files to save."""
    add("--out", type=Path, help="the HDF5 file to save the fit in")
    add("--table", type=Path, help="the CSV file to save the regions in")
    add(
        "--summary", type=Path, help="the CSV file to save a short table for a paper in"
    )
    add("--report", type=Path, help="the HTML file to save a report in")
    add("--overwrite", action="store_true", help="replace those files if they exist")
