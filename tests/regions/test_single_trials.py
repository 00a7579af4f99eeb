"""Each region's course in single trials, and their table."""

import mne
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mne_connectivity import spectral_connectivity_epochs
from numpy.testing import assert_allclose
from scenes import LEFT, METHODS, RIGHT, assert_close, planted_trials

import mne_sparse_inverse as msi
from mne_sparse_inverse._regions.measures import mean_and_area_latency
from mne_sparse_inverse._utils.linalg import main_lobe

pytestmark = pytest.mark.usefixtures("shared")
SIZES = np.random.default_rng(0).normal(120, 40, (2, 50))


@pytest.fixture(scope="module")
def cap():
    return msi.datasets.template_head(None, "biosemi64", "oct4", sfreq=100)


@pytest.fixture(scope="module")
def epochs(cap):
    sizes = dict(zip((LEFT, RIGHT), SIZES, strict=True))
    epochs = planted_trials(cap, np.random.default_rng(1), sizes, np.tile([1, 2], 25))
    epochs.metadata = pd.DataFrame({"left": SIZES[0], "region": "north"})
    return epochs


@pytest.fixture(scope="module")
def fit(cap, epochs):
    return msi.fit_dipoles(epochs, cap.forward, output="fit")


def sides(fit):
    return np.argsort([region.center[0] for region in fit.regions()])


@pytest.mark.parametrize("method", METHODS)
def test_courses_are_linear_agree_with_the_regions_and_cancel_the_other(
    cap, epochs, method
):
    fit = method(epochs, cap.forward, output="fit")
    courses, average = (fit.region_time_courses(x) for x in (epochs, epochs.average()))
    assert courses.shape == (50, 2, 50)
    assert_close(courses.mean(axis=0), average, 1e-9)
    for course, region in zip(average, fit.regions(), strict=True):
        assert_close(course, region.time_course, 0.3)

    silent = {LEFT: np.array([100]), RIGHT: np.array([0])}
    alone = planted_trials(cap, np.random.default_rng(0), silent, loudness=0)
    left, right = abs(fit.region_time_courses(alone)[0, sides(fit)]).max(axis=1)
    assert right < 0.05 * left


def test_a_raw_a_saved_fit_and_any_order_of_channels_give_the_same(
    fit, epochs, tmp_path
):
    courses = fit.region_time_courses(epochs)
    raw = mne.io.RawArray(np.hstack([*epochs.get_data()]), epochs.info)
    fit.save(tmp_path / "fit.h5")
    raw.reorder_channels(raw.ch_names[::-1])
    assert_close(
        msi.read_fit(tmp_path / "fit.h5").region_time_courses(raw),
        np.hstack([*courses]),
        1e-6,
    )
    coherence = spectral_connectivity_epochs(
        courses, sfreq=100, fmin=20, fmax=40, faverage=True
    )
    assert coherence.get_data("dense")[1, 0, 0] < 0.5
    with pytest.raises(ValueError, match="missing or bad here: Cz"):
        fit.region_time_courses(epochs.copy().drop_channels("Cz"))


def test_the_table_follows_the_planted_sizes_and_carries_the_metadata(fit, epochs):
    table = fit.trials_to_data_frame(epochs[5:])
    assert len(table) == 90
    assert [*table.condition[:4]] == ["b", "b", "a", "a"]
    assert {*table.region_metadata} == {"north"}
    for rank, sizes, latency in zip(sides(fit), SIZES, (0.1, 0.16), strict=True):
        own = table[table.region == rank + 1]
        assert abs(np.corrcoef(own.mean_amplitude, sizes[5:])[0, 1]) > 0.9
        assert own.area_latency.median() == pytest.approx(latency, abs=0.006)
        assert_allclose(own.left, SIZES[0, 5:])

    table = fit.trials_to_data_frame(epochs, (0.08, 0.12))
    means = fit.region_time_courses(epochs)[:, :, 28:33].mean(axis=2)
    assert_allclose(table.mean_amplitude, means.ravel())
    for window in [(0.2, 0.1), (80, 120)]:
        with pytest.raises(ValueError, match="window must lie within"):
            fit.trials_to_data_frame(epochs, window)


def test_an_empty_fit_has_no_rows(cap, epochs):
    with pytest.warns(RuntimeWarning, match="empty"):
        fit = msi.mxne(epochs, cap.forward, alpha=100, output="fit")
    assert fit.region_time_courses(epochs).shape == (50, 0, 50)
    assert fit.trials_to_data_frame(epochs).empty


@given(st.floats(-0.3, 0.3), st.sampled_from([-1, 1]))
def test_half_the_area_and_half_the_height_of_a_gaussian(centre, sign):
    times = np.linspace(-1, 1, 401)
    course = sign * np.exp(-0.5 * ((times - centre) / 0.1) ** 2)
    mean, latency = mean_and_area_latency(times, course, sign)
    assert mean == pytest.approx(sign * 0.1 * np.sqrt(2 * np.pi) / 2, rel=0.01)
    assert latency == pytest.approx(centre, abs=1e-3)
    assert np.isnan(mean_and_area_latency(times, course, -sign)[1])
    lobe = main_lobe(times, course, np.argmax(abs(course)))
    assert_allclose(lobe, centre + np.array([-0.1177, 0.1177]), atol=0.006)
