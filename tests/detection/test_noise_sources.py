"""Where the noise comes from: trials, no covariance, a span; and what the fit says of it."""

import tracemalloc
from functools import cache

import mne
import numpy as np
import pytest
from mne.utils import object_hash
from numpy.testing import assert_allclose
from scenes import (
    A_FEW,
    EARLY,
    LATE,
    LEFT,
    METHODS,
    RIGHT,
    TIMES,
    assert_close,
    distances,
    noise_alone,
    positions,
    record,
    two_points,
    visible,
)

import mne_sparse_inverse as msi
from mne_sparse_inverse._adapter.prepare import prepare
from mne_sparse_inverse._app import cli
from mne_sparse_inverse._detection.detect import detect
from mne_sparse_inverse.datasets import template_head
from mne_sparse_inverse.simulation import point

every_method = pytest.mark.parametrize("method", METHODS)


@pytest.fixture(scope="module")
def trials(head):
    """Return a Raw of 24 trials end to end, their events, and one trial's simulation."""
    sims = [two_points(head, seed=n, nave=1, snr=-5, noise="brain") for n in range(24)]
    raw = mne.io.RawArray(np.hstack([s.evoked.data for s in sims]), sims[0].evoked.info)
    events = np.array([(60 + len(TIMES) * n, 0, 1 + n % 2) for n in range(24)])
    return raw, events, sims[0]


def epochs_of(trials, **options):
    raw, events, _ = trials
    names = {"odd": 1, "even": 2}
    return mne.Epochs(raw, events, names, *TIMES[[0, -1]], baseline=None, **options)


def assert_both_sources(fit, sim, head):
    centres = [region.center for region in fit.regions()]
    assert distances(positions(sim.stc, head.forward), centres).max() < 25
    assert distances(centres, positions(sim.stc, head.forward)).max() < 35


@pytest.mark.parametrize("method", A_FEW)
@pytest.mark.parametrize("given", [True, False])
@pytest.mark.usefixtures("shared")
def test_epochs_are_fitted_untouched_loaded_or_not(head, trials, method, given):
    lazy, loaded = (epochs_of(trials, preload=load) for load in (False, True))
    before = object_hash([lazy.events, lazy.drop_log, lazy.info, loaded.get_data()])
    cov = trials[2].noise_cov if given else None
    one, other = (method(e, head.forward, cov, output="fit") for e in (lazy, loaded))
    assert (
        object_hash([lazy.events, lazy.drop_log, lazy.info, loaded.get_data()])
        == before
    )
    assert not lazy.preload
    assert_close(one.to_stc(True).data, other.to_stc(True).data, 1e-3)
    assert_both_sources(one, trials[2], head)
    assert (one.noise.level, one.residual.nave) == ("trials", 24)
    assert one.noise.covariance == ("noise_cov" if given else "trials")
    assert one.noise.ratio == (pytest.approx(1, abs=0.15) if given else None)


def test_a_numeric_alpha_fits_the_average_of_the_trials_that_are_kept(head, trials):
    raw, events, sim = trials
    raw = raw.copy().apply_function(lambda x: x + (np.arange(len(x)) == 200), "Cz")
    epochs = epochs_of((raw, events, sim), reject={"eeg": 0.1})
    fit = msi.mxne(
        [epochs["odd"], epochs["even"]], head.forward, sim.noise_cov, alpha=40
    )
    averages = [epochs[name].average() for name in ("odd", "even")]
    assert [evoked.nave for evoked in averages] == [12, 11]
    expected = msi.mxne(averages, head.forward, sim.noise_cov, alpha=40)
    assert_close(fit[1].data, expected[1].data, 1e-6)


def test_a_single_trial_and_copies_of_it_are_an_evoked(head, sim):
    expected = msi.mxne(sim.evoked, head.forward, sim.noise_cov).data
    for count in (1, 3):
        epochs = mne.EpochsArray([sim.evoked.data] * count, sim.evoked.info, tmin=-0.1)
        fit = msi.mxne(epochs, head.forward, sim.noise_cov, output="fit")
        assert fit.noise.level == "residual"
        assert_close(fit.to_stc().data, expected, 1e-3)


def test_memory_does_not_grow_with_the_trials(head, trials):
    raw, _, sim = trials
    peaks = []
    for count in (100, 800):
        events = np.array([(60 + n, 0, 1 + n % 2) for n in range(count)])
        epochs = epochs_of((raw, events, sim))
        tracemalloc.start()
        detect(prepare(epochs, head.forward, None, {}))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.2 * peaks[0]


@pytest.mark.parametrize("method", A_FEW)
@pytest.mark.parametrize("noise_span", [None, (None, 0)])
def test_an_evoked_needs_no_covariance(head, method, noise_span):
    sim = two_points(head, noise="brain", snr=6)
    fit = method(sim.evoked, head.forward, noise_span=noise_span, output="fit")
    assert_both_sources(fit, sim, head)
    assert fit.noise.covariance == ("noise_span" if noise_span else "head model")


def test_a_covariance_is_replaced_only_if_the_noise_contradicts_it(head):
    for noise, origin in [("coloured", "noise_cov"), ("brain", "head model")]:
        sim = two_points(head, noise=noise)
        fit = msi.sbl(sim.evoked, head.forward, head.noise_cov, output="fit")
        assert fit.noise.covariance == origin
    by_hand = msi.mxne(sim.evoked, head.forward, head.noise_cov, alpha=50, output="fit")
    assert by_hand.noise.covariance == "noise_cov"
    with pytest.raises(ValueError, match="noise='covariance' needs a noise_cov"):
        msi.sbl(sim.evoked, head.forward, noise="covariance")


@cache
def joined_runs():
    head = template_head(spacing="oct4")
    source = point(head.forward, visible(head.forward, LEFT), EARLY)
    sims = [record(head, [source], seed=seed, noise="brain", snr=0) for seed in (0, 1)]
    root = np.linalg.cholesky(sims[0].noise_cov.data)
    runs = []
    for seed, (sim, x) in enumerate(zip(sims, (0, 0.003), strict=True)):
        noise = root @ np.random.default_rng(seed).standard_normal((306, 3000))
        raw = mne.io.RawArray(np.hstack([sim.evoked.data, noise]), sim.evoked.info)
        origin = (x, 0.012, 0.045)
        runs.append(mne.preprocessing.maxwell_filter(raw, origin, verbose="error"))
    average = np.mean([run.get_data(stop=160) for run in runs], axis=0)
    evoked = mne.EvokedArray(average, runs[0].info, TIMES[0], nave=120)
    noise = np.hstack([run.get_data(start=160) for run in runs])
    cov = mne.Covariance(np.cov(noise), evoked.ch_names, [], [], 6000)
    return (evoked, head.forward, cov), head.forward["source_rr"][source.indices]


@pytest.mark.parametrize("method", A_FEW)
@pytest.mark.usefixtures("shared")
def test_two_maxwell_filtered_runs_joined(method):
    inputs, place = joined_runs()
    fit = method(*inputs, output="fit")
    assert distances([region.center for region in fit.regions()], place).max() < 20
    assert fit.noise.n_noiseless > 10
    assert 55 < fit.noise.rank < 95


@pytest.mark.parametrize("rank", [None, {"mag": 100, "eeg": 25}])
def test_directions_that_the_trials_lack_are_left_out(head, trials, rank):
    gone = np.linalg.qr(np.random.default_rng(0).standard_normal((151, 3)))[0]
    epochs = epochs_of(trials, preload=True)
    meg = epochs.get_data(copy=False)[:, :151]
    meg -= gone @ (gone.T @ meg)
    fit = msi.sbl(epochs, head.forward, rank=rank, output="fit")
    assert_both_sources(fit, trials[2], head)
    assert fit.noise.rank == (125 if rank else 179)


def test_the_fit_says_what_was_used(head, sim, tmp_path):
    evoked, names = sim.evoked.copy(), sim.evoked.ch_names
    evoked.info["bads"], evoked.nave = ["Cz"], 3 * evoked.nave
    cov = mne.pick_channels_cov(sim.noise_cov, exclude=names[:1])
    forward = mne.pick_channels_forward(head.forward, exclude=names[1:2])
    with pytest.warns(RuntimeWarning, match="Only 180 of 182 good channels"):
        fit = msi.mxne(evoked, forward, cov, output="fit")
    assert fit.noise.dropped == {
        "Cz": "bad in the data",
        names[0]: "missing from noise_cov",
        names[1]: "missing from the forward",
    }
    assert (fit.noise.channels, fit.noise.rank) == (names[2:-1], len(names) - 4)
    assert_allclose(fit.noise.ratio, 3, rtol=0.1)
    assert "180 channels of rank 179; covariance from noise_cov; level" in repr(
        fit.noise
    )
    fit.save(tmp_path / "fit.h5")
    assert msi.read_fit(tmp_path / "fit.h5").noise == fit.noise


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({}, "Noise alone comes as near"),
        ({"noise_cov": None}, "correlations between channels were guessed"),
        ({"noise_span": (None, 0)}, "may be in noise_span"),
        ({"weights": np.arange(516) < 200}, "outside labels or weights"),
    ],
)
def test_an_empty_estimate_says_how_near_it_came_and_why(head, options, cause):
    evoked, forward, cov = noise_alone(head, "coloured", 0)
    with pytest.warns(
        RuntimeWarning, match=rf"MNI \(.*\) mm.* has \d\d% of the .*{cause}"
    ):
        msi.mxne(evoked, forward, **{"noise_cov": cov} | options)


def test_an_empty_estimate_says_if_the_data_are_louder_than_the_covariance(head):
    evoked, forward, cov = noise_alone(head, "white", 0)
    evoked.data *= 3
    with pytest.warns(RuntimeWarning, match=r"have (8\.\d|9|9\.\d) times the variance"):
        msi.sbl(evoked, forward, cov)


@pytest.mark.parametrize("method", [msi.mxne, msi.tf_mxne, msi.sbl])
def test_a_faint_first_response_is_found_beside_a_strong_one(head, method):
    places = [visible(head.forward, where) for where in (LEFT, RIGHT)]
    sources = [
        point(head.forward, places[0], EARLY / 12),
        point(head.forward, places[1], LATE),
    ]
    sim = record(head, sources, snr=25)
    fit = method(sim.evoked, head.forward, sim.noise_cov, output="fit")
    assert len(fit.regions()) == 2
    assert distances(head.forward["source_rr"][places], fit.positions).max() < 15


def test_files_of_epochs_in_batches_and_on_the_command_line(
    head, trials, files, capsys
):
    path, out = files[0].with_name("test-epo.fif"), files[0].with_name("fit.h5")
    epochs_of(trials).save(path)
    jobs = [(path, files[1]), {"evoked": path, "forward": files[1], "condition": "odd"}]
    results = msi.fit_batch(
        "sbl", [*jobs, (epochs_of(trials), head.forward, None)], out_dir=out.parent
    )
    assert [result.fit.residual.nave for result in results.values()] == [24, 12, 24]
    assert_both_sources(results[0].fit, trials[2], head)

    command = ["fit", str(path), str(files[1]), "--out", str(out), "--method", "sbl"]
    assert cli.main([*command, "--condition", "none"]) == 1
    assert "by name or index: ['odd', 'even']" in capsys.readouterr().err
    assert cli.main([*command, "--condition", "1", "--baseline", "None", "0"]) == 0
    assert "level from the trials" in capsys.readouterr().out
    fit = msi.read_fit(out)
    data = mne.combine_evoked([fit.residual, fit.predicted], [1, 1])
    assert fit.residual.comment == "even"
    assert abs(data.data[:, :61].mean(axis=1)).max() < 1e-9 * abs(data.data).max()


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_a_batch_knows_unloaded_trials_by_their_content(head, trials, tmp_path, n_jobs):
    path, statuses = tmp_path / "test-epo.fif", []
    for factor in (1, 1, 2):
        epochs_of(trials, preload=True).apply_function(lambda x, f=factor: f * x).save(
            path, overwrite=True
        )
        job = mne.read_epochs(path, preload=False), head.forward
        statuses += [
            msi.fit_batch("sbl", [job], out_dir=tmp_path, n_jobs=n_jobs)[0].status
        ]
    assert statuses == ["done", "skipped", "done"]
