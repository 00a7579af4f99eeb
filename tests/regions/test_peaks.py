import numpy as np
import pytest
from numpy.testing import assert_allclose
from scenes import EARLY, LATE, LEFT, distances, record, visible
from scipy.sparse.csgraph import dijkstra

import mne_sparse_inverse as msi
from mne_sparse_inverse._adapter.graph import source_graph
from mne_sparse_inverse._regions.peaks import find_peaks
from mne_sparse_inverse.datasets import template_head
from mne_sparse_inverse.simulation import patch, point

pytestmark = pytest.mark.usefixtures("shared")


@pytest.mark.parametrize(
    ("apart", "second", "expected"),
    [(6, EARLY, 2), (3, LATE, 2), (2, EARLY, 1)],
    ids=["a dip between", "touching but unlike", "one hill"],
)
def test_close_peaks(meg, apart, second, expected):
    graph = source_graph(meg.forward)
    hops = dijkstra(graph.matrix(), indices=500)
    other = dijkstra(graph.matrix(), indices=np.flatnonzero(hops == apart)[0])
    moments = np.outer(np.exp(-(hops**2) / 5), EARLY) + np.outer(
        np.exp(-(other**2) / 5), second
    )
    basins = find_peaks(graph, moments[:, None], np.linalg.norm(moments, axis=1))
    assert len(basins) == expected
    assert all(7 <= len(basin.core) <= 40 for basin in basins)


def test_svb_separates_two_close_patches():
    head = template_head("ctf151", None, "ico4")
    places = [(-0.05, 0.0, 0.085), (-0.05, 0.035, 0.07)]
    sources = [
        patch(head.forward, p, 4e-4, c)
        for p, c in zip(places, (EARLY, LATE), strict=True)
    ]
    sim = record(head, sources, snr=15)
    regions = msi.svb_sccd(
        sim.evoked, head.forward, sim.noise_cov, output="fit"
    ).regions()
    for source in sources:
        centre = head.forward["source_rr"][source.indices].mean(axis=0)
        region = min(regions, key=lambda r: np.linalg.norm(r.center - centre))
        assert np.linalg.norm(region.center - centre) < 0.008
        assert np.corrcoef(region.time_course, source.course)[0, 1] > 0.95
        area = region.label.compute_area(subjects_dir=head.subjects_dir)
        assert (
            0.5 * region.area < area <= region.area
        )  # that counts whole triangles only
        assert np.isin(region.vertices[0], region.label.vertices).all()


def test_focal_sources_are_regions_too(head, sim, forwards):
    fit = msi.mxne([sim.evoked] * 2, head.forward, sim.noise_cov, loose=0, output="fit")
    regions = sorted(fit.regions(), key=lambda region: region.center[0])
    assert_allclose([region.center for region in regions], fit.positions)
    assert_allclose(
        np.abs([r.time_course[1] for r in regions]),
        np.abs(fit.to_stc()[1].data),
        rtol=0.05,
    )
    assert [region.label.hemi for region in regions] == ["lh", "rh"]
    point, region = (
        method(sim.evoked, forwards["volume"], sim.noise_cov, output="fit").regions()[0]
        for method in (msi.mxne, msi.svb_sccd)
    )
    assert regions[0].area is point.volume is None  # A point's cell is no size.
    assert (region.label, region.area) == (None, None)
    assert_allclose(region.volume, 8e-6 * len(region.vertices[0]), rtol=1e-4)
    assert "cm³" in repr(region)


@pytest.mark.parametrize("method", [msi.mxne, msi.svb_sccd])
def test_pieces_of_one_source_are_joined_but_two_sources_are_not(meg, method):
    def regions(*sources):
        sim = record(meg, sources, snr=20)
        return method(sim.evoked, meg.forward, sim.noise_cov, output="fit").regions()

    (whole,) = regions(patch(meg.forward, LEFT, 15e-4, EARLY))
    assert len(whole.vertices[0]) > 1
    assert np.linalg.norm(whole.center - LEFT) < 0.015
    places = [visible(meg.forward, where) for where in (LEFT, (-0.05, 0.035, 0.07))]
    pair = regions(*(point(meg.forward, where, EARLY) for where in places))
    centres = [region.center for region in pair]
    assert distances(meg.forward["source_rr"][places], centres).max() < 12
