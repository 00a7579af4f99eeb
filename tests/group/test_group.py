"""Group analysis, from the people's data to the tables and the report."""

import shutil
import warnings
from html import unescape

import matplotlib.pyplot as plt
import mne
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scenes import distances

import mne_sparse_inverse as msi
from benchmarks.shared import people
from benchmarks.shared.workloads import DATA
from mne_sparse_inverse._app.cli import main
from mne_sparse_inverse._utils.messages import Remedy, remedies_of
from mne_sparse_inverse.datasets import template_head

WHERE = np.array([-0.042, -0.02, 0.05])  # MNI
MNI = ["mni_x", "mni_y", "mni_z"]
real = pytest.mark.skipif(DATA is None, reason="set MSI_DATA to the real recordings")


def cap(name="biosemi32"):
    return template_head(None, name, "oct5")


def person(head, seed, moments=(40e-9,), n_trials=12, sfreq=100):
    """Return trials of each moment's condition, from a source of this person's own."""
    rng, forward = np.random.default_rng(seed), head.forward
    positions = mne.transforms.apply_trans(head.trans, forward["source_rr"])
    index = np.argmin(np.linalg.norm(positions - rng.normal(WHERE, 0.004), axis=1))
    gain = forward["sol"]["data"].reshape(forward["nchan"], -1, 3)
    direction = rng.normal(size=3)
    times = np.arange(-0.2, 0.3, 1 / sfreq)
    signal = np.outer(
        gain[:, index] @ direction / np.linalg.norm(direction),
        msi.simulation.wave(times, 0.12, 0.03),
    )
    codes = np.tile(range(len(moments)), n_trials)
    others = gain[:, ::20].reshape(forward["nchan"], -1)
    data = others @ rng.normal(0, 4e-9, (len(codes), others.shape[1], len(times)))
    data += (
        rng.normal(0, 5e-7, data.shape)
        + np.take(moments, codes)[:, None, None] * signal
    )
    events = np.c_[100 * np.arange(len(codes)), 0 * codes, codes + 1]
    names = dict(zip("AB", range(1, len(moments) + 1), strict=False))
    info = mne.create_info(head.info.ch_names, sfreq, "eeg")
    return mne.EpochsArray(data, info, events, times[0], names).set_eeg_reference(
        projection=True
    )


def test_people_who_differ_in_everything_meet_and_one_failure_loses_nothing(tmp_path):
    """One has an MRI whose own coordinates lie 30 mm from MNI's."""
    heads = [cap(), cap("biosemi16"), cap(), cap(), cap()]
    jobs = {
        f"s{k}": [
            person(head, k, n_trials=10 + k, sfreq=100 + 50 * (k % 2)),
            head.forward,
        ]
        for k, head in enumerate(heads)
    }
    jobs["s2"][0].info["bads"] = ["Cz"]
    jobs["s3"][0] = jobs["s3"][0].average()
    shutil.copytree(heads[0].subjects_dir / "fsaverage5/mri", tmp_path / "own/mri")
    xfm = tmp_path / "own/mri/transforms/talairach.xfm"
    xfm.write_text(xfm.read_text().replace("1 0 0 0\n", "1 0 0 30\n"))
    own = jobs["s4"][1] = jobs["s4"][1].copy()
    own["mri_head_t"]["trans"] = own["mri_head_t"][
        "trans"
    ] @ mne.transforms.translation(0.03)
    for space in own["src"]:
        space["subject_his_id"] = "own"
    jobs["lost"] = [tmp_path / "absent-epo.fif", heads[0].forward]
    options = {"subjects_dir": tmp_path, "out_dir": tmp_path / "work"}

    with pytest.warns(
        RuntimeWarning, match="1 of 6 people .*\nlost: FileNotFoundError"
    ):
        group = msi.fit_group("patch_sbl", jobs, **options)
    (region,) = group.regions()
    assert np.linalg.norm(region.center - WHERE) < 0.01
    assert region.p_value < 0.01
    assert region.n_people >= 4
    assert [*group.failed] == ["lost"]
    for name, fit in group.fits.items():
        folder = tmp_path if name == "s4" else heads[0].subjects_dir
        (row,) = fit.to_data_frame(folder)[MNI].to_numpy()
        assert np.linalg.norm(row - 1e3 * WHERE) < 18
    long = group.to_data_frame(long=True)
    assert list(long.person) == [f"s{k}" for k in range(5)]
    assert_allclose(long.latency, 0.12, atol=0.05)

    stc = group.to_stc()
    vertex, time = stc.get_peak(hemi="lh")
    peak = mne.vertex_to_mni(vertex, 0, stc.subject, heads[0].subjects_dir)
    assert np.linalg.norm(peak - 1e3 * region.center) < 8
    assert time == pytest.approx(0.12, abs=0.05)
    assert len(group.plot().axes[4].lines) == 6
    group.add_to_report(report := mne.Report())
    for fact in (
        "5 participants",
        "For 4 the head model",
        "(1 participants)",
        "absent-epo.fif",
    ):
        assert fact in unescape("".join(report.html))
    plt.close("all")

    group.save(tmp_path / "group.h5")
    saved = msi.read_fit(tmp_path / "group.h5")
    assert_frame_equal(saved.to_data_frame(), group.to_data_frame())
    assert_frame_equal(saved.to_data_frame(long=True), long)
    assert_allclose(saved.fits["s1"].to_stc().data, group.fits["s1"].to_stc().data)

    written = {path: path.stat().st_mtime_ns for path in (tmp_path / "work").iterdir()}
    with pytest.warns(RuntimeWarning, match="lost"):
        msi.fit_group("patch_sbl", jobs, **options)
    assert written == {
        path: path.stat().st_mtime_ns for path in (tmp_path / "work").iterdir()
    }


@pytest.mark.parametrize("averaged", [False, True])
def test_one_huge_response_makes_no_region(averaged):
    head, found = cap("biosemi16"), 0
    for seed in range(2):
        everyone = [person(head, 10 * seed + k, [2e-6 * (k == 0)]) for k in range(5)]
        jobs = [(one.average() if averaged else one, head.forward) for one in everyone]
        with warnings.catch_warnings(record=True, action="always") as caught:
            found += bool(msi.fit_group("mxne", jobs).regions())
    assert not found
    assert "no region" in str(caught[-1].message)
    # The people's own estimates are empty too, but that is not worth a warning.
    assert not any("estimate is empty" in str(warning.message) for warning in caught)


def test_a_contrast_can_be_limited_to_a_span():
    head = cap("biosemi16")
    jobs = [(person(head, k, (120e-9, 20e-9)), head.forward) for k in range(4)]
    group = msi.fit_group("mxne", jobs, contrast=("A", "B"), tmax=0.25, n_regions=1)
    (region,) = group.regions()
    assert region.window[0] <= 0.12 <= region.window[1] <= 0.25
    assert list(group.to_data_frame(long=True).condition) == ["A", "B"] * 4


def test_the_command_contrasts_two_conditions_and_names_an_unreadable_file(
    tmp_path, capsys
):
    head, paths = cap(), [tmp_path / f"s{k}-epo.fif" for k in range(5)]
    for k, path in enumerate(paths[:4]):
        person(head, k, (90e-9, 20e-9)).save(path)
    paths[4].write_text("no recording")
    words = f"--template --spacing oct5 --contrast A B --table {tmp_path}/t.csv"
    assert (
        main(
            [
                "group",
                *map(str, paths),
                *words.split(),
                "--long-table",
                f"{tmp_path}/l.csv",
            ]
        )
        == 0
    )
    assert "s4-epo.fif is left out" in capsys.readouterr().err
    assert (
        np.linalg.norm(pd.read_csv(tmp_path / "t.csv")[MNI].iloc[0] - 1e3 * WHERE) < 12
    )
    long = pd.read_csv(tmp_path / "l.csv").query("region == 1")
    amplitudes = long.pivot(index="person", columns="condition").amplitude
    assert (amplitudes.A > 1.5 * amplitudes.B).all()


@pytest.mark.parametrize("method", ["tf_mxne", "sbl", "sts", "svb_sccd", "sgw_sbl"])
def test_everyone_gets_every_region_even_without_a_response(method):
    head = cap("biosemi16")
    jobs = [(person(head, k, [80e-9 * (k > 0)]), head.forward) for k in range(4)]
    group = msi.fit_group(method, jobs, n_regions=2)
    assert [len(fit.regions()) for fit in group.fits.values()] == [2] * 4
    assert [fit.regions()[0].significant for fit in group.fits.values()] == [
        False,
        *[True] * 3,
    ]
    assert len(group.to_data_frame(long=True)) == 8


@pytest.fixture(scope="module")
def uneven():
    """Six people, of whom one is stored in µV, with the same response in 8 and 32 trials."""
    head, jobs = cap("biosemi16"), {}
    for k in range(6):
        epochs = person(head, k, n_trials=40)
        epochs.events[8:, 2], epochs.event_id = 2, {"rare": 1, "frequent": 2}
        jobs[f"s{k}"] = epochs, head.forward
    jobs["s2"][0].apply_function(lambda x: 1e6 * x)
    return jobs


@pytest.fixture(scope="module")
def resumed(uneven, tmp_path_factory):
    options = {
        "condition": ["rare", "frequent"],
        "out_dir": tmp_path_factory.mktemp("work"),
    }
    for _ in range(2):
        with pytest.warns(
            RuntimeWarning, match="1 of 6 people have .*\ns2: .*µV stored as V"
        ) as caught:
            group = msi.fit_group("fit_dipoles", uneven, **options)
        assert Remedy.SCALE_DATA in remedies_of(caught[0].message)
    group.save(options["out_dir"] / "group.h5")
    return msi.read_fit(options["out_dir"] / "group.h5")


def test_a_persons_warnings_are_kept_and_their_scale_decides_nothing(resumed):
    assert [*resumed.warnings] == ["s2"]
    resumed.add_to_report(report := mne.Report())
    plt.close("all")
    assert "µV stored as V" in "".join(report.html)
    assert 10e-9 < abs(resumed.to_stc()[1].data.sum(axis=0)).max() < 100e-9


def test_the_long_table_has_a_signed_mean_that_noise_does_not_raise(resumed):
    with pytest.warns(RuntimeWarning, match="8 and 32 trials.*mean_amplitude"):
        table, early = (
            resumed.to_data_frame(long=True, window=x) for x in (None, (-0.2, 0))
        )
    table, early = (
        one.query("region == 1 and person != 's2'") for one in (table, early)
    )
    assert [*table.n_trials[:2]] == [8, 32]
    assert (table.mean_amplitude > 0).all()  # though their dipoles point anywhere
    assert_allclose(table.area_latency, 0.12, atol=0.015)
    means = table.groupby("condition").mean_amplitude.mean()
    assert means.rare == pytest.approx(means.frequent, rel=0.2)
    assert abs(early.mean_amplitude).max() < 0.3 * means.rare
    peaks = early.groupby("condition").amplitude.mean()
    assert peaks.rare > 1.4 * peaks.frequent
    with pytest.raises(ValueError, match="Pass long=True"):
        resumed.to_data_frame(window=(0, 0.1))


@real
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_region_stays_when_more_are_forced_or_the_span_grows():
    cues = [people.cues(name)["T2"] for name in people.MOTOR]
    forward = template_head(info=cues[0].info, spacing="ico3").forward
    jobs = [(one, forward) for one in cues]
    narrow, forced, wide = (
        [r.center for r in msi.fit_group("fit_dipoles", jobs, **options).regions()]
        for options in (
            {"tmin": 0, "tmax": 0.225},
            {"tmin": 0, "tmax": 0.225, "n_regions": 2},
            {"tmin": 0, "tmax": 0.35},
        )
    )
    assert narrow[0][0] < 0 and narrow[0][1] < -0.06  # noqa: PT018
    assert_allclose(forced[0], narrow[0])
    assert distances(narrow[:1], wide)[0] < 15


def test_bad_groups_are_explained():
    head = cap("biosemi16")
    epochs, nameless = person(head, 0), head.forward.copy()
    for space in nameless["src"]:
        space["subject_his_id"] = None
    for jobs, options, message in [
        ([(epochs, head.forward)] * 2, {}, "at least three people"),
        ([(epochs, nameless)] * 3, {}, "no common anatomy"),
        ([(epochs, head.forward)] * 3, {"alpha": 40}, "would not keep to the group"),
        ([(epochs, head.forward)] * 3, {"contrast": "AB"}, "names two conditions"),
        ([(epochs, head.forward)] * 3, {"tmin": "early"}, "tmin must be"),
    ]:
        with pytest.raises(ValueError, match=message):
            msi.fit_group("mxne", jobs, **options)


@real
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_real_groups_have_both_auditory_cortices_and_both_hand_areas():
    tones = people.auditory("children-tones")
    forward = template_head(info=tones[0].info, spacing="oct5").forward
    regions = msi.fit_group(
        "mxne", [(one, forward) for one in tones], n_regions=2
    ).regions()
    assert distances(people.AUDITORY / 1e3, [r.center for r in regions]).max() < 20
    assert [region.twin for region in regions] == [1, 0]

    fists = [people.fists(name) for name in ("S002", "S006", "S007", "S009")]
    forward = template_head(info=fists[0][0].info, spacing="ico4").forward
    jobs = [(task, forward, rest) for task, rest in fists]
    group = msi.fit_group(msi.power_contrast, jobs, band=(8, 30), n_regions=2)
    assert distances(people.HANDS / 1e3, [r.center for r in group.regions()]).max() < 20
    assert (group.to_data_frame(long=True).power_change < 0).all()
    assert group.to_stc().data.min() < -1
    group.plot()
    plt.close("all")


def test_the_long_table_is_the_same_for_every_method_and_keeps_everyone(monkeypatch):
    head = cap("biosemi16")
    sizes = np.array([40, 80, 160, 120]) * 1e-9
    jobs = [(person(head, k, [size], 24), head.forward) for k, size in enumerate(sizes)]
    first = msi.fit_group("mxne", jobs, n_regions=1)
    # From here on patch_sbl finds nothing, as it may in a person without the response.
    monkeypatch.setattr(
        "mne_sparse_inverse._methods.patch_sbl.patch_sources", lambda *_: []
    )
    with pytest.warns(RuntimeWarning, match="patch_sbl left out .* by fit_dipoles"):
        second = msi.fit_group("patch_sbl", jobs, n_regions=1)
    assert [len(fit.regions()) for fit in second.fits.values()] == [1] * 4
    table = first.to_data_frame(long=True)
    assert_frame_equal(second.to_data_frame(long=True), table)
    assert_allclose(table.amplitude, sizes, rtol=0.5)
    assert (abs(table.mean_amplitude) <= table.amplitude).all()
    assert table.latency.between(table.window_start, table.window_stop).all()
    window = table.window_start[0], table.window_stop[0]
    assert_allclose(
        first.to_data_frame(long=True, window=window).mean_amplitude,
        table.mean_amplitude,
    )
    (row,) = first.summary().to_dict("records")
    assert row["MNI152 x (mm)"] == round(first.to_data_frame().mni152_x[0])
    assert row["People who show it"] == "4 of 4"


def test_a_band_has_a_row_for_each_condition():
    head, jobs = cap("biosemi16"), []
    for k in range(3):
        rest = person(head, k, [0], 24)
        trials = person(head, 10 + k, [0, 0])
        gain = head.forward["sol"]["data"][:, 600]
        rhythm = np.outer(gain, 1e-7 * np.sin(2 * np.pi * 20 * trials.times))
        sizes = trials.events[:, 2, None, None]
        trials.apply_function(
            lambda x, added=sizes * rhythm: x + added, channel_wise=False
        )
        jobs.append((trials, head.forward, rest))
    group = msi.fit_group(
        "power_contrast", jobs, band=(15, 25), condition=["A", "B"], n_regions=1
    )
    table = group.to_data_frame(long=True)
    assert list(table.condition) == ["A", "B"] * 3
    assert table.n_trials.eq(12).all()
    wide = table.pivot(index="person", columns="condition")
    assert_allclose(wide.power_change.B - wide.power_change.A, 6, atol=1)
    assert_allclose(wide.amplitude.B / wide.amplitude.A, 2, rtol=0.15)
    assert table.power_change.mean() == pytest.approx(
        group.regions()[0].power_change, abs=0.1
    )
