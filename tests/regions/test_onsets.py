"""Onsets, and which region leads which."""

from functools import cache

import mne
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scenes import A_FEW, LEFT, RIGHT, clinic, distances, ongoing, spikes_at

import mne_sparse_inverse as msi
from benchmarks.shared.patients import epochs_at
from mne_sparse_inverse._regions.onsets import half_rise

MARKS, HALF = np.arange(1, 30, 1.2), np.sqrt(2 * np.log(2))


@given(st.floats(60, 120), st.floats(4, 12), st.sampled_from([-1e-9, 3.0]))
def test_a_gaussian_begins_at_half_its_height(peak, width, size):
    course = size * msi.simulation.wave(np.arange(200), peak, width)
    assert half_rise(course[None], 0) == pytest.approx(peak - HALF * width, abs=0.1)


@given(st.floats(20, 80), st.floats(0, 7))
def test_a_steady_rhythm_has_no_onset(period, phase):
    course = np.sin(2 * np.pi * np.arange(400) / period + phase)
    assert np.isnan(half_rise(course[None], 0))


@cache
def spreading(lag):
    sources = {LEFT: spikes_at(MARKS - lag, 120e-9), RIGHT: spikes_at(MARKS)}
    raw, truth = ongoing(clinic(), 31, sources)
    return epochs_at(raw, MARKS), truth


@pytest.mark.parametrize("method", A_FEW)
def test_a_small_source_leads_a_large_one(method, tmp_path):
    epochs, truth = spreading(0.02)
    fit = method(epochs, clinic().forward, tmin=-0.15, tmax=0.06, output="fit")
    (row,) = fit.propagation().itertuples()
    early = fit.regions()[row.first - 1]
    assert distances(truth[:1], [early.center]) < 15
    assert row.determined
    assert 0 < row.lag_low < row.lag < row.lag_high < 0.04
    assert row.lag == pytest.approx(0.02, abs=0.005)
    assert early.onset == pytest.approx(-0.02 - HALF * 0.015, abs=0.005)
    table = fit.to_data_frame().iloc[row.first - 1]
    assert (table.onset_low, table.onset_high) == early.onset_interval
    assert f"Region {row.first} leads {row.second}" in fit._repr_html_()
    fit.save(tmp_path / "fit.h5")
    saved = msi.read_fit(tmp_path / "fit.h5")
    pd.testing.assert_frame_equal(saved.propagation(), fit.propagation())


def test_a_much_later_event_is_no_spread():
    fit = msi.fit_dipoles(spreading(0.2)[0], clinic().forward, output="fit")
    (row,) = fit.propagation().itertuples()
    assert (row.lag, row.determined) == (pytest.approx(0.2, abs=0.01), False)
    assert "too late to be its spread" in fit._repr_html_()


def test_sources_in_step_have_no_order():
    fit = msi.fit_dipoles(spreading(0)[0], clinic().forward, output="fit")
    assert fit.propagation().determined.tolist() == [False]
    assert "is not determined" in fit._repr_html_()


def test_each_condition_has_its_own_onsets_and_a_late_span_none():
    one, other = (spreading(lag)[0].average() for lag in (0.02, -0.02))
    table = msi.mxne([one, other], clinic().forward, output="fit").propagation()
    assert table["first"].tolist() == table.second.tolist()[::-1]
    late = msi.mxne(one, clinic().forward, tmin=-0.01, tmax=0.02, output="fit")
    assert {region.onset for region in late.regions()} == {None}
    assert not late.propagation().determined.any()


def test_an_empty_fit_has_an_empty_table():
    blank = mne.EvokedArray(np.zeros((19, 50)), clinic().info)
    with pytest.warns(RuntimeWarning, match="empty"):
        table = msi.mxne(blank, clinic().forward, output="fit").propagation()
    assert [*table] == ["first", "second", "lag", "lag_low", "lag_high", "determined"]
    assert table.empty
