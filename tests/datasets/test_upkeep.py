"""The template's cache and anatomy, as time and other tools leave them."""

import shutil

import mne
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scenes import two_points

import mne_sparse_inverse as msi
from mne_sparse_inverse._anatomy.scalp import on_scalp
from mne_sparse_inverse._anatomy.source_space import is_template
from mne_sparse_inverse._anatomy.volumes import is_grey, is_medial_wall_name
from mne_sparse_inverse.datasets import systems, template
from mne_sparse_inverse.datasets.cache import build_once


@given(
    st.sampled_from(["made/a", "made/deep/b", ".made.json"]),
    st.sampled_from([None, 0, 3]),
)
def test_a_cache_repairs_itself(tmp_path_factory, name, size):
    root, calls = tmp_path_factory.mktemp("cache"), []

    def write(folder):
        calls.append((folder / "deep").mkdir(parents=True))
        for file in ("a", "deep/b"):
            (folder / file).write_text("whole")

    (build_once(root / "made", write, "") / "mine").write_text("kept")
    build_once(root / "made", write, "")
    assert len(calls) == 1
    content = (root / name).read_bytes()
    (root / name).unlink() if size is None else (root / name).write_bytes(
        content[:size]
    )
    build_once(root / "made", write, "")
    texts = [(root / "made" / file).read_text() for file in ("a", "deep/b", "mine")]
    assert (texts, len(calls)) == (["whole", "whole", "kept"], 2)


def test_the_cache_is_at_home_and_of_this_mne(tmp_path, monkeypatch):
    for name, value in {
        "HOME": tmp_path,
        "USERPROFILE": tmp_path,
        "MSI_CACHE": "~/c",
    }.items():
        monkeypatch.setenv(name, str(value))
    subject = template.average_subject()
    assert subject.folder.is_relative_to(tmp_path / "c")
    assert mne.__version__ in str(subject.folder)
    (subject.folder / "label/lh.aparc.annot").unlink()
    (subject.folder / "surf/lh.white").write_bytes(b"")
    assert len(template.average_subject().parcels("aparc")) >= 68


def test_names_have_places_without_any_of_mnes_montages(monkeypatch):
    theirs = (
        systems.layout("fsaverage_1005") if "fsaverage_1005" in systems.caps() else {}
    )
    monkeypatch.setattr(mne.channels, "make_standard_montage", None)
    places = systems.ten_five.__wrapped__()
    assert 1e3 * places["cz"] == pytest.approx([-1.76, 13.63, 139.63], abs=0.1)
    assert all(
        np.allclose(places[name], on_scalp(theirs[name][None]), atol=2e-5)
        for name in theirs
    )


def test_a_scaled_template_is_a_template_and_has_its_mri(head, sim, tmp_path):
    leave = shutil.ignore_patterns("*-sol.fif", "aparc+aseg.mgz", "brain.mgz")
    shutil.copytree(
        head.subjects_dir / head.subject, tmp_path / head.subject, ignore=leave
    )
    mne.scale_mri(
        head.subject, "child", 0.92, subjects_dir=tmp_path, labels=False, annot=True
    )
    src = mne.setup_source_space("child", "oct4", subjects_dir=tmp_path, add_dist=False)
    trans = mne.Transform("head", "mri", head.trans["trans"].copy())
    trans["trans"][:3, 3] *= 0.92
    evoked, sphere = (
        sim.evoked.copy().pick("meg"),
        mne.make_sphere_model(head_radius=None),
    )
    forward = mne.make_forward_solution(evoked.info, trans, src, sphere)
    msi.mxne(evoked, forward, sim.noise_cov, output="fit").save(tmp_path / "a.h5")
    report = mne.Report()
    msi.read_fit(tmp_path / "a.h5").add_to_report(report, subjects_dir=tmp_path)
    for part in ("on the MRI", "head model was a template", "MNI ("):
        assert part in "".join(report.html)
    forward["src"][0]["rr"] += 0.01
    assert not is_template(forward)


def test_a_real_head_is_no_template(real):
    assert not is_template(real["forward"])


def test_mnes_labels_work_in_the_templates_volume():
    head = msi.datasets.template_head("ctf151", "biosemi32", "vol20")
    sim, src = (
        two_points(msi.datasets.template_head("ctf151", "biosemi32", "oct4")),
        head.forward["src"],
    )
    stc = msi.mxne(sim.evoked, head.forward, sim.noise_cov)
    atlas = head.subjects_dir / head.subject / "mri/aparc+aseg.mgz"
    courses = stc.extract_label_time_course(atlas, src, allow_empty="ignore")
    best = mne.get_volume_labels_from_aseg(atlas)[np.argmax(courses.max(axis=1))]
    assert best.startswith("ctx")
    assert stc.in_label(best, atlas, src).data.shape[1] == len(stc.times)


def test_what_is_grey_matter():
    table = mne.read_freesurfer_lut()[0]
    cortex = [
        name
        for name in table
        if name.startswith("ctx") and not is_medial_wall_name(name)
    ]
    grey = "Left-VentralDC Thalamus-Ventral-anterior Brain-Stem Left-CADG-head"
    others = "Left-vessel Optic-Chiasm Fornix Left-Inf-Lat-Vent 3rd-Ventricle"
    others += " WM-hypointensities"
    others += (
        " CC_Central wm_lh_G_cuneus Left-UnsegmentedWhiteMatter ctx-lh-unknown CSF"
    )
    assert "ctx_lh_G_cingul-Post-ventral" in cortex
    assert all(map(is_grey, [*cortex, *grey.split()]))
    assert not any(map(is_grey, others.split()))
    assert is_medial_wall_name("???-lh")


def test_a_file_that_another_worker_built_and_has_open_is_kept(tmp_path, monkeypatch):
    """Windows refuses to rename over an open file."""

    def refuse_if_there(source, target):
        if target.exists():
            raise PermissionError(target)
        return source.rename(target)

    def write(draft):
        draft.write_text("whole")
        (tmp_path / "made").write_text("whole")

    monkeypatch.setattr(type(tmp_path), "replace", refuse_if_there)
    assert build_once(tmp_path / "made", write, "").read_text() == "whole"


def test_a_full_disk_names_the_file(tmp_path):
    def write(_):
        raise OSError(28, "No space left on device")

    with pytest.raises(OSError, match=r"No space left.*made"):
        build_once(tmp_path / "made", write, "")
