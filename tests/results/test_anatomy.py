"""The table, morphs and labels: a fit in its subject's anatomy."""

import csv
import io
import shutil

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scenes import EARLY, assert_close, distances, two_points

import mne_sparse_inverse as msi
from benchmarks.shared.workloads import DATA
from mne_sparse_inverse import simulation
from mne_sparse_inverse._regions.table import to_csv
from mne_sparse_inverse.datasets import template_head

pytestmark = pytest.mark.usefixtures("shared")
MNI = ["mni_x", "mni_y", "mni_z"]


@pytest.fixture(scope="module")
def parcels(head):
    labels = mne.read_labels_from_annot(head.subject, subjects_dir=head.subjects_dir)
    return {label.name: label for label in labels}


def test_the_table_has_mnes_coordinates_and_each_conditions_peak(
    head, sim, parcels, tmp_path
):
    other = two_points(head, seed=1).evoked
    other.data *= -0.5
    other.comment = "other"
    msi.mxne([sim.evoked, other], head.forward, sim.noise_cov, output="fit").save(
        tmp_path / "a.h5"
    )
    fit = msi.read_fit(tmp_path / "a.h5")
    table, regions = fit.to_data_frame(head.subjects_dir), fit.regions()
    assert list(table.region) == [1, 1, 2, 2]
    assert list(table.condition) == ["simulated", "other"] * 2
    first, centres = table[::2], np.array([region.center for region in regions])
    anatomy = head.subject, head.trans, head.subjects_dir
    assert_allclose(first[MNI], mne.head_to_mni(centres, *anatomy), atol=1e-3)
    assert_allclose(
        first[["mri_x", "mri_y", "mri_z"]],
        mne.head_to_mri(centres, *anatomy),
        atol=1e-3,
    )
    assert_allclose(first[["head_x", "head_y", "head_z"]], 1e3 * centres)
    for name in ("p_value", "confidence_radius", "peak_time", "peak_moment"):
        assert_allclose(first[name], [getattr(region, name) for region in regions])
    assert_allclose(
        first[["moment_low", "moment_high"]], [r.moment_interval for r in regions]
    )
    assert_allclose(first.filter(like="orientation"), [r.orientation for r in regions])
    assert_allclose(table.peak_moment[1::2], first.peak_moment / 2, rtol=0.15)
    for name, region in zip(first.anatomy, regions, strict=True):
        assert np.isin(np.concatenate(region.vertices), parcels[name].vertices).all()

    bare = fit.to_data_frame()
    anatomical = [*table.filter(like="mni"), "anatomy"]
    assert bare[anatomical].isna().all(axis=None)
    assert bare.drop(columns=anatomical).equals(table.drop(columns=anatomical))
    with pytest.raises(FileNotFoundError, match="no subject 'fsaverage5'"):
        fit.to_data_frame(tmp_path)
    with pytest.raises(FileNotFoundError, match=r"lh\.mine\.annot"):
        fit.to_data_frame(head.subjects_dir, "mine")


def test_a_real_subjects_mni_coordinates_are_mnes(real):
    fit = msi.mxne(real["auditory"], real["forward"], real["noise_cov"], output="fit")
    anatomy = "sample", real["forward"]["mri_head_t"], DATA / "subjects"
    centres = np.array([region.center for region in fit.regions()])
    table = fit.to_data_frame(DATA / "subjects")
    assert_allclose(table[MNI], mne.head_to_mni(centres, *anatomy), atol=1e-3)
    assert table.anatomy.isna().all()  # it has no parcellation
    morphed = fit.morph(subjects_dir=DATA / "subjects")  # nor has the folder fsaverage
    assert (morphed.subject, len(morphed.data)) == ("fsaverage", 20484)
    assert_allclose(morphed.data.sum(axis=0), fit.to_stc().data.sum(axis=0))
    assert morphed.data.any(axis=1).sum() < 10 * len(fit.positions)


@pytest.mark.filterwarnings("ignore:The estimate is empty")
def test_an_empty_fit_gives_an_empty_table_and_zeros(head, sim, parcels):
    fit = msi.mxne(sim.evoked, head.forward, sim.noise_cov, alpha=100, output="fit")
    assert fit.to_data_frame(head.subjects_dir)[MNI].shape == (0, 3)
    assert not fit.morph(subjects_dir=head.subjects_dir, smooth=0.01).data.any()
    assert np.array_equal(
        fit.label_time_course(parcels["insula-lh"]), np.zeros((1, 160))
    )


def test_a_formula_stays_text_in_a_csv(head, sim):
    comments = ["=1+1", " @x", "-é;=2", "a-b"]
    evokeds = [sim.evoked.copy() for _ in comments]
    for evoked, comment in zip(evokeds, comments, strict=True):
        evoked.comment = comment
    table = msi.mxne(evokeds, head.forward, sim.noise_cov, output="fit").to_data_frame()
    rows = list(csv.DictReader(io.StringIO(to_csv(table).decode("utf-8-sig"))))
    assert [row["condition"] for row in rows[:4]] == ["'=1+1", "' @x", "'-é;=2", "a-b"]
    assert_allclose([float(row["head_x"]) for row in rows], table.head_x)
    assert list(table.condition[:4]) == comments


@pytest.fixture(scope="module")
def subjects(head, tmp_path_factory):
    """The template, and a twin: its vertices renumbered, and shifted in MNI space."""
    folder = tmp_path_factory.mktemp("subjects")
    (folder / head.subject).symlink_to(head.subjects_dir / head.subject)
    twin = folder / "twin"
    shutil.copytree(
        folder / head.subject, twin, ignore=shutil.ignore_patterns("*-sol.fif")
    )
    for path in [*twin.glob("surf/*.sphere*"), *twin.glob("surf/*.white")]:
        points, triangles = mne.read_surface(path)
        mne.write_surface(path, points[::-1], 10241 - triangles, overwrite=True)
    xfm = twin / "mri/transforms/talairach.xfm"
    xfm.write_text(xfm.read_text().replace("1 0 0 0\n", "1 0 0 12\n"))
    return folder


@pytest.mark.parametrize("method", [msi.mxne, msi.patch_sbl])
@pytest.mark.parametrize("restricted", [False, True])
def test_a_morph_keeps_place_and_moment(
    head, sim, subjects, parcels, method, restricted
):
    forward = head.forward
    if restricted:
        left = [label for name, label in parcels.items() if "central-lh" in name]
        forward = mne.forward.restrict_forward_to_label(forward, left)
    fit = method(sim.evoked, forward, sim.noise_cov, output="fit")
    stc, peak = fit.to_stc(False), np.argmax(EARLY)

    def centre(one, subject):
        white = mne.read_surface(subjects / subject / "surf/lh.white")[0][one.lh_vertno]
        return np.average(white, axis=0, weights=abs(one.lh_data[:, peak]))

    for name, spacing, size in [
        ("twin", None, 10242),
        ("twin", 3, 642),
        ("fsaverage", 4, 2562),
    ]:
        morphed = fit.morph(name, subjects_dir=subjects, spacing=spacing)
        assert (morphed.subject, len(morphed.data)) == (name, 2 * size)
        assert_close(morphed.data.sum(axis=0), stc.data.sum(axis=0), 1e-9)
        assert morphed.data.any(axis=1).mean() < 0.1
        there = centre(morphed, "twin" if name == "twin" else head.subject)
        assert np.linalg.norm(there - centre(stc, head.subject)) < 6
    smooth = fit.morph(subjects_dir=subjects, spacing=4, smooth=0.02)
    assert_close(smooth.data.sum(axis=0), abs(stc.data).sum(axis=0), 1e-9)
    assert smooth.data.any(axis=1).sum() > 1.3 * morphed.data.any(axis=1).sum()
    with pytest.raises(FileNotFoundError, match="too few vertices"):
        fit.morph(subjects_dir=subjects, spacing=6)

    courses = fit.label_time_course(list(parcels.values()))
    assert_close(abs(courses).sum(axis=0), abs(stc.data).sum(axis=0), 1e-9)
    assert 0 < courses.any(axis=1).sum() < 10
    assert_allclose(
        fit.label_time_course(list(parcels), subjects_dir=subjects), courses
    )
    region = fit.regions()[0]
    assert (
        abs(
            np.corrcoef(fit.label_time_course(region.label)[0], region.time_course)[
                0, 1
            ]
        )
        > 0.8
    )


def test_a_deep_source_is_named_morphed_and_summed(subjects):
    head = template_head(None, "biosemi32", "vol12")
    where = mne.transforms.apply_trans(
        np.linalg.inv(head.trans["trans"]), (-0.024, 0, 0)
    )
    source = simulation.point(head.forward, where, EARLY, (0, 0, 1))
    sim = simulation.simulate(
        head.forward,
        head.info,
        head.noise_cov,
        np.arange(160) / 600,
        [source],
        snr=30,
        seed=0,
    )
    fit = msi.sbl(sim.evoked, head.forward, sim.noise_cov, output="fit")
    total, (name,) = fit.to_stc().data.sum(axis=0), fit.to_data_frame(subjects).anatomy
    assert name in ("Left-Putamen", "Left-Pallidum")
    atlas = subjects / head.subject / "mri/aparc+aseg.mgz"
    for labels in ([name, "Right-Putamen"], (atlas, [name, "Right-Putamen"])):
        assert_allclose(
            fit.label_time_course(labels, subjects_dir=subjects), [total, 0 * total]
        )
    with pytest.raises(ValueError, match="no structure 'Putamen'"):
        fit.label_time_course("Putamen", subjects_dir=subjects)

    src = mne.setup_volume_source_space(
        "twin", 10.0, surface=subjects / "twin/bem/inner_skull.surf", subjects_dir=subjects,
        add_interpolator=False,
    )  # fmt: skip
    for spacing in (10, src):
        morphed = fit.morph("twin", subjects_dir=subjects, spacing=spacing)
        assert np.array_equal(morphed.vertices[0], src[0]["vertno"])
        assert_allclose(morphed.data.sum(axis=0), total)
        there = np.average(src[0]["rr"][src[0]["vertno"]], 0, morphed.data.max(axis=1))
        assert distances([there], [(-0.036, 0, 0)])[0] < 3
    same = fit.morph(head.subject, subjects_dir=subjects, spacing=head.forward)
    assert_allclose(same.data, fit.to_stc().data)


def test_a_mixed_fit_morphs_whole(head, sim, forwards):
    fit = msi.patch_sbl(sim.evoked, forwards["mixed"], sim.noise_cov, output="fit")
    morphed = fit.morph(subjects_dir=head.subjects_dir, spacing=forwards["mixed"])
    assert type(morphed) is mne.MixedSourceEstimate
    assert_close(morphed.data.sum(axis=0), fit.to_stc().data.sum(axis=0), 1e-9)
