"""Becker et al. 2014: Table 1, three correlated patches from far apart to close.

By default `svb_sccd` trims and refits its estimate. The paper does neither, so its rows here
use the solver alone.
"""

from itertools import islice

import mne
import numpy as np
import pandas as pd
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist, pdist

import mne_sparse_inverse as msi
from mne_sparse_inverse import simulation
from mne_sparse_inverse._adapter.problem import SHEETS, plain_problem
from mne_sparse_inverse._methods.svb_sccd import fused_model
from mne_sparse_inverse._solvers.solution import Stopping
from mne_sparse_inverse._solvers.total_variation.solver import total_variation
from mne_sparse_inverse._utils.linalg import predict

from ..shared.tables import publish
from .algorithms import becker_admm
from .common import beside_paper, each, seeds_of, summary, template

TIMES, PEAK = np.arange(-70, 130) / 256, 0.125
AREA = 0.13 * 100 / 19626  # m²: the paper's share of the cortex
STOP = Stopping(1e-3, 20_000)
N_COMPONENTS = 5  # in time, for the L1,2 forms
SUPERIOR_FRONTAL, INFERIOR_FRONTAL = (-0.015, 0.06, 0.092), (-0.048, 0.055, 0.048)
SUPERIOR_OCCIPITAL, INFERIOR_PARIETAL = (-0.02, -0.06, 0.072), (-0.046, -0.03, 0.08)
MID_TEMPORAL, OCCIPITOTEMPORAL = (-0.062, -0.01, 0.034), (-0.046, -0.043, 0.036)
SCENARIOS = {  # the patches' places; or how far apart they are, anywhere
    "far": (SUPERIOR_FRONTAL, INFERIOR_FRONTAL, SUPERIOR_OCCIPITAL),
    "mixed": (SUPERIOR_OCCIPITAL, INFERIOR_PARIETAL, INFERIOR_FRONTAL),
    "close": (INFERIOR_PARIETAL, MID_TEMPORAL, OCCIPITOTEMPORAL),
    "any, 30 mm": 0.03,
}
FORMS = {  # the sparsity, whether the norm is over time, and a first guess at lambda
    "VB-SCCD": (0, False, 7),
    "SVB-SCCD": (0.67, False, 2.5),
    "L1,2-VB-SCCD": (0, True, 20),
    "L1,2-SVB-SCCD": (0.67, True, 7),
}
RHOS, N_STEPS = (1, 30), 60  # of the paper's ADMM, stopped early
PUBLISHED = {  # far and close: the DLE, and then the correlation
    "VB-SCCD": (0.99, 9.73, 94.9, 78.5),
    "SVB-SCCD": (0.94, 3.81, 95.5, 89.3),
    "L1,2-VB-SCCD": (0.97, 10.8, 97.9, 77.9),
    "L1,2-SVB-SCCD": (1.03, 2.24, 98.5, 96.6),
}
MEASURES = (
    "DLE (mm), best threshold",
    "DLE (mm), a quarter of the peak",
    "Correlation (%)",
)


def triangle(head, side, rng):
    """Draw three places in the left hemisphere, near the scalp and about a side apart."""
    places = head.forward["source_rr"][: head.forward["src"][0]["nuse"]]
    electrodes = [channel["loc"][:3] for channel in head.info["chs"]]
    places = places[cdist(places, electrodes).min(axis=1) < 0.03]
    while True:
        near = np.linalg.norm(places - rng.choice(places), axis=1) < side
        corners = rng.choice(places[near], 3)
        if np.allclose(pdist(corners), side, rtol=0.15):
            return corners


def spreading_spike(forward, places, rng):
    """Return each patch's sources, and all currents; the spike spreads at 0.2 ms per mm."""
    patches, currents = [], np.zeros((forward["nsource"], len(TIMES)))
    for place in places:
        members = simulation.patch(forward, place, AREA, TIMES).indices
        delay = 0.2 * np.linalg.norm(np.subtract(place, places[0]))
        peaks = PEAK + delay + rng.normal(0, 0.001, (len(members), 1))
        sizes = rng.normal(1e-9, 1e-10, (len(members), 1))
        currents[members] = sizes * simulation.spike(TIMES, peaks, 0.016)
        patches.append(members)
    return patches, currents


def record(head, currents, rng):
    """Add background from all other sources, with as much energy as the signal."""
    picks = np.linspace(0, 127, 91).round().astype(int)
    info = mne.pick_info(head.info, picks)
    gain = mne.convert_forward_solution(head.forward, force_fixed=True)["sol"]["data"]
    gain = gain[picks].astype(float) - gain[picks].mean(axis=0)
    signal, idle = gain @ currents, gain[:, ~currents.any(axis=1)]
    noise = idle @ rng.standard_normal((idle.shape[1], len(TIMES)))
    size = np.linalg.norm(signal) / np.linalg.norm(noise)
    evoked = mne.EvokedArray(signal + size * noise, info, TIMES[0])
    square = size**2 * idle @ idle.T
    return evoked, head.forward, mne.Covariance(square, info.ch_names, [], [], 10**6)


def by_discrepancy(problem, sparsity, pooled, level):
    """Return the currents that leave 95 to 99% of the noise's power, and their lambda.

    The package's search halves alpha from 100; this one starts at a guess, in fewer solves.
    """
    gain, penalty = fused_model(problem, sparsity, pooled)
    data, basis = problem.data, np.eye(len(TIMES))
    if pooled:
        basis = np.linalg.svd(data, full_matrices=False)[2][:N_COMPONENTS]
    low, high, solution = 0, np.inf, None
    for _ in range(20):
        solution = total_variation(
            gain, penalty * level, data @ basis.T, STOP, solution
        )
        power = np.mean(
            (data - predict(gain[solution.support], solution.coefs) @ basis) ** 2
        )
        if 0.95 <= power <= 0.99:
            currents = np.zeros((len(gain), len(TIMES)))
            currents[solution.support] = solution.coefs[:, 0] @ basis
            return currents, level
        low, high = (level, high) if power < 0.95 else (low, level)
        level *= np.exp(np.clip((0.97 - power) / (0.06 if pooled else 0.3), -0.7, 0.7))
        level = np.sqrt(low * high) if low and high < np.inf else level
    raise RuntimeError(f"No lambda meets the discrepancy rule: {level}, {power}.")


def stopped_early(problem, sparsity, level, rho, sample):
    """Return one sample's currents after a few steps of the paper's ADMM."""
    gain, penalty = fused_model(problem, sparsity, False)
    weights = level * penalty.on_edges, level * penalty.on_nodes
    steps = becker_admm(
        gain[:, 0].T, penalty.difference, *weights, problem.data[:, [sample]], rho
    )
    return next(islice(steps, N_STEPS - 1, None))


def scores(graph, patches, truth, currents, peak):
    """Return the `MEASURES` of the sources that exceed a threshold at the spike's peak."""
    heights = np.abs(currents[:, peak])
    distances = cdist(graph.positions[np.concatenate(patches)], graph.positions)

    def error(active):
        near = distances[:, active]
        return (near.min(axis=0).mean() + near.min(axis=1).mean()) / 2

    levels = heights.max() * np.arange(1, 50) / 50
    active = min((np.flatnonzero(heights >= level) for level in levels), key=error)
    _, regions = connected_components(graph.restrict(active).matrix())
    correlations = []
    for members in patches:
        nearest = cdist(graph.positions[members], graph.positions[active]).argmin(
            axis=1
        )
        region = active[regions == np.bincount(regions[nearest]).argmax()]
        courses = truth[members].mean(axis=0), currents[region].mean(axis=0)
        correlations.append(np.corrcoef(courses)[0, 1] if np.ptp(courses[1]) else 0)
    quarter = np.flatnonzero(heights >= heights.max() / 4)
    return 1e3 * error(active), 1e3 * error(quarter), 100 * np.mean(correlations)


def trial(run, case):
    places, seed = case
    head = template(None, "biosemi128", "oct4" if run.quick else "oct6", sfreq=256)
    rng = np.random.default_rng(seed)
    places = triangle(head, places, rng) if np.isscalar(places) else places
    patches, truth = spreading_spike(head.forward, places, rng)
    inputs = record(head, truth, rng)
    problem = plain_problem(*inputs, SHEETS)
    peak = np.argmax(np.sum(inputs[0].data ** 2, axis=0))
    found, levels = zip(
        *(by_discrepancy(problem, *f) for f in FORMS.values()), strict=True
    )
    early = [
        stopped_early(problem, sparsity, level, rho, peak) * np.ones(len(TIMES))
        for rho in RHOS
        for sparsity, level in zip((0, 0.67), levels, strict=False)
    ]
    defaults = [msi.svb_sccd(*inputs, guided=guided).data for guided in (True, False)]
    estimates = [*found, *defaults, *early]
    return [scores(problem.graph, patches, truth, one, peak) for one in estimates]


def reproduce(run):
    cases = [(places, seed) for seed in seeds_of(run) for places in SCENARIOS.values()]
    table = each(run, trial, cases).reshape(len(seeds_of(run)), len(SCENARIOS), -1, 3)
    names = [*FORMS, "Defaults", "Defaults, unguided"]
    early = [f"{form}, {N_STEPS} steps, rho {r}" for r in RHOS for form in names[:2]]
    tables = []
    for title, figures in zip(MEASURES, table.transpose(3, 2, 0, 1), strict=True):
        rows = dict(zip(names + early * ("DLE" in title), figures, strict=False))
        rows["VB less SVB"] = figures[0] - figures[1]
        rows["L1,2-VB less L1,2-SVB"] = figures[2] - figures[3]
        tables.append(
            summary(title, SCENARIOS, rows, int("DLE" in title))[["far", "close"]]
        )
    shown = tables[0].add_prefix("Error, "), tables[2].add_prefix("Correlation, ")
    shown = pd.concat(shown, axis=1).loc[names + early[:2]]
    publish(run, "becker", beside_paper(shown, PUBLISHED))
