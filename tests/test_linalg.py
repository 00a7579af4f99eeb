import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from mne_sparse_inverse._common.linalg import inverses, singular

SIZES = st.integers(1, 4)


@given(st.integers(0, 999), SIZES, SIZES)
def test_inverses_are_lapacks(seed, count, size):
    rows = np.random.default_rng(seed).standard_normal((count, size, 9))
    grams = rows @ rows.swapaxes(1, 2)
    assert_allclose(inverses(grams), np.linalg.inv(grams), atol=1e-10)


@given(st.integers(0, 999), SIZES, SIZES, st.integers(0, 4))
def test_singular_spans_the_range_whatever_the_shape(seed, n_rows, n_columns, rank):
    rng = np.random.default_rng(seed)
    rows = rng.standard_normal((n_rows, rank)) @ rng.standard_normal((rank, n_columns))
    values, vectors = singular(rows)
    assert len(values) == min(n_rows, n_columns, rank)
    assert_allclose(vectors * values @ vectors.T, rows @ rows.T, atol=1e-10)
