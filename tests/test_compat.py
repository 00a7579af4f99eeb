import inspect
import re

import matplotlib.pyplot as plt
import mne
import numpy as np
import pytest
from mne import inverse_sparse
from numpy.testing import assert_allclose
from scenes import assert_close, assert_same_channels, source_indices, two_points

from benchmarks.speed.objectives import objective
from mne_sparse_inverse import compat, mxne
from mne_sparse_inverse.compat import mixed_norms
from mne_sparse_inverse.compat.mixed_norms import MixedNorm

TF = {"l1_ratio": 0.05, "wsize": 16, "tstep": 4}
SCALES = TF | {"wsize": [8, 32], "tstep": [2, 8]}


@pytest.fixture(scope="module")
def inputs(head):
    sim = two_points(head, snr=0, nave=1, noise="white")
    return sim.evoked.crop(0, 0.14).apply_proj(), head.forward, sim.noise_cov


def both(name, *inputs, **options):
    return [
        getattr(module, name)(*inputs, **options) for module in (compat, inverse_sparse)
    ]


def assert_same_estimate(ours, theirs, tol=0.01):
    assert type(ours) is type(theirs)
    assert [list(v) for v in ours.vertices] == [list(v) for v in theirs.vertices]
    assert (ours.subject, ours.tmin, ours.tstep) == (
        theirs.subject,
        theirs.tmin,
        theirs.tstep,
    )
    assert_close(ours.data, theirs.data, tol)


@pytest.mark.parametrize("name", inverse_sparse.__all__)
def test_signatures_are_mnes(name):
    ours, theirs = (
        [
            (p.name, p.default)
            for p in inspect.signature(getattr(m, name)).parameters.values()
        ]
        for m in (compat, inverse_sparse)
    )
    if (
        "rng",
        None,
    ) not in theirs:  # before MNE 1.13, random_state stood before verbose
        ours, theirs = (
            [p for p in ps if p[0] not in ("rng", "random_state")]
            for ps in (ours, theirs)
        )
    assert ours == theirs


@pytest.mark.parametrize("loose", [0, 0.2])
@pytest.mark.parametrize(
    ("name", "options"),
    [("mixed_norm", {}), ("tf_mixed_norm", TF), ("tf_mixed_norm", SCALES)],
)
def test_convex_objectives_match(inputs, name, options, loose):
    ours, theirs = (
        objective(name, package, *inputs, alpha=35, loose=loose, tol=1e-7, **options)
        for package in ("ours", "mne")
    )
    assert ours < 0.49
    assert abs(ours - theirs) < 1e-6


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("mixed_norm", {"n_mxne_iter": 5}),
        ("mixed_norm", {"n_mxne_iter": 3, "loose": 0, "time_pca": 4, "debias": False}),
        ("mixed_norm", {"loose": 1, "pick_ori": "vector", "depth": {"limit": 3.0}}),
        ("tf_mixed_norm", {"n_tfmxne_iter": 3, "dgap_freq": 100, **SCALES}),
        (
            "tf_mixed_norm",
            {"n_tfmxne_iter": 3, "loose": 0, "window": None, "dgap_freq": 200, **TF},
        ),
    ],
)
def test_estimates_and_residuals_match(inputs, name, options):
    ours, theirs = both(
        name, *inputs, alpha=30, tol=1e-8, return_residual=True, **options
    )
    assert_same_estimate(ours[0], theirs[0])
    assert ours[1].ch_names == theirs[1].ch_names
    assert_same_channels(ours[1].data, theirs[1].data, 0.01)


@pytest.mark.parametrize("loose", [0, 0.2])
def test_dipoles_of_a_list_match(inputs, loose):
    evoked, *rest = inputs
    evokeds = [evoked, evoked.copy().crop(0.05)]
    ours, theirs = both(
        "mixed_norm", evokeds, *rest, 40, loose, tol=1e-9, return_as_dipoles=True
    )
    for mine, other in zip(ours[0] + ours[1], theirs[0] + theirs[1], strict=True):
        assert_allclose(mine.times, other.times, atol=1e-9)
        for key in ("pos", "amplitude", "ori", "gof"):
            assert_close(getattr(mine, key), getattr(other, key), 0.01)


@pytest.mark.parametrize("n_mxne_iter", [1, 3])
def test_sure_picks_mnes_alpha(inputs, n_mxne_iter):
    options = {"sure_alpha_grid": [60, 30, 15, 9], "random_state": 0, "tol": 1e-8}
    assert_same_estimate(
        *both("mixed_norm", *inputs, loose=0, n_mxne_iter=n_mxne_iter, **options)
    )


def test_sure_stops_early_and_still_picks_mnes_alpha(inputs, monkeypatch):
    tried, solve = set(), mixed_norms.group_lasso
    inputs = *inputs[:2], inputs[2].copy()
    inputs[2]["data"] *= 100  # one trial's noise, beside an average

    def counted(design, penalty, *rest):
        tried.add(penalty.source[0])
        return solve(design, penalty, *rest)

    monkeypatch.setattr(mixed_norms, "group_lasso", counted)
    options = {
        "sure_alpha_grid": [80, 60, 45, 30, 20, 15],
        "random_state": 0,
        "tol": 1e-6,
        "loose": 0,
    }
    ours = compat.mixed_norm(*inputs, **options)
    theirs = mne.inverse_sparse.mixed_norm(*inputs, **options)
    assert len(tried) < 6
    assert len(ours.data)
    assert np.array_equal(np.hstack(ours.vertices), np.hstack(theirs.vertices))


def test_sure_probes_a_short_recording_in_its_components(inputs, monkeypatch):
    evoked, *rest = inputs
    least_risk, seen = MixedNorm.least_risk, []

    def spy(model, *arguments):
        seen.append(model.data.T @ model.data)
        return least_risk(model, *arguments)

    monkeypatch.setattr(MixedNorm, "least_risk", spy)
    compat.mixed_norm(evoked.copy().crop(0.03, 0.05), *rest, sure_alpha_grid=[60, 30])
    (gram,) = seen
    assert np.abs(gram - np.diag(np.diag(gram))).max() < 1e-9 * gram.max()


def test_volumes_match(inputs, forwards):
    evoked, _, cov = inputs
    assert_same_estimate(
        *both("mixed_norm", evoked, forwards["volume"], cov, 50, tol=1e-9)
    )


def test_mxne_matches_on_the_real_recording(real):
    inputs = real["auditory"], real["forward"], real["noise_cov"]
    ours, theirs = both("mixed_norm", *inputs, 80, n_mxne_iter=3, tol=1e-7)
    assert len(ours.data)
    assert_same_estimate(ours, theirs)


@pytest.mark.parametrize(
    "options",
    [
        {"loose": 0},
        {"loose": 0.2},
        {"loose": 0, "update_mode": 2},
        {"loose": 1, "update_mode": 2, "pick_ori": "vector"},
        {"loose": 0.2, "xyz_same_gamma": False, "alpha": 12.0},
    ],
    ids=str,
)
def test_gamma_map_matches(inputs, options):
    evoked, forward, cov = inputs
    meg = evoked.copy().pick(evoked.ch_names[:151:3])
    ours, theirs = both("gamma_map", meg, forward, cov, **{"alpha": 4.0} | options)
    # MNE keeps fading sources until their variance underflows, so compare in full.
    assert_close(*(densify(stc, forward) for stc in (ours, theirs)), 0.01)


def densify(stc, forward):
    data = np.zeros((forward["nsource"], *stc.data.shape[1:]))
    data[source_indices(stc, forward)] = stc.data
    return data


def test_a_loose_tol_still_gives_the_converged_answer(inputs):
    options = SCALES | {"alpha": 20, "loose": 0.9, "depth": 1.0, "n_tfmxne_iter": 10}
    hasty, exact = (
        compat.tf_mixed_norm(*inputs, **options, **stop)
        for stop in ({"tol": 1e-3, "maxit": 20}, {"tol": 1e-11})
    )
    assert_same_estimate(hasty, exact, 2e-3)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("mixed_norm", {"alpha": 40, "time_pca": 3}),
        ("tf_mixed_norm", {"alpha": 40, **TF}),
        ("gamma_map", {"alpha": 4.0}),
    ],
)
def test_the_log_the_forwards_bads_and_fixed_vectors_are_as_in_mne(
    inputs, name, options, capsys
):
    evoked, forward, cov = inputs
    evoked, forward = evoked.copy().pick(evoked.ch_names[:151:3]), forward.copy()
    forward["info"]["bads"] = evoked.ch_names[:9]
    options = options | {"loose": 0, "tol": 1e-8, "return_residual": True}
    with mne.use_log_level("info"):
        ours, theirs = both(name, evoked, forward, cov, **options)
    logged = re.findall(r"Explained +([\d.]+)% variance", capsys.readouterr().out)
    assert float(logged[0]) == pytest.approx(float(logged[-1]), abs=0.2)
    assert len(logged) == (1 if name == "tf_mixed_norm" else 2)  # there MNE logs none
    assert ours[1].ch_names == theirs[1].ch_names == evoked.ch_names
    assert_close(densify(ours[0], forward), densify(theirs[0], forward), 0.01)
    assert forward["info"]["bads"] == evoked.ch_names[:9]
    for module in (compat, inverse_sparse):
        with pytest.raises(ValueError, match="cannot be combined with"):
            getattr(module, name)(*inputs, pick_ori="vector", **options)


def test_dipoles_make_mnes_estimate(inputs, forwards):
    evoked, forward, cov = inputs
    dipoles = compat.mixed_norm(*inputs, 40, return_as_dipoles=True)
    theirs = inverse_sparse.make_stc_from_dipoles(dipoles, forward["src"])
    for order in (dipoles, dipoles[::-1]):
        ours = compat.make_stc_from_dipoles(order, forward["src"])
        assert all(map(np.array_equal, ours.vertices, theirs.vertices))
        assert_allclose(ours.times, theirs.times)
        assert_allclose(ours.data, theirs.data)
    with pytest.raises(ValueError, match="has no source at"):
        compat.make_stc_from_dipoles(dipoles[0], forwards["volume"]["src"])
    deep = evoked, forwards["volume"], cov, 50
    dipoles = compat.mixed_norm(*deep, return_as_dipoles=True)
    stc = compat.make_stc_from_dipoles(dipoles, forwards["volume"]["src"])
    assert_same_estimate(stc, compat.mixed_norm(*deep))


@pytest.mark.parametrize(
    ("name", "options"),
    [
        (
            "mixed_norm",
            {"loose": 0.9, "n_mxne_iter": 10, "debias": False, "random_state": 0},
        ),
        (
            "tf_mixed_norm",
            {"alpha": 40.0, "maxit": 200, "tol": 1e-6, "window": 0.05, **TF},
        ),
        ("tf_mixed_norm", SCALES | {"alpha": 20, "n_tfmxne_iter": 10, "tol": 1e-3}),
        ("gamma_map", {"alpha": 4.0}),
    ],
)
def test_what_mnes_examples_do_with_the_result(inputs, name, options):
    evoked, forward, cov = inputs
    if name != "gamma_map":
        inverse = mne.minimum_norm.make_inverse_operator(evoked.info, forward, cov)
        dspm = mne.minimum_norm.apply_inverse(evoked, inverse)
        options = options | {"weights": dspm, "weights_min": dspm.data.max() / 2}
    dipoles, residual = getattr(compat, name)(
        *inputs, return_as_dipoles=True, return_residual=True, **options
    )
    stc = compat.make_stc_from_dipoles(
        [d.crop(0.01, 0.13) for d in dipoles], forward["src"]
    )
    assert all(map(len, stc.vertices))
    figures = [mne.viz.plot_dipole_amplitudes(dipoles, show=False)]
    figures += [residual.crop(0.01, 0.13).pick("mag").plot(proj=True, show=False)]
    assert len(figures[0].axes[0].lines) == len(stc.data)
    for figure in figures:
        plt.close(figure)


@pytest.mark.parametrize("diagonal", [False, True])
def test_a_reference_electrode_has_no_variance(head, sim, diagonal):
    evoked = sim.evoked.copy().pick("eeg")
    at_cz = np.eye(32) - np.eye(32)[evoked.ch_names.index("Cz")]
    cov = mne.Covariance(16e-12 * at_cz @ at_cz.T, evoked.ch_names, [], [], 1000)
    cov = cov.as_diag() if diagonal else cov
    ours = compat.mixed_norm(evoked, head.forward, cov, 50, tol=1e-8)
    theirs = mne.inverse_sparse.mixed_norm(evoked, head.forward, cov, 50, tol=1e-8)
    assert abs((ours - theirs).data).max() < 1e-2 * abs(theirs.data).max()
    assert mxne(evoked, head.forward, cov, output="fit").regions()


def test_no_least_weight_is_a_least_weight_of_zero(inputs):
    weights = np.linspace(0.5, 1, inputs[1]["nsource"])
    none, zero = (
        compat.mixed_norm(*inputs, 50, weights=weights, weights_min=least)
        for least in (None, 0)
    )
    assert_same_estimate(none, zero)
