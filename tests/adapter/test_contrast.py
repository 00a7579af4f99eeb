"""Where two conditions of one person differ."""

import warnings
from html import unescape

import matplotlib.pyplot as plt
import mne
import numpy as np
import pandas as pd
import pytest
from mne.utils import object_hash
from numpy.testing import assert_allclose
from scenes import (
    LEFT,
    METHODS,
    RIGHT,
    assert_close,
    distances,
    planted_trials,
    visible,
)

import mne_sparse_inverse as msi
from benchmarks.shared import damage
from mne_sparse_inverse._adapter.recordings import make_recording
from mne_sparse_inverse._app.cli import main

pytestmark = pytest.mark.usefixtures("shared")
EMPTY = pytest.mark.filterwarnings("ignore:The estimate is empty")
AB = {"contrast": ("a", "b"), "output": "fit"}


@pytest.fixture(scope="module")
def cap():
    return msi.datasets.template_head(None, "biosemi64", "oct4", sfreq=100)


def conditions(cap, seed, difference=60, counts=(15, 45), louder=1):
    """Both have 80 nAm on the right, and "a" has so many on the left."""
    rng = np.random.default_rng(seed)
    codes = rng.permutation(np.repeat([1, 2], counts))
    sizes = {LEFT: difference * (codes == 1), RIGHT: np.full(len(codes), 80)}
    return planted_trials(cap, rng, sizes, codes, np.where(codes == 1, louder, 1))


def error(cap, fit):
    (region,) = fit.regions()
    return distances(
        [cap.forward["source_rr"][visible(cap.forward, LEFT)]], [region.center]
    )[0]


@pytest.mark.parametrize("method", METHODS)
def test_only_the_difference_is_found(cap, method):
    epochs = conditions(cap, 0)
    before = object_hash([epochs.get_data(), epochs.info, epochs.events])
    fit = method(epochs, cap.forward, **AB)
    assert object_hash([epochs.get_data(), epochs.info, epochs.events]) == before
    assert error(cap, fit) < 15
    assert fit.regions()[0].p_value < 0.01
    assert (fit.noise.level, fit.residual.comment) == ("trials", "a - b")


def test_both_conditions_are_saved_drawn_and_reported(cap, tmp_path):
    epochs = conditions(cap, 0)
    msi.fit_dipoles(epochs, cap.forward, **AB).save(tmp_path / "fit.h5")
    fit = msi.read_fit(tmp_path / "fit.h5")
    assert fit.regions()[0].peak_moment == pytest.approx(60e-9, rel=0.25)
    lines = {line.get_label().strip(): line for line in fit.plot().axes[4].lines}
    for name in "ab":
        course = fit.region_time_courses(epochs[name].average())[0]
        assert_close(lines[name].get_ydata(), 1e9 * course, 1e-4)
    fit.add_to_report(report := mne.Report())
    plt.close("all")
    assert "a (15 trials) less b (45 trials)" in unescape("".join(report.html))


@EMPTY
@pytest.mark.parametrize("louder", [1, 2.5])
def test_few_and_noisy_trials_are_no_difference(louder):
    """At a rate of 10%, 100 draws would pass one time in eight; at 2%, 99 times in 100."""
    cap = msi.datasets.template_head(None, "biosemi16", "oct4", sfreq=100)
    draws = (conditions(cap, seed, 0, (9, 36), louder) for seed in range(100))
    assert (
        sum(bool(msi.fit_dipoles(one, cap.forward, **AB).regions()) for one in draws)
        <= 6
    )


@EMPTY
def test_a_burst_in_one_of_two_trials_is_no_difference_but_a_response_in_both_is(cap):
    codes = np.repeat([1, 2], [2, 40])

    def regions(sizes):
        epochs = planted_trials(cap, np.random.default_rng(0), {LEFT: sizes}, codes)
        return msi.fit_dipoles(epochs, cap.forward, **AB).regions()

    assert not regions(600 * np.isin(np.arange(42), [0, 7, 19, 30]))
    assert len(regions(600 * (codes == 1))) == 1


@pytest.mark.parametrize("counts", [(1, 40), (3, 3)])
def test_too_few_relabellings_are_named(cap, counts):
    with pytest.warns(RuntimeWarning, match="empty.*too few trials"):
        msi.fit_dipoles(conditions(cap, 0, 600, counts), cap.forward, **AB)


def test_two_epochs_or_averages_may_stand_for_the_conditions(cap):
    epochs = conditions(cap, 1)
    whole = msi.mxne(epochs, cap.forward, **AB)
    apart = msi.mxne([epochs["a"], epochs["b"]], cap.forward, **AB)
    assert_allclose(apart.to_stc().data, whole.to_stc().data)
    averages = [epochs[name].average() for name in "ba"]  # found by their comments
    fit = msi.mxne(averages, cap.forward, mne.compute_covariance(epochs, tmax=0), **AB)
    assert (
        np.corrcoef(*(one.regions()[0].time_course for one in (fit, whole)))[0, 1] > 0.9
    )


@pytest.mark.parametrize("harm", damage.LACKS[:3])
def test_what_one_condition_lacks_is_left_out(cap, harm):
    epochs = conditions(cap, 2, counts=(30, 30))
    sides = [harm(epochs["a"], np.random.default_rng(0)), epochs["b"]]
    changed = ~np.isclose(sides[0].get_data(), epochs["a"].get_data(), atol=0).all(
        (0, 2)
    )
    with pytest.warns(RuntimeWarning, match="Left out, as one condition lacks"):
        fit = msi.fit_dipoles(sides, cap.forward, **AB)
    assert [*fit.noise.dropped] == [*np.array(epochs.ch_names)[changed]]
    assert error(cap, fit) < 15


def test_a_component_removed_from_one_condition_is_no_difference(cap):
    """It carries the response that both have."""
    epochs = conditions(cap, 3, 0, (30, 30))
    data = np.hstack([*epochs.get_data()])
    topography = np.linalg.svd(epochs.average().data)[0][:, 0]
    unmixing = np.linalg.pinv(data @ data.T, 1e-10) @ topography
    remover = np.eye(64) - np.outer(topography, unmixing) / (unmixing @ topography)
    cleaned = epochs["a"].apply_function(lambda x: remover @ x, channel_wise=False)
    with warnings.catch_warnings(record=True, action="always") as remarks:
        assert not msi.fit_dipoles([cleaned, epochs["b"]], cap.forward, **AB).regions()
    assert "1 direction in sensor space" in str(remarks[0].message)


def test_bad_contrasts_are_explained(cap):
    epochs = conditions(cap, 0)
    tagged = epochs.copy()
    tagged.event_id = {"x/a": 1, "x/b": 2}
    for data, contrast, message in [
        (epochs, "ab", "names of two conditions"),
        (epochs, ("a", "a"), "names of two conditions"),
        (epochs, ("a", "c"), r"Choose a condition.*\['a', 'b'\]"),
        (tagged, ("x", "a"), "share trials"),
        (epochs.average(), ("a", "b"), "needs Epochs that hold both"),
        ([epochs, epochs], ("a", "b"), "concatenate_epochs"),
        ([epochs["a"], epochs["b"].crop(0)], ("a", "b"), "channels or times"),
    ]:
        with pytest.raises(ValueError, match=message):
            msi.mxne(data, cap.forward, contrast=contrast)


def test_the_command_and_a_batch_cut_both_conditions_from_a_raw_file(cap, tmp_path):
    epochs = conditions(cap, 0)
    raw = mne.io.RawArray(np.hstack([*epochs.get_data()]), epochs.info)
    names = np.array(["", "a", "b"])[epochs.events[:, 2]]
    raw.set_annotations(mne.Annotations(0.2 + 0.5 * np.arange(60), 0, names))
    raw.save(path := tmp_path / "one_raw.fif")
    mne.write_forward_solution(forward := tmp_path / "one-fwd.fif", cap.forward)
    words = f"fit {path} {forward} --epoch -0.2 0.29 --contrast a b --table {tmp_path}/t.csv"
    assert main(words.split()) == 0
    table = pd.read_csv(tmp_path / "t.csv")
    options = {"epoch": (-0.2, 0.29), "contrast": ("a", "b")}
    fit = msi.fit_batch("tf_mxne", [(path, forward)], **options)[0].fit
    assert error(cap, fit) < 15
    assert_allclose(table.head_x, fit.to_data_frame().head_x, atol=0.1)
    assert main([*words.split(), "--overwrite", "--condition", "a"]) == 1


def test_trials_keep_their_eog_and_their_overlap_at_any_rate(cap):
    info = mne.create_info(["Cz", "Pz", "eye"], 400, ["eeg", "eeg", "eog"])
    raw = mne.io.RawArray(np.random.default_rng(0).standard_normal((3, 20_000)), info)
    events = mne.make_fixed_length_events(raw, duration=0.25)
    epochs = mne.Epochs(raw, events, None, 0, 1, None, preload=True)
    counts = [
        len(make_recording(one, None, None, None).trials(["Cz"], np.eye(1)).counts)
        for one in (epochs, epochs.copy().resample(50))
    ]
    assert counts[1] == pytest.approx(counts[0], abs=3)
    assert counts[0] < len(epochs) / 7
    assert "eye" in make_recording(epochs, None, None, None).evoked.ch_names
