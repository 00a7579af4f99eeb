"""The BIDS app on ten times the people."""

import io
from contextlib import redirect_stderr, redirect_stdout
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

from mne_sparse_inverse._app.cli import main

from ..shared.studies import motor_as_bids
from ..shared.verdicts import report
from ..shared.workloads import DATA
from .timing import measure

FLAGS = "--condition left --epoch -0.2 0.4 --filter 1 40 --run 1 --spacing oct5 --n-regions 1"


def linked(source, root, count):
    """Return a data set of so many people, who take turns with the source's files."""
    people = sorted(source.glob("sub-*"))
    for number in range(count):
        person, name = people[number % len(people)], f"sub-{number:03}"
        (root / name / "eeg").mkdir(parents=True)
        for file in person.glob("eeg/*"):
            (root / name / "eeg" / file.name.replace(person.name, name)).symlink_to(
                file
            )
    return root


def app(root, level):
    with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
        assert not main(["bids", str(root), f"{root}-out", level, *FLAGS.split()])


def bids(_):
    """Everything happens in one process, so that its memory is all there is."""
    if not DATA:
        return print("Skipped: set MSI_DATA.")
    with TemporaryDirectory() as folder:
        source = motor_as_bids(Path(folder, "motor"))
        first, *roots = (linked(source, Path(folder, str(n)), n) for n in (1, 20, 200))
        app(first, "participant")  # which builds the template
        for level in ("group", "participant"):
            small, large = (
                measure(partial(tuple, (root, level)), app) for root in roots
            )
            for what, unit, most, before, after in [
                ("time", "s", 12, small.seconds, large.seconds),
                ("peak memory", "GB", 1.2, small.peak_gb, large.peak_gb),
            ]:
                yield report(
                    f"{level}, 200 people over 20: {what}", after / before, most, at_most=True,
                    unit="x", detail=f"{before:.2f} to {after:.2f} {unit}",
                )  # fmt: skip
