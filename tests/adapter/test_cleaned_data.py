"""Line noise, and data that have lost rank by cleaning."""

import mne
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scenes import LEFT, planted_trials

import mne_sparse_inverse as msi
from benchmarks.shared import artefacts
from mne_sparse_inverse._adapter.line_noise import remove_line_noise
from mne_sparse_inverse._adapter.lost_rank import _null_space
from mne_sparse_inverse._adapter.noise import NoiseModel
from mne_sparse_inverse._adapter.prepare import prepare
from mne_sparse_inverse._adapter.recordings import make_recording
from mne_sparse_inverse._utils.process import collect_warnings

TIMES = np.arange(-100, 250) / 500


def without_lines(data, line_freq=None):
    info = mne.create_info(len(data), 500.0, "eeg")
    info["line_freq"] = line_freq
    recording = make_recording(mne.EvokedArray(data, info, TIMES[0]), None, None, None)
    with collect_warnings() as warned:
        cleaned = remove_line_noise(
            recording, NoiseModel(info.ch_names, np.eye(len(data)))
        )
    assert np.array_equal(recording.evoked.data, data)
    return cleaned.evoked.data, warned


@given(st.sampled_from([49.95, 50, 60, 60.05, 150]), st.integers(0, 99))
def test_a_line_is_removed_and_the_response_is_kept(frequency, seed):
    rng = np.random.default_rng(seed)
    clean = rng.normal(size=(8, 350)) + 20 * rng.normal(size=(8, 1)) * artefacts.bump(
        TIMES
    )
    line = 50 * np.sin(2 * np.pi * frequency * TIMES + rng.uniform(0, 7, (8, 1)))
    cleaned, (warning,) = without_lines(clean + line)
    assert f"Line noise at {round(frequency)} Hz" in str(warning)
    assert np.std(cleaned - clean) < 0.4


@pytest.mark.parametrize(
    ("envelope", "line_freq"),
    [(TIMES > 0, None), (artefacts.bump(TIMES, 0.15, 0.07), None), (1, 50), (0, None)],
    ids=["from the event on", "a burst", "other mains", "noise"],
)
def test_a_response_at_a_mains_frequency_is_kept(envelope, line_freq):
    data = np.random.default_rng(0).normal(size=(8, 350))
    data += 10 * envelope * np.sin(2 * np.pi * 60 * TIMES)
    assert np.array_equal(without_lines(data, line_freq)[0], data)


def test_principal_components_are_treated_like_projectors():
    cap = msi.datasets.template_head(None, "biosemi32", "oct4", sfreq=100)
    epochs = planted_trials(cap, np.random.default_rng(0), {LEFT: np.full(30, 60)})
    epochs.apply_proj()
    lost = np.linalg.svd(np.hstack(epochs.get_data()), full_matrices=False)[0].T[15:-1]
    projectors = [
        mne.Projection(
            data={
                "data": row[None],
                "col_names": epochs.ch_names,
                "row_names": None,
                "nrow": 1,
                "ncol": 32,
            },
            desc=str(index),
        )
        for index, row in enumerate(lost)
    ]
    ours, expected = (
        msi.fit_dipoles(data, cap.forward, output="fit")
        for data in (artefacts.reduced(epochs, 15), epochs.copy().add_proj(projectors))
    )
    assert ours.noise.rank == expected.noise.rank == 15
    assert_allclose(ours.regions()[0].center, expected.regions()[0].center, atol=1e-3)
    assert ours.regions()[0].peak_moment == pytest.approx(
        expected.regions()[0].peak_moment, rel=0.05
    )


@given(st.integers(8, 30), st.integers(0, 99))
def test_only_data_that_fill_their_directions_have_lost_any(rank, seed):
    rng = np.random.default_rng(seed)
    fields = rng.normal(size=(40, rank))
    stored = (fields @ rng.normal(size=(rank, 100))).astype("f").astype(float)
    null = _null_space([stored])
    assert len(null) == 40 - rank
    assert_allclose(null @ fields, 0, atol=1e-4)
    assert not len(_null_space([stored[:, :rank]]))
    bumps = artefacts.bump(np.arange(300), np.linspace(10, 290, rank)[:, None], 3)
    assert not len(_null_space([fields @ bumps]))


def test_no_channel_of_maxwell_filtered_data_is_an_outlier(meg):
    data = np.random.default_rng(0).normal(size=(len(meg.info.ch_names), 60))
    data *= np.where(np.equal(meg.info.get_channel_types(), "mag"), 1e-14, 1e-12)[
        :, None
    ]
    data[10] *= 30
    evoked = mne.EvokedArray(data, meg.info)
    with pytest.warns(RuntimeWarning, match="at odds"):
        prepare(evoked, meg.forward, None, {}, clean=True)
    with evoked.info._unlock():
        evoked.info["proc_history"] = [{"max_info": {"sss_info": {"nfree": 70}}}]
    assert not prepare(evoked, meg.forward, None, {}, clean=True).model.dropped
