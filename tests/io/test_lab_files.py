"""Paused recordings, readers that need options, and line noise."""

from functools import partial

import mne
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from mne_sparse_inverse._app.cli import main
from mne_sparse_inverse._io.breaks import annotated_breaks
from mne_sparse_inverse._io.formats import read_file
from mne_sparse_inverse._io.preparation import Preprocessing
from mne_sparse_inverse._io.runs import read_recording

SECONDS = np.arange(20) + 0.5


def clock():
    """Return a Raw whose channel shows the time in µV, and whose events are named by theirs."""
    data = 1e-6 * np.arange(2000)[None] / 100
    raw = mne.io.RawArray(data, mne.create_info(["Cz"], 100.0, "eeg"))
    return raw.set_annotations(mne.Annotations(SECONDS, 0, [*map(str, SECONDS)]))


def write_paused(path, lost):
    """Write `clock` as a discontinuous file that lacks the records of the ``lost`` seconds."""
    clock().export(path, overwrite=True, verbose="error")
    content = bytearray(path.read_bytes())
    start, count = int(content[184:192]), int(content[236:244])
    size = (len(content) - start) // count
    content[192:197] = f"{path.suffix[1:].upper()}+D".encode()
    content[236:244] = f"{count - len(lost):<8}".encode()
    for second in sorted(lost, reverse=True):
        del content[start + second * size : start + (second + 1) * size]
    path.write_bytes(content)


def assert_events_show_their_time(raw, count):
    events = raw.annotations[raw.annotations.description != "boundary"]
    shown = 1e6 * raw.get_data()[0, raw.time_as_index(events.onset, use_rounding=True)]
    assert len(events) == count
    assert_allclose(shown, [*map(float, events.description)], atol=0.005)


@given(st.sets(st.integers(1, 18), max_size=6), st.sampled_from(["a.edf", "a.bdf"]))
def test_events_after_a_pause_are_on_time(tmp_path_factory, lost, name):
    write_paused(path := tmp_path_factory.mktemp("paused") / name, lost)
    raw = read_file(path)
    assert_events_show_their_time(raw, 20 - len(lost))
    jumps = np.flatnonzero(np.diff(raw.get_data()[0]) > 0.5e-6) + 1
    assert annotated_breaks(raw).tolist() == jumps.tolist()


def test_a_sidecars_events_follow_the_pause_too(tmp_path):
    write_paused(path := tmp_path / "sub-01_task-a_eeg.edf", {4, 5})
    rows = "".join(f"{second}\t0\t{second}\n" for second in SECONDS)
    (tmp_path / "sub-01_task-a_events.tsv").write_text(
        f"onset\tduration\ttrial_type\n{rows}"
    )
    with pytest.warns(RuntimeWarning, match="2 of the 20 events"):
        assert_events_show_their_time(read_recording(path)[0], 18)


def test_a_reader_gets_its_options(tmp_path, monkeypatch, capsys):
    def refusing(name, _, **options):
        raise OSError(f"{name} with {options}")

    for name in ("cnt", "nicolet"):
        monkeypatch.setattr(mne.io, f"read_raw_{name}", partial(refusing, name))
    for name, flags, expected in [
        (
            "a.cnt",
            "--read-option data_format=int32",
            "cnt with {'data_format': 'int32'}",
        ),
        ("a.data", "", "nicolet with {'ch_type': 'eeg'}"),
        ("a.data", "--read-option ch_type=seeg", "nicolet with {'ch_type': 'seeg'}"),
    ]:
        (tmp_path / name).write_bytes(b"Version 3.0" + bytes(99))
        assert main(["fit", str(tmp_path / name), "--template", *flags.split()]) == 1
        said = capsys.readouterr().err
        assert expected in said
        assert "--read-option NAME=VALUE" in said


def test_a_notch_removes_the_line_and_its_harmonics_alone():
    times = np.arange(20000) / 500
    alpha, *line = (1e-5 * np.sin(2 * np.pi * hz * times) for hz in (10, 50, 150))
    raw = mne.io.RawArray([alpha + sum(line)], mne.create_info(["MEG 1"], 500.0, "mag"))
    clean, steps = Preprocessing(notch=50).filter_and_reference(raw, raw.ch_names)
    assert_allclose(clean.get_data()[0, 4000:-4000], alpha[4000:-4000], atol=2e-7)
    assert "at 50, 100, 150, 200 Hz" in steps[0]
    with pytest.raises(ValueError, match="between 2 and 248 Hz"):
        Preprocessing(notch=300, epoch=(0, 1)).check(raw, "the run")
