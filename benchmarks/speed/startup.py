"""What a new process waits for."""

import os
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from ..shared.verdicts import report
from ..shared.workloads import DATA
from .timing import slower

COMMAND = "import sys; from mne_sparse_inverse._app.cli import main; sys.exit(main())"


def seconds(code, *arguments, **environment):
    start = time.perf_counter()
    subprocess.run(
        [sys.executable, "-c", code, *map(str, arguments)],
        env=os.environ | environment, capture_output=True, check=True,
    )  # fmt: skip
    return time.perf_counter() - start


def imports(_):
    calls = ["import mne"], ["import mne_sparse_inverse"], [COMMAND, "fit", "--help"]
    peer, ours, asked = np.median(
        [[seconds(*c) for c in calls] for _ in range(7)], axis=0
    )
    yield slower("import, over import mne", ours, peer, 3, aim=1.5)
    yield report("--help", asked, 0.5, at_most=True, unit=" s")


def template(_):
    """Run the README's command with an empty cache, and again."""
    if not DATA:
        return print("Skipped: set MSI_DATA.")
    flags = (
        "--template --average-reference --condition T1 --epoch -0.2 0.4 --filter 1 40"
    )
    fit = COMMAND, "fit", DATA / "motor/S002R03.edf", *flags.split(), "--overwrite"
    for outputs in (["--table"], ["--table", "--report"]):
        runs = []
        for _ in range(3):
            with TemporaryDirectory() as folder:
                names = {"--table": "t.csv", "--report": "r.html"}
                saving = [
                    x for flag in outputs for x in (flag, Path(folder, names[flag]))
                ]
                runs.append(
                    [seconds(*fit, *saving, MSI_CACHE=folder) for _ in range(2)]
                )
        name = f"first run over later, {' '.join(outputs)}"
        yield slower(name, *np.median(runs, axis=0), 2, aim=1.3)
