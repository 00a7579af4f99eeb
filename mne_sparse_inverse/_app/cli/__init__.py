"""The ``mne-sparse-inverse`` command. Each subcommand is a module with a function ``run``."""

import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from io import TextIOWrapper
from pathlib import Path

from .parser import make_parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command with the arguments ``argv``, and return its exit status.

    An error that the user can correct is printed as one line on stderr, and gives status 1.
    """
    for stream in (sys.stdout, sys.stderr):
        if isinstance(
            stream, TextIOWrapper
        ):  # A console may lack "²" or a condition's letters.
            stream.reconfigure(errors="backslashreplace")
    parser = make_parser()
    args, unparsed = parser.parse_known_args(argv)
    # argparse does not collect the file names that come after a flag.
    while unparsed and not unparsed[0].startswith("-") and "files" in args:
        args.files.append(Path(unparsed.pop(0)))
    if unparsed:
        parser.error(f"unrecognized arguments: {' '.join(unparsed)}")
    # Everything else is imported only now, so that --help answers at once.
    from .remedies import print_with_flags

    command = import_module(f".{args.command.replace('-', '_')}", __name__)
    with warnings.catch_warnings(action="default", category=RuntimeWarning):
        warnings.showwarning = lambda warning, *_: print_with_flags("warning", warning)
        try:
            command.run(args)
        except (ValueError, TypeError, OSError, MemoryError, ImportError) as error:
            print_with_flags("error", error)
            return 1
    return 0
