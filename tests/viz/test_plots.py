import os
import sys

import matplotlib.pyplot as plt
import mne
import nibabel
import numpy as np
import pytest
from matplotlib.colors import to_rgb
from numpy.testing import assert_allclose

import mne_sparse_inverse as msi
from mne_sparse_inverse._anatomy.scalp import CENTRE
from mne_sparse_inverse._utils.linalg import unit
from mne_sparse_inverse._viz.field_maps import _radial_field

MARKUP = '<script>alert("$\\x$")</script>'
needs_display = pytest.mark.skipif(
    sys.platform == "linux" and not os.environ.get("DISPLAY"),
    reason="the 3D viewer needs a display; try xvfb-run",
)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture
def fit_of(sim, forwards):
    def fit(method, kind="surface", evoked=sim.evoked, **options):
        return method(evoked, forwards[kind], sim.noise_cov, output="fit", **options)

    return fit


@pytest.mark.parametrize(
    ("method", "kind"), [(msi.mxne, "volume"), (msi.patch_sbl, "surface")]
)
def test_overview_has_a_row_for_each_region(fit_of, head, sim, method, kind):
    fit = fit_of(method, kind, [sim.evoked, sim.evoked.copy().crop(0)])
    figure = fit.plot(subjects_dir=head.subjects_dir, n_regions=1)
    figure.canvas.draw()
    above, _, _, words, trace, meg, eeg, summary, misfit = figure.axes
    region, row = fit.regions()[0], fit.to_data_frame(head.subjects_dir).iloc[0]
    assert_allclose(
        trace.lines[1].get_xydata().T,
        [1e3 * region.times[1], 1e9 * region.time_course[1]],
    )
    (circle,) = above.patches
    assert_allclose(
        [*circle.center, circle.radius],
        [row.mni_x, row.mni_y, 1e3 * region.confidence_radius],
    )
    assert row.anatomy in words.texts[0].get_text()
    assert f"MNI ({row.mni_x:.0f}, " in words.texts[1].get_text()
    assert (meg.get_title()[:3], eeg.get_title()[:3], len(eeg.images)) == (
        "MEG",
        "EEG",
        1,
    )
    assert (
        summary.texts[1]
        .get_text()
        .startswith(f"{len(fit.regions()) - 1} weaker region")
    )
    data, residual = (line.get_ydata() for line in misfit.lines[:2])
    assert data.max() > 2 * residual.max()

    figure, axes = plt.subplots(7)
    assert fit.plot(axes=axes) is figure
    assert_allclose(axes[5].lines[0].get_ydata(), 1e9 * region.time_course[1])


@pytest.mark.parametrize("radiological", [True, False])
def test_slices_go_through_the_region_and_mark_the_sides(fit_of, head, radiological):
    fit = fit_of(msi.mxne)
    index = int(
        np.argmin([region.center[0] for region in fit.regions()])
    )  # the left one
    centre = fit.to_data_frame().loc[index, ["mri_x", "mri_y", "mri_z"]].to_numpy(float)
    axial, _, sagittal = fit.plot_mri(
        head.subjects_dir, region=index, radiological=radiological
    ).axes
    assert_allclose(sagittal.lines[0].get_xydata()[0], centre[1:])
    across = axial.transLimits.transform(centre[:2])[0]
    assert (across > 0.5) == radiological
    assert (
        min(axial.texts, key=lambda t: abs(t.get_position()[0] - across)).get_text()
        == "L"
    )

    image = nibabel.load(head.subjects_dir / head.subject / "mri/icbm152.mgz")
    shown = axial.images[0]
    left, _, bottom, _ = shown.get_extent()
    voxel = (
        mne.transforms.apply_trans(np.linalg.inv(image.affine), centre)
        .round()
        .astype(int)
    )
    pixel = shown.get_array()[int(centre[1] - bottom), int(centre[0] - left)]
    assert abs(int(pixel) - int(image.dataobj[tuple(voxel)])) < 25 < pixel
    with pytest.raises(ValueError, match="region must be an index below 2"):
        fit.plot_mri(head.subjects_dir, region=2)


@pytest.mark.filterwarnings("ignore:The estimate is empty")
def test_empty_fits_say_so(fit_of):
    tf, sts = (fit_of(method, alpha=100) for method in (msi.tf_mxne, msi.sts))
    for figure in (tf.plot(), tf.plot_tfr(), sts.plot_events()):
        figure.canvas.draw()
        assert any(t.get_text()[:3] == "No " for ax in figure.axes for t in ax.texts)
    assert "0 of 516" in tf._repr_html_()


def test_details_draw_on_given_axes(fit_of):
    figure, axes = plt.subplots(7)
    tf, sts = fit_of(msi.tf_mxne), fit_of(msi.sts, alpha="knee")
    assert tf.plot_tfr(axes=axes[:4], picks=[0, 1]) is figure
    assert_allclose(
        axes[1].collections[0].get_array(), 1e9 * tf.to_tfr()[1].magnitude[0]
    )
    tf.plot_convergence(axes=axes[4])
    assert len(axes[4].lines[0].get_ydata()) == len(tf.history)
    sts.plot_events(axes=axes[5])
    assert len(axes[5].patches) == min(len(sts.events), 25)
    sts.plot_alpha_path(axes=axes[6])
    assert axes[6].lines[1].get_xdata()[0] == sts.alpha
    for call, message in [
        (tf.plot_alpha_path, "no alpha path"),
        (sts.plot_tfr, "no time-frequency"),
        (lambda: tf.plot(axes=axes), "needs 5 axes"),
        (lambda: tf.plot_tfr(condition=1), "condition must be"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_dipoles_have_a_report_without_a_solvers_plot(head, sim):
    fit = msi.fit_dipoles(sim.evoked, head.forward, sim.noise_cov, output="fit")
    fit.add_to_report(report := mne.Report())
    page = "".join(report.get_contents()[2])
    assert "Overview" in page
    assert "Convergence" not in page


def test_what_users_wrote_stays_text(fit_of, sim, tmp_path):
    evoked = sim.evoked.copy()
    evoked.comment = MARKUP + "\ud800"
    fit, report = fit_of(msi.tf_mxne, evoked=evoked), mne.Report()
    fit.add_to_report(report, title=MARKUP)
    report.save(tmp_path / "report.html", open_browser=False)
    page = (tmp_path / "report.html").read_text("utf-8")
    assert page.count("<img") >= 3
    for html in (fit._repr_html_(), page):
        assert "<script>alert" not in html
        assert "&lt;script&gt;alert" in html


def pixels_like(image, name):
    """Count the pixels that have a colour's hue, however they are lit."""
    hues = image / np.maximum(np.linalg.norm(image, axis=2, keepdims=True), 1)
    return np.count_nonzero(hues @ to_rgb(name) / np.linalg.norm(to_rgb(name)) > 0.995)


@needs_display
@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
@pytest.mark.parametrize(
    ("method", "kind", "colors"),
    [
        (msi.mxne, "surface", ["tab:blue", "tab:orange"]),
        (msi.mxne, "mixed", ["tab:blue"]),
        (msi.patch_sbl, "surface", ["tab:blue"]),
        (msi.patch_sbl, "volume", []),
    ],
)
def test_screenshots_show_the_regions(fit_of, head, forwards, method, kind, colors):
    brain = fit_of(method, kind).plot_brain(
        head.subjects_dir, src=forwards[kind], size=500
    )
    image = brain.screenshot().astype(float)
    brain.close()
    assert np.count_nonzero(np.ptp(image, axis=2) > 40) > 40  # the brain itself is grey
    assert all(pixels_like(image, name) > 5 for name in colors)


def test_a_triaxial_sensor_shows_its_radial_field():
    rng = np.random.default_rng(0)
    info = mne.create_info(30, 600, "mag")
    outward = unit(rng.normal(size=(10, 3)))
    frames = np.linalg.qr(rng.normal(size=(10, 3, 3)))[0]
    for index, channel in enumerate(info["chs"]):
        sensor, axis = divmod(index, 3)
        channel["loc"] = np.r_[
            CENTRE + 0.1 * outward[sensor], np.zeros(6), frames[sensor, axis]
        ]
    field = rng.normal(size=(10, 3))
    picks, values = _radial_field(
        info, np.arange(30), np.vecdot(frames, field[:, None]).ravel()
    )
    assert list(picks) == list(range(0, 30, 3))
    assert_allclose(values, np.vecdot(field, outward))
