"""Two sources that are close, and one that turns."""

from functools import cache

import numpy as np
import pytest
from scenes import LEFT, METHODS, TIMES, distances, record

import mne_sparse_inverse as msi
from mne_sparse_inverse._adapter.forward import source_normals
from mne_sparse_inverse.datasets import template_head
from mne_sparse_inverse.simulation import point, wave

pytestmark = [
    pytest.mark.usefixtures("shared"),
    pytest.mark.parametrize("method", METHODS),
]
COURSES = [40e-9 * wave(TIMES, peak, 0.012) for peak in (0.04, 0.08)]


@cache
def cap():
    return template_head(None, "biosemi64", "oct5")


def test_neighbours_with_courses_of_their_own_are_two_regions(method):
    forward = cap().forward
    places, ways = forward["source_rr"], source_normals(forward)
    one = int(np.argmin(np.linalg.norm(places - LEFT, axis=1)))
    ring = np.flatnonzero(
        abs(np.linalg.norm(places - places[one], axis=1) - 0.022) < 0.002
    )
    other = int(ring[np.argmin(abs(ways[ring] @ ways[one]))])
    sim = record(cap(), [*map(point, [forward] * 2, (one, other), COURSES)], snr=12)
    regions = method(sim.evoked, forward, sim.noise_cov, output="fit").regions()
    regions.sort(key=lambda region: region.peak_time)
    assert len(regions) == 2
    for region, source, course in zip(regions, (one, other), COURSES, strict=True):
        assert distances(places[[source]], [region.center]) < 11
        assert abs(np.corrcoef(region.time_course, course)[0, 1]) > 0.8
        assert region.significant


@pytest.mark.parametrize("snr", [3, 20])
def test_a_source_that_turns_is_one_region(method, snr):
    forward = cap().forward
    sources = [*map(point, [forward] * 2, [LEFT] * 2, COURSES, np.eye(3)[1:])]
    sim = record(cap(), sources, snr=snr)
    fit = method(sim.evoked, forward, sim.noise_cov, output="fit")
    (region,) = fit.regions()
    assert distances(forward["source_rr"][sources[0].indices], [region.center]) < 12
    if method is msi.fit_dipoles:
        moments = fit.to_stc(pick_ori="vector").data[0]
        truth = np.array([0 * TIMES, *COURSES])
        assert np.linalg.norm(moments - truth) < 0.4 * np.linalg.norm(truth)
