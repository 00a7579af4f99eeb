import shutil

import pytest
from bids_studies import cap, run_of, write

from mne_sparse_inverse._app.bids import derivatives


@pytest.fixture(scope="session")
def written(tmp_path_factory):
    """Three people with two runs each. Cz is broken, and only a sidecar says so."""
    root = tmp_path_factory.mktemp("bids")
    for person in range(3):
        for run in (1, 2):
            raw = run_of(cap(), 2 * person + run).set_montage(None)
            raw.apply_function(lambda x: 300 * x, "Cz")
            raw.info["bads"] = ["Cz"] if run == 2 else []
            write(raw, root, f"0{person + 1}", run=run)
    return root


@pytest.fixture
def root(written, tmp_path):
    return shutil.copytree(written, tmp_path / "study")


@pytest.fixture
def no_reports(monkeypatch):
    monkeypatch.setattr(derivatives, "report_of", lambda *_: b"a report")
