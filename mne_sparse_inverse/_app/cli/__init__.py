"""The ``mne-sparse-inverse`` command. Each of its commands is a module here."""

import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path

from .parser import FLAGS, make_parser


def _complain(kind: str, message: object) -> None:
    """Print one line, with the flags that do what its remedies say."""
    text = rest = " ".join(str(message).splitlines())
    flags = []
    for remedy, flag in FLAGS.items():
        flags += [flag] * (remedy in rest)
        rest = rest.replace(remedy, "")
    hint = f" On the command line: {'; '.join(dict.fromkeys(flags))}." * bool(flags)
    print(f"{kind}: {text}{hint}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. What the user can mend is one line on stderr, and status 1."""
    parser = make_parser()
    args, rest = parser.parse_known_args(argv)
    while rest and rest[0][:1] != "-" and "files" in args:
        args.files.append(Path(rest.pop(0)))  # argparse misses those after a flag
    if rest:
        parser.error(f"unrecognized arguments: {' '.join(rest)}")
    command = import_module(f".{args.command.replace('-', '_')}", __name__)
    with warnings.catch_warnings(action="default", category=RuntimeWarning):
        warnings.showwarning = lambda text, *_: _complain("warning", text)
        try:
            command.run(args)
        except (ValueError, TypeError, OSError, MemoryError, ImportError) as error:
            _complain("error", error)
            return 1
    return 0
