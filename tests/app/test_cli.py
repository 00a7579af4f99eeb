"""The command: its output, its errors, and the flags that it suggests."""

import shlex
import subprocess
import sys
from pathlib import Path

import mne
import pytest

import mne_sparse_inverse as msi
from mne_sparse_inverse._app.cli import main
from mne_sparse_inverse._app.cli.parser import make_parser
from mne_sparse_inverse._app.cli.remedies import FLAGS
from mne_sparse_inverse._batch.registry import METHODS
from mne_sparse_inverse._utils.messages import Remedy


def test_the_installed_command_fits_saves_and_summarises(files, tmp_path):
    command = [Path(sys.executable).with_name("mne-sparse-inverse"), "fit", *files]
    command += ["--method", "mxne", "--out", tmp_path / "fit.h5", "--set", "alpha=40"]
    command += ["--condition", "other", "--condition", "0", "--baseline", "None", "0"]
    done = subprocess.run(
        [*command, "--bad", "Cz"], capture_output=True, text=True, check=True
    )
    assert done.stdout.count("<Region | at") == 2
    fit = msi.read_fit(tmp_path / "fit.h5")
    assert (fit.alpha, [e.comment for e in fit.residual]) == (
        40,
        ["other", "simulated"],
    )
    assert "Cz" not in fit.residual[0].ch_names


@pytest.mark.parametrize(
    ("order", "extra", "message"),
    [
        ((0, 1, 2), [], "by name or index: ['simulated', 'other']"),
        ((0, 2, 1), ["--condition", "0"], "Could not read a forward"),
        ((1, 1, 2), ["--condition", "0"], "Could not read evoked data"),
        ((0, 1, 2), ["--condition", "0", "--set", "alpha=high"], "alpha must be"),
        ((0, 1, 2), ["--condition", "0", "--bad", "nose"], "nose"),
        ((0, 1, 2), ["--set", "radius=1"], "radius: not an option"),
        ((0, 1, 2), ["--out", __file__], "exists"),
        ((0, 1, 2), ["--table", __file__], "exists"),
        ((0, 1, 2), ["--template"], "either a forward solution or --template"),
        ((0,), [], "either a forward solution or --template"),
        ((0, 1), ["--spacing", "ico4"], "goes with --template"),
        ((0, 1), ["--condition", "0", "--subjects-dir", "absent"], "no subject"),
    ],
)
def test_user_errors_are_one_line(files, tmp_path, capsys, order, extra, message):
    paths = [str(files[index]) for index in order]
    assert main(["fit", *paths, "--out", str(tmp_path / "fit.h5"), *extra]) == 1
    error = capsys.readouterr().err
    assert error.startswith("error: ")
    assert message in error
    assert not (tmp_path / "fit.h5").exists()


def test_sys_info(capsys):
    assert main(["sys-info"]) == 0
    rows = dict(line.split(None, 1) for line in capsys.readouterr().out.splitlines())
    assert rows["mne-sparse-inverse"] == msi.__version__
    assert rows["numpy"][0].isdigit()


def test_the_parser_offers_every_method():
    for name in [*METHODS, "power_contrast"]:
        assert make_parser().parse_args(["fit", "a", "--method", name]).method == name


@pytest.mark.parametrize("remedy", Remedy)
def test_every_remedy_has_a_flag_that_the_parser_knows(remedy):
    example = FLAGS[remedy].partition(", or ")[0]
    numbers = {"START", "STOP", "LOW", "HIGH", "LIMIT", "FACTOR", "GRADE", "N"}
    words = ["1" if word in numbers else word for word in shlex.split(example)]
    parsed = vars(make_parser().parse_args(["fit", "a", *words]))
    defaults = vars(make_parser().parse_args(["fit", "a"]))
    # Comparing the names shows that no flag was accepted as a mere abbreviation.
    changed = {
        f"--{name}".replace("_", "-")
        for name in parsed
        if parsed[name] != defaults[name]
    }
    assert changed == {word for word in words if word.startswith("--")}


def test_an_error_names_the_flags_of_its_remedies(files, capsys):
    assert main(["fit", *map(str, files), "--filter", "1", "40"]) == 1
    assert capsys.readouterr().err.endswith(
        " On the command line: --filter LOW HIGH; --set tmin=START --set tmax=STOP.\n"
    )


def test_a_warning_names_the_flags_of_its_remedies(sim, files, capsys):
    evoked = sim.evoked.copy().pick("eeg")
    evoked.data *= 1e6
    mne.write_evokeds(files[0], evoked, overwrite=True)
    assert main(["fit", *map(str, files[:2]), "--method", "mxne"]) == 0
    (line,) = [
        line for line in capsys.readouterr().err.splitlines() if "stored as" in line
    ]
    assert line.startswith("warning: ")
    assert line.endswith(" On the command line: --scale FACTOR.")


def test_the_wording_of_a_message_suggests_no_flag(files, capsys):
    assert main(["fit", *map(str, files), "--bad", "epoch= bad"]) == 1
    error = capsys.readouterr().err
    assert "epoch= bad" in error
    assert "On the command line" not in error
