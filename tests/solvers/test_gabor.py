import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mne.time_frequency import istft, stft
from numpy.testing import assert_allclose

from mne_sparse_inverse._solvers.dictionaries.gabor import GaborFrame, gabor_scales

SCALES = st.lists(
    st.sampled_from([(4, 2), (12, 6), (16, 2), (24, 4), (64, 4)]),
    min_size=1,
    max_size=3,
)


@given(SCALES, st.lists(st.integers(1, 70), min_size=1, max_size=3), st.integers(0, 99))
def test_frames_are_tight_and_adjoint(scales, lengths, seed):
    frame = GaborFrame(lengths, *zip(*scales, strict=True))
    rng = np.random.default_rng(seed)
    courses = rng.standard_normal((2, 3, sum(lengths)))
    coefs = frame.analysis(courses)
    other = rng.standard_normal(coefs.shape)
    assert_allclose(frame.synthesis(coefs), courses, atol=1e-12)
    assert_allclose(np.vdot(coefs, other), np.vdot(courses, frame.synthesis(other)))


@given(
    SCALES, st.lists(st.integers(1, 300), min_size=1, max_size=3), st.integers(0, 99)
)
def test_a_part_is_the_frame_on_its_atoms(scales, lengths, seed):
    frame = GaborFrame(lengths, *zip(*scales, strict=True))
    rng, n_atoms = np.random.default_rng(seed), len(frame.atom_weights)
    wanted = rng.permutation(n_atoms) <= n_atoms // 30
    part, atoms = frame.part(wanted)
    assert np.array_equal(np.sort(atoms), np.flatnonzero(wanted))
    courses = rng.standard_normal((2, 3, sum(lengths)))
    coefs = frame.analysis(courses)
    assert_allclose(part.analysis(courses), coefs[:, :, atoms], atol=1e-12)
    assert_allclose(
        part.synthesis(coefs[:, :, atoms]), frame.synthesis(coefs * wanted), atol=1e-12
    )
    assert np.array_equal(part.atom_weights, frame.atom_weights[atoms])


@given(SCALES, st.lists(st.integers(1, 70), min_size=1, max_size=3), st.integers(1, 3))
def test_magnitudes_are_those_of_the_analysis(scales, lengths, n_orient):
    frame = GaborFrame(lengths, *zip(*scales, strict=True))
    courses = np.random.default_rng(0).standard_normal((5, n_orient, sum(lengths)))
    expected = np.linalg.norm(frame.analysis(courses), axis=1)
    assert_allclose(frame.magnitudes(courses), expected, atol=1e-12)
    band, atoms = frame.strongest_band(courses, 0.3)
    assert_allclose(band.magnitudes(courses), expected[:, atoms], atol=1e-12)


@given(SCALES, st.integers(1, 70))
def test_coefficients_are_mnes(scales, n_times):
    frame = GaborFrame([n_times], *zip(*scales, strict=True))
    courses = np.random.default_rng(0).standard_normal((1, 3, n_times))
    parts = frame.to_complex(frame.analysis(courses))
    total = 0
    for part, (wsize, tstep) in zip(parts, scales, strict=True):
        assert_allclose(
            len(scales) * part[0], stft(courses[0], wsize, tstep), atol=1e-12
        )
        total += istft(part, tstep, n_times)
    assert_allclose(total, courses, atol=1e-12)


@pytest.mark.parametrize(
    ("sfreq", "expected"),
    [
        (50, ([4, 16], [2, 2])),
        (600, ([16, 64], [2, 8])),
        (5000, ([128, 512], [16, 64])),
    ],
)
def test_automatic_scales_follow_the_sampling_rate(sfreq, expected):
    assert gabor_scales("auto", "auto", sfreq) == expected


@pytest.mark.parametrize(
    ("wsize", "tstep", "message"),
    [(30, 2, "multiple of 4"), (16, 6, "divide"), ([16, 32], [2, 2, 2], "one tstep")],
)
def test_impossible_scales_are_explained(wsize, tstep, message):
    with pytest.raises(ValueError, match=message):
        gabor_scales(wsize, tstep, 600)
