import numpy as np
import pygsp
import pytest
from numpy.testing import assert_allclose
from scenes import assert_close
from scipy.sparse.csgraph import laplacian

from mne_sparse_inverse._adapter.graph import source_graph
from mne_sparse_inverse._solvers.dictionaries.wavelets import (
    GraphWavelets,
    hammond_kernels,
    spectral_radius,
)


@pytest.fixture(scope="module")
def adjacency(head):
    return source_graph(head.forward).restrict(np.arange(258)).matrix()


@pytest.mark.parametrize("cutoff", [3, 20, 100])
def test_wavelets_match_an_eigendecomposition(adjacency, cutoff):
    values, vectors = np.linalg.eigh(laplacian(adjacency).toarray())
    top = spectral_radius(adjacency)
    assert_allclose(top, values[-1], rtol=1e-3)
    frame = GraphWavelets(adjacency, top, cutoff, 3)
    atoms = frame.analysis(np.eye(258))
    for found, kernel in zip(atoms, hammond_kernels(top, cutoff, 3), strict=True):
        assert_close(found, vectors * kernel(values) @ vectors.T, 0.02)
    coefs = np.random.default_rng(0).standard_normal((4, 258, 2))
    assert_allclose(
        frame.synthesis(coefs), np.einsum("kvw,kvc->wc", atoms, coefs), atol=1e-9
    )


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")
def test_wavelets_match_pygsp(adjacency):
    graph = pygsp.graphs.Graph(adjacency.toarray())
    graph.compute_fourier_basis()
    signal = np.random.default_rng(0).standard_normal(258)
    expected = pygsp.filters.Abspline(graph, Nf=4, lpfactor=20).filter(
        signal, method="exact"
    )
    ours = GraphWavelets(adjacency, graph.lmax, 20, 3).analysis(signal[:, None])
    assert_close(ours[:, :, 0].T, expected, 0.01)
