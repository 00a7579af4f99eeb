"""The ``mne-sparse-inverse`` command."""

import argparse
from collections.abc import Sequence
from itertools import count
from pathlib import Path

from .demo import run_demo


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="mne-sparse-inverse")
    commands = parser.add_subparsers(required=True)
    commands.add_parser("demo", help="find two simulated sources and draw them")
    parser.parse_args(argv)
    names = (Path(f"demo-{n}.png" if n > 1 else "demo.png") for n in count(1))
    run_demo(next(name for name in names if not name.exists()))
    return 0
