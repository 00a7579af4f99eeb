"""From marks to types of spike."""

from functools import cache

import mne
import nibabel
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scenes import LEFT, RIGHT, clinic, distances, ongoing, spikes_at

import mne_sparse_inverse as msi
from benchmarks.accuracy import spikes
from benchmarks.shared import people
from benchmarks.shared.patients import double_banana, epochs_at
from mne_sparse_inverse._app import cli
from mne_sparse_inverse._epilepsy.sorting import sort_spikes

PEAKS = np.arange(1.5, 31, 1.5)
RARE = np.arange(len(PEAKS)) % 3 == 1
MARKS = PEAKS + np.resize([0.02, -0.03, 0, 0.035], len(PEAKS))


@cache
def two_foci():
    sources = {LEFT: spikes_at(PEAKS[~RARE]), RIGHT: spikes_at(PEAKS[RARE], 500e-9)}
    raw, truth = ongoing(clinic(), 32, sources)
    notes = mne.Annotations([*MARKS, 0.2], 0, ["Spike"] * len(MARKS) + ["eyes closed"])
    return raw.set_annotations(notes), truth


def fit(data, **options):
    return msi.fit_spikes(data, clinic().forward, method="fit_dipoles", **options)


@given(st.lists(st.integers(4, 30), min_size=1, max_size=3), st.integers(0, 99))
def test_fields_are_sorted_whatever_their_sizes_and_shifts(counts, seed):
    rng, lags = np.random.default_rng(seed), np.arange(-6, 7) / 2
    types = np.repeat(range(len(counts)), counts)
    shifts, sizes = rng.integers(3, 10, len(types)), rng.uniform(12, 30, len(types))
    courses = sizes[:, None] * np.exp(-((lags - lags[shifts, None]) ** 2))
    fields = np.eye(16)[types, :, None] * courses[:, None]
    found, moved = sort_spikes(fields + rng.normal(size=fields.shape), abs(lags))
    assert np.array_equal(found[:, None] == found, types[:, None] == types)
    assert abs(moved - shifts).max() <= 1


def test_two_foci_are_two_types_and_their_marks_are_aligned():
    raw, truth = two_foci()
    before = raw.get_data()
    types = fit(raw)
    assert np.array_equal(raw.get_data(), before)
    for one, own, place in zip(types, (~RARE, RARE), truth, strict=True):
        assert np.array_equal(one.indices, np.flatnonzero(own))
        assert one.count == own.sum()
        np.testing.assert_allclose(MARKS[own] + one.shifts, PEAKS[own], atol=0.011)
        (region,) = one.fit.regions()
        assert distances([place], [region.center]) < 10
        assert abs(region.peak_time) < 0.006
        assert np.median(distances(one.positions, [place])) < 12
        assert 0 < one.scatter < 0.012


def test_a_type_has_the_checks_of_its_average():
    first = fit(two_foci()[0])[0]
    checks = first.checks()
    assert list(checks.check) == [
        "residual",
        "goodness_of_fit",
        "artefact",
        "coverage",
        "moment",
    ]
    assert checks.passed.all()
    assert checks.value[1] == pytest.approx(first.fit.regions()[0].gof)


def test_marks_of_every_kind_give_the_same():
    raw = two_foci()[0].copy().crop(0.5)  # so that it has a first sample
    times, annotations = MARKS[~RARE] - 0.5, raw.annotations[~RARE]
    events = np.c_[raw.first_samp + np.round(200 * times), 0 * times, 1 + 0 * times]
    (expected,) = fit(raw, marks=times)
    drawn = raw.copy().set_annotations(mne.Annotations(times - 0.05, 0.1, "a"))
    for data, marks in [
        (raw, events.astype(int)),
        (drawn, "a"),
        (raw, mne.Annotations(times, 0, annotations.description)),
    ]:
        (found,) = fit(data, marks=marks)
        assert distances(found.positions, expected.positions).max() < 1
    (backwards,) = fit(raw, marks=times[::-1])
    assert np.array_equal(backwards.indices, expected.indices[::-1])
    (cut,) = fit(epochs_at(two_foci()[0], MARKS[~RARE], -0.8))
    assert distances(cut.positions, expected.positions).max() < 1


def test_marks_as_clinics_keep_them():
    raw = (
        two_foci()[0].copy().set_annotations(mne.Annotations(MARKS[~RARE], 0, "spike"))
    )
    raw.crop(0.5)
    (expected,) = fit(raw)
    (own,) = fit(raw, marks=raw.annotations)
    assert np.array_equal(own.shifts, expected.shifts)
    noted = raw.copy()
    noted.annotations.append(MARKS[RARE], 0, "no spike")
    with pytest.warns(RuntimeWarning, match="taken for spikes: 'spike'"):
        assert [one.count for one in fit(noted)] == [expected.count]
    times = MARKS[~RARE] - 0.5
    with pytest.warns(RuntimeWarning, match="of the same spike"):
        (twice,) = fit(raw, marks=[*(times - 0.01), *(times + 0.01)])
    assert np.array_equal(twice.shifts, expected.shifts)


def test_marks_without_spikes_are_not_aligned_into_one():
    (only,) = fit(ongoing(clinic(), 32, {})[0], marks=PEAKS)
    assert [region.significant for region in only.fit.regions()] == [False]


def test_marks_that_cannot_be_used_are_named():
    raw = two_foci()[0]
    with pytest.warns(RuntimeWarning, match="no other mark's, and are left out: 13"):
        assert len(fit(raw, marks=[*PEAKS[~RARE], PEAKS[1]])) == 1
    with pytest.warns(RuntimeWarning, match="left out.*recording's ends: 0, 2"):
        assert fit(raw, marks=[0.1, 1.5, 99])[0].indices == [1]
    for data, options, error, message in [
        (raw, {"marks": "spik"}, ValueError, r"No event is called.*'Spike' \(20\)"),
        (raw, {"marks": [1500, 3000]}, ValueError, "in s from its start"),
        (raw, {"marks": [[1.5]]}, ValueError, "marks must be"),
        (raw, {"alpha": 3}, ValueError, "alpha: not an option"),
        (raw.copy().set_annotations(None), {}, ValueError, "Say which events"),
        (epochs_at(raw, MARKS).shift_time(1), {}, ValueError, "near time zero"),
        (epochs_at(raw, MARKS).average(), {}, TypeError, "Raw with marks"),
    ]:
        with pytest.raises(error, match=message):
            fit(data, **options)


def test_the_command_saves_each_type(tmp_path, monkeypatch, capsys):
    raw, truth = two_foci()
    monkeypatch.chdir(tmp_path)
    raw.save("a-raw.fif")
    words = (
        "fit a-raw.fif --template --spacing oct5 --spikes --out a.h5 --table a.csv "
        "--nifti a.nii.gz --report a.html"
    )
    assert cli.main(words.split()) == 0
    assert "Type 2: 7 spikes, scatter" in capsys.readouterr().out
    assert pd.read_csv("a.csv").n_spikes.tolist() == [13, 7]
    assert "average of 7 spikes" in (tmp_path / "a.html").read_text()
    for name, place in zip(("a", "a-2"), truth, strict=True):
        saved = msi.read_fit(f"{name}.h5")
        assert saved.method == "patch_sbl"
        assert "spikes, scatter" in saved._repr_html_()
        assert distances([place], [saved.regions()[0].center]) < 12
        assert nibabel.load(f"{name}.nii.gz").get_fdata().any()
    (tmp_path / "a.h5").unlink()
    assert cli.main(words.split()[:8]) == 1
    assert "a-2.h5 exists" in capsys.readouterr().err
    assert not (tmp_path / "a.h5").exists()


@pytest.mark.usefixtures("real")
@pytest.mark.filterwarnings("ignore:Left out")
def test_a_patients_five_spikes_are_one_left_temporal_type():
    head = people.head_for(people.spikes())
    (only,) = msi.fit_spikes(people.spikes(), head.forward)
    region = only.fit.regions()[0]
    assert spikes.is_left_temporal(head, only.positions).sum() >= 4
    assert spikes.is_left_temporal(head, region.center)
    assert region.peak_moment / region.area < 2e-3
    assert region.peak_moment / region.area_interval[0] < 2e-3


@pytest.mark.usefixtures("real", "shared")
@pytest.mark.filterwarnings("ignore:Left out", "ignore:These marks", "ignore:The eyes")
@pytest.mark.parametrize("span", [(-0.8, 0.4), (-0.5, 0.5)])
def test_they_are_one_type_through_the_double_banana_too(span):
    cut = people.spikes().copy().crop(*span)
    chain = double_banana(mne.io.RawArray(np.hstack(cut.get_data()), cut.info))
    chain = mne.EpochsArray(np.split(chain.get_data(), 5, 1), chain.info, tmin=cut.tmin)
    types = msi.fit_spikes(chain, people.head_for(chain).forward, method="fit_dipoles")
    assert [one.count >= 4 for one in types] == [True]


@pytest.mark.usefixtures("real", "shared")
@pytest.mark.filterwarnings("ignore:Left out", "ignore:A region's moment")
def test_the_rising_phase_of_a_real_spike_shows_the_resected_temporal_lobe():
    head = people.head_for(people.spikes())
    (only,) = msi.fit_spikes(people.spikes()[0], head.forward)
    places = people.to_mni(head, [region.center for region in only.fit.regions()])
    assert np.linalg.norm(places - (-35, 5, -35), axis=1).min() < 15
    assert any("rising phase" in step for step in only.fit._record.steps)
