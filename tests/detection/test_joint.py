"""The joint model, against least squares written out."""

from itertools import combinations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import eigh, null_space

from mne_sparse_inverse._detection.candidates import Candidates, Locations, Midline
from mne_sparse_inverse._detection.joint import JointModel
from mne_sparse_inverse._detection.likelihood import Likelihood

N_CHANNELS = 30
GAIN = np.random.default_rng(0).standard_normal((12, 3, N_CHANNELS)).astype("f")
ERRORS = np.linspace(0.05, 1, N_CHANNELS)
# Far apart on the midline, so that none has a neighbour or a twin.
PLACES = Locations.of(np.outer(range(len(GAIN)), [0, 0.1, 0]), Midline(np.eye(3)[0]))
NOTHING = np.zeros((0, N_CHANNELS))


def candidates(gain=GAIN, shrinkage=0.0):
    return Candidates(PLACES, gain, NOTHING, ERRORS, shrinkage)


@given(st.integers(0, 99), st.integers(1, 4), st.sampled_from([0.0, 1.0]))
def test_a_scan_solves_each_places_generalised_eigenproblem(seed, k, shrinkage):
    rng = np.random.default_rng(seed)
    topographies = rng.standard_normal((N_CHANNELS, k))
    topographies += np.outer(
        rng.standard_normal(3) @ GAIN[2], 5 * rng.standard_normal(k)
    )
    likelihood, others = (
        Likelihood(topographies, candidates(shrinkage=shrinkage)),
        GAIN[9, :2],
    )
    misfits, moments = likelihood.scan(likelihood.weighted(GAIN[:4]), others)

    rest = null_space(others * likelihood.weights)
    data, fields = rest.T @ likelihood.data, GAIN[:4] * likelihood.weights @ rest
    best = [eigh(g @ data @ data.T @ g.T, g @ g.T)[0][-1] for g in fields]
    assert_allclose(misfits, np.sum(data**2) - best, atol=0.01 * np.sum(data**2))
    reached = [
        np.linalg.lstsq((u @ g)[:, None], data)[1].sum()
        for u, g in zip(moments, fields, strict=True)
    ]
    assert_allclose(misfits, reached, atol=0.01 * np.sum(data**2))


@pytest.mark.parametrize("explained", [False, True])
def test_the_cost_is_the_formula_of_the_manual(explained):
    field = GAIN[0, :1]
    topographies = np.random.default_rng(0).standard_normal((N_CHANNELS, 2)) * [9, 2]
    topographies += explained * 300 * field.T * [1, 0]
    likelihood = Likelihood(topographies, candidates())
    components = np.linalg.svd(topographies, full_matrices=False)
    components = components.U * components.S
    beyond = np.linalg.lstsq(field.T.astype(float), components)[1] - N_CHANNELS
    errors = 0.04 * np.sum(components**2, axis=0)
    excess, bound = np.mean(beyond / (48 + errors)), 6 * np.mean(errors / (48 + errors))
    assert (0 < excess < bound) == explained
    within = min(excess, bound)
    expected = 16 * 2 * (np.log1p(within) + (excess - within) / (1 + within))
    assert_allclose(likelihood.cost(likelihood.misfit(field)), expected, rtol=1e-4)


@given(st.integers(0, 99), st.integers(1, 3))
def test_it_finds_the_places_that_trying_every_set_does(seed, count):
    rng, gain = np.random.default_rng(seed), GAIN[:, :1]
    fields = gain[rng.choice(len(gain), count, replace=False), 0]
    courses = 6 * np.linalg.qr(rng.standard_normal((count, count)))[0]
    data = fields.T @ courses + rng.standard_normal((N_CHANNELS, count))
    best = min(
        combinations(range(len(gain)), count),
        key=lambda places: np.linalg.lstsq(gain[[*places], 0].T, data)[1].sum(),
    )
    atoms = JointModel(candidates(gain), data, NOTHING).fit()
    assert sorted(atom.sources.item() for atom in atoms) == [*best]


def test_a_topography_that_no_dipole_explains_earns_none():
    alien = null_space(GAIN[:, 0]).sum(axis=1)
    data = np.c_[10 * GAIN[4, 0], 10 * alien]
    (atom,) = JointModel(candidates(GAIN[:, :1]), data, NOTHING).fit()
    assert atom.sources.item() == 4


@given(st.integers(0, 99))
def test_twins_are_mutual_and_mirrored(seed):
    rng, midline = np.random.default_rng(seed), Midline(np.eye(3)[0])
    centres = rng.uniform(-0.04, 0.04, (8, 3))
    for one, other in enumerate(twins := midline.pair_centres(centres)):
        if other is not None:
            assert twins[other] == one
            assert np.linalg.norm(centres[one] - centres[other] * [-1, 1, 1]) < 0.03
    assert midline.pair_centres(
        np.array([[0.05, 0, 0], [0, 0.05, 0], [-0.05, 0, 0]])
    ) == [
        2,
        None,
        0,
    ]
