import inspect

import mne
import numpy as np
import pytest
from mne_connectivity import spectral_connectivity_epochs
from scenes import METHODS, assert_close, two_points

import mne_sparse_inverse as msi

pytestmark = pytest.mark.usefixtures("shared")


@pytest.fixture(scope="module")
def epochs(head):
    trials = [two_points(head, seed=seed, nave=1, snr=0) for seed in range(8)]
    data = [trial.evoked.data for trial in trials]
    return mne.EpochsArray(data, trials[0].evoked.info, tmin=-0.1), trials[0].noise_cov


@pytest.mark.parametrize("method", METHODS)
def test_trials_average_to_the_fit(head, epochs, method):
    epochs, cov = epochs
    fit = method(epochs.average(), head.forward, cov, output="fit")
    trials = fit.apply(
        epochs.copy().reorder_channels(epochs.ch_names[::-1]), pick_ori="normal"
    )
    assert len(trials) == 8
    mean = np.mean([trial.data for trial in trials], axis=0)
    assert_close(
        mean, fit.apply(epochs.average(), pick_ori="normal", dense=False).data, 1e-9
    )
    learned = "sbl" in method.__name__
    assert_close(mean, fit.to_stc(False, "normal").data, 1e-9 if learned else 0.5)


def test_trials_feed_connectivity(head, epochs):
    epochs, cov = epochs
    fit = msi.mxne(epochs.average(), head.forward, cov, output="fit")
    trials = fit.apply(epochs, pick_ori="max-power", return_generator=True)
    assert inspect.isgenerator(trials)
    result = spectral_connectivity_epochs(
        trials, sfreq=600, fmin=20, fmax=40, verbose="error"
    )
    assert result.get_data("dense").shape[:2] == (2, 2)
    signed = fit.apply(epochs.average(), pick_ori="max-power").data
    assert signed.min() < 0
    assert_close(signed.max(axis=1), fit.to_stc().data.max(axis=1), 0.1)


def test_unsuitable_trials_are_explained(head, epochs):
    epochs, cov = epochs
    fit = msi.mxne(epochs.average(), head.forward, cov, output="fit")
    with pytest.raises(ValueError, match=r"missing or bad here: Cz"):
        fit.apply(epochs.copy().drop_channels("Cz"), return_generator=True)
    projected = epochs.copy().add_proj(mne.compute_proj_epochs(epochs)).apply_proj()
    with pytest.raises(ValueError, match="projectors applied"):
        fit.apply(projected)
    with pytest.raises(TypeError, match="Evoked or Epochs"):
        fit.apply(epochs.get_data())


@pytest.mark.parametrize("pick_ori", [None, "vector", "max-power"])
def test_a_raw_is_read_in_chunks(head, epochs, pick_ori, monkeypatch, tmp_path):
    epochs, cov = epochs
    fit = msi.patch_sbl(epochs.average(), head.forward, cov, output="fit")
    mne.io.RawArray(np.hstack(epochs.get_data()), epochs.info).save(
        tmp_path / "raw.fif"
    )
    raw = mne.io.read_raw(tmp_path / "raw.fif")
    monkeypatch.setattr("mne_sparse_inverse._results.applying._CHUNK", 183 * 500)
    whole = fit.apply(raw, pick_ori=pick_ori)
    trials = [trial.data for trial in fit.apply(epochs, pick_ori=pick_ori)]
    assert_close(whole.data, np.concatenate(trials, axis=-1), 1e-5)
    np.testing.assert_allclose(whole.times, raw.times)
    chunks = list(fit.apply(raw, pick_ori=pick_ori, return_generator=True))
    assert [round(600 * chunk.tmin) for chunk in chunks] == [0, 500, 1000]
    assert not raw.preload


def test_new_data_are_checked_as_a_fit_would_check_them(head, epochs):
    epochs, cov = epochs
    fit = msi.mxne(epochs.average(), head.forward, cov, output="fit")
    laplacian = mne.preprocessing.compute_current_source_density(epochs)
    with pytest.raises(ValueError, match="Laplacian"):
        fit.region_time_courses(laplacian)
    with pytest.warns(RuntimeWarning, match="flat here: Cz"):
        fit.region_time_courses(epochs.copy().apply_function(lambda x: 0 * x, "Cz"))
    with pytest.warns(RuntimeWarning, match="unit"):
        fit.region_time_courses(epochs.copy().apply_function(lambda x: 1e6 * x, "eeg"))
