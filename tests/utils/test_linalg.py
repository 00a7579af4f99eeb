import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from mne_sparse_inverse._utils import linalg
from mne_sparse_inverse._utils.linalg import inverses, squared_singular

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
    values, vectors = squared_singular(rows)
    assert len(values) == min(n_rows, n_columns, rank)
    assert_allclose(vectors * values @ vectors.T, rows @ rows.T, atol=1e-10)


@given(st.integers(0, 999), st.integers(1, 6))
def test_quadratic_forms_are_lapacks(seed, size):
    rng = np.random.default_rng(seed)
    roots, vectors = rng.standard_normal((5, size, 2 * size + 3)), rng.random((5, size))
    grams = roots @ roots.swapaxes(1, 2)
    expected = np.vecdot(vectors, np.linalg.solve(grams, vectors[..., None])[..., 0])
    assert_allclose(linalg.quadratic_forms(grams.T, vectors.T), expected, rtol=1e-9)


@given(st.integers(0, 999), st.integers(4, 60))
def test_leading_directions_are_the_singular_vectors(seed, n_sources):
    rng = np.random.default_rng(seed)
    gain = rng.standard_normal((n_sources, 3, 40)) * 0.5 ** np.arange(40)
    right = np.linalg.svd(linalg.stack(gain))[2][:3]
    for columns in (
        linalg.GainDirections.of(gain).vectors[:, :3],
        squared_singular(linalg.stack(gain).T, 3)[1][:, ::-1],
    ):
        assert_allclose(columns @ columns.T, right.T @ right, atol=1e-4)


@given(
    st.integers(0, 999), st.integers(1, 40), st.integers(1, 40), st.integers(-30, 30)
)
def test_the_spectral_bound_is_close_above(seed, n_rows, n_columns, exponent):
    matrix = np.random.default_rng(seed).normal(0, 10.0**exponent, (n_rows, n_columns))
    assert 1 <= linalg.spectral_bound(matrix) / np.linalg.norm(matrix, 2) < 1.13
    assert linalg.spectral_bound(0 * matrix) == 0


@given(st.integers(0, 999), st.integers(2, 90))
def test_leading_terms_are_the_svds(seed, size):
    rng = np.random.default_rng(seed)
    matrix = rng.standard_normal((70, size)) * 0.7 ** np.arange(size)
    left, values, right = linalg.truncated_svd(matrix, 3)
    u, s, v = np.linalg.svd(matrix, full_matrices=False)
    assert np.allclose(left * values @ right, u[:, :3] * s[:3] @ v[:3], atol=1e-4)
