"""With a number for alpha, a method is only a thin adapter around its solver."""

import sys
from pathlib import Path

import pytest

import mne_sparse_inverse as msi

PACKAGE = Path(msi.__file__).parent


def files_run_by(call):
    """Return the package's files in which a call runs at least one function."""
    call()  # The first call also runs the imports.
    names = set()
    sys.setprofile(lambda frame, *_: names.add(frame.f_code.co_filename))
    try:
        call()
    finally:
        sys.setprofile(None)
    paths = (Path(name) for name in names)
    return {path.relative_to(PACKAGE) for path in paths if path.is_relative_to(PACKAGE)}


@pytest.mark.parametrize("method", [msi.mxne, msi.tf_mxne, msi.sts])
def test_a_given_alpha_runs_few_files_and_none_of_the_detector(head, sim, method):
    inputs = sim.evoked, head.forward, sim.noise_cov
    plain = files_run_by(lambda: method(*inputs, alpha=30, verbose="info"))
    assert not [path for path in plain if path.parts[0] == "_detection"]
    assert len(plain) <= 30, sorted(map(str, plain))
    automatic = files_run_by(lambda: method(*inputs))
    assert Path("_detection/detect.py") in automatic
