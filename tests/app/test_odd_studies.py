"""BIDS studies as labs really keep them give what tidy ones give, or say why not."""

import json
import shutil
import subprocess
import sys

import mne
import nibabel
import numpy as np
import pandas as pd
import pytest
from bids_studies import CUT, app, cap, results, run_in, run_of, sidecar, write
from numpy.testing import assert_allclose

import mne_sparse_inverse as msi
from benchmarks.shared import studies
from mne_sparse_inverse._app.bids import study
from mne_sparse_inverse._app.bids.anatomy import Anatomy, placed_sensors
from mne_sparse_inverse._app.bids.coregistration import MissingAnatomyError
from mne_sparse_inverse._app.bids.model import empty_room_of
from mne_sparse_inverse._app.bids.participants import with_participants
from mne_sparse_inverse._app.bids.visits import find_visits
from mne_sparse_inverse._io.events import Events
from mne_sparse_inverse._io.preparation import Preprocessing
from mne_sparse_inverse._io.runs import Runs, read_recording

pytestmark = pytest.mark.usefixtures("no_reports")
ONE = f"{CUT} --participant-label 01"


def edit_table(path, change):
    """Rewrite a table without quoting anything, as scripts do."""
    table = change(pd.read_csv(path, sep="\t", keep_default_na=False))
    lines = ["\t".join(map(str, row)) for row in [table.columns, *table.to_numpy()]]
    path.write_text("\n".join(lines) + "\n", "utf-8")


def edit_events(root, change, **which):
    edit_table(sidecar(root, "events.tsv", **which), change)


def trials(root, condition, runs=(1,), **options):
    raw = Runs(tuple(run_in(root, run=run) for run in runs)).read()[0]
    cutting = Preprocessing(condition=condition, epoch=(-0.2, 0.4), **options)
    return len(cutting.apply(raw, raw.ch_names, "the run")[0])


@pytest.mark.parametrize("words", [('"Hello,', 'world"'), ('"', "a"), ('5"', '"a" b')])
def test_a_quotation_mark_is_text(root, words):
    edit_events(root, lambda table: table.assign(word=["a", *words, "b"] * 5))
    assert trials(root, "left") == 10


def test_a_condition_takes_its_tags_and_may_have_any_name(root):
    names = ["go", "go/error", "bad", "edges", "badminton"]
    edit_events(root, lambda table: table.assign(trial_type=names * 4))
    assert [trials(root, name) for name in names] == [8, 4, 4, 4, 4]


def test_events_that_are_lost_are_named(root):
    edit_events(root, lambda table: table.assign(trial_type="other"), run=2)
    with pytest.warns(RuntimeWarning, match="no left in sub-01_task-cue_run-2"):
        assert trials(root, "left", (1, 2)) == 10
    edit_events(root, lambda table: table.assign(onset=["n/a", *table.onset[1:]]))
    with pytest.warns(RuntimeWarning, match="1 of the 20 events .* have no onset"):
        assert trials(root, "left") == 9


def test_conditions_may_be_in_another_column(root, capsys):
    for run in (1, 2):
        edit_events(
            root, lambda t: t.rename(columns={"trial_type": "Stim_Type"}), run=run
        )
    assert app(root, f"{ONE} --condition left") == 1
    assert "--events-column NAME" in capsys.readouterr().err
    assert app(root, f"{ONE} --condition left --events-column stim_type") == 0
    assert results(root, "sub-01/eeg/*")[0].mni_x[0] < -25
    with pytest.raises(ValueError, match=r"'side' is no column .* It has stim_type"):
        Events(read_recording(run_in(root))[0], column="side")


def write_electrodes(root, name, rename=str):
    places = cap().info.get_montage().get_positions()["ch_pos"]
    rows = [(rename(key), y, -x, z) for key, (x, y, z) in places.items()]
    table = pd.DataFrame(rows, columns=["name", *"xyz"])
    table.to_csv(root / f"sub-01/eeg/{name}_electrodes.tsv", sep="\t", index=False)
    frame = {"EEGCoordinateSystem": "EEGLAB", "EEGCoordinateUnits": "m"}
    (root / f"sub-01/eeg/{name}_coordsystem.json").write_text(json.dumps(frame))
    return [*places.values()]


def test_electrodes_of_any_space_are_found_in_any_folder(root):
    root = root.rename(root.with_name("study [2024]"))
    expected = write_electrodes(root, "sub-01_space-EEGLAB")
    found = read_recording(run_in(root))[0].get_montage().get_positions()["ch_pos"]
    assert_allclose([*found.values()], expected, atol=1e-6)


@pytest.mark.parametrize(
    ("name", "rename", "reason"),
    [
        ("sub-01_acq-old", str, "no recording beside it"),
        ("sub-01", "E{}".format, "none of"),
    ],
)
def test_a_sidecar_that_is_not_used_is_named(root, name, rename, reason):
    write_electrodes(root, name, rename)
    with pytest.warns(RuntimeWarning, match=f"electrodes.tsv is not used.*{reason}"):
        assert read_recording(run_in(root))[0].get_montage() is None


def test_json_sidecars_are_merged(tmp_path):
    folder = tmp_path / "sub-01/meg"
    folder.mkdir(parents=True)
    (room := tmp_path / "sub-01/meg/sub-01_task-noise_acq-a_meg.fif").touch()
    named = {"AssociatedEmptyRoom": room.relative_to(tmp_path).as_posix()}
    (tmp_path / "sub-01/sub-01_task-a_meg.json").write_text(json.dumps(named))
    (folder / "sub-01_task-a_run-1_meg.json").write_text('{"PowerLineFrequency": 50}')
    assert empty_room_of(folder / "sub-01_task-a_run-1_meg.fif") == room


def test_a_bti_folder_is_a_recording_and_a_macos_file_is_not(tmp_path):
    (folder := tmp_path / "sub-01/meg/sub-01_task-a_meg.pdf").mkdir(parents=True)
    folder.with_name("._sub-01_task-a_run-2_meg.fif").touch()
    (visit,) = find_visits(tmp_path, {}, False)
    assert [*visit.runs] == [folder]


def test_unused_eeg_inputs_do_not_need_positions(head):
    info = head.info.copy()
    for pick in mne.pick_types(info, eeg=True):
        info["chs"][pick]["loc"][:] = np.nan
        info["bads"].append(info.ch_names[pick])
    assert set(placed_sensors(info).get_channel_types()) == {"mag"}


@pytest.fixture(scope="module")
def two_scans(tmp_path_factory):
    """Two sessions have a T1 with landmarks. FreeSurfer had the second, and is nested."""
    head = msi.datasets.template_head("ctf151", None, "oct4", sfreq=100)
    root = tmp_path_factory.mktemp("study")
    folder = root / "derivatives/freesurfer/sub-01/ses-mri/anat"
    leave = shutil.ignore_patterns("*-sol.fif", "*fiducials.fif", "orig.mgz")
    shutil.copytree(head.subjects_dir / head.subject, folder, ignore=leave)
    (folder / "mri/icbm152.mgz").replace(folder / "mri/T1.mgz")
    t1 = nibabel.load(folder / "mri/T1.mgz")
    places = cap().info.get_montage().get_positions()
    to_voxels = np.linalg.inv(t1.header.get_vox2ras_tkr())
    voxels = {
        f"{name}_coreg": nibabel.affines.apply_affine(
            to_voxels, 1e3 * mne.transforms.apply_trans(head.trans, places[key])
        ).tolist()
        for name, key in [("NAS", "nasion"), ("LPA", "lpa"), ("RPA", "rpa")]
    }
    for session, shift in [("meg", 12), ("mri", 0)]:
        (anat := root / f"sub-01/ses-{session}/anat").mkdir(parents=True)
        moved = mne.transforms.translation(0, shift, shift) @ t1.affine
        scan = anat / f"sub-01_ses-{session}_T1w.nii"
        nibabel.Nifti1Image(t1.dataobj, moved).to_filename(scan)
        marks = {"AnatomicalLandmarkCoordinates": voxels}
        scan.with_suffix(".json").write_text(json.dumps(marks))
    write(run_of(head, 0), root, "01", session="meg")
    return root, head


def anatomy_in(root):
    return Anatomy.of(
        find_visits(root, {}, False)[0], root, root / "derivatives/freesurfer"
    )


def test_landmarks_come_from_the_scan_that_freesurfer_had(two_scans, tmp_path):
    root = shutil.copytree(two_scans[0], tmp_path / "study")
    assert_allclose(
        anatomy_in(root).trans()["trans"], two_scans[1].trans["trans"], atol=1e-3
    )
    assert app(root, f"{CUT} --condition left") == 0
    table, facts = results(root, "sub-01/ses-meg/meg/*")
    assert (facts["Head"], table.head_x[0] < -25) == ("sub-01/ses-mri/anat", True)
    (root / "sub-01/ses-mri/anat/sub-01_ses-mri_T1w.json").unlink()
    with pytest.raises(MissingAnatomyError, match="not made from sub-01_ses-meg_T1w"):
        anatomy_in(root).trans()


def test_landmarks_off_the_scalp_are_not_used(two_scans, tmp_path, capsys):
    root = shutil.copytree(two_scans[0], tmp_path / "study")
    path = root / "sub-01/ses-mri/anat/sub-01_ses-mri_T1w.json"
    marks = json.loads(path.read_text())["AnatomicalLandmarkCoordinates"]
    left, right = np.array(marks["LPA_coreg"]), np.array(marks["RPA_coreg"])
    moved = {
        name: (point + 0.16 * (right - left)).tolist() for name, point in marks.items()
    }
    path.write_text(json.dumps({"AnatomicalLandmarkCoordinates": moved}))
    assert app(root, f"{CUT} --condition left") == 0
    assert "mm from its scalp" in capsys.readouterr().err
    assert results(root, "sub-01/ses-meg/meg/*")[1]["Head"] == "template"


def test_conditions_in_any_script_get_names_of_their_own(root):
    for run in (1, 2):
        edit_events(
            root, lambda t: t.replace({"left": "левый", "right": "правый"}), run=run
        )
    for name in ("левый", "правый"):
        assert app(root, f"{ONE} --condition {name}") == 0
    out = root.parent / "out"
    assert len([*out.glob("sub-01/eeg/*_fit.h5")]) == 2
    assert "group" in (out / ".bidsignore").read_text().split()


def test_the_results_of_a_failed_rerun_are_marked(root, capsys):
    words, events = f"{ONE} --condition left", sidecar(root, "events.tsv")
    assert app(root, words) == 0
    whole = events.read_bytes()
    events.write_text("nothing")
    assert app(root, words) == 1
    assert "now end in .outdated" in capsys.readouterr().err
    folder = root.parent / "out/sub-01/eeg"
    assert {path.suffix for path in folder.iterdir()} == {".outdated"}
    events.write_bytes(whole)
    assert app(root, words) == 0
    assert not [*folder.glob("*.outdated")]


def test_of_two_runs_that_write_one_name_only_the_first_succeeds(
    root, monkeypatch, capsys
):
    def overtaken(*args):
        monkeypatch.undo()
        assert app(root, f"{ONE} --condition left --filter None 30") == 0
        return study.fit_participants(*args)

    monkeypatch.setattr("mne_sparse_inverse._app.cli.bids.fit_participants", overtaken)
    assert app(root, f"{ONE} --condition left") == 1
    assert "another filter" in "".join(capsys.readouterr())
    assert results(root, "sub-01/eeg/*")[1]["Settings"]["filter"] == [None, 30]


def test_a_fit_is_saved_whatever_the_console_can_show(root, tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONIOENCODING", "ascii")
    words = f"--template --average-reference --condition left {CUT} --method patch_sbl"
    outputs = ["--out", tmp_path / "a.h5", "--nifti", tmp_path / "a.nii"]
    code = "import sys, mne_sparse_inverse._app.cli as cli; sys.exit(cli.main())"
    command = [sys.executable, "-c", code, "fit", run_in(root, run=2), *words.split()]
    subprocess.run([*command, *outputs], check=True, capture_output=True)
    assert msi.read_fit(tmp_path / "a.h5").regions()
    image, anatomy = (nibabel.load(tmp_path / name) for name in ("a.nii", "a-anat.nii"))
    assert image.header.get_value_label("sform_code") == "template"
    peak = np.unravel_index(image.get_fdata().argmax(), image.shape)
    voxel = nibabel.affines.apply_affine(
        np.linalg.inv(anatomy.affine) @ image.affine, peak
    )
    assert anatomy.get_fdata()[(*voxel.astype(int),)] > anatomy.get_fdata().mean()


def make_odd(root):
    """Give a tidy study of motor runs what real ones have."""
    for path in [*root.glob("sub-*/eeg/*_events.tsv")]:
        edit_table(
            path,
            lambda table: table.assign(
                stim_type=table.trial_type,
                trial_type="n/a",
                word=np.resize(['"Go,', "now", 'please"'], len(table)),
            ),
        )
        path.write_bytes(path.read_text().replace("\n", "\r\n").encode("utf-8-sig"))
    # One table of channels is inherited. One for another acquisition, and a higher one, lose.
    for person in root.glob("sub-*"):
        tables = sorted(person.glob("eeg/*_channels.tsv"))
        shutil.copy(tables[0], person / f"{person.name}_channels.tsv")
        for name in ("task-fists_acq-hd_channels.tsv", "channels.tsv"):
            edit_table(
                shutil.copy(tables[0], root / name), lambda t: t.assign(status="bad")
            )
        for table in tables:
            table.unlink()
    for path in [*root.rglob("sub-*.*")]:
        path.with_name(f"._{path.name}").write_bytes(b"\0\5\26\7")
    return root.rename(root.with_name("motor [copy]"))


@pytest.mark.usefixtures("real")
def test_a_real_study_with_many_oddities_gives_the_tables_of_the_tidy_one(tmp_path):
    tidy = studies.motor_as_bids(tmp_path / "tidy/motor", range(2, 5))
    odd = make_odd(shutil.copytree(tidy, tmp_path / "odd/motor"))
    words = (
        "--band 8 30 --condition right --reference rest --epoch 0.5 3.8 --spacing oct4"
    )
    assert app(tidy, words, "group") == 0
    assert app(odd, f"{words} --events-column stim_type", "group") == 0
    tables = [sorted(root.parent.glob("out/**/*.tsv")) for root in (tidy, odd)]
    assert len(tables[0]) == 2
    for one, other in zip(*tables, strict=True):
        assert one.read_text() == other.read_text()


def test_ages_that_are_no_numbers_are_named(tmp_path):
    (tmp_path / "participants.tsv").write_text(
        "participant_id\tage\nsub-1\t31,5\nsub-2\t45\n"
    )
    with pytest.warns(RuntimeWarning, match="age .* text, because '31,5'"):
        with_participants(pd.DataFrame({"person": ["sub-1", "sub-2"]}), tmp_path)
