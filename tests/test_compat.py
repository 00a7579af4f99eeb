import inspect

import numpy as np
import pytest
from mne import inverse_sparse
from numpy.testing import assert_allclose
from objectives import objective
from scenes import assert_close, assert_same_channels, source_indices, two_points

from mne_sparse_inverse import compat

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


@pytest.mark.parametrize("name", compat.__all__)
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
