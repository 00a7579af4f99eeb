"""Flat trials are left out, and the order of the trials does not change a fit."""

import mne
import numpy as np
import pytest
from mne.utils import object_hash
from numpy.testing import assert_allclose, assert_array_equal
from scenes import (
    LEFT,
    RIGHT,
    SINGLE,
    assert_close,
    clinic,
    ongoing,
    planted_trials,
    spikes_at,
)
from scipy.spatial.distance import cdist

import mne_sparse_inverse as msi
from mne_sparse_inverse._adapter.prepare import prepare
from mne_sparse_inverse._adapter.recordings import make_recording

CONTRAST = {"contrast": ("a", "b")}
RHYTHM = {"band": (10, 30), "n_regions": 1, "output": "fit"}
BASELINE = {"reference": (-0.2, 0.04), "tmin": 0.05}


@pytest.fixture(scope="module")
def cap():
    return msi.datasets.template_head(None, "biosemi32", "oct4", sfreq=100)


def trials(cap, count):
    """Return trials with a weak source, which is stronger in "a" than in "b"."""
    codes = 1 + np.arange(count) % 2
    rng = np.random.default_rng(0)
    return planted_trials(cap, rng, {LEFT: 8 * (codes == 1)}, codes)


def shuffled(epochs):
    """Return the trials in another order: indexed, and rebuilt with new events."""
    indexed = epochs[np.random.default_rng(1).permutation(len(epochs))]
    events = np.c_[np.arange(len(epochs)), indexed.events[:, 1:]]
    rebuilt = mne.EpochsArray(
        indexed.get_data(), epochs.info, events, epochs.tmin, epochs.event_id
    )
    return indexed, rebuilt


def flattened(epochs, indices, picks=slice(None)):
    """Return Epochs in which some trials hold only an offset."""
    data = epochs.get_data()
    data[indices, picks] = data[indices, picks, :1]
    return mne.EpochsArray(
        data, epochs.info, epochs.events, epochs.tmin, epochs.event_id
    )


def assert_same_fit(actual, expected):
    assert len(actual.regions()) == len(expected.regions()) > 0
    for first, second in zip(actual.regions(), expected.regions(), strict=True):
        assert_allclose(first.center, second.center, atol=1e-5)
        assert_allclose(first.p_value, second.p_value, rtol=10 * SINGLE)
    assert_close(actual.to_stc().data, expected.to_stc().data, 10 * SINGLE)


def sums_of(epochs):
    recording = make_recording(epochs, None, None, None)
    return recording.trials(epochs.ch_names, np.eye(len(epochs.ch_names)))


@pytest.mark.parametrize(("count", "options"), [(30, {}), (150, {}), (210, CONTRAST)])
def test_a_fit_does_not_depend_on_the_order(cap, count, options):
    epochs = trials(cap, count)
    expected, *others = (
        msi.fit_dipoles(one, cap.forward, n_regions=2, output="fit", **options)
        for one in (epochs, *shuffled(epochs))
    )
    assert 0.001 < expected.regions()[-1].p_value < 1  # It shows the null distribution.
    for fit in others:
        assert_same_fit(fit, expected)


@pytest.mark.parametrize("paired", [True, False])
def test_a_power_contrast_does_not_depend_on_the_order(cap, paired):
    def fit(epochs):
        if paired:
            return msi.power_contrast(epochs, cap.forward, **BASELINE, **RHYTHM)
        return msi.power_contrast(epochs["a"], cap.forward, epochs["b"], **RHYTHM)

    epochs = trials(cap, 50)
    expected = fit(epochs)
    assert 0.001 < expected.regions()[0].p_value < 1
    for other in shuffled(epochs):
        assert_same_fit(fit(other), expected)


def test_pairs_are_matched_by_their_events(cap):
    epochs = trials(cap, 30)
    before, after = epochs.copy().crop(None, 0.04), epochs.copy().crop(0.05)
    assert_same_fit(
        msi.power_contrast(shuffled(after)[0], cap.forward, before, **RHYTHM),
        msi.power_contrast(after, cap.forward, before, **RHYTHM),
    )


def test_overlapping_trials_are_summed_with_their_neighbours_in_time():
    info = mne.create_info(2, 100, "eeg")
    raw = mne.io.RawArray(np.random.default_rng(0).standard_normal((2, 2600)), info)
    events = mne.make_fixed_length_events(raw, duration=0.25)[:96]
    epochs = mne.Epochs(raw, events, None, 0, 1, None, preload=True)
    # Eight trials span two epoch lengths.
    expected = epochs.get_data().reshape(12, 8, 2, -1).sum(axis=1) / np.sqrt(8)
    groups = sums_of(shuffled(epochs)[0]).with_average(epochs.average().data * 96**0.5)
    assert_close(groups, expected, SINGLE)


def test_leaving_out_a_trial_keeps_most_groups(cap):
    epochs = trials(cap, 150)
    first, second = (
        sums_of(one).with_average(one.average().data * len(one) ** 0.5)[:, 0]
        for one in (epochs, epochs[1:])
    )
    kept = cdist(first, second).min(axis=1) < SINGLE * np.linalg.norm(first, axis=1)
    assert kept.sum() >= 58  # of 64


def test_the_standard_order_ignores_signs_units_and_offsets(cap):
    epochs = trials(cap, 30)
    signs = np.random.default_rng(0).choice([-1, 1], (30, 1, 1))
    changed = mne.EpochsArray(1e3 * signs * epochs.get_data() + 1, epochs.info)
    norms = [
        sums_of(one).with_average(one.average().data * 30**0.5).std(axis=2)
        for one in (epochs, changed)
    ]
    assert_close(norms[1], 1e3 * norms[0], SINGLE)


@pytest.mark.parametrize("options", [{}, CONTRAST])
def test_flat_trials_are_left_out(cap, options):
    options = options | {"n_regions": 1, "output": "fit"}
    epochs = flattened(trials(cap, 40), [36, 37, 38, 39])
    with pytest.warns(RuntimeWarning, match="Of 40 trials, 4 were flat.*36") as caught:
        fit = msi.fit_dipoles(epochs, cap.forward, **options)
    assert len(caught) == 1
    expected = msi.fit_dipoles(epochs[:36], cap.forward, **options)
    assert_same_fit(fit, expected)
    assert fit.residual.nave == expected.residual.nave
    assert fit._record.steps.count("Of 40 trials, 4 were flat and were left out.") == 1


def test_one_flat_sensor_type_suffices_if_it_is_fitted(meg):
    info = meg.info
    data = 1e-13 * np.random.default_rng(0).standard_normal((6, info["nchan"], 20))
    magnetometers = mne.pick_types(info, meg="mag")
    epochs = flattened(mne.EpochsArray(data, info), [[2]], magnetometers)
    with pytest.warns(RuntimeWarning, match="1 was flat and was left out: 2 "):
        assert prepare(epochs, meg.forward, None, {}).nave_factors == np.sqrt(5)
    epochs.info["bads"] = [info.ch_names[row] for row in magnetometers]
    assert prepare(epochs, meg.forward, None, {}).nave_factors == np.sqrt(6)


def test_epochs_that_are_not_loaded_stay_so(cap):
    data = np.hstack(trials(cap, 30).get_data())
    data[:, 250:300] = 0
    data[0, 120] = (
        1  # This trial is rejected, which shifts the indices of the later ones.
    )
    raw = mne.io.RawArray(data, cap.info)
    events = mne.make_fixed_length_events(raw, duration=0.5)
    epochs = mne.Epochs(raw, events, None, 0, 0.49, None, reject={"eeg": 0.1})

    def state():
        return object_hash([epochs.events, epochs.selection, epochs.drop_log])

    before = state()
    with pytest.warns(RuntimeWarning, match="Of 29 trials, 1 was flat.*: 5 in"):
        prepared = prepare(epochs, cap.forward, None, {})
    assert prepared.trials[0].counts.sum() == prepared.recordings[0].evoked.nave == 28
    assert not prepared.recordings[0].epochs.preload
    assert not epochs.preload
    assert state() == before


@pytest.mark.filterwarnings("ignore:The eeg channels vary")
def test_only_flat_trials_are_an_error(cap):
    epochs = flattened(trials(cap, 10), slice(None))
    with pytest.raises(ValueError, match="All 10 trials are flat"):
        msi.fit_dipoles(epochs, cap.forward)
    with pytest.raises(ValueError, match="All 10 segments of the data are flat"):
        msi.power_contrast(epochs, cap.forward, **BASELINE, **RHYTHM)


def test_a_power_contrast_leaves_out_a_pair_with_a_flat_part(cap):
    epochs = trials(cap, 30)
    data = epochs.get_data()
    data[28:, :, :25] = 0
    epochs = mne.EpochsArray(data, epochs.info, epochs.events, epochs.tmin)
    with pytest.warns(RuntimeWarning, match="Of 30 trials, 2 were flat.*28, 29"):
        fit = msi.power_contrast(epochs, cap.forward, **BASELINE, **RHYTHM)
    expected = msi.power_contrast(epochs[:28], cap.forward, **BASELINE, **RHYTHM)
    assert_same_fit(fit, expected)
    assert fit._record.steps == ["Of 30 trials, 2 were flat and were left out."]


def test_a_power_contrast_skips_the_flat_segments_of_a_raw(cap):
    data = np.hstack(trials(cap, 80).get_data())
    data[:, 3600:] = 0
    raw = mne.io.RawArray(data, cap.info)
    with pytest.warns(RuntimeWarning, match="2 were flat.*start at 36, 38 s"):
        fit = msi.power_contrast(raw, cap.forward, **RHYTHM)
    assert_same_fit(fit, msi.power_contrast(raw, cap.forward, tmax=35.99, **RHYTHM))


def test_spikes_do_not_depend_on_their_order_or_on_flat_trials():
    head = clinic()
    marks = 2.0 * np.arange(1, 22)
    sources = {LEFT: spikes_at(marks[:20:2]), RIGHT: spikes_at(marks[1::2])}
    raw, _ = ongoing(head, 44, sources)
    events = np.c_[200 * marks, 0 * marks, 0 * marks + 1].astype(int)
    epochs = mne.Epochs(raw, events, None, -0.5, 0.2, None, preload=True)
    options = {"method": "fit_dipoles"}
    expected = msi.fit_spikes(epochs[:20], head.forward, **options)
    order = np.arange(21)[::-1]
    reversed_epochs = mne.EpochsArray(epochs.get_data()[order], epochs.info, tmin=-0.5)
    with pytest.warns(RuntimeWarning, match="21 marked trials, 1 was flat.*: 0\\."):
        types = msi.fit_spikes(flattened(reversed_epochs, [0]), head.forward, **options)
    assert [one.count for one in types] == [10, 10]
    for actual, wanted in zip(types, expected, strict=True):
        assert_array_equal(np.sort(order[actual.indices]), wanted.indices)
        assert_same_fit(actual.fit, wanted.fit)
