"""The count of people that goes with a group's p-value."""

import numpy as np
import pytest

from mne_sparse_inverse._group.pooling import pooled_peak


@pytest.mark.parametrize(
    ("sizes", "least", "most"), [([1.2] * 30, 2, 30), ([9] * 5 + [0] * 25, 5, 5)]
)
def test_a_significant_region_has_people(sizes, least, most):
    """In the first group nobody's own test is significant."""
    values = np.random.default_rng(0).standard_normal((30, 20, 2, 3, 129))
    values[..., 0] = 0
    values[:, 7, :, 1, 0] = np.c_[sizes]
    term = pooled_peak(((np.arange(20), one) for one in values), [], 0.02)
    assert term.p_value < 0.001
    assert least <= term.n_people <= most
