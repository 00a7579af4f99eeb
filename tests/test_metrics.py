import math
from itertools import permutations

import mne
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scenes import EARLY, LATE, two_points

from mne_sparse_inverse import metrics
from mne_sparse_inverse.datasets import template_head


def estimate(vertices, courses):
    return mne.SourceEstimate(
        np.reshape(courses, (-1, 160)), [np.array(vertices, int), []], 0, 1e-3
    )


def test_values_worked_out_by_hand(head):
    forward, (a, b) = head.forward, head.forward["src"][0]["vertno"][[3, 90]]
    gap = np.linalg.norm(forward["source_rr"][3] - forward["source_rr"][90])
    inputs = estimate([a], [EARLY]), estimate([a, b], [EARLY, -2 * EARLY]), forward
    assert_allclose(metrics.earth_movers_distance(*inputs), gap * 2 / 3, rtol=1e-5)
    assert_allclose(metrics.localization_error(*inputs), gap / 4, rtol=1e-5)
    assert_allclose(metrics.spatial_dispersion(*inputs), gap * 0.8**0.5, rtol=1e-5)
    assert_allclose(
        metrics.spatial_dispersion(*inputs, around="peak"), gap * 0.2**0.5, rtol=1e-5
    )
    assert_allclose(metrics.amplitude_ratio(*inputs), 3)
    assert_allclose(metrics.amplitude_ratio(*inputs, order=2), 5**0.5)
    assert_allclose(metrics.roc_auc(*inputs), 1 - 1 / 515)
    assert_allclose(metrics.rmse(*inputs), 2 * np.sqrt(np.mean(EARLY**2)))
    assert_allclose(
        metrics.time_course_correlation(inputs[0], estimate([b], [-LATE]), forward),
        abs(np.corrcoef(EARLY, LATE)[0, 1]),
    )


def test_empty_estimates_and_other_meshes(head, sim):
    empty = mne.SourceEstimate(
        np.zeros((0, 160)), [[], []], sim.stc.tmin, sim.stc.tstep
    )
    assert metrics.earth_movers_distance(sim.stc, empty, head.forward) == np.inf
    assert metrics.roc_auc(sim.stc, empty, head.forward) == 0.5
    assert metrics.time_course_correlation(sim.stc, empty, head.forward) == 0
    with pytest.raises(ValueError, match="truth is all zero"):
        metrics.rmse(empty, sim.stc, head.forward)
    other = two_points(template_head(spacing="oct5")).stc
    assert 0 < metrics.earth_movers_distance(other, sim.stc, head.forward) < 0.025
    assert metrics.time_course_correlation(other, sim.stc, head.forward) > 0.999


def test_explained_variance(sim):
    half = sim.clean.copy()
    half.data /= 2
    assert_allclose(metrics.explained_variance(sim.clean, half, sim.noise_cov), 0.75)


places = st.lists(st.tuples(*[st.floats(-0.03, 0.03)] * 3), max_size=4)


@given(places, places)
def test_ospa_is_the_best_of_all_matchings(true, found):
    few, many = sorted([true, found], key=len)
    totals = [
        sum(min(math.dist(*pair), 0.03) for pair in zip(few, some, strict=True))
        for some in permutations(many, len(few))
    ]
    expected = (min(totals) + 0.03 * (len(many) - len(few))) / max(len(many), 1)
    assert metrics.ospa(true, found) == pytest.approx(expected)


def test_ospa_takes_dipoles_and_refuses_millimetres():
    dipole = mne.Dipole(
        [0, 1], [(0, 0, 0), (0.01, 0, 0)], [1, -2], np.eye(3)[:2], [0, 0]
    )
    assert metrics.ospa([(0.014, 0, 0), (0, 0.08, 0)], [dipole]) == pytest.approx(0.017)
    with pytest.raises(ValueError, match="in metres"):
        metrics.ospa([(14, 0, 0)], [dipole])
