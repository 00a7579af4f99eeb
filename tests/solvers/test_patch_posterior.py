"""The posterior of one source over patches and moments."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import multivariate_t

from mne_sparse_inverse._solvers.sbl.patch_posterior import PatchPosterior


@pytest.mark.parametrize("n_orient", [1, 3, 4])
def test_the_odds_are_those_of_scipys_t_distribution(n_orient):
    rng = np.random.default_rng(n_orient)
    atoms, topography = rng.normal(size=(5, n_orient, 9)), 3 * rng.normal(size=9)
    prior_costs = rng.uniform(size=5)
    posterior = PatchPosterior.of(atoms, topography, prior_costs)
    expected = []
    for atom, moments, cost in zip(atoms, posterior.moments, prior_costs, strict=True):
        field = 0 * topography if n_orient == 3 else atom[-1]
        loose = atom[: 0 if n_orient == 1 else 3]
        for moment in moments:
            shape = np.eye(9) + moment**2 * loose.T @ loose
            law = multivariate_t(moment * field, shape, df=30)
            expected.append(law.logpdf(topography) / 1.5 - cost / 2)
    assert_allclose(np.ptp(posterior.log_odds.ravel() - expected), 0, atol=1e-9)


def test_opposite_walls_are_not_mixed():
    field = np.arange(1.0, 7.0)
    atoms = np.array([field, -field, field])[:, None]
    mixed, shares = PatchPosterior.of(atoms, 5 * field, np.zeros(3)).mixture()
    assert mixed.tolist() == [0, 2]
    assert_allclose(shares, 0.5)


def test_among_equal_fields_the_density_chooses_the_area():
    areas = np.geomspace(1e-5, 1e-2, 40)
    posterior = PatchPosterior.of(np.ones((40, 1, 6)), np.full(6, 50.0), np.zeros(40))
    assert posterior.areas_not_rejected(areas) == (0, np.inf)
    # The moment is 50 times the unit, so 200 nAm, which implies 4 to 5 cm².
    known = posterior.with_density(np.full(40, 4e-9), areas, (4e-4, 5e-4))
    low, median = known.area_quantiles(areas, [0.05, 0.5])
    assert 1.5e-4 < low < 4e-4 < median < 8e-4
