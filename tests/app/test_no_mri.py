"""From an EEG file with nothing but channel names to a table and a report."""

import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from benchmarks.shared import workloads
from mne_sparse_inverse._app.cli import main

TUTORIAL = Path(__file__).parents[2] / "tutorials" / "05_no_mri.py"


@pytest.mark.parametrize("recorded", [False, True], ids=["simulated", "recorded"])
def test_the_tutorial_and_the_command_find_a_visual_response(
    recorded, tmp_path, monkeypatch, capsys
):
    if recorded and workloads.DATA is None:
        pytest.skip("set MSI_DATA to the folder of the real recordings")
    if not recorded:
        monkeypatch.delenv("MSI_DATA", raising=False)
    made = runpy.run_path(str(TUTORIAL))
    plt.close("all")
    table = made["table"]
    visual = table[(table.mni_y < -50) & (table.p_value < 0.05)]
    assert visual.peak_time.between(0.1, 0.3).any()
    assert table.anatomy.notna().all()

    monkeypatch.chdir(tmp_path)
    made["epochs"].del_proj().save("<cue>-epo.fif", fmt="double")
    words = "fit <cue>-epo.fif --template --spacing ico4 --method patch_sbl"
    words = [*words.split(), "--report", "cue.html", "--table", "cue.csv"]
    assert main(words) == 1
    assert "--average-reference" in capsys.readouterr().err
    assert main([*words, "--average-reference"]) == 0
    assert f"> {table.anatomy[0]}" in capsys.readouterr().out
    assert_allclose(pd.read_csv("cue.csv").mni_x, table.mni_x, atol=0.1)
    page = Path("cue.html").read_text("utf-8")
    for part in (
        table.anatomy[0],
        "MNI (",
        "Level from",
        "Wipf",
        "depth=0.9",
        "on the MRI",
    ):
        assert part in page
    assert "<cue>" not in page
    assert main([*words, "--average-reference"]) == 1  # nothing is overwritten
