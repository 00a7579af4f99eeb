"""What an editor knows of the results."""

import subprocess
import sys
from pathlib import Path

from mne_sparse_inverse._batch.registry import METHODS

SCRIPT = """
from typing import assert_type

import mne

import mne_sparse_inverse as msi


def use(evoked: mne.Evoked, forward: mne.Forward, cov: mne.Covariance) -> None:
    fit = msi.{method}(evoked, forward, cov, tmin=0, output="fit")
    assert_type(fit, msi.SparseFit)
    assert_type(fit.regions(), list[msi.Region])
    assert_type(fit.residual, mne.Evoked | list[mne.Evoked])
    msi.{method}(evoked, forward, cov, tmim=0)  # type: ignore[call-overload]
"""


def test_the_output_decides_the_type(tmp_path):
    for method in METHODS:
        (tmp_path / f"use_{method}.py").write_text(SCRIPT.format(method=method))
    command = [sys.executable, "-m", "mypy", tmp_path]
    done = subprocess.run(
        command, cwd=Path(__file__).parents[1], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout
