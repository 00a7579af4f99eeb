import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse

from mne_sparse_inverse._solvers.dictionaries.windows import (
    given_windows,
    wavelet_windows,
)


def assert_is_a_frame(frame):
    span, rng = sparse.coo_array(frame.span).toarray(), np.random.default_rng(0)
    assert_allclose(span.T @ span, np.eye(span.shape[1]), atol=1e-8)
    courses = rng.standard_normal((2, 3, span.shape[1]))
    coefs = frame.analysis(courses)
    other = rng.standard_normal(coefs.shape)
    assert_allclose(frame.synthesis(coefs), courses * frame.bounds, atol=1e-9)
    assert_allclose(np.vdot(coefs, other), np.vdot(courses, frame.synthesis(other)))


@given(
    st.lists(st.integers(1, 900), min_size=1, max_size=2),
    st.integers(1, 9),
    st.floats(0.02, 2),
)
def test_wavelet_windows_are_frames(lengths, n_windows, band):
    assert_is_a_frame(wavelet_windows(lengths, n_windows, band))


def test_given_windows_are_frames():
    rng = np.random.default_rng(0)
    assert_is_a_frame(
        given_windows([20, 20], [rng.normal(size=(20, k)) for k in (2, 5, 16)])
    )


def test_the_papers_windows_overlap_by_half_and_pass_their_band():
    frame = wavelet_windows([256], 7, 0.5)
    assert frame.counts.tolist() == [32] * 7
    for window in range(7):
        inside = np.flatnonzero(frame.envelope(window) > 0.2)
        assert_allclose(inside[[0, -1]], [32 * window, 32 * window + 63], atol=2)
    waves = np.cos(np.pi * np.outer([0.2, 0.8], np.arange(256)))
    assert_allclose(np.sum((waves @ frame.span) ** 2, axis=1) / 128, [1, 0], atol=0.03)
