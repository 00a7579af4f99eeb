"""Several runs of one person, on the command line."""

import re
from pathlib import Path

import mne
import numpy as np
import pandas as pd
import pytest
from scenes import two_points

import mne_sparse_inverse as msi
from benchmarks.shared import people, workloads
from mne_sparse_inverse._app import cli


@pytest.fixture
def runs(head, files, tmp_path):
    """Two raw runs of five trials each, the same as epochs, a forward and a covariance."""
    paths = {"raw": [], "epo": []}
    for run in range(2):
        trials = [two_points(head, seed=5 * run + k, snr=0).evoked for k in range(5)]
        data = [trial.data for trial in trials]
        info = trials[0].info
        raw = mne.io.RawArray(np.hstack(data), info)
        raw.set_annotations(mne.Annotations((60 + 160 * np.arange(5)) / 600, 0, "tone"))
        raw.info["bads"] = [info.ch_names[run]]
        for kind, recording in [
            ("raw", raw),
            ("epo", mne.EpochsArray(data, info, tmin=-0.1)),
        ]:
            paths[kind].append(str(tmp_path / f"{run}-{kind}.fif"))
            recording.save(paths[kind][-1])
    return paths | {"model": [*map(str, files[1:])]}


@pytest.mark.parametrize("kind", ["raw", "epo"])
def test_runs_are_one_recording(head, runs, tmp_path, kind, capsys):
    flags = "--epoch -0.09 0.15 --condition tone" if kind == "raw" else ""
    flags += f" --method mxne --unguided --level 0.05 --out {tmp_path}/fit.h5"
    assert cli.main(["fit", *runs[kind], *runs["model"], *flags.split()]) == 0
    fit = msi.read_fit(tmp_path / "fit.h5")
    assert "2 runs were joined" in capsys.readouterr().out
    assert fit.residual.nave == 10
    assert [region.significant for region in fit.regions()[:2]] == [True, True]
    assert (fit.params["guided"], fit.params["level"]) == (False, 0.05)
    assert [*fit.noise.dropped] == (head.info.ch_names[:2] if kind == "raw" else [])


def test_runs_that_do_not_match_are_refused(runs, tmp_path, capsys):
    first, second = runs["raw"]
    raw = mne.io.read_raw(second, preload=True)
    raw.copy().drop_channels("Cz").save(fewer := tmp_path / "fewer-raw.fif")
    raw.resample(300).save(slower := tmp_path / "slower-raw.fif")
    for other, message in [
        (first, "given twice"),
        (runs["epo"][0], "all be raw"),
        (fewer, "differ in the channels Cz"),
        (slower, "one sampling rate"),
    ]:
        words = ["fit", first, str(other), *runs["model"], "--epoch", "0", "0.1"]
        assert cli.main(words) == 1
        assert message in capsys.readouterr().err


def first_region_of_readme_command(index):
    text = (
        (Path(__file__).parents[2] / "README.md").read_text("utf-8").replace("\\\n", "")
    )
    words = re.findall(r"^mne-sparse-inverse (fit .*)", text, re.M)[index].split()
    person = Path(words[1]).parent.name
    words[1:2] = map(str, sorted((workloads.DATA / "motor").glob(f"{person}R*.edf")))
    assert cli.main(words[: words.index("--report")]) == 0
    return pd.read_csv(words[words.index("--table") + 1]).iloc[0]


@pytest.mark.usefixtures("real")
def test_the_first_command_of_the_readme_finds_the_hand(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    first = first_region_of_readme_command(0)
    assert np.linalg.norm(first[["mni_x", "mni_y", "mni_z"]] - people.HANDS[0]) < 20
    assert first.power_change < 0


@pytest.mark.usefixtures("real")
def test_the_second_command_of_the_readme_finds_the_visual_cortex(
    tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    first = first_region_of_readme_command(1)
    assert first.mni_x < 0
    assert first.mni_y < -75
    assert first.peak_time == pytest.approx(0.21, abs=0.03)
