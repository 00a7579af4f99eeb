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
    _add_fit(
        commands.add_parser("fit", help="find the sources of one person's recording")
    )
    _add_group(
        commands.add_parser("group", help="find the sources that several people share")
    )
    _add_bids(
        commands.add_parser(
            "bids", help="fit the participants or the group of a BIDS study"
        )
    )
    commands.add_parser("demo", help="find two simulated sources and draw them")
    commands.add_parser(
        "sys-info", help="print the installed versions, for a bug report"
    )
    return parser


def _add_fit(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of the ``fit`` subcommand."""
    add = parser.add_argument
    add(
        "files",
        type=Path,
        nargs="+",
        metavar="FILE",
        help="First the data: a raw recording, epochs or evoked data in any of MNE's formats, "
        "or several runs of one person. Then the forward solution, unless you give "
        "--template. Last, optionally, a noise covariance; without one the noise is "
        "estimated from the data.",
    )
    _add_method(parser, "tf_mxne")
    add(
        "--unguided",
        action="store_true",
        help="Search the whole source space, as the method's paper does, and not only around "
        "the dipoles that passed the test against the noise.",
    )
    add(
        "--spikes",
        nargs="?",
        const=True,
        metavar="NAME",
        help="Align marked spikes, sort them into types, and fit each type. The marks are the "
        "events of this NAME or of --condition, or else those whose names say that they "
        "are spikes. The default method is then patch_sbl.",
    )
    add(
        "--nifti",
        type=Path,
        help="Save the estimate as an image in the frame of the T1, in this .nii or .nii.gz "
        "file.",
    )
    _add_inputs_and_outputs(parser)
    add = parser.add_argument_group("the head's position in a KIT system").add_argument
    add(
        "--mrk",
        type=Path,
        action="append",
        metavar="FILE",
        help="The marker coils' positions in the helmet. Repeat it for several measurements.",
    )
    add(
        "--elp",
        type=Path,
        metavar="FILE",
        help="The digitised fiducials and marker coils.",
    )
    add("--hsp", type=Path, metavar="FILE", help="The digitised head shape.")


def _add_group(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of the ``group`` subcommand."""
    add = parser.add_argument
    add(
        "files",
        type=Path,
        nargs="+",
        metavar="FILE",
        help="The data, with one file for each person. BIDS runs of one person are joined.",
    )
    add(
        "--forward",
        type=Path,
        nargs="+",
        metavar="FILE",
        help="Each person's forward solution, in the order of the data. It is not needed with "
        "--template.",
    )
    add("--jobs", "--n-jobs", type=int, help="The number of processes to run at once.")
    add(
        "--out-dir",
        type=Path,
        help="Keep each person's results in this folder, so that an interrupted run can be "
        "resumed.",
    )
    add(
        "--long-table",
        type=Path,
        help="Save each person's amplitudes and latencies in this CSV file, for statistics.",
    )
    _add_window(add)
    _add_method(parser, "mxne")
    _add_inputs_and_outputs(parser)


def _add_bids(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of the ``bids`` subcommand."""
    add = parser.add_argument
    add("bids_dir", type=Path, help="The root folder of the BIDS data set.")
    add(
        "output_dir",
        type=Path,
        help="The folder to write the results in. Results that are already there are not "
        "fitted again.",
    )
    add(
        "analysis_level",
        choices=("participant", "group"),
        help="Whether to fit each participant alone, or the regions that they share.",
    )
    add("--task", help="The task to fit. It is needed if the data set has several.")
    labels: dict[str, Any] = {"nargs": "+", "action": "extend", "metavar": "LABEL"}
    add(
        "--participant-label",
        "--participant_label",
        **labels,
        help="The participants to fit. By default, all are.",
    )
    add(
        "--session-label",
        "--session_label",
        **labels,
        help="The sessions to fit. By default all are, each by itself.",
    )
    add("--run", **labels, help="The runs to join and fit. By default, all are.")
    add(
        "--derivatives",
        type=Path,
        metavar="FOLDER",
        help="Fit the cleaned Epochs in this folder, such as those of mne-bids-pipeline, in "
        "place of the raw recordings.",
    )
    add(
        "--desc",
        help="The label of this analysis in the names of its files. By default it is made "
        "from the conditions.",
    )
    add(
        "--overwrite",
        action="store_true",
        help="Replace results that were made with other settings.",
    )
    add(
        "--n-jobs",
        "--jobs",
        "--n_cpus",
        type=int,
        help="The number of processes to run at once.",
    )
    add(
        "--dask",
        metavar="ADDRESS",
        help="Run the fits on the Dask cluster with this scheduler. Its workers must see the "
        "same files.",
    )
    _add_window(add)
    _add_method(parser, "mxne")
    add(
        "--unguided",
        action="store_true",
        help="Search the whole source space, as the method's paper does, and not only around "
        "the dipoles that passed the test against the noise.",
    )
    _add_inputs(parser)


def _add_window(add: Any) -> None:
    """Add ``--window``. Here and below, ``add`` is the ``add_argument`` of a parser."""
    add(
        "--window",
        nargs=2,
        type=float,
        metavar=("START", "STOP"),
        help="The time, in s, in which each person's amplitudes and latencies are measured. "
        "By default it is the time around the group's peak.",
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
        help="The method to fit with. Start with patch_sbl, which also estimates each source's "
        f"area. The default is {default}.",
    )
    add(
        "--band",
        nargs=2,
        type=float,
        metavar=("LOW", "HIGH"),
        help="Find where the power in this frequency band, in Hz, rises or falls. This "
        "selects the method power_contrast.",
    )
    add(
        "--reference",
        nargs="+",
        metavar="NAME",
        help="What to compare the power of --band with: another condition, a file, or the "
        "span START STOP of the trials. By default it is compared with the frequencies "
        "beside the band.",
    )
    add(
        "--contrast",
        nargs=2,
        metavar="NAME",
        help="Fit the difference between two conditions, the first less the second.",
    )
    add(
        "--n-regions",
        type=int,
        help="Report this many regions, whether they are significant or not. By default, the "
        "significant ones are reported.",
    )
    add(
        "--level",
        type=float,
        help="The significance level, which is the probability that noise alone gives a "
        "region. The default is 0.02.",
    )
    add(
        "--set",
        action="append",
        type=_setting,
        default=[],
        metavar="NAME=VALUE",
        help="Set an option of the method, such as alpha=40 or 'wsize=[16,64]'. It may be "
        "repeated.",
    )


def _add_head(add: Any) -> None:
    """Add the flags for the head model and the anatomy."""
    add(
        "--template",
        action="store_true",
        help="Use the template head, for a person without an MRI.",
    )
    add(
        "--montage",
        help="With --template, take the electrodes' positions from this standard cap or file, "
        "and not from the data.",
    )
    add(
        "--spacing",
        help="The source space to build, such as ico4 for the cortex or vol7 for a grid of 7 "
        "mm. The default is oct6.",
    )
    add(
        "--conductivity",
        nargs=3,
        type=float,
        metavar=("BRAIN", "SKULL", "SCALP"),
        help="The conductivities of the head model that is built, in S/m. The defaults are "
        "0.3 0.006 0.3.",
    )
    add(
        "--subjects-dir",
        type=Path,
        help="FreeSurfer's folder of subjects, which gives the anatomical names and the MNI "
        "coordinates.",
    )
    add(
        "--parc",
        default="aparc",
        help="The parcellation that names the regions. The default is %(default)s.",
    )


def _add_channels(add: Any) -> None:
    """Add the flags that correct and select the channels."""
    add(
        "--average-reference",
        action="store_true",
        help="Give the EEG the average reference, which source imaging needs.",
    )
    add(
        "--bad",
        action="append",
        default=[],
        metavar="CHANNEL",
        help="Leave out this channel. It may be repeated.",
    )
    add(
        "--type",
        action="append",
        type=_setting,
        default=[],
        metavar="CHANNEL=TYPE",
        help="Correct a channel's type, as in EXG1=eog. It may be repeated.",
    )
    add(
        "--pick",
        choices=("eeg", "meg", "mag", "grad"),
        help="Fit only the channels of this type.",
    )
    add(
        "--scale",
        type=float,
        metavar="FACTOR",
        help="Multiply the data by this factor, such as 1e-6 if µV were stored as V.",
    )
    add(
        "--read-option",
        action="append",
        type=_setting,
        default=[],
        metavar="NAME=VALUE",
        help="Pass an option to MNE's reader for the file's format, such as "
        "data_format=int32.",
    )
    add(
        "--compensation",
        type=int,
        metavar="GRADE",
        help="Set the gradient compensation of a raw CTF recording to this grade.",
    )


def _add_trials(add: Any) -> None:
    """Add the flags that select conditions, and that filter and cut a raw recording."""
    span = {"nargs": 2, "type": literal, "metavar": ("START", "STOP")}
    add(
        "--condition",
        action="append",
        help="The condition to fit, by its name, one of its tags or its trigger code. Repeat "
        "it to fit several conditions with the same sources. With --band and no --epoch, "
        "it names annotations that have a duration.",
    )
    add(
        "--events-column",
        metavar="NAME",
        help="The column of a BIDS events.tsv that holds the conditions. The default is "
        "trial_type.",
    )
    add(
        "--epoch",
        **span,
        help="Cut a raw recording into trials with this span around the events, in s.",
    )
    add(
        "--filter",
        nargs=2,
        type=literal,
        metavar=("LOW", "HIGH"),
        help="Filter a raw recording to this band, in Hz. None leaves one end open.",
    )
    add(
        "--notch",
        type=float,
        metavar="HZ",
        help="Remove line noise at this frequency and its harmonics from a raw recording.",
    )
    add(
        "--reject",
        action="append",
        type=_limit,
        metavar="LIMIT",
        help="Drop the trials of a raw recording whose peak-to-peak amplitude exceeds this "
        "limit, such as 150e-6 for EEG or mag=4e-12.",
    )
    add(
        "--baseline",
        **span,
        help="Subtract the mean of this span, in s. None stands for an end of the trial. For "
        "a raw recording the default is None 0.",
    )
    add(
        "--stim-channel",
        metavar="NAME",
        help="Read the trigger codes from this channel alone.",
    )
    add(
        "--stim-mask",
        type=literal,
        metavar="BITS",
        help="Keep only these bits of each trigger code, such as 255 or 0xff.",
    )
    add(
        "--min-duration",
        type=float,
        metavar="SECONDS",
        help="Ignore trigger codes that last less than this.",
    )


def _add_outputs(add: Any) -> None:
    """Add the flags that name the files to save."""
    add(
        "--out",
        type=Path,
        help="Save the whole fit in this HDF5 file, which read_fit opens.",
    )
    add(
        "--table",
        type=Path,
        help="Save the full table of the regions in this CSV file.",
    )
    add(
        "--summary",
        type=Path,
        help="Save a short, rounded table for a paper in this CSV file.",
    )
    add(
        "--report",
        type=Path,
        help="Save a report with tables, checks and figures in this HTML file.",
    )
    add("--overwrite", action="store_true", help="Replace those files if they exist.")
