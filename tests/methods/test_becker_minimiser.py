"""``svb_sccd(debias=False)`` returns the minimiser of the objective that its manual states.

The objective is written out here from MNE's objects alone, and cvxpy minimises it.
"""

import cvxpy as cp
import mne
import numpy as np
import pytest
from scenes import LEFT, TIMES, assert_close, record, source_indices
from scipy.sparse.csgraph import dijkstra
from scipy.spatial.distance import cdist

import mne_sparse_inverse as msi
from mne_sparse_inverse.simulation import patch, wave

N_SOURCES, ALPHA, TOL = 24, 20, 1e-7
PEAK = 84  # the sample at 40 ms


@pytest.fixture(scope="module")
def label(head):
    """The sources of the left hemisphere that are nearest to the simulated patch."""
    vertices = head.forward["src"][0]["vertno"]
    distances = cdist([LEFT], head.forward["source_rr"][: len(vertices)])[0]
    return mne.Label(np.sort(vertices[np.argsort(distances)[:N_SOURCES]]), hemi="lh")


def recording(head, n_channels, n_times, seed=0, nave=40):
    """Return a few samples of a patch's response on some MEG channels, and the covariance."""
    source = patch(head.forward, LEFT, 15e-4, 60e-9 * wave(TIMES, 0.04, 0.01))
    sim = record(head, [source], seed=seed, nave=nave)
    evoked = sim.evoked.copy().pick("meg")
    evoked.pick(np.linspace(0, len(evoked.ch_names) - 1, n_channels, dtype=int))
    start = PEAK - n_times // 2
    return evoked.crop(TIMES[start], TIMES[start + n_times - 1]), sim.noise_cov


class Objective:
    """The manual's objective for the sources of a label. Moments are in nAm."""

    def __init__(self, forward, evokeds, noise_cov, label, options):
        self.norm, self.loose = options.get("norm", "l21"), options.get("loose", 0)
        names, space = evokeds[0].ch_names, forward["src"][0]
        self.sources = np.searchsorted(space["vertno"], label.vertices)
        self.forward = forward

        picks = [noise_cov.ch_names.index(name) for name in names]
        whitener = np.linalg.inv(np.linalg.cholesky(noise_cov.data[picks][:, picks]))
        self.roots = np.hstack([np.full(len(e.times), e.nave**0.5) for e in evokeds])
        self.data = whitener @ np.hstack([e.data for e in evokeds]) * self.roots

        # Each source's currents flow along these axes, shape (n_sources, n_axes, 3).
        fixed = mne.convert_forward_solution(forward, force_fixed=True)
        normals = fixed["source_nn"][self.sources, None]
        xyz = np.tile(np.eye(3), (N_SOURCES, 1, 1))
        mixed = np.hstack([self.loose**0.5 * xyz, (1 - self.loose) ** 0.5 * normals])
        self.axes = {0: normals, 1: xyz}.get(self.loose, mixed)
        rows = [forward.ch_names.index(name) for name in names]
        free = 1e-9 * whitener @ forward["sol"]["data"][rows]
        free = free.reshape(len(names), -1, 3)[:, self.sources]
        self.gain = np.einsum("cjx,jox->ocj", free, self.axes)

        columns = free.transpose(2, 0, 1) if self.loose else self.gain
        weights = np.linalg.norm(columns, axis=(0, 1)) ** options.get("depth", 0.9)
        if "weights" in options:
            weights /= options["weights"][self.sources]
        triangles = space["use_tris"]
        sides = np.sort(triangles[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2), axis=1)
        sides = np.unique(sides[np.isin(sides, label.vertices).all(axis=1)], axis=0)
        self.first, self.second = np.searchsorted(label.vertices, sides).T
        self.lengths = np.linalg.norm(np.subtract(*space["rr"][sides.T]), axis=1)
        self.on_edges = (weights[self.first] + weights[self.second]) / 2
        self.on_edges *= 0.0018 / np.median(self.lengths)
        self.on_sources = options.get("sparsity", 0.67) * weights

    def reference_penalty(self):
        """Return the smallest lambda at which no uniform disc lowers the objective."""
        graph = np.zeros((N_SOURCES, N_SOURCES))
        graph[self.first, self.second] = self.lengths
        distances = dijkstra(graph, directed=False)
        discs = np.vstack([distances <= mm / 1e3 for mm in (0, 7, 14, 21)])
        boundaries = discs[:, self.first] != discs[:, self.second]
        costs = boundaries @ self.on_edges + discs @ self.on_sources
        products = np.einsum("dj,ocj,ct->dot", discs, self.gain, self.data)
        sizes = np.linalg.norm(products, axis=1)
        sizes = np.linalg.norm(sizes, 2 if self.norm == "l21" else np.inf, axis=1)
        return np.max(sizes[costs > 0] / costs[costs > 0])

    def minimise(self, alpha, moments=None):
        """Return the minimum over the data's energy, and its moments, (n_sources, 3, n_times).

        If ``moments`` are given, only the currents that add up to them are allowed.
        """
        size = np.linalg.norm(self.data)
        shape = N_SOURCES, self.data.shape[1]
        currents = [cp.Variable(shape) for _ in self.gain]

        def weighted_norms(weights, parts):
            if self.norm == "l21":
                return weights @ cp.norm(cp.hstack(parts), axis=1)
            entries = cp.vstack([cp.vec(part, order="F") for part in parts])
            return np.tile(weights, shape[1]) @ cp.norm(entries, axis=0)

        jumps = [x[self.first] - x[self.second] for x in currents]
        penalty = weighted_norms(self.on_edges, jumps)
        penalty += weighted_norms(self.on_sources, currents)
        predicted = sum(g @ x for g, x in zip(self.gain, currents, strict=True))
        cost = cp.sum_squares(self.data / size - predicted) / 2
        cost += alpha / 100 * self.reference_penalty() / size * penalty

        constraints = []
        if moments is not None:
            along = (
                np.linalg.pinv(self.axes.swapaxes(1, 2)) @ moments * self.roots / size
            )
            if len(currents) < 4:
                for axis, x in enumerate(currents):
                    x.value = along[:, axis]
                return cost.value, moments
            for k in range(3):
                total = sum(
                    cp.multiply(self.axes[:, [axis], k], x)
                    for axis, x in enumerate(currents)
                )
                constraints.append(total == moments[:, k] * self.roots / size)
        minimum = cp.Problem(cp.Minimize(cost), constraints).solve(cp.CLARABEL)
        best = np.stack([x.value for x in currents], axis=1) * size / self.roots
        return minimum, self.axes.swapaxes(1, 2) @ best

    def moments_of(self, stcs):
        """Return the label's moments in some vector estimates, end to end."""
        moments = np.zeros((self.forward["nsource"], 3, self.data.shape[1]))
        moments[source_indices(stcs[0], self.forward)] = 1e9 * np.concatenate(
            [stc.data for stc in stcs], axis=2
        )
        assert not np.delete(moments, self.sources, axis=0).any()
        return moments[self.sources]

    def assert_minimised_by(self, stcs, alpha=ALPHA):
        ours = self.moments_of(stcs)
        minimum, expected = self.minimise(alpha)
        assert minimum < 0.45  # An empty estimate has 0.5.
        assert abs(self.minimise(alpha, ours)[0] - minimum) < 10 * TOL
        assert_close(ours, expected, 0.01)


def solve(head, evokeds, noise_cov, label, **options):
    """Return the vector estimates of the public call."""
    options = {"alpha": ALPHA, "tol": TOL, "pick_ori": "vector"} | options
    return msi.svb_sccd(
        evokeds, head.forward, noise_cov, labels=label, debias=False, **options
    )


@pytest.mark.parametrize(
    "options",
    [
        {"norm": "l21"},
        {"norm": "l21", "sparsity": 0},
        {"norm": "l1"},
        {"norm": "l1", "sparsity": 0},
        {"sparsity": 0.05, "depth": 0},
        {"sparsity": 0.05, "weights": np.linspace(1, 3, 516) ** 2},
    ],
    ids=[
        "l21",
        "l21 VB-SCCD",
        "l1",
        "l1 VB-SCCD",
        "no depth weights",
        "source weights",
    ],
)
def test_the_estimate_is_the_minimiser(head, label, options):
    # With more samples than channels, the L1,2 norm is solved after a rotation in time.
    evoked, noise_cov = recording(head, n_channels=16, n_times=20)
    stcs = solve(head, [evoked], noise_cov, label, **options)
    Objective(head.forward, [evoked], noise_cov, label, options).assert_minimised_by(
        stcs
    )


@pytest.mark.parametrize(("norm", "loose"), [("l21", 0.3), ("l1", 0.3), ("l21", 1)])
def test_loose_orientations(head, label, norm, loose):
    evoked, noise_cov = recording(head, n_channels=40, n_times=3)
    options = {"norm": norm, "loose": loose, "sparsity": 0.2}
    stcs = solve(head, [evoked], noise_cov, label, **options)
    Objective(head.forward, [evoked], noise_cov, label, options).assert_minimised_by(
        stcs
    )


def test_a_list_is_weighted_by_its_numbers_of_trials(head, label):
    first, noise_cov = recording(head, n_channels=16, n_times=12)
    second, _ = recording(head, n_channels=16, n_times=7, seed=1, nave=10)
    stcs = solve(head, [first, second], noise_cov, label)
    objective = Objective(head.forward, [first, second], noise_cov, label, {})
    objective.assert_minimised_by(stcs)


def test_long_data_on_many_channels_are_not_truncated(head, label):
    """Too large for cvxpy as it stands, but the minimiser lies in the row space of G'M."""
    evoked, noise_cov = recording(head, n_channels=120, n_times=110)
    objective = Objective(head.forward, [evoked], noise_cov, label, {})
    ours = objective.moments_of(solve(head, [evoked], noise_cov, label, alpha=3))
    basis = np.linalg.qr(objective.data.T @ objective.gain[0])[0]
    objective.data, objective.roots = objective.data @ basis, evoked.nave**0.5
    assert_close(ours, objective.minimise(3)[1] @ basis.T, 0.002)


def test_a_time_rank_gives_the_minimiser_for_the_projected_data(head, label):
    evoked, noise_cov = recording(head, n_channels=40, n_times=20)
    objective = Objective(head.forward, [evoked], noise_cov, label, {})
    stcs = solve(head, [evoked], noise_cov, label, time_rank=1)
    _, values, courses = np.linalg.svd(np.vstack(objective.moments_of(stcs)))
    assert values[1] < 1e-5 * values[0]
    objective.data = objective.data @ courses[:1].T @ courses[:1]
    objective.assert_minimised_by(stcs)


def test_a_given_alpha_needs_no_detector(head, label, monkeypatch):
    monkeypatch.setattr("mne_sparse_inverse._methods.steps.call.detect", None)
    evoked, noise_cov = recording(head, n_channels=16, n_times=20)
    assert solve(head, evoked, noise_cov, label).data.any()


def test_an_empty_minimiser_keeps_its_samples(head, label):
    evoked, noise_cov = recording(head, n_channels=16, n_times=20)
    with pytest.warns(RuntimeWarning, match="Lower alpha"):
        stc = solve(head, evoked, noise_cov, label, alpha=1e4)
    assert not stc.data.any()
    assert stc.data.shape[-1] == 20


@pytest.mark.parametrize("alpha", ["auto", "discrepancy"])
def test_the_recorded_options_repeat_a_fit(head, label, alpha):
    evoked, noise_cov = recording(head, n_channels=40, n_times=100)
    inputs = evoked, head.forward, noise_cov
    fit = solve(
        head, evoked, noise_cov, label, alpha=alpha, output="fit", pick_ori=None
    )
    assert fit.regions()
    assert (fit.params["debias"], fit.params["time_rank"]) == (False, None)
    again = msi.svb_sccd(*inputs, **fit.params | {"alpha": fit.alpha})
    assert_close(again.data, fit.to_stc().data, 0.02)
