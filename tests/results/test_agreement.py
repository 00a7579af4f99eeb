"""The table, the estimate, the dipoles, the labels, the morph and the plots tell one story."""

import re
import shutil
import warnings

import matplotlib.pyplot as plt
import mne
import nibabel
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scenes import (
    EARLY,
    LATE,
    METHODS,
    assert_close,
    distances,
    positions,
    record,
    two_points,
)

import mne_sparse_inverse as msi
from mne_sparse_inverse._viz.paragraph import methods_paragraph
from mne_sparse_inverse.simulation import point

pytestmark = pytest.mark.usefixtures("shared")
MNI, HEAD = ([f"{frame}_{axis}" for axis in "xyz"] for frame in ("mni", "head"))


def check_story(fit, forward, subjects_dir):
    regions, table = fit.regions(), fit.to_data_frame(subjects_dir)
    listed = isinstance(fit.residual, list)
    first = (lambda value: value[0]) if listed else (lambda value: value)
    rows = table.drop_duplicates("region")
    stc, dipoles = first(fit.to_stc(dense=True)), first(fit.to_dipoles())
    heights = np.linalg.norm(stc.data, axis=1)
    assert_allclose(rows[HEAD], np.reshape([1e3 * r.center for r in regions], (-1, 3)))
    assert sum(r.explained for r in regions) <= max(fit.explained_variance, 0) + 1e-9

    for region, row in zip(regions, rows.itertuples(), strict=True):
        own = np.concatenate(
            [np.isin(*pair) for pair in zip(stc.vertices, region.vertices, strict=True)]
        )
        radius = 1e3 * region.confidence_radius
        assert heights[own].all()
        assert distances([region.center], forward["source_rr"][own])[0] <= radius
        assert distances([region.center], [d.pos[0] for d in dipoles])[0] <= radius
        assert sum(len(vertices) > 0 for vertices in region.vertices) == 1
        if region.label:
            assert row.anatomy is None or row.anatomy.endswith(region.label.hemi)
            assert np.isin(np.concatenate(region.vertices), region.label.vertices).all()
        if row.anatomy:
            assert first(
                fit.label_time_course(row.anatomy, subjects_dir=subjects_dir)
            ).any()

    if forward["src"].kind != "discrete":
        morphed = first(
            fit.morph(stc.subject, subjects_dir=subjects_dir, spacing=forward)
        )
        assert_close(morphed.data, stc.data, 0.35)
        assert_close(morphed.data.sum(axis=0), stc.data.sum(axis=0), 1e-6)


@pytest.mark.parametrize("method", METHODS)
@settings(max_examples=3)
@given(
    kind=st.sampled_from(["surface", "volume", "mixed", "discrete"]),
    seed=st.integers(0, 99),
    listed=st.booleans(),
    by_hand=st.booleans(),
)
def test_every_view_of_a_fit_agrees(
    head, forwards, tmp_path_factory, method, kind, seed, listed, by_hand
):
    chosen = np.random.default_rng(seed).choice(
        head.forward["nsource"], 2, replace=False
    )
    sources = [
        point(head.forward, int(k), c)
        for k, c in zip(chosen, (EARLY, LATE), strict=True)
    ]
    sim = record(head, sources, seed=seed)
    data = [sim.evoked, sim.evoked.copy().crop(0, 0.15)] if listed else sim.evoked
    options = (
        {"alpha": 40} if by_hand and method in (msi.mxne, msi.tf_mxne, msi.sts) else {}
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The eyes")
        fit = method(data, forwards[kind], sim.noise_cov, output="fit", **options)
    fit.save(path := tmp_path_factory.mktemp("fit") / "fit.h5")
    saved = msi.read_fit(path)
    assert_frame_equal(*(one.to_data_frame(head.subjects_dir) for one in (saved, fit)))
    check_story(saved, forwards[kind], head.subjects_dir)


@pytest.mark.parametrize("method", METHODS)
def test_a_default_estimate_peaks_at_its_regions_and_is_drawn_there(head, sim, method):
    fit = method(sim.evoked, head.forward, sim.noise_cov, output="fit")
    stc, centres = fit.to_stc(dense=False), [region.center for region in fit.regions()]
    heights = np.linalg.norm(stc.data, axis=1)
    gaps = distances(positions(stc, head.forward), centres)
    assert gaps[np.argmax(heights)] < 20
    assert gaps.max() < 50
    if method is msi.mxne:
        marks = [line.get_xydata()[0] for line in fit.plot().axes[0].lines]
        table = fit.to_data_frame(head.subjects_dir)
        assert_allclose(marks[::-1], table[["mni_x", "mni_y"]])
        plt.close("all")


def test_a_region_at_the_midline_has_one_hemisphere(head):
    src, places = head.forward["src"], head.forward["source_rr"]
    left = np.argmin(np.linalg.norm(places[: src[0]["nuse"]] - (0, 0.0, 0.1), axis=1))
    right = src[0]["nuse"] + np.argmin(
        np.linalg.norm(places[src[0]["nuse"] :] - places[left], axis=1)
    )
    sim = record(
        head,
        [point(head.forward, int(k), EARLY, (0, 1, 0)) for k in (left, right)],
        snr=20,
    )
    for method in (msi.sts, msi.sgw_sbl):
        fit = method(sim.evoked, head.forward, sim.noise_cov, loose=1, output="fit")
        assert (
            all(len(vertices) for vertices in fit.to_stc(dense=False).vertices)
            or method is msi.sgw_sbl
        )
        check_story(fit, head.forward, head.subjects_dir)


def test_a_mixed_space_counts_each_source_once(head, forwards, sim):
    fit = msi.sgw_sbl(
        sim.evoked, forwards["mixed"], sim.noise_cov, prior="l2", output="fit"
    )
    atlas = head.subjects_dir / head.subject / "mri/aparc+aseg.mgz"
    parcels = [
        p.name
        for p in mne.read_labels_from_annot(
            head.subject, subjects_dir=head.subjects_dir
        )
    ]
    names = parcels + fit.label_names(atlas)
    courses = fit.label_time_course(names, subjects_dir=head.subjects_dir)
    share = abs(courses).sum() / abs(fit.to_stc().data).sum()
    assert 0.97 < share < 1 + 1e-9


def test_a_segmentation_is_read_in_any_voxel_order_and_cropped(
    head, forwards, sim, tmp_path
):
    """The subject's scanner frame lies 20 mm from its MRI frame."""
    fit = msi.mxne(sim.evoked, forwards["volume"], sim.noise_cov, output="fit")
    mri = head.subjects_dir / head.subject / "mri"
    names, right = (
        fit.label_names(mri / "aparc+aseg.mgz"),
        fit.label_time_course(mri / "aparc+aseg.mgz"),
    )
    assert names == sorted(names)
    table = fit.to_data_frame(head.subjects_dir)
    assert {names[row] for row in np.flatnonzero(right.any(axis=1))} >= set(
        table.anatomy
    )
    slices = fit.plot_mri(head.subjects_dir).axes[0].images[0].get_array()

    own = tmp_path / head.subject / "mri"
    shutil.copytree(mri / "transforms", own / "transforms")
    for name in ("orig", "icbm152", "aparc+aseg"):
        image = nibabel.load(mri / f"{name}.mgz")
        image = nibabel.MGHImage(
            np.asarray(image.dataobj),
            mne.transforms.translation(20, 0, 0) @ image.affine,
        )
        image = (
            image
            if name == "orig"
            else nibabel.as_closest_canonical(image).slicer[9:, :-4, 7:]
        )
        image.to_filename(own / f"{name}.mgz")
    assert fit.to_data_frame(tmp_path).anatomy.equals(table.anatomy)
    assert_allclose(
        fit.label_time_course(own / "aparc+aseg.mgz", subjects_dir=tmp_path), right
    )
    assert_allclose(
        fit.plot_mri(tmp_path).axes[0].images[0].get_array(), slices, atol=1
    )
    plt.close("all")


def test_a_morph_goes_no_farther_than_its_target_and_smooths_along_the_cortex(
    head, sim
):
    fit = msi.mxne(sim.evoked, head.forward, sim.noise_cov, output="fit")
    occipital = mne.read_labels_from_annot(
        head.subject, regexp="occipital", subjects_dir=head.subjects_dir
    )
    target = mne.forward.restrict_forward_to_label(head.forward, occipital)
    with pytest.warns(RuntimeWarning, match="100.0% of the amplitude"):
        assert not fit.morph(
            head.subject, subjects_dir=head.subjects_dir, spacing=target
        ).data.any()

    smooth = fit.morph(subjects_dir=head.subjects_dir, smooth=0.04).lh_data.max(axis=1)
    half = mne.Label(
        np.flatnonzero(smooth > smooth.max() / 2), hemi="lh", subject=head.subject
    )
    width = 2 * np.sqrt(half.compute_area(subjects_dir=head.subjects_dir) / np.pi)
    assert 0.035 < width < 0.048  # on the sphere it was under 0.03


def test_the_residual_has_no_common_mode(head, sim):
    evoked = mne.EvokedArray(
        sim.evoked.data[-32:],
        mne.pick_info(head.info, range(151, 183)),
        sim.evoked.tmin,
    )
    evoked.data += 1e-5 * np.sin(90 * evoked.times)
    fit = msi.mxne(evoked, head.forward, sim.noise_cov, output="fit")
    assert abs(fit.residual.data.mean(axis=0)).max() < 1e-12
    assert_close(
        fit.residual.data + fit.predicted.data,
        evoked.data - evoked.data.mean(axis=0),
        1e-6,
    )


def test_a_batch_picks_a_condition_of_data_in_memory(head, sim):
    left, right = (
        two_points(head, (place, place), seed=1).evoked
        for place in [(-0.05, 0, 0.08), (0.05, 0, 0.08)]
    )
    noise = np.random.default_rng(0).normal(
        size=(12, *left.data.shape)
    ) * left.data.std(axis=1, keepdims=True)
    events = np.c_[np.arange(12), np.zeros(12, int), [1, 2] * 6]
    trials = np.array([left.data, right.data] * 6) + noise
    epochs = mne.EpochsArray(trials, left.info, events, left.tmin, {"T1": 1, "T2": 2})
    jobs = {
        name: {"evoked": epochs, "forward": head.forward, "condition": name}
        for name in ("T1", "T2", "nonsense")
    }
    with pytest.warns(RuntimeWarning, match="nonsense: ValueError: Choose a condition"):
        results = msi.fit_batch("mxne", jobs)
    for name, side in [("T1", -1), ("T2", 1)]:
        assert results[name].fit.residual.nave == 6
        assert side * results[name].fit.regions()[0].center[0] > 0.02


def test_the_methods_paragraph_is_true(head, forwards, sim, monkeypatch, tmp_path):
    def paragraph(fit):
        return methods_paragraph(fit._listing(head.subjects_dir, "aparc"))[0]

    label = mne.read_labels_from_annot(
        head.subject, regexp="central", subjects_dir=head.subjects_dir
    )
    n_left = mne.forward.restrict_forward_to_label(head.forward, label)["nsource"]
    data = [sim.evoked, sim.evoked.copy().crop(0, 0.15)]
    monkeypatch.setattr("mne_sparse_inverse._results.assemble.__version__", "9.8.7")
    msi.mxne(data, head.forward, sim.noise_cov, labels=label, output="fit").save(
        tmp_path / "a.h5"
    )
    monkeypatch.undo()
    text = paragraph(msi.read_fit(tmp_path / "a.h5"))
    for fact in (
        "a template",
        "MNI305",
        f"the {n_left} sources",
        "9.8.7",
        "and for the template's offset",
        "aparc parcellation",
    ):
        assert fact in text
    assert re.findall(r"between (\S+) and (\S+) ms", text) == [
        ("-100", "165"),
        ("0", "150"),
    ]

    fit = msi.sbl(
        sim.evoked,
        forwards["volume"],
        sim.noise_cov,
        noise="covariance",
        tol=0.1,
        output="fit",
    )
    text = paragraph(fit)
    assert "aparc+aseg segmentation" in text
    assert "exactly the given covariance" in text
    assert not re.search("residual|parcellation|surroundings", text)


def test_a_template_widens_the_radius_and_the_table_has_mni152(head, sim):
    own = head.forward.copy()
    for space in own["src"]:
        space["subject_his_id"] = "someone"
    fits = [
        msi.mxne(sim.evoked, f, sim.noise_cov, alpha=50, output="fit")
        for f in (head.forward, own)
    ]
    wide, narrow = (fit.regions()[0].confidence_radius for fit in fits)
    assert np.sqrt(wide**2 - narrow**2) == pytest.approx(0.012, abs=0.001)
    table = fits[0].to_data_frame(head.subjects_dir)
    assert_allclose(table.mni152_y, table[MNI] @ [0.0146, 1.0009, -0.0024] + 1.5496)
