"""Strohmeier et al. 2011: Table I, what its margins depend on, and Figure 4."""

from functools import partial
from itertools import islice

import mne
import numpy as np
from scipy.sparse.csgraph import dijkstra

import mne_sparse_inverse as msi
from mne_sparse_inverse import metrics, simulation
from mne_sparse_inverse._adapter.problem import plain_problem
from mne_sparse_inverse._solvers.dictionaries.frame import Samples
from mne_sparse_inverse._solvers.dictionaries.gabor import GaborFrame
from mne_sparse_inverse._solvers.group_lasso.penalties import SparseGroup

from ..shared.tables import publish
from .algorithms import strohmeier_fista
from .common import (
    AUDITORY,
    MOTOR,
    beside_paper,
    each,
    record,
    seeds_of,
    summary,
    template,
)

TIMES = np.arange(192) / 500
CHIRPS = [
    simulation.chirp(TIMES, *shape)
    for shape in [(0.1, 40, 15, 0.2), (0.2, 10, 40, 0.18)]
]
CONVEX = {"n_reweight": 0, "debias": False, "depth": 1, "tol": 1e-4}
GABOR = partial(msi.tf_mxne, wsize=32, tstep=4, **CONVEX)
FRAME = GaborFrame([len(TIMES)], [32], [4])
PRIORS = {  # our call; and the frame and l1_ratio that it stands for
    "TF-MxNE": (partial(GABOR, l1_ratio=0.1), FRAME, 0.1),
    "l21": (partial(msi.mxne, **CONVEX), Samples(len(TIMES)), 0),
    "l1 in time": (partial(msi.mxne, norm="l1", **CONVEX), Samples(len(TIMES)), 1),
    "l1 in TF": (partial(GABOR, l1_ratio=1), FRAME, 1),
}
ALPHAS = 60 * 0.6 ** np.arange(8)
VARIANTS = {  # at 0 dB unless they say otherwise
    "-6 dB": {"snr": -6},
    "0 dB": {},
    "6 dB": {"snr": 6},
    "-12 dB": {"snr": -12},
    "60 dB": {"snr": 60},
    "60 dB, no overlap in time": {"snr": 60, "overlap": False},
    "debiased": {"debias": True},
    "no depth weights": {"depth": None},
    "alphas above 20 only": {"alphas": ALPHAS[:3]},
}
STOPS = (100, 300, 600)
PUBLISHED = {
    "-6 dB": (1.66, 2.1, 2.12),
    "0 dB": (1.32, 1.71, 1.86),
    "6 dB": (1.22, 1.77, 2.26),
}


def head_of(run):
    return template(None, "biosemi128", "oct4" if run.quick else "ico4", sfreq=500)


def pair(forward, seed):
    """Return two postcentral sources about 16 mm and 101° apart, and all within 50 mm."""
    left, where = forward["src"][0], np.random.default_rng(seed).normal(0, 0.007, 3)
    first = simulation.point(
        forward, where + np.array([-0.045, 0, 0.09]), TIMES
    ).indices[0]
    mesh = mne.surface.mesh_dist(left["tris"], left["rr"])
    apart = dijkstra(mesh, indices=left["vertno"][first])[left["vertno"]]
    normals = left["nn"][left["vertno"]]
    angles = np.degrees(np.arccos(np.clip(normals @ normals[first], -1, 1)))
    second = np.argmin(np.abs(apart - 0.0157) / 0.002 + np.abs(angles - 101) / 10)
    return [int(first), int(second)], mne.Label(left["vertno"][apart < 0.05], hemi="lh")


def trial(head, seed, snr=0, overlap=True):
    places, label = pair(head.forward, seed)
    courses = [CHIRPS[0] * (overlap | (TIMES < 0.2)), CHIRPS[1]]
    sources = [
        simulation.point(head.forward, place, 2e-8 * course)
        for place, course in zip(places, courses, strict=True)
    ]
    return *record(head, TIMES, sources, snr=snr, noise="white", seed=seed), label


def least_errors(head, seed, snr=0, overlap=True, alphas=ALPHAS, **changes):
    """Yield each prior's squared error, over the truth's energy, at its best alpha."""
    sim, inputs, label = trial(head, seed, snr, overlap)
    for method, *_ in PRIORS.values():
        errors = []
        for alpha in alphas:
            stc = method(*inputs, alpha=alpha, loose=0, labels=label, **changes)
            errors.append(metrics.rmse(sim.stc, stc, head.forward) ** 2)
            if errors[-1] > 1.05 * min(errors):
                break
        yield min(errors) * len(TIMES) / np.sum(sim.stc.data**2)


def stopped_errors(head, seed, stops):
    """Yield the same for Algorithm 1, at each number of steps."""
    sim, inputs, label = trial(head, seed)
    problem = plain_problem(*inputs, options={"labels": label}, loose=0, depth=1)
    gain = problem.gain[:, 0]
    data = problem.data
    everything = np.arange(len(problem.kept))
    truth = np.zeros((len(gain), len(TIMES)))
    truth[np.isin(label.vertices, sim.stc.vertices[0])] = sim.stc.data
    for _, frame, l1_ratio in PRIORS.values():
        penalty = SparseGroup.mixed(len(gain), frame.atom_weights, l1_ratio)
        critical = penalty.dual_norm(frame.analysis((gain @ data)[:, None]))
        errors = {stop: [] for stop in stops}
        for alpha in ALPHAS[2:5]:
            steps = strohmeier_fista(
                gain, frame, penalty * (critical * alpha / 100), data
            )
            for step, coefs in enumerate(islice(steps, max(stops)), 1):
                if step in stops:
                    found = problem.to_moments(everything, frame.synthesis(coefs))
                    errors[step].append(np.sum((found[:, 0] - truth) ** 2))
        yield np.min([*errors.values()], axis=1) / np.sum(truth**2)


def dipoles(run, seed):
    head, variants = head_of(run), list(VARIANTS.values())[: 1 if run.quick else None]
    rows = [[*least_errors(head, seed, **variant)] for variant in variants]
    stopped = stopped_errors(head, seed, STOPS[:1] if run.quick else STOPS)
    return [*rows, *np.transpose([*stopped])]


def patches(run, seed, guided):
    head, courses = head_of(run), [*CHIRPS, simulation.chirp(TIMES, 0.04, 25, 60, 0.15)]
    sources = [
        simulation.patch(head.forward, where, np.pi * 0.01**2, 5e-8 * course)
        for where, course in zip([*AUDITORY, MOTOR], courses, strict=True)
    ]
    sim, inputs = record(head, TIMES, sources, snr=0, noise="white", seed=seed)
    stc = GABOR(*inputs, l1_ratio=0.1, loose=1, guided=guided, pick_ori="vector")
    error = metrics.localization_error(sim.stc, stc, head.forward)
    correlation = metrics.time_course_correlation(sim.stc, stc, head.forward)
    return len(stc.data), 1e3 * error, correlation


def reproduce(run):
    table = each(run, dipoles, seeds_of(run)).swapaxes(0, 1)
    names = [*VARIANTS][: 1 if run.quick else None] + [f"{n} steps" for n in STOPS]
    rows = {
        name: np.column_stack([100 * errors[:, 0], errors[:, 1:] / errors[:, :1]])
        for name, errors in zip(names, table, strict=False)
    }
    columns = ["its own, % of energy", *list(PRIORS)[1:]]
    ratios = summary("Median error over TF-MxNE's", columns, rows, 1, np.median)
    shown = ratios.filter([*PUBLISHED, "300 steps"], axis=0)[columns[1:]]
    publish(run, "strohmeier", beside_paper(shown, PUBLISHED))
    rows = {
        name: each(run, partial(patches, guided=name == "Guided"), seeds_of(run))
        for name in ("Guided", "Unguided")
    }
    columns = ["Dipoles", "Error, mm", "Correlation"]
    publish(run, "strohmeier_patches", summary("Three patches, 0 dB", columns, rows, 2))
