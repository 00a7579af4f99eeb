"""Where a band's power changes."""

import runpy
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import mne
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mne.utils import object_hash
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scenes import LEFT, RIGHT, distances, visible

import mne_sparse_inverse as msi
from benchmarks.shared import damage, people
from benchmarks.shared.workloads import DATA
from mne_sparse_inverse._app.cli import main
from mne_sparse_inverse._rhythms.comparison import Comparison
from mne_sparse_inverse._rhythms.power_search import extreme_eigenvalues
from mne_sparse_inverse._rhythms.relabelling import Contrast
from mne_sparse_inverse._viz.paragraph import methods_paragraph

pytestmark = pytest.mark.usefixtures("shared")
BAND, SFREQ = (8, 30), 160
EMPTY = pytest.mark.filterwarnings("ignore:The estimate is empty")


@pytest.fixture(scope="module")
def cap():
    return msi.datasets.template_head(None, "biosemi64", "oct5", sfreq=SFREQ)


def trials(head, rng, n_trials=30, rhythms=None, coherent=False, n_times=320):
    """Return background, and rhythms of so many nAm (root mean square) at some places."""
    forward, info = head.forward, mne.pick_info(head.info, range(head.info["nchan"]))
    with info._unlock():
        info.update(sfreq=float(SFREQ), lowpass=SFREQ / 2)
    normals = np.vstack([space["nn"][space["vertno"]] for space in forward["src"]])
    gain = np.sum(
        forward["sol"]["data"].reshape(info["nchan"], -1, 3) * normals, axis=2
    )
    others = gain[:, :: forward["nsource"] // 150]
    data = others @ rng.normal(0, 6e-9, (n_trials, others.shape[1], n_times))
    data += 0.1 * data.std(axis=(0, 2))[:, None] * rng.standard_normal(data.shape)
    course = None
    for where, size in (rhythms or {}).items():
        if course is None or not coherent:
            course = mne.filter.filter_data(
                rng.standard_normal((n_trials, 1, n_times)), SFREQ, 10, 20, method="iir"
            )
        data += gain[:, [visible(forward, where)]] * course * size * 1e-9 / course.std()
    return mne.EpochsArray(data, info)


def regions_of(data, head, reference=None, **options):
    return msi.power_contrast(
        data, head.forward, reference, output="fit", **{"band": BAND} | options
    ).regions()


def errors(head, regions, *places):
    truth = head.forward["source_rr"][
        [visible(head.forward, where) for where in places]
    ]
    return distances(truth, [region.center for region in regions])


@pytest.fixture(scope="module")
def pair(cap):
    """A rise on the left and a fall on the right, with unequal numbers of trials."""
    rng = np.random.default_rng(0)
    return trials(cap, rng, 25, {LEFT: 40, RIGHT: 20}), trials(
        cap, rng, 40, {LEFT: 20, RIGHT: 40}
    )


def test_a_rise_and_a_fall_in_every_view(cap, pair, tmp_path):
    before = [object_hash([one.get_data(), one.info]) for one in pair]
    fit = msi.power_contrast(pair[0], cap.forward, pair[1], band=BAND, output="fit")
    assert before == [object_hash([one.get_data(), one.info]) for one in pair]
    fit.save(tmp_path / "fit.h5")
    saved, anatomy = (
        msi.read_fit(tmp_path / "fit.h5"),
        {"subjects_dir": cap.subjects_dir},
    )
    table = saved.to_data_frame(**anatomy)
    assert_frame_equal(table, fit.to_data_frame(**anatomy))
    left, right = sorted(saved.regions(), key=lambda region: region.center[0])
    assert errors(cap, [left, right], LEFT, RIGHT).max() < 10
    assert 3 < left.power_change < 6.5
    assert -6.5 < right.power_change < -3
    assert left.peak_moment == pytest.approx(40e-9, rel=0.5)
    assert max(left.p_value, right.p_value) < 0.01

    stc = msi.power_contrast(pair[0], cap.forward, pair[1], band=BAND)
    assert_allclose(stc.data, saved.to_stc().data)
    for one in (stc, saved.morph(**anatomy), saved.morph(smooth=0.02, **anatomy)):
        assert_allclose(
            [one.lh_data.max(), one.rh_data.min()],
            [left.power_change, right.power_change],
        )
    assert_allclose(saved.label_time_course(left.label), [[left.power_change]])
    assert_allclose(
        saved.label_time_course([*table.anatomy], **anatomy)[:, 0],
        table.power_change,
        rtol=0.3,
    )
    assert_allclose(
        [dipole.pos[0] for dipole in saved.to_dipoles()],
        table.filter(like="head_") / 1e3,
    )
    powers = [np.var([s.lh_data.sum(axis=0) for s in saved.apply(one)]) for one in pair]
    assert powers[0] > 1.5 * powers[1]

    spectrum = saved.plot(**anatomy).axes[4]
    (freqs, first), (_, second) = (line.get_data() for line in spectrum.lines)
    inside = (freqs > 11) & (freqs < 19)
    assert np.mean((first - second)[inside]) * table.power_change[0] > 12
    report = mne.Report()
    saved.add_to_report(report, **anatomy)
    assert "permutations of the trials" in "".join(report.html)
    plt.close("all")
    with pytest.raises(ValueError, match="predicts no Evoked"):
        saved.residual  # noqa: B018


def test_two_coherent_sources_are_both_found(cap):
    rng = np.random.default_rng(1)
    places = LEFT, (0.02, 0.07, 0.07)
    data = trials(cap, rng, rhythms=dict.fromkeys(places, 25), coherent=True)
    regions = regions_of(data, cap, trials(cap, rng))
    assert len(regions) == 2
    assert errors(cap, regions, *places).max() < 12


@pytest.mark.parametrize("kind", ["surface", "volume", "mixed", "fixed"])
def test_meg_with_eeg_of_reduced_rank_in_any_space(head, forwards, kind):
    rng = np.random.default_rng(2)
    both = [
        trials(head, rng, 24, rhythms, n_times=160) for rhythms in ({LEFT: 30}, None)
    ]
    lost = np.linalg.qr(rng.standard_normal((151, 5)))[0]
    for one in both:
        meg = one.get_data(copy=False)[:, :151]
        meg -= lost @ (lost.T @ meg)
    fixed = mne.convert_forward_solution(head.forward, force_fixed=True)
    fit = msi.power_contrast(
        both[0], forwards.get(kind, fixed), both[1], band=BAND, output="fit"
    )
    assert errors(head, fit.regions()[:1], LEFT)[0] < 20
    assert fit.to_stc().data.max() > 1.5  # on a 20 mm grid the filter loses some of it


def test_spans_are_compared_in_pairs_whatever_their_lengths(cap):
    rng = np.random.default_rng(3)
    rest, task = (
        trials(cap, rng, 12, n_times=160),
        trials(cap, rng, 12, {LEFT: 20}, n_times=330),
    )
    loudness = np.exp(rng.normal(0, 1, (12, 1, 1)))
    data = loudness * np.concatenate([rest.get_data(), task.get_data()], axis=2)
    epochs = mne.EpochsArray(data, rest.info, tmin=-1)
    spans = regions_of(epochs, cap, (None, -0.005))
    crops = regions_of(epochs.copy().crop(0), cap, epochs.copy().crop(None, -0.005))
    assert errors(cap, spans, LEFT)[0] < 10
    assert [r.power_change for r in spans] == pytest.approx(
        [r.power_change for r in crops]
    )


def test_epochs_that_are_not_loaded_stay_so_and_keep_their_bad_trials(cap, pair):
    raw = as_raw(pair[0])
    raw[0, 700:710] = 1.0
    events = mne.make_fixed_length_events(raw, duration=2)
    lazy = mne.Epochs(raw, events, None, 0, 319 / SFREQ, None, reject={"eeg": 0.1})
    fit = msi.power_contrast(lazy, cap.forward, pair[1], band=BAND, output="fit")
    assert fit._record.power.counts == [24, 40]
    assert (lazy.preload, len(lazy.events)) == (False, 25)


def as_raw(epochs):
    return mne.io.RawArray(np.hstack(epochs.get_data()), epochs.info)


@EMPTY
def test_a_raw_respects_bad_spans_and_a_drift_is_no_evidence(cap):
    rng = np.random.default_rng(4)
    task, rest = as_raw(trials(cap, rng, rhythms={LEFT: 25})), as_raw(trials(cap, rng))
    task[:, 1700:2000] = np.nan
    task.set_annotations(mne.Annotations(10.5, 2.1, "BAD_jump"))
    assert errors(cap, regions_of(task, cap, rest), LEFT)[0] < 10

    rhythm, background = (
        trials(cap, np.random.default_rng(5), 60, r).get_data()
        for r in ({LEFT: 25}, None)
    )
    waxing = 1 + 0.6 * np.sin(np.arange(60) / 5.5)[:, None, None]
    drifting = mne.EpochsArray(background + waxing * (rhythm - background), rest.info)
    assert not regions_of(as_raw(drifting[:30]), cap, as_raw(drifting[30:]))


def test_without_a_reference_a_band_is_set_against_its_flanks(cap):
    (region,) = regions_of(
        as_raw(trials(cap, np.random.default_rng(6), rhythms={RIGHT: 25})),
        cap,
        band=(10, 20),
    )
    assert errors(cap, [region], RIGHT)[0] < 10
    assert region.power_change > 3


@pytest.mark.parametrize("cause", ["noise in C3", "muscle near", "the eyes"])
def test_artefacts_do_not_become_cortex(cap, cause):
    rng = np.random.default_rng(7)
    data, rest = trials(cap, rng, rhythms={RIGHT: 25}), trials(cap, rng)
    places = np.array([channel["loc"][:3] for channel in data.info["chs"]])
    offsets = places - places[data.ch_names.index("T7" if "muscle" in cause else "C3")]
    field = np.exp(
        -np.sum(offsets**2, axis=1) / (2 * (0.025 if "muscle" in cause else 1e-3) ** 2)
    )
    if cause == "the eyes":
        rays = [places - (x, 0.075, -0.01) for x in (-0.032, 0.032)]
        field = sum(ray[:, 2] / np.linalg.norm(ray, axis=1) ** 3 for ray in rays)
    noise = 2e-5 * field[:, None] / abs(field).max() * rng.standard_normal((30, 1, 320))
    with warnings.catch_warnings(record=True, action="always") as remarks:
        regions = regions_of(
            data.apply_function(lambda x: x + noise, channel_wise=False), cap, rest
        )
    # A beamformer may null a single channel so well that there is nothing to say.
    assert all(f"changes from {cause}" in str(remark.message) for remark in remarks)
    assert remarks or "C3" in cause
    assert len(regions) == 1
    assert errors(cap, regions, RIGHT)[0] < 10


@pytest.mark.parametrize("seed", [0, 9, 24])
def test_a_noisy_channel_does_not_make_other_sources_seem_weaker(cap, seed):
    rng = np.random.default_rng(seed)
    data, rest = trials(cap, rng, rhythms={RIGHT: 25}), trials(cap, rng)
    noise = 2e-5 * rng.standard_normal((30, 1, 320))
    data.apply_function(lambda x: x + noise, "C3", channel_wise=False)
    with warnings.catch_warnings(action="ignore"):
        assert len(regions_of(data, cap, rest)) == 1


@EMPTY
def test_noise_seldom_gives_a_region_and_forced_ones_are_not_significant(cap):
    """At a rate of 15%, these 60 draws would pass one time in 24."""
    rng = np.random.default_rng(8)
    pairs = [
        [trials(cap, rng, n, {LEFT: 20}, n_times=160) for n in (8, 14)]
        for _ in range(60)
    ]
    alarms = [bool(regions_of(a, cap, b, seed=k)) for k, (a, b) in enumerate(pairs)]
    assert sum(alarms) <= 4
    forced = regions_of(pairs[0][0], cap, pairs[0][1], n_regions=2)
    assert [region.significant for region in forced] == [False, False]


def test_bad_input_is_explained(cap, pair):
    data, rest = pair
    for given_, options, message in [
        ((data.average(), rest), {}, "Averaging cancels"),
        ((data, cap.noise_cov), {}, "No noise covariance"),
        ((data.copy().filter(None, 20), rest), {}, "outside the data's pass band"),
        ((data, rest), {"tmax": 0.1}, "too short for 8 to 30 Hz"),
        ((data[:3], rest[:3]), {}, "too few relabellings"),
        ((data, (0, 1)), {"tmin": 0.5}, "overlaps the data's"),
        ((data, rest.copy().resample(100)), {}, "sampling rate"),
        ((data, rest), {"band": (30, 8)}, "band must be"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            regions_of(given_[0], cap, given_[1], **options)


def test_an_empty_average_points_here_only_if_power_changes(cap):
    rng = np.random.default_rng(9)
    for rhythms, points in [({LEFT: 60}, True), (None, False)]:
        halves = [
            trials(cap, rng, 24, one, n_times=80).get_data() for one in (rhythms, None)
        ]
        with pytest.warns(RuntimeWarning, match="estimate is empty") as remarks:
            msi.mxne(
                mne.EpochsArray(np.concatenate(halves, axis=2), cap.info, tmin=-0.5),
                cap.forward,
            )
        assert ("power_contrast" in str(remarks[-1].message)) == points


def test_files_that_are_not_loaded_in_a_batch_and_the_command(cap, pair, tmp_path):
    paths = [
        tmp_path / name
        for name in ("task-epo.fif", "rest-epo.fif", "task_raw.fif", "rest_raw.fif")
    ]
    for one, path in zip([*pair, *map(as_raw, pair)], paths, strict=True):
        one.save(path, fmt="double")
    jobs = [
        (paths[0], cap.forward, paths[1]),
        {"data": paths[2], "forward": cap.forward, "reference": str(paths[3])},
    ]
    results = msi.fit_batch(msi.power_contrast, jobs, band=BAND, out_dir=tmp_path)
    expected = [region.power_change for region in regions_of(pair[0], cap, pair[1])]
    assert [r.power_change for r in results[0].fit.regions()] == pytest.approx(expected)
    words = (
        f"fit {paths[2]} --template --spacing oct5 --band 8 30 --reference "
        f"{paths[3]} --table"
    )
    assert main([*words.split(), str(tmp_path / "t.csv")]) == 0
    table = pd.read_csv(tmp_path / "t.csv")
    assert_allclose(
        table.power_change, [r.power_change for r in results[1].fit.regions()], atol=0.1
    )
    assert (table.power_change * table.mni_x < 0).tolist() == [True, True]


@given(st.integers(0, 999))
def test_eigenvalues_in_closed_form(seed):
    matrices = np.random.default_rng(seed).standard_normal((5, 3, 3, 2))
    matrices += matrices.swapaxes(1, 2)
    values = np.linalg.eigvalsh(np.moveaxis(matrices, 3, 1))
    assert_allclose(
        extreme_eigenvalues(matrices), [values[..., 0], values[..., -1]], atol=1e-6
    )


@given(st.integers(4, 20), st.integers(4, 20), st.booleans())
def test_no_relabelling_sees_a_common_level(n_data, n_reference, continuous):
    in_data = np.repeat([True, False], [n_data, n_reference])
    contrast = Contrast.between(np.r_[:n_data, :n_reference], in_data, continuous)
    assert contrast.weights @ contrast.units @ in_data == pytest.approx(1)
    assert_allclose(
        contrast.relabelled(np.random.default_rng(0), 9).sum(axis=0), 0, atol=1e-12
    )


@pytest.mark.parametrize("recorded", [False, True], ids=["simulated", "recorded"])
def test_the_tutorial_finds_both_hand_areas(recorded, monkeypatch):
    if recorded and DATA is None:
        pytest.skip("set MSI_DATA to the folder of the real recordings")
    if not recorded:
        monkeypatch.delenv("MSI_DATA", raising=False)
    table = runpy.run_path(str(Path(__file__).parents[2] / "tutorials/45_rhythms.py"))[
        "table"
    ]
    plt.close("all")
    falls = table[table.power_change < 0][["mni_x", "mni_y", "mni_z"]].to_numpy()
    assert distances(people.HANDS / 1e3, falls / 1e3).max() < 20


@EMPTY
@pytest.mark.parametrize("harm", damage.LACKS[:3])
def test_what_one_condition_lacks_is_no_source(cap, harm):
    rng = np.random.default_rng(9)
    data, rest = harm(trials(cap, rng, rhythms={RIGHT: 25}), rng), trials(cap, rng)
    with pytest.warns(RuntimeWarning, match="Left out, as one condition lacks"):
        fit = msi.power_contrast(data, cap.forward, rest, band=BAND, output="fit")
    assert len(fit.regions()) == 1
    assert errors(cap, fit.regions(), RIGHT)[0] < 10
    assert len(fit.noise.dropped) == 1 + (harm is damage.bridged)


def test_muscle_is_told_in_low_passed_data(cap):
    rng = np.random.default_rng(10)
    sides = damage.muscle(trials(cap, rng, rhythms={RIGHT: 25}), rng), trials(cap, rng)
    data, rest = (side.filter(None, 30) for side in sides)
    with pytest.warns(RuntimeWarning, match="muscle near"):
        regions = regions_of(data, cap, rest)
    assert len(regions) == 1
    assert errors(cap, regions, RIGHT)[0] < 10


def stating(raw, highpass, lowpass):
    with raw.info._unlock():
        raw.info.update(highpass=highpass, lowpass=lowpass)
    return raw


@EMPTY
@pytest.mark.parametrize("design", ["fir", "iir"])
def test_the_pass_band_is_read_from_the_data(cap, design):
    raw = as_raw(trials(cap, np.random.default_rng(11), rhythms={RIGHT: 25}))
    filtered = stating(raw.copy().filter(None, 30, method=design), 0.0, 80.0)
    assert 26 < Comparison.of(filtered, None, (8, 13), None, None).pass_band[1] < 35
    with pytest.raises(ValueError, match="outside the data's pass band"):
        regions_of(filtered, cap, band=(35, 45))
    # As an EDF file states it, if one channel is an EMG.
    assert (
        errors(cap, regions_of(stating(raw, 20.0, 25.0), cap, band=(10, 20)), RIGHT)
        < 10
    )


def test_trials_without_a_gap_stay_so_at_another_rate(cap):
    raw = as_raw(trials(cap, np.random.default_rng(12), 10))
    epochs = mne.make_fixed_length_epochs(raw, 2.0, preload=True)
    for one in (epochs, epochs.copy().resample(100), epochs.copy().resample(320)):
        assert Comparison.of(one, one, BAND, None, None).contrast.kind == "continuous"
    assert (
        Comparison.of(
            epochs[::2].resample(320), epochs[1::2].resample(320), BAND, None, None
        ).contrast.kind
        == "independent"
    )


@pytest.mark.parametrize(("n_blocks", "design"), [(12, "trials"), (2, "halves")])
def test_blocks_are_annotations_with_a_duration(
    cap, tmp_path, capsys, n_blocks, design
):
    rng, count = np.random.default_rng(13), 48 // n_blocks
    blocks = [trials(cap, rng, count, {LEFT: 25 * (k % 2)}) for k in range(n_blocks)]
    raw = mne.io.RawArray(
        np.hstack([as_raw(one).get_data() for one in blocks]),
        blocks[0].info,
        first_samp=77,
    )
    names = ["open", "closed"] * (n_blocks // 2)
    raw.set_annotations(
        mne.Annotations(
            [*(2 * count * np.arange(n_blocks)), 1],
            [2 * count] * n_blocks + [0],
            [*names, "beep"],
        )
    )
    raw.save(tmp_path / "a_raw.fif")
    mne.write_forward_solution(tmp_path / "a-fwd.fif", cap.forward)
    words = (
        f"fit {tmp_path}/a_raw.fif {tmp_path}/a-fwd.fif --band 8 30 --reference open"
    )
    assert (
        main([*words.split(), "--condition", "closed", "--out", f"{tmp_path}/a.h5"])
        == 0
    )
    fit = msi.read_fit(tmp_path / "a.h5")
    assert errors(cap, fit.regions()[:1], LEFT)[0] < 10
    assert fit.regions()[0].power_change > 3
    assert (
        design
        in methods_paragraph(fit._listing(None, "aparc"))[0].split("tested against")[1]
    )
    assert main([*words.split(), "--condition", "beep"]) == 1
    assert "has no duration" in capsys.readouterr().err


@EMPTY
def test_a_condition_in_other_units_is_warned_of(cap, pair):
    scaled = pair[0].copy().apply_function(lambda x: 1e6 * x)
    with pytest.warns(RuntimeWarning, match="differ by 120 dB.*µV stored as V"):
        regions_of(scaled, cap, pair[1])
