"""The ``sys-info`` subcommand."""

import platform
import re
from argparse import Namespace
from importlib import metadata

import joblib
from threadpoolctl import threadpool_info

from ..._utils.checks import memory_limit
from ..._version import __version__


def run(_: Namespace) -> None:
    """Print the versions and the computing resources that a bug report should mention."""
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
    # Requirements with a marker, after a semicolon, are optional.
    requirements = [
        line
        for line in metadata.requires("mne-sparse-inverse") or []
        if ";" not in line
    ]
    names = [re.split(r"[^\w-]", line)[0] for line in requirements]
    for name in [*names, "nilearn", "abagen", "mne-bids", "pyvistaqt", "distributed"]:
        found = metadata.distributions(name=name)
        rows[name] = next((package.version for package in found), "not installed")
    print("\n".join(f"{name:<20}{value}" for name, value in rows.items()))
