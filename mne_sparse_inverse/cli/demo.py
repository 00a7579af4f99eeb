"""The ``demo`` command."""

from argparse import Namespace
from itertools import count
from pathlib import Path

from ..demo import run_demo


def run(_: Namespace) -> None:
    names = (Path(f"demo-{n}.png" if n > 1 else "demo.png") for n in count(1))
    run_demo(next(name for name in names if not name.exists()))
