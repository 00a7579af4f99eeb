"""A discharge in a Raw, or filling an Evoked."""

from functools import cache

import mne
import numpy as np
import pytest
from scenes import A_FEW, LEFT, METHODS, clinic, distances, ongoing

import mne_sparse_inverse as msi
from benchmarks.accuracy import seizures
from mne_sparse_inverse._app import cli

SPAN = {"tmin": 12, "tmax": 14}


def rhythm(times):
    """Grow from 12 s on, and slow down from 12 Hz to 3."""
    since = np.clip(times - 12, 0, None)
    return 1e-7 * np.sqrt(since) * np.sin(2 * np.pi * since * (12 - 1.1 * since)) * 2


@cache
def seizing():
    return ongoing(clinic(), 16, {LEFT: rhythm})


@pytest.mark.usefixtures("shared")
@pytest.mark.parametrize("method", METHODS)
def test_a_span_of_a_raw_is_fitted_at_its_own_times(method):
    raw, truth = seizing()
    before = raw.get_data()
    fit = method(raw, clinic().forward, output="fit", **SPAN)
    region = fit.regions()[0]
    assert region.significant
    assert distances(truth, [region.center]) < 15
    np.testing.assert_allclose(region.times[[0, -1]], [12, 14])
    assert abs(np.corrcoef(region.time_course, rhythm(region.times))[0, 1]) > 0.8
    assert np.array_equal(raw.get_data(), before)


def test_the_background_is_the_noise_span_without_its_bad_parts():
    raw, forward = seizing()[0].copy(), clinic().forward
    raw[:, 400:600] = np.nan
    raw.set_annotations(mne.Annotations(2, 1, "BAD_gap"))
    fit = msi.mxne(raw, forward, noise_span=(0, 8), output="fit", **SPAN)
    assert fit.regions()[0].significant
    with pytest.warns(RuntimeWarning, match="estimate is empty"):
        msi.mxne(raw, forward, tmin=9, tmax=11)
    for options, message in [
        ({"tmin": 20}, "leaves no samples"),
        (SPAN | {"noise_span": (12.5, 13)}, "holds nothing that lies outside"),
        (SPAN | {"contrast": ("a", "b")}, "contrast needs trials"),
        ({"tmin": 2, "tmax": 4}, "NaN"),
    ]:
        with pytest.raises(ValueError, match=message):
            msi.mxne(raw, forward, **options)


def test_bursts_that_the_background_has_too_are_no_region():
    def bursts(times):
        return 2e-6 * np.sin(20 * np.pi * times) * np.sin(np.pi * times / 2) ** 200

    raw = ongoing(clinic(), 32, {LEFT: bursts})[0]
    with pytest.warns(RuntimeWarning, match="estimate is empty"):
        msi.fit_dipoles(raw, clinic().forward, tmin=28, tmax=30)


@pytest.mark.parametrize("method", A_FEW)
def test_a_discharge_that_fills_an_evoked_is_given_untested(method, tmp_path):
    raw, truth = ongoing(clinic(), 1, {LEFT: lambda t: 15e-8 * np.sin(12 * np.pi * t)})
    evoked = mne.EvokedArray(raw.get_data(), raw.info)
    with pytest.warns(RuntimeWarning, match="without a test"):
        fit = method(evoked, clinic().forward, output="fit")
    fit.save(tmp_path / "fit.h5")
    (region,) = msi.read_fit(tmp_path / "fit.h5").regions()
    assert distances(truth, [region.center]) < 15
    assert region.p_value is region.significant is region.onset is None
    assert "not tested" in repr(region)
    assert fit.to_data_frame().significant.isna().all()


def test_batches_and_the_command_take_a_span(tmp_path):
    raw, forward = seizing()[0], clinic().forward
    raw.save(path := tmp_path / "a-raw.fif", fmt="double")
    expected = msi.mxne(raw, forward, output="fit", **SPAN).regions()[0].center
    mne.write_forward_solution(model := tmp_path / "a-fwd.fif", forward)
    words = f"fit {path} {model} --method mxne --set tmin=12 --set tmax=14 --out"
    assert cli.main([*words.split(), str(tmp_path / "a.h5")]) == 0
    batch = msi.fit_batch("mxne", [(path, forward)], **SPAN)
    for fit in (batch[0].fit, msi.read_fit(tmp_path / "a.h5")):
        assert distances([expected], [fit.regions()[0].center]) < 1


@pytest.mark.usefixtures("real", "shared")
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_in_a_patients_background_through_a_wrong_head():
    rows = [seizures.run_one("patient", "19", 100, job) for job in range(5)]
    for name in ("Evoked", "Raw"):
        assert np.median([row[name] for row in rows]) < 15
    assert sum(np.isfinite(row["average, none"]) for row in rows) <= 1
