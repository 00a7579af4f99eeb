"""The BIDS app, and sidecars in the other commands. mne-bids writes the data sets."""

import json
import shutil
import sys

import mne
import mne_bids
import nibabel
import numpy as np
import pandas as pd
import pytest
from bids_studies import (
    CUT,
    LEFT,
    MNI,
    app,
    cap,
    results,
    run_in,
    run_of,
    sidecar,
    write,
)
from distributed import LocalCluster
from numpy.testing import assert_allclose

import mne_sparse_inverse as msi
from benchmarks.shared import people, studies
from mne_sparse_inverse._app.bids.anatomy import Anatomy
from mne_sparse_inverse._app.bids.visits import find_visits, groups_of
from mne_sparse_inverse._app.cli import main
from mne_sparse_inverse._io.bids_names import find_sidecar
from mne_sparse_inverse._io.runs import Runs, read_recording


def test_a_study_from_its_runs_to_the_group(root, capsys):
    words = f"--task cue --condition left {CUT}"
    assert app(root, f"{words} --participant-label sub-02") == 0
    assert "The head was the template." in capsys.readouterr().out
    table, facts = results(root, "sub-02/eeg/sub-02_task-cue_desc-left")
    assert (
        np.linalg.norm(table[["head_x", "head_y", "head_z"]].iloc[0] - 1e3 * LEFT) < 25
    )
    assert all(facts[column]["Description"] for column in table)
    checks = facts["Checks"]
    assert [check["check"] for check in checks[:2]] == ["residual", "goodness_of_fit"]
    assert checks[1]["value"] == pytest.approx(table.gof[0], abs=0.1)
    assert facts["Sources"][1] == "bids:raw:sub-02/eeg/sub-02_task-cue_run-2_eeg.vhdr"
    out = root.parent / "out"
    fit = msi.read_fit(next(out.glob("sub-02/eeg/*_fit.h5")))
    assert (fit.residual.nave, [*fit.noise.dropped]) == (20, ["Cz"])
    assert "2 runs were joined" in next(out.glob("sub-*/eeg/*.html")).read_text("utf-8")
    described = json.loads((out / "dataset_description.json").read_text())
    assert described["DatasetType"] == "derivative"

    participants = (
        "participant_id\tAge\tcondition\nsub-02\t31\tb\nsub-01\tn/a\ta\nsub-03\t45\tb\n"
    )
    (root / "participants.tsv").write_text(participants)
    assert app(root, words, "group") == 0
    table, facts = results(root, "group/eeg/task-cue_desc-left")
    assert table.mni_x[0] < -25
    assert table.n_people[0] == 3
    assert [*msi.read_fit(next(out.glob("group/eeg/*.h5"))).fits] == [*facts["Heads"]]
    long = pd.read_csv(next(out.glob("group/eeg/*_people.tsv")), sep="\t")
    assert long.n_trials.eq(20).all()
    first = long.query("region == 1")
    assert_allclose(first.age, [np.nan, 31, 45])
    assert list(first.condition_participant) == ["a", "b", "b"]
    described = json.loads(next(out.glob("group/eeg/*_people.json")).read_text())
    assert list(described) == list(long)
    capsys.readouterr()
    assert app(root, words, "group") == 0
    assert "finished before" in capsys.readouterr().out


@pytest.mark.usefixtures("no_reports")
def test_a_rerun_does_what_failed_changed_or_was_damaged(root, capsys):
    def states(words=f"--condition left {CUT}"):
        status, said = app(root, words), "".join(capsys.readouterr())
        lines = sorted(line for line in said.splitlines() if line.startswith("sub-"))
        return status, [line.split()[1].strip(".,") for line in lines], said

    events = sidecar(root, "events.tsv", person=2)
    whole = events.read_text("utf-8-sig")
    events.write_text(whole.replace("1.0\t", "1,0\t"))
    status, found, said = states()
    assert (status, found) == (1, ["done", "failed", "done"])
    assert "'1,0' for onset, with a decimal comma" in said
    events.write_text(whole)
    assert states()[:2] == (0, ["finished", "done", "finished"])

    events.write_text(whole.replace("left", "lost", 1))
    next((root.parent / "out").glob("sub-03/eeg/*.h5")).write_bytes(b"cut")
    assert states()[:2] == (0, ["finished", "done", "done"])
    assert "19 of 19 were kept" in " ".join(results(root, "sub-02/eeg/*")[1]["Steps"])

    other = f"--condition left {CUT} --filter None 30 --participant-label 01"
    status, found, said = states(other)
    assert (status, found) == (1, [])
    assert "another filter. Name this analysis with --desc" in said
    assert states(f"{other} --overwrite")[:2] == (0, ["done"])


@pytest.mark.usefixtures("no_reports")
def test_contrasts_bands_and_dask(root):
    with LocalCluster(
        n_workers=1, threads_per_worker=1, processes=False, dashboard_address=None
    ) as cluster:
        words = f"--contrast right left {CUT} --dask {cluster.scheduler_address}"
        assert app(root, words) == 0
        assert cluster.workers[0].state.executed_count >= 3  # and not the client
    table = results(root, "sub-03/eeg/*desc-rightMinusLeft")[0]
    assert sorted(np.sign(table.mni_x)) == [-1, 1]
    words = (
        "--band 3 12 --condition right --reference left --epoch -0.1 0.8 --spacing oct4"
    )
    assert app(root, f"{words} --participant-label 01") == 0
    table = results(root, "sub-01/eeg/*desc-right3to12Hz")[0]
    assert table.power_change[0] * table.mni_x[0] > 0


@pytest.mark.usefixtures("no_reports")
def test_cleaned_epochs_are_taken_from_derivatives(root, capsys):
    for person, stages in {"01": ["", "_proc-clean"], "02": [""]}.items():
        (folder := root / f"derivatives/pipeline/sub-{person}/eeg").mkdir(parents=True)
        for stage in stages:
            epochs = mne.Epochs(run_of(cap(), 0), tmin=-0.3, tmax=0.6)[
                4 * bool(stage) :
            ]
            epochs.save(folder / f"sub-{person}_task-cue{stage}_epo.fif")
    assert app(root, f"--condition right {CUT} --derivatives {folder.parents[1]}") == 1
    assert "no cleaned Epochs of this visit" in capsys.readouterr().err
    fit = msi.read_fit(next((root.parent / "out").glob("sub-01/eeg/*proc-clean*.h5")))
    assert (fit.residual.nave, fit.residual.tmax) == (8, pytest.approx(0.4))
    assert fit.regions()[0].center[0] > 0.025


def test_visits_are_kept_apart(tmp_path):
    def found(*names, **wanted):
        shutil.rmtree(tmp_path)
        for name in names:
            folder = tmp_path.joinpath(*name.split("_")[:2], "meg")
            folder.mkdir(parents=True, exist_ok=True)
            for ending in ("meg.fif", "meg.json"):
                (folder / f"{name}_{ending}").touch()
        visits = find_visits(tmp_path, {"task": None} | wanted, False)
        return {
            k: [len(x.runs) for x in group] for k, group in groups_of(visits).items()
        }

    names = [
        f"sub-{k}_ses-{s}_task-a_run-{r}" for k in "12" for s in "xy" for r in "12"
    ]
    names += ["sub-3_ses-x_task-a_split-01", "sub-3_ses-x_task-a_split-02"]
    names += ["sub-emptyroom_ses-x_task-noise"]
    assert found(*names) == {"meg/ses-x_task-a": [2, 2, 1], "meg/ses-y_task-a": [2, 2]}
    assert found(*names, ses=["ses-y"], run=["02"]) == {"meg/ses-y_task-a": [1, 1]}
    assert found("sub-1_ses-0501_task-a", "sub-2_ses-0607_task-a") == {
        "meg/task-a": [1, 1]
    }
    with pytest.raises(ValueError, match="tasks a, b"):
        found(*names, "sub-1_ses-x_task-b")
    with pytest.raises(ValueError, match=r"sub-4\. Choose among: 1, 2, 3"):
        found(*names, sub=["4"])


def test_the_data_set_itself_is_not_written_to(root, capsys):
    assert main(["bids", str(root), str(root), "participant", *CUT.split()]) == 1
    assert "holds another data set" in capsys.readouterr().err


@pytest.mark.usefixtures("no_reports")
def test_meg_on_the_persons_own_head_with_an_empty_room(tmp_path, capsys):
    """The subject is the template under another name, in another place in the scanner."""
    head = msi.datasets.template_head("ctf151", None, "oct4", sfreq=100)
    root, subjects_dir = tmp_path / "study", tmp_path / "study/derivatives/freesurfer"
    folder = subjects_dir / "sub-01"
    leave = shutil.ignore_patterns(
        "*-sol.fif", "*fiducials.fif", "icbm152.mgz", "orig.mgz"
    )
    shutil.copytree(head.subjects_dir / head.subject, folder, ignore=leave)
    t1 = nibabel.load(folder / "mri/T1.mgz")
    t1 = nibabel.MGHImage(
        t1.get_fdata(dtype="f"), mne.transforms.translation(9, -20, 14) @ t1.affine
    )
    t1.to_filename(folder / "mri/T1.mgz")
    marks = (
        msi.datasets.template_head(None, "biosemi16", "oct4")
        .info.get_montage()
        .get_positions()
    )
    marks = mne.channels.make_dig_montage(
        **{key: marks[key] for key in ("nasion", "lpa", "rpa")}, coord_frame="head"
    )
    room = run_of(head, 9).set_annotations(None)
    room[:, :] = 1e-13 * np.random.default_rng(0).standard_normal(room.get_data().shape)
    room_path = mne_bids.BIDSPath(
        "emptyroom", "20010909", "noise", datatype="meg", root=root
    )
    room_path = mne_bids.write_raw_bids(
        room, room_path, format="FIF", allow_preload=True, verbose="error"
    )
    for person, run, shift in [("01", 1, 0.002), ("01", 2, -0.002), ("02", 1, 0)]:
        raw = run_of(head, run).set_montage(marks)
        raw.info["dev_head_t"]["trans"][0, 3] += shift
        path = write(raw, root, person, run=run, empty_room=room_path)
    path.update(subject="01")
    where = {"fs_subject": "sub-01", "fs_subjects_dir": subjects_dir}
    scan = nibabel.as_closest_canonical(nibabel.Nifti1Image(t1.dataobj, t1.affine))
    landmarks = mne_bids.get_anat_landmarks(scan, raw.info, head.trans, **where)
    scan = mne_bids.write_anat(scan, mne_bids.BIDSPath("01", root=root), landmarks)

    anatomy = Anatomy.of(find_visits(root, {}, False)[0], root, subjects_dir)
    theirs = mne_bids.get_head_mri_trans(
        path, t1_bids_path=scan, **where, verbose="error"
    )
    assert_allclose(anatomy.trans()["trans"], theirs["trans"], atol=1e-5)
    assert_allclose(theirs["trans"], head.trans["trans"], atol=1e-4)

    assert app(root, f"--condition left {CUT}") == 0
    said = capsys.readouterr().out
    for step in (
        "subject sub-01, aligned",
        "was the template",
        "up to 2.0 mm",
        "empty room, sub-",
    ):
        assert step in said
    (individual, facts), (other, more) = (
        results(root, f"sub-0{k}/meg/*") for k in "12"
    )
    assert (facts["Head"], more["Head"]) == ("sub-01", "template")
    assert_allclose(individual[MNI].iloc[0], other[MNI].iloc[0] + [9, -20, 14], atol=6)

    scan.copy().update(extension=".json").fpath.write_text("{}")
    assert app(root, f"--condition left {CUT} --participant-label 01") == 0
    assert "as no T1 has AnatomicalLandmarkCoordinates" in capsys.readouterr().err


def test_runs_never_count_as_people(root, tmp_path, capsys):
    runs = [run_in(root, person, run) for person in (1, 2, 3) for run in (1, 2)]
    words = f"--template --average-reference --condition left {CUT}".split()
    assert main(["group", *map(str, runs[:4]), *words]) == 1
    assert "the runs of 2" in capsys.readouterr().err
    assert (
        main(["group", *map(str, runs), *words, "--out", str(tmp_path / "g.h5")]) == 0
    )
    fits = msi.read_fit(tmp_path / "g.h5").fits
    assert [fit.residual.nave for fit in fits.values()] == [20] * 3

    options = {"condition": "left", "epoch": (-0.2, 0.4)}
    jobs = {
        run: (mne_bids.get_bids_path_from_fname(run), cap().forward) for run in runs
    }
    msi.fit_group("mxne", jobs, **options).save(tmp_path / "g.h5", overwrite=True)
    assert [*msi.read_fit(tmp_path / "g.h5").fits] == runs[::2]
    visits = [(tmp_path / f"sub-1_ses-{k}_epo.fif", cap().forward) for k in "abc"]
    with pytest.raises(ValueError, match="all of sub-1, and are not just runs"):
        msi.fit_group("mxne", visits)


def test_a_batch_honours_the_sidecars_of_a_link(root, monkeypatch):
    """DataLad stores recordings as symbolic links. An event may be given by its value."""
    raw = mne.io.read_raw(run_in(root, run=2)).set_annotations(None)
    raw.export(target := root / "annexed.edf", verbose="error")
    (link := run_in(root, run=2).with_suffix(".edf")).symlink_to(target)
    options = {"condition": 2, "epoch": (-0.2, 0.4)}
    fit = msi.fit_batch("mxne", [(link, cap().forward)], **options)[0].fit
    assert (fit.residual.comment, [*fit.noise.dropped]) == ("right/2", ["Cz"])
    monkeypatch.setitem(sys.modules, "mne_bids", None)
    assert read_recording(link)[0].info["bads"] == ["Cz"]


def test_sidecars_are_read_as_mne_bids_reads_them(tmp_path):
    raw = run_of(cap(), 0).crop(0.5).set_channel_types({"Fp1": "eog"})
    raw.info["bads"] = ["Oz"]
    path = write(raw, tmp_path, "01", session="a")
    ours, theirs = (
        read_recording(path.fpath)[0],
        mne_bids.read_raw_bids(path, verbose="error"),
    )
    assert ours.get_channel_types() == theirs.get_channel_types()
    assert ours.info["bads"] == ["Oz"]
    ours = ours.annotations[ours.annotations.description == "left"], ours.get_montage()
    assert_allclose(ours[0].onset, theirs.annotations.onset[::2])
    assert ours[1].get_positions()["ch_pos"]["T7"] == pytest.approx(
        theirs.get_montage().get_positions()["ch_pos"]["T7"]
    )


@pytest.mark.parametrize(("system", "marked"), [("EEGLAB", False), ("Other", True)])
def test_electrodes_are_brought_from_their_frame(root, system, marked):
    montage = cap().info.get_montage().get_positions()

    def turned(point):
        return [1e3 * x for x in (point[1], -point[0], point[2] + marked)]

    rows = [[name, *turned(point)] for name, point in montage["ch_pos"].items()]
    table = pd.DataFrame(rows, columns=["name", *"xyz"])
    table.to_csv(root / "sub-01/eeg/sub-01_electrodes.tsv", sep="\t", index=False)
    marks = {"NAS": "nasion", "LPA": "lpa", "RPA": "rpa"} if marked else {}
    frame = {"EEGCoordinateSystem": system, "EEGCoordinateUnits": "mm"}
    frame["AnatomicalLandmarkCoordinates"] = {
        k: turned(montage[x]) for k, x in marks.items()
    }
    (root / "sub-01/eeg/sub-01_coordsystem.json").write_text(
        json.dumps(frame), "utf-8-sig"
    )
    found = read_recording(run_in(root))[0].get_montage().get_positions()["ch_pos"]
    assert_allclose([*found.values()], [*montage["ch_pos"].values()], atol=1e-5)


@pytest.mark.parametrize("ending", ["events.tsv", "channels.tsv"])
def test_sidecars_from_a_spreadsheet(root, ending):
    def read():
        raw = Runs((run_in(root, run=2),)).read()[0]
        return raw.info["bads"], raw.annotations.to_data_frame().to_csv()

    path, clean = sidecar(root, ending, run=2), read()
    text = path.read_text("utf-8-sig")
    for encoding in ("utf-8-sig", "utf-16", "cp1252"):
        path.write_bytes((text + "\t\t\t\n\n").replace("\n", "\r\n").encode(encoding))
        assert read() == clean
    first = text.split("\t")[0]
    for damaged in (text.replace(first, "other", 1), text.replace("\t", ";")):
        path.write_text(damaged)
        with pytest.raises(ValueError, match=f"{ending} has no column '{first}'"):
            read()


def test_the_lowest_sidecar_wins_and_a_tie_is_refused(tmp_path):
    def add(name):
        (tmp_path / name).touch()
        return tmp_path / name

    (tmp_path / "sub-01/eeg").mkdir(parents=True)
    run = add("sub-01/eeg/sub-01_task-cue_run-1_eeg.vhdr")
    add("sub-01/eeg/sub-01_task-rest_run-1_events.tsv")
    add("sub-01/eeg/sub-01_task-cue_run-2_events.tsv")
    assert find_sidecar(run, "events.tsv") is None
    inherited = add("task-cue_events.tsv")
    assert find_sidecar(run, "events.tsv") == inherited
    add("run-1_events.tsv")
    with pytest.raises(ValueError, match="Several events"):
        find_sidecar(run, "events.tsv")
    nearer = add("sub-01/sub-01_task-cue_events.tsv")
    assert find_sidecar(run, "events.tsv") == nearer
    lowest = add("sub-01/eeg/sub-01_run-1_events.tsv")
    add("sub-01/eeg/._sub-01_run-1_events.tsv")
    assert find_sidecar(run, "events.tsv") == lowest
    add("task-cue_acq-hd_channels.tsv")
    assert find_sidecar(run, "channels.tsv") is None


@pytest.mark.usefixtures("no_reports")
def test_the_errors_and_warnings_of_a_visit_name_their_flags(root, capsys):
    assert app(root, f"{CUT} --participant-label 01") == 1
    assert "On the command line: --condition NAME." in capsys.readouterr().err
    assert app(root, f"{CUT} --participant-label 01 --condition left --scale 1e6") == 0
    assert "On the command line: --scale FACTOR." in capsys.readouterr().err


def test_a_mistyped_channel_type_is_named(root):
    path = sidecar(root, "channels.tsv")
    path.write_text(
        path.read_text("utf-8-sig").replace("\tEEG\t", "\tEGG\t", 1), "utf-8"
    )
    with pytest.warns(RuntimeWarning, match="(?i)unknown type 'egg'"):
        raw = Runs((run_in(root),)).read()[0]
    assert raw.get_channel_types().count("eeg") == 31


@pytest.mark.usefixtures("real", "no_reports")
def test_real_hands_lie_opposite_their_fists(tmp_path):
    root = studies.motor_as_bids(tmp_path / "motor", range(2, 7))
    words = (
        "--band 8 30 --condition right --reference rest --epoch 0.5 3.8 --spacing oct5"
    )
    assert app(root, words, "group") == 0
    table, facts = results(root, "group/eeg/*")
    assert len(facts["Heads"]) == 5
    gaps = np.linalg.norm(table[MNI] - people.HANDS[0], axis=1)
    assert gaps.min() < 25
    assert table.power_change[gaps.argmin()] < 0
