import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scenes import SINGLE
from scipy import sparse
from scipy.sparse.csgraph import connected_components, dijkstra

from mne_sparse_inverse._adapter.graph import source_graph
from mne_sparse_inverse._solvers.dictionaries.patches import geodesics, tile
from mne_sparse_inverse._solvers.dictionaries.tapered import TaperedPatches


def cortex(head, spacing):
    return mne.setup_source_space(
        head.subject, spacing, subjects_dir=head.subjects_dir, add_dist=False
    )


def forward_on(src, head, **options):
    sphere = mne.make_sphere_model((0, 0.012, 0.045), None)
    info = mne.pick_info(head.info, [0, 1])
    return mne.make_forward_solution(
        info, head.trans, src, sphere, eeg=False, **options
    )


def named_edges(forward):
    """Return the edges as pairs of (hemisphere, vertex number)."""
    names = [(h, v) for h, s in enumerate(forward["src"]) for v in s["vertno"].tolist()]
    return {(names[i], names[j]) for i, j in source_graph(forward).edges}


def test_an_intact_mesh_has_mnes_adjacency_and_its_whole_area(head):
    forward = forward_on(cortex(head, "ico3"), head)
    graph = source_graph(forward)
    expected = mne.spatial_src_adjacency(forward["src"]).toarray()
    assert np.array_equal(
        graph.matrix().toarray() + np.eye(len(expected)), expected > 0
    )
    whole = mne.Label(np.arange(10242), hemi="lh", subject=head.subject)
    assert_allclose(
        graph.sizes[:642].sum(),
        whole.compute_area(subjects_dir=head.subjects_dir),
        rtol=SINGLE,
    )


def test_vertices_dropped_by_mindist_leave_holes(head):
    whole = head.forward
    thinned = mne.make_forward_solution(
        head.info, head.trans, whole["src"], head.bem, mindist=14
    )
    assert thinned["nsource"] < 0.9 * whole["nsource"]
    kept = {(h, v) for h, s in enumerate(thinned["src"]) for v in s["vertno"].tolist()}
    assert named_edges(thinned) == {e for e in named_edges(whole) if set(e) <= kept}


@pytest.mark.parametrize("spacing", ["ico3", "ico4", "ico5", "oct6"])
def test_labels_without_triangles_keep_their_edges_and_stay_apart(head, spacing):
    whole = forward_on(cortex(head, spacing), head)
    y = whole["src"][0]["rr"][:, 1]
    labels = [
        mne.Label(np.flatnonzero(part), hemi="lh") for part in (y < -0.02, y > 0.02)
    ]
    restricted = mne.forward.restrict_forward_to_label(whole, labels)
    kept = {(0, v) for v in restricted["src"][0]["vertno"].tolist()}
    expected = {e for e in named_edges(whole) if set(e) <= kept}
    found = named_edges(restricted)
    # On so coarse a cortex oct-6 is irregular, so its own triangles cannot be guessed.
    assert len(found ^ expected) <= (0.35 if spacing == "oct6" else 0.01) * len(
        expected
    )
    assert all(y[a] * y[b] > 0 for (_, a), (_, b) in found)
    area = source_graph(whole).sizes[: whole["src"][0]["nuse"]]
    inside = np.abs(y[whole["src"][0]["vertno"]]) > 0.02
    assert_allclose(source_graph(restricted).sizes.sum(), area[inside].sum(), rtol=0.15)


@pytest.mark.parametrize("spacing", ["all", 3])
def test_untriangulated_spacings_follow_the_surface(head, spacing):
    forward = forward_on(cortex(head, spacing), head)
    graph = source_graph(forward)
    assert connected_components(graph.matrix())[0] == 2
    assert 5 < 2 * len(graph.edges) / forward["nsource"] < 6.5
    left = forward["src"][0]
    ends = left["vertno"][graph.edges[:200]]
    hops = dijkstra(
        mne.surface.mesh_edges(left["tris"]), indices=ends[:, 0], unweighted=True
    )
    assert hops[np.arange(200), ends[:, 1]].max() <= (1 if spacing == "all" else 6)


def test_isolated_vertices_have_no_edges(head):
    vertno = head.forward["src"][0]["vertno"]
    label = mne.Label(vertno[[0, 100, 200]], hemi="lh")
    graph = source_graph(mne.forward.restrict_forward_to_label(head.forward, label))
    assert graph.edges.shape == (0, 2)
    assert np.all(graph.sizes > 0)
    assert [len(patch) for patch in tile(graph.lengths, graph.positions, 0.02)] == [
        1,
        1,
        1,
    ]


def test_grids_and_mixed_spaces(forwards):
    graph = source_graph(forwards["volume"])
    assert_allclose(graph.lengths.data, 0.02, rtol=1e-4)
    assert_allclose(graph.sizes, 0.02**3, rtol=1e-4)
    assert graph.matrix().sum(axis=1).max() == 6
    mixed = source_graph(forwards["mixed"])
    space = np.repeat(range(3), [s["nuse"] for s in forwards["mixed"]["src"]])
    assert np.array_equal(connected_components(mixed.matrix())[1], space)


def test_adjacency_overrides(head):
    chain = sparse.eye_array(head.forward["nsource"], k=1)
    assert np.all(np.diff(source_graph(head.forward, chain).edges) == 1)
    with pytest.raises(ValueError, match="must be 516 by 516"):
        source_graph(head.forward, np.eye(3))


def test_geodesics_match_a_dense_search_and_tiles_cover(head):
    graph = source_graph(head.forward)
    centres = np.arange(0, 516, 2)
    expected = np.nan_to_num(
        dijkstra(graph.lengths, indices=centres, limit=0.04), posinf=0
    )
    found = geodesics(graph.lengths, graph.positions, centres, 0.04)
    assert_allclose(found.toarray(), expected, atol=1e-9)
    assert (
        len(np.unique(np.concatenate(tile(graph.lengths, graph.positions, 0.03))))
        == 516
    )


def test_tapered_patches_match_their_dense_matrix(head):
    graph, rng = source_graph(head.forward), np.random.default_rng(0)
    seeds, radii = np.arange(0, 516, 2), np.array([0, 0.015, 0.03])
    distances = dijkstra(graph.lengths, indices=seeds)
    rims = [np.clip((1.3 - distances / r) / 0.6, 0, 1) for r in radii[1:]]
    kept = rng.random(3 * len(seeds)) < 0.7
    dense = (np.vstack([distances == 0, *rims]) * graph.sizes)[kept]
    dense /= dense.sum(axis=1, keepdims=True)
    patches = TaperedPatches.around(
        graph.lengths, graph.positions, graph.sizes, seeds, radii
    ).only(kept)
    values, some = rng.standard_normal((516, 2)), rng.choice(len(dense), 40)
    assert_allclose(patches.means(values), dense @ values, atol=1e-4)
    assert_allclose(patches.moments(some).toarray(), dense[some], atol=1e-4)
    several = np.count_nonzero(dense, axis=1) > 1
    assert_allclose(patches.areas, several / (dense**2 @ (1 / graph.sizes)), 1e-4)
