"""Reading recordings and montages in many formats, and preparing them for a fit."""

import subprocess
import sys
import warnings
from functools import partial
from pathlib import Path

import mne
import numpy as np
import pandas as pd
import pytest
from mne.io.constants import FIFF
from numpy.testing import assert_allclose
from scipy.io import savemat

import mne_sparse_inverse as msi
from benchmarks.shared.workloads import DATA
from mne_sparse_inverse._app.cli import main
from mne_sparse_inverse._io.conditions import select_epochs, select_evoked
from mne_sparse_inverse._io.formats import read_file
from mne_sparse_inverse._io.montages import read_montage
from mne_sparse_inverse._io.runs import read_recording

NAMES = mne.channels.make_standard_montage("biosemi32").ch_names
CUT = "--template --spacing oct4 --method mxne --average-reference --epoch -0.2 0.4"
TABLE = "name\tx\ty\tz\ttype\nCz\t0.5\t1\t9.5\tcup\nT7\t-8\t0\t0\tcup\nECG\tn/a\tn/a\tn/a\tx\n"


@pytest.fixture(scope="module")
def cap():
    return msi.datasets.template_head(None, "biosemi32", "oct4", sfreq=100)


@pytest.fixture(scope="module")
def raw(cap):
    """Event 1 has a source on the left, and 2 on the right; one trial of 1 is spoilt."""
    data = np.random.default_rng(0).normal(0, 4e-6, (33, 4200))
    onsets, times = 100 + 100 * np.arange(40), np.arange(40) / 100
    for first, x in enumerate((-0.045, 0.045)):
        course = 1e-7 * msi.simulation.wave(times, 0.15, 0.03)
        source = msi.simulation.point(cap.forward, (x, 0, 0.09), course)
        sim = msi.simulation.simulate(
            cap.forward, cap.info, cap.noise_cov, times, [source]
        )
        for onset in onsets[first::2]:
            data[:32, onset : onset + 40] += sim.clean.data
    data[32] *= 200
    data[3, 105:115] += 1e-3
    raw = mne.io.RawArray(data, mne.create_info([*NAMES, "ECG"], 100, "eeg"))
    return raw.set_annotations(
        mne.Annotations(onsets / 100, 0, ["Stimulus/S  1", "Stimulus/S  2"] * 20)
    )


def written(raw, path):
    if path.suffix == ".fif":  # with a trigger channel instead
        trigger = np.zeros((1, raw.n_times))
        events = mne.events_from_annotations(raw)[0]
        trigger[0, events[:, 0]] = events[:, 2]
        stim = mne.io.RawArray(trigger, mne.create_info(["STI"], 100, "stim"))
        raw.copy().set_annotations(None).add_channels([stim]).save(path)
    else:
        mne.export.export_raw(path, raw, verbose="error")
    return str(path)


@pytest.mark.parametrize("name", ["a_raw.fif", "a.edf", "a.bdf", "a.vhdr", "a.set"])
def test_a_raw_file_goes_straight_to_a_table(raw, tmp_path, capsys, name):
    words = ["fit", written(raw, tmp_path / name), *CUT.split()]
    assert main(words) == 1
    assert "1' (20), '" in capsys.readouterr().err
    words += ["--condition", "1", "--filter", "None", "30", "--reject", "300"]
    assert main([*words, "--table", str(tmp_path / "t.csv")]) == 0
    said = capsys.readouterr()
    assert "19 of 20 were kept" in said.out
    assert "no place on the scalp: ECG" in said.err
    table = pd.read_csv(tmp_path / "t.csv")
    assert table.mni_x[0] < -25
    assert table.peak_time[0] == pytest.approx(0.15, abs=0.04)


def test_a_batch_cuts_raw_files_and_notices_a_changed_companion(raw, cap, tmp_path):
    path = written(
        raw.copy().drop_channels("ECG").rename_channels(str.upper), tmp_path / "a.vhdr"
    )
    jobs = {n: {"evoked": path, "forward": cap.forward, "condition": n} for n in "12"}
    options = {
        "epoch": (-0.2, 0.4),
        "reject": {"eeg": 3e-4},
        "out_dir": tmp_path / "out",
    }
    results = msi.fit_batch("mxne", jobs, **options)
    left, right = (results[n].fit for n in "12")
    assert left.regions()[0].center[0] < -0.025 < 0.025 < right.regions()[0].center[0]
    report = mne.Report()
    left.add_to_report(report)
    for step in (
        "19 of 20 were kept",
        "300 µV",
        "referenced",
        "-200 to 0 ms",
        "FP1 as Fp1",
    ):
        assert step in "".join(report.html)
    assert msi.fit_batch("mxne", jobs, **options)["1"].status == "skipped"
    samples = tmp_path / "a.eeg"
    samples.write_bytes(bytes(4) + samples.read_bytes()[4:])
    assert msi.fit_batch("mxne", {"1": jobs["1"]}, **options)["1"].status == "done"


def test_epochs_from_eeglab_and_fieldtrip(raw, tmp_path):
    epochs = mne.Epochs(raw, tmin=-0.1, tmax=0.3, baseline=None, preload=True)
    epochs.export(tmp_path / "a.set", verbose="error")
    trials, times = np.empty(40, object), np.empty(40, object)
    trials[:], times[:] = list(epochs.get_data()), [epochs.times] * 40
    structure = {
        "label": np.array(raw.ch_names, object),
        "trial": trials,
        "time": times,
    }
    savemat(tmp_path / "a.mat", {"cleaned": structure | {"fsample": 100.0}})
    with pytest.warns(RuntimeWarning):  # that FieldTrip's has no positions
        found = [read_file(tmp_path / name) for name in ("a.set", "a.mat")]
    for one in found:
        assert_allclose(
            one.get_data("eeg")[:, :32], epochs.get_data()[:, :32], atol=1e-9
        )


def test_a_missing_reader_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "mffpy", None)
    (tmp_path / "a.mff").mkdir()
    with pytest.raises(ImportError, match="pip install mffpy"):
        read_file(tmp_path / "a.mff")
    (tmp_path / "a.edf").write_text("no recording")
    with pytest.raises(ValueError, match="MNE could not read"):
        read_file(tmp_path / "a.edf")


@pytest.mark.parametrize(
    ("name", "start", "package"),
    [
        ("a.cnt", b"RIFF", "antio"),
        ("a.nedf", b"", "defusedxml"),
        ("a.mat", b"", "pymatreader"),
    ],
)
def test_each_format_names_its_own_package(tmp_path, monkeypatch, name, start, package):
    monkeypatch.setitem(sys.modules, package, None)
    (tmp_path / name).write_bytes(start + bytes(99))
    with pytest.raises(ImportError, match=f"pip install {package}$"):
        read_file(tmp_path / name)


@pytest.mark.parametrize(
    "name", ["a.fif", "a.fif.gz", "a_raw.fif", "a_eeg.fif.gz", "a-epo.fif", "a_ave.fif"]
)
@pytest.mark.parametrize("kind", ["raw", "epochs", "evoked"])
def test_a_fif_file_of_any_name_is_read_without_a_warning(raw, tmp_path, kind, name):
    epochs = mne.make_fixed_length_epochs(raw, preload=True)
    recording = {"raw": raw, "epochs": epochs, "evoked": epochs.average()}[kind]
    recording.save(tmp_path / name, verbose="error")
    with warnings.catch_warnings(action="error"):
        read_file(tmp_path / name)


@pytest.mark.parametrize("name", ["a.fif", "a_raw.fif"])
def test_other_warnings_of_a_reader_reach_the_user(raw, tmp_path, monkeypatch, name):
    raw.save(tmp_path / name, verbose="error")
    read_raw_fif = mne.io.read_raw_fif

    def read_and_warn(path, **options):
        recording = read_raw_fif(path, **options)
        warnings.warn(f"{path} is damaged.", RuntimeWarning, stacklevel=1)
        return recording

    monkeypatch.setattr(mne.io, "read_raw_fif", read_and_warn)
    with pytest.warns(RuntimeWarning) as caught:
        read_file(tmp_path / name)
    assert [str(warning.message) for warning in caught] == [
        f"{tmp_path / name} is damaged."
    ]


def test_a_name_or_tag_comes_before_an_index(raw):
    events = mne.events_from_annotations(raw)[0]
    cues, sides = (
        mne.Epochs(raw, events, dict(zip(names, (1, 2), strict=True)), preload=True)
        for names in (["cue/1", "cue/2"], ["left", "right"])
    )
    assert [*select_epochs(cues, "1", "").event_id] == ["cue/1"]
    assert [*select_epochs(cues, "cue", "").event_id] == ["cue/1", "cue/2"]
    assert [*select_epochs(sides, "2", "").event_id] == ["right"]
    with pytest.warns(RuntimeWarning, match="index, from 0, which is 'right'.*'left'"):
        assert [*select_epochs(sides, "1", "").event_id] == ["right"]
    error, mean = cues.standard_error(), cues.average()
    assert select_evoked([error, mean], None, "") is mean


def test_a_standard_error_and_microvolts_do_not_pass(head, sim):
    evoked = sim.evoked.copy().pick("eeg")
    evoked.data *= 1e6
    with pytest.warns(RuntimeWarning, match="µV stored as V"):
        msi.mxne(evoked, head.forward)
    evoked.kind = "standard_error"
    with pytest.raises(ValueError, match="standard error"):
        msi.mxne(evoked, head.forward)


def test_remedies_can_be_followed_from_the_command_line(raw, cap, tmp_path, capsys):
    sockets = {name: f"A{k}" for k, name in enumerate(NAMES, 1)} | {"ECG": "Heart"}
    odd = raw.copy().rename_channels(sockets).apply_function(lambda volts: 1e6 * volts)
    words = [
        "fit",
        written(odd, tmp_path / "a_raw.fif"),
        *CUT.split(),
        "--condition",
        "2",
    ]
    assert main(words) == 1
    assert (
        "--montage NAME; --montage FILE; --type CHANNEL=TYPE" in capsys.readouterr().err
    )
    rows = [
        ";".join(
            [
                sockets[c["ch_name"]],
                *(f"{1e3 * x:.1f}".replace(".", ",") for x in c["loc"][:3]),
            ]
        )
        for c in cap.info["chs"]
    ]
    (tmp_path / "cap.csv").write_text("\n".join(rows), "utf-16")
    words += [
        "--type",
        "Heart=ecg",
        "--scale",
        "1e-6",
        "--table",
        str(tmp_path / "t.csv"),
    ]
    for montage in ("biosemi32", str(tmp_path / "cap.csv")):
        assert main([*words, "--montage", montage, "--overwrite"]) == 0
        assert pd.read_csv(tmp_path / "t.csv").mni_x[0] > 25
        assert "stored as" not in capsys.readouterr().err


@pytest.mark.parametrize(
    "content",
    [
        TABLE.encode("utf-8-sig"),
        ("My cap\r\n\r\n" + TABLE.replace("\t", ";").replace(".", ",")).encode(
            "utf-16"
        ),
        b"Z (cm),Y (cm),X (cm),Label\n9.5,1,0.5,Cz\n\n0,0,-8, T7 \n",
        b"Cz 0.5 1 9.5\nT7 -8 0 0",
    ],
)
def test_electrode_tables_as_people_save_them(content, tmp_path):
    (tmp_path / "electrodes.tsv").write_bytes(content)
    positions = read_montage(tmp_path / "electrodes.tsv").get_positions()["ch_pos"]
    assert {n: p.tolist() for n, p in positions.items()} == {
        "Cz": [0.5, 1, 9.5],
        "T7": [-8, 0, 0],
    }


@pytest.mark.parametrize(
    ("row", "message"),
    [("Oz\t1\t2 cm\t3", "line 5"), ("Cz\t1\t2\t3", "several positions for Cz")],
)
def test_an_unclear_electrode_table_is_refused(row, message, tmp_path):
    (tmp_path / "electrodes.tsv").write_text(TABLE + row)
    with pytest.raises(ValueError, match=message):
        read_montage(tmp_path / "electrodes.tsv")


BVEF_ROW = (
    "<Electrode><Name>{name}</Name><Theta>{k}</Theta><Phi>9</Phi><Radius>1</Radius>"
    "</Electrode>"
)
# The text before the rows, one row, and the text after them.
MONTAGE_FORMATS = {
    "sfp": ("# cap\nheadshape 1 1 1\nheadshape 1 2 1\n", "{name} {k} 2 3\n", ""),
    "csd": ("// cap\n// of three\n", "{name} 0 0 1 {k} 2 3 0\n", ""),
    "txt": ("Site Theta Phi\n", "{name} {k} 9\n", ""),
    "elp": ("", "EEG {name} {k} 9 90\n", ""),
    "xyz": ("", "{k}\t{k}\t2\t3\t{name}\n", ""),
    "elc": (
        "UnitPosition mm\nPositions\n1 2 3\n2 2 3\n3 2 3\nLabels\n",
        "{name}\n",
        "",
    ),
    "dat": ("", "{name} 69 {k} 2 3\n", ""),
    "bvef": ('<?xml version="1.0" encoding="UTF-8"?><Cap>', BVEF_ROW, "</Cap>"),
}


@pytest.mark.parametrize("suffix", MONTAGE_FORMATS)
def test_a_repeated_electrode_is_refused_in_every_format(tmp_path, suffix):
    def read(*names):
        start, row, end = MONTAGE_FORMATS[suffix]
        rows = [row.format(name=name, k=k) for k, name in enumerate(names, 1)]
        path = tmp_path / f"cap.{suffix}"
        path.write_text("".join([start, *rows, end]))
        return read_montage(path)

    assert read("Cz", "T7", "T8").ch_names == ["Cz", "T7", "T8"]
    with pytest.raises(ValueError, match=r"several positions for Cz \(2\)\."):
        read("Cz", "T7", "Cz")


def test_checks_come_before_the_template_is_built(raw, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(
        "mne_sparse_inverse._app.cli.fit.build_template_head", pytest.fail
    )
    words = ["fit", written(raw, tmp_path / "a.edf"), "--template", "--condition", "1"]
    for extra, message in {
        "--epoch -0.2 0.4": "--average-reference",
        "--epoch 0.4 0.2": "later stop",
        "--epoch 0 1 --filter 1 70": "between 0 and 50 Hz",
        "--epoch 0 1 --reject 1e-6": "None of the 20 trials",
        "--epoch 0 1 --set tol=0": "tol must be",
    }.items():
        assert main([*words, *extra.split()]) == 1
        assert message in capsys.readouterr().err


@pytest.mark.skipif(
    DATA is None, reason="set MSI_DATA to the folder of the real recordings"
)
def test_the_readme_command_on_a_real_edf(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    words = (
        "--template --average-reference --condition T1 --epoch -0.2 0.4 --filter 1 40"
    )
    words += " --table t.csv --report r.html --spacing oct4"
    assert main(["fit", str(DATA / "motor/S002R03.edf"), *words.split()]) == 0
    assert "Condition: T1, 8 trials" in capsys.readouterr().out
    page = (tmp_path / "r.html").read_text("utf-8")
    for part in (
        "Electrodes on the template",
        "placed by their names",
        "high-pass filtered at 1 Hz",
    ):
        assert part in page
    assert "mni_x" in pd.read_csv("t.csv")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "cp1252"])
@pytest.mark.parametrize("name", ["cap.tsv", "cap.sfp"])
def test_names_beyond_ascii_are_kept(tmp_path, name, encoding):
    names = ["Öhr", "Œil"] + ["电极1"] * (encoding != "cp1252")
    rows = [f"{one}\t{k}\t1\t2\n" for k, one in enumerate(names)]
    (tmp_path / name).write_text("".join(rows), encoding)
    assert read_montage(tmp_path / name).ch_names == names


def test_captrak_is_read_in_a_fresh_process(tmp_path):
    positions = {
        "Nasion": (0, 90, 0),
        "LPA": (-80, 0, 0),
        "RPA": (80, 0, 0),
        "Cz": (0, 0, 99),
    }
    row = "<CapTrakElectrode><Name>{}</Name><X>{}</X><Y>{}</Y><Z>{}</Z></CapTrakElectrode>"
    rows = "".join(row.format(name, *position) for name, position in positions.items())
    (path := tmp_path / "cap.bvct").write_text(
        f"<File><CapTrakElectrodeList>{rows}</CapTrakElectrodeList></File>"
    )
    script = f"""
from {read_montage.__module__} import Path, read_montage
print(read_montage(Path({str(path)!r})).ch_names)"""
    assert b"['Cz']" in subprocess.check_output([sys.executable, "-c", script])


@pytest.mark.parametrize(
    ("start", "reader"), [(b"Version 3.0", "cnt"), (b"RIFF", "ant"), (b"RF64", "ant")]
)
def test_a_cnt_goes_to_its_makers_reader(tmp_path, monkeypatch, start, reader):
    def refusing(name, _):
        raise OSError(f"the reason of {name}")

    for name in ("cnt", "ant"):
        monkeypatch.setattr(mne.io, f"read_raw_{name}", partial(refusing, name))
    (tmp_path / "a.cnt").write_bytes(start + bytes(99))
    with pytest.raises(ValueError, match=rf"\(the reason of {reader}\)"):
        read_file(tmp_path / "a.cnt")


def test_compensation_is_for_ctf_raw_files(files, raw, tmp_path, capsys):
    words = [
        "fit",
        str(files[0]),
        str(files[1]),
        "--condition",
        "other",
        "--method",
        "mxne",
    ]
    assert main([*words, "--compensation", "0"]) == 0
    assert "Gradient compensation" not in capsys.readouterr().out
    edf = ["fit", written(raw, tmp_path / "a.edf"), *CUT.split()]
    for command in (words, edf):
        assert main([*command, "--compensation", "3"]) == 1
        assert "is for CTF recordings" in capsys.readouterr().err


@pytest.fixture
def kit(head, sim, monkeypatch):
    """A helmet of KIT's coils, whose reader gives the head's position only with markers."""
    evoked = sim.evoked.copy().pick("meg")
    raw = mne.io.RawArray(np.tile(evoked.data, 3), evoked.info)
    raw.set_annotations(mne.Annotations(np.array([60, 220, 380]) / 600, 0, "1"))
    for index, channel in enumerate(raw.info["chs"]):
        channel["coil_type"] = FIFF.FIFFV_COIL_KIT_GRAD
        if index < 3:
            channel.update(
                kind=FIFF.FIFFV_REF_MEG_CH, coil_type=FIFF.FIFFV_COIL_KIT_REF_MAG
            )
    calls = []

    def read(_, mrk=None, *points):
        calls.append(
            [*(one.name for one in mrk or []), *(one.suffix for one in points)]
        )
        result = raw.copy()
        result.info["dev_head_t"] = (
            raw.info["dev_head_t"] if mrk else mne.Transform("meg", "head")
        )
        return result

    monkeypatch.setattr(mne.io, "read_raw_kit", read)
    return calls


def test_kit_needs_its_markers(kit, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("a.con").touch()
    words = ["fit", "a.con", *CUT.split()[:-2], "-0.09", "0.15"]
    assert main(words) == 1
    assert "--mrk FILE --elp FILE --hsp FILE" in capsys.readouterr().err
    assert main([*words, "--mrk", "a.mrk"]) == 1
    assert main([*words, *["--mrk", "a.mrk", "--elp", "a.elp", "--hsp", "b.txt"]]) == 0
    assert kit[-1] == ["a.mrk", ".elp", ".txt"]


def test_kit_finds_its_markers_in_bids(kit, tmp_path):
    names = [
        f"task-a_acq-run0{k}{when}_markers.mrk"
        for k in "12"
        for when in ("post", "pre")
    ]
    for name in [*names, "task-a_run-02_meg.con", "acq-HSP_headshape.pos"]:
        (tmp_path / f"sub-1_{name}").touch()
    (tmp_path / "sub-1_acq-ELP_headshape.pos").write_text("3\t2\n//Probe file")
    read_recording(tmp_path / "sub-1_task-a_run-02_meg.con")
    assert kit == [[*(f"sub-1_{name}" for name in names[2:]), ".elp", ".txt"]]
