"""What every method promises."""

import mne
import numpy as np
import pytest
from mne.utils import object_hash
from numpy.testing import assert_allclose
from scenes import (
    LOOSE_AND_SIGNED,
    METHODS,
    SOLVERS,
    assert_close,
    assert_same_channels,
    noise_alone,
    project,
    source_indices,
    two_points,
)

from mne_sparse_inverse._adapter.prepare import prepare
from mne_sparse_inverse._detection.detect import detect

pytestmark = pytest.mark.parametrize("method", METHODS)
CLASSES = {
    "surface": (mne.SourceEstimate, mne.VectorSourceEstimate),
    "volume": (mne.VolSourceEstimate, mne.VolVectorSourceEstimate),
    "discrete": (mne.VolSourceEstimate, mne.VolVectorSourceEstimate),
    "mixed": (mne.MixedSourceEstimate, mne.MixedVectorSourceEstimate),
}


@pytest.mark.parametrize("kind", CLASSES)
@pytest.mark.usefixtures("shared")
def test_forward_times_result_is_data_minus_residual(sim, forwards, method, kind):
    forward, evoked = forwards[kind], sim.evoked.copy().apply_proj()
    fit = method(evoked, forward, sim.noise_cov, output="fit")
    explained = evoked.data - fit.residual.data
    assert_same_channels(fit.predicted.data, explained)
    assert 0.3 < fit.explained_variance < 0.95

    for dense in (False, True):
        scalar, vector = fit.to_stc(dense), fit.to_stc(dense, "vector")
        assert (type(scalar), type(vector)) == CLASSES[kind]
        # A signed estimate of loose sources leaves out how they turn.
        turning = kind == "surface" and method in LOOSE_AND_SIGNED
        sizes = np.linalg.norm(vector.data, axis=1)
        assert_close(np.abs(scalar.data), sizes, 0.3 if turning else 1e-6)
        indices = source_indices(vector, forward)
        assert len(indices) == (forward["nsource"] if dense else len(fit.positions))
        assert_same_channels(project(forward, indices, vector.data, evoked), explained)

    dipoles = fit.to_dipoles()
    if method.__name__ in ("mxne", "tf_mxne", "sbl", "fit_dipoles"):
        vectors = [dipole.ori.T * dipole.amplitude for dipole in dipoles]
        indices = source_indices(fit.to_stc(False), forward)
        assert_allclose([d.pos[0] for d in dipoles], forward["source_rr"][indices])
        assert_same_channels(project(forward, indices, vectors, evoked), explained)
    whitener, _ = mne.cov.compute_whitener(sim.noise_cov, evoked.info)
    left, total = (np.sum((whitener @ e.data) ** 2, 0) for e in (fit.residual, evoked))
    assert_allclose(sum(d.gof for d in dipoles), 100 * (1 - left / total), atol=1e-4)
    assert_allclose(fit.explained_variance, 1 - left.sum() / total.sum())


@pytest.mark.usefixtures("shared")
def test_the_estimate_is_empty_if_no_dipole_passes_the_test(head, method):
    """How often noise passes is measured once for all methods, in test_false_alarms.py."""
    inputs = noise_alone(head, "coloured", 0)
    assert not detect(prepare(*inputs, {}, clean=True)).dipoles.sources
    with pytest.warns(RuntimeWarning, match="The estimate is empty"):
        assert not method(*inputs).data.any()


def test_inputs_are_untouched_and_units_do_not_matter(head, sim, method):
    def state():
        fields = sim.evoked.data, sim.evoked.info, dict(sim.noise_cov)
        return object_hash([*fields, head.forward["sol"], head.forward["source_nn"]])

    before = state()
    first = method(sim.evoked, head.forward, sim.noise_cov)
    assert state() == before
    assert np.array_equal(
        method(sim.evoked, head.forward, sim.noise_cov).data, first.data
    )

    evoked, cov = sim.evoked.copy(), sim.noise_cov.copy()
    evoked.data *= 1000
    cov["data"] *= 1000**2
    assert_close(method(evoked, head.forward, cov).data, 1000 * first.data, 1e-2)


def test_a_list_shares_its_support(head, sim, method):
    other = two_points(head, seed=1, nave=15, snr=4).evoked.crop(None, 0.15)
    other.data *= -1
    first, second = method(
        [sim.evoked, other], head.forward, sim.noise_cov, pick_ori="normal"
    )
    assert all(map(np.array_equal, first.vertices, second.vertices))
    assert_allclose(second.times, other.times, atol=1e-9)
    shared = first.data[:, : len(other.times)]
    assert -1.2 < np.vdot(second.data, shared) / np.vdot(shared, shared) < -0.7
    assert len(method([sim.evoked], head.forward, sim.noise_cov)) == 1


def test_tmin_and_tmax_choose_the_span(head, sim, method):
    fit = method(
        sim.evoked, head.forward, sim.noise_cov, tmin=0.01, tmax=0.06, output="fit"
    )
    assert_allclose(fit.to_stc().times[[0, -1]], [0.01, 0.06])
    assert_allclose(fit.residual.times, fit.to_stc().times)
    (strongest, *_) = sorted(fit.to_dipoles(), key=lambda d: -d.gof.mean())
    assert strongest.pos[0, 0] < 0  # the right source comes later


def test_not_converging_warns_with_the_criterion(head, sim, method):
    if method not in SOLVERS:
        pytest.skip("it has no tolerance")
    with pytest.warns(RuntimeWarning, match=r"did not converge.* reached \d") as caught:
        fit = method(
            sim.evoked, head.forward, sim.noise_cov, max_iter=2, tol=1e-12, output="fit"
        )
    assert caught[0].filename == __file__
    assert not fit.converged
    assert "NOT converged" in repr(fit)
