"""What is slow to import waits until it is needed."""

import subprocess
import sys

import pytest
from scenes import needs_mne_1_13

CASES = {
    "import mne_sparse_inverse": {"numpy", "mne"},
    "from mne_sparse_inverse._app.cli import make_parser; make_parser()": {
        "numpy",
        "mne",
    },
    "import mne_sparse_inverse as m; m.svb_sccd, m.fit_batch": {
        "numba",
        "h5py",
        "pandas",
    },
}


@needs_mne_1_13  # Before that, MNE itself imports Numba.
@pytest.mark.parametrize("code", CASES)
def test_nothing_slow_is_imported_early(code):
    command = [sys.executable, "-c", f"{code}; import sys; print(*sys.modules)"]
    loaded = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert "mne_sparse_inverse" in loaded.split()
    assert not CASES[code] & set(loaded.split())
