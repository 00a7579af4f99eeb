import os
import sys

import matplotlib.pyplot as plt
import mne
import numpy as np
import pytest
from matplotlib.colors import to_rgb
from numpy.testing import assert_allclose

import mne_sparse_inverse as msi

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
def test_overview_shows_each_condition_in_ms_and_nam(fit_of, sim, method, kind):
    fit = fit_of(method, kind, [sim.evoked, sim.evoked.copy().crop(0)])
    figure = fit.plot()
    figure.canvas.draw()
    assert len(figure.axes) == 7
    for rank, (region, line) in enumerate(
        zip(fit.regions(), figure.axes[5].lines, strict=True)
    ):
        assert_allclose(
            line.get_xydata().T, [1e3 * region.times[1], 1e9 * region.time_course[1]]
        )
        marker = figure.axes[0].lines[-1 - rank]
        assert marker.get_color() == line.get_color()
        assert_allclose(marker.get_xydata()[0], 1e3 * region.center[:2])
    data, residual, _ = (line.get_ydata() for line in figure.axes[4].lines)
    assert data.max() > 2 * residual.max()


@pytest.mark.filterwarnings("ignore:The estimate is empty")
def test_empty_fits_say_so(fit_of):
    tf, sts = (fit_of(method, alpha=100) for method in (msi.tf_mxne, msi.sts))
    for figure in (tf.plot(), tf.plot_tfr(), sts.plot_events()):
        figure.canvas.draw()
        assert [t.get_text()[:3] for ax in figure.axes for t in ax.texts] == ["No "]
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


def test_what_users_wrote_stays_text(fit_of, sim, tmp_path):
    evoked = sim.evoked.copy()
    evoked.comment = MARKUP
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
