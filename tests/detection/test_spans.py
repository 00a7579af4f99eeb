"""What lies outside the fitted span serves as a baseline, and no more."""

import pytest
from numpy.testing import assert_allclose
from scenes import two_points

import mne_sparse_inverse as msi


@pytest.mark.parametrize("seed", range(5))
def test_a_response_beyond_a_narrow_span_is_neither_a_source_nor_the_eyes(head, seed):
    sim = two_points(head, seed=seed)
    orders = sim.evoked.ch_names, sim.evoked.ch_names[::-1]
    fits = [
        msi.mxne(
            sim.evoked.copy().reorder_channels(names), head.forward, sim.noise_cov,
            tmin=0.01, tmax=0.06, output="fit",
        )
        for names in orders
    ]  # fmt: skip
    (first,), (second,) = (fit.regions() for fit in fits)
    assert first.center[0] < 0 == fits[0].noise.eyes
    assert_allclose(first.center, second.center, atol=2e-4)
