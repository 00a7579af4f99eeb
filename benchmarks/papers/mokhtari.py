"""Mokhtari et al.: Tables I to III, on patches of 10 and of 100 vertices."""

from functools import partial
from itertools import islice

import mne
import numpy as np
import pandas as pd

import mne_sparse_inverse as msi
from mne_sparse_inverse import metrics, simulation
from mne_sparse_inverse._adapter.problem import SHEETS, plain_problem
from mne_sparse_inverse._solvers.dictionaries.wavelets import (
    GraphWavelets,
    spectral_radius,
)

from ..shared.tables import publish
from .algorithms import mokhtari_champagne
from .common import beside_paper, each, record, seeds_of, summary, template

TIMES = np.arange(20) / 600
SIZES = (10, 100)
TITLES = ("Dispersion over the truth's", "Wasserstein distance (cm)", "Amplitude ratio")
STOPS = (0, 3, 10, 30, 100)
PUBLISHED = {  # small and large: the Wasserstein distance, and then the amplitude ratio
    "MNE": (6.04, 1.05, 0.04, 0.13),
    "MCE": (4.08, 1.56, 1.14, 3.28),
    "sVB-SCCD": (5.62, 0.79, 0.37, 1.08),
    "sgw-SBL": (5.55, 0.63, 0.14, 0.55),
}
METHODS = {
    "Defaults": msi.sgw_sbl,
    "Defaults, unguided": partial(msi.sgw_sbl, guided=False),
    "MCE": partial(msi.mxne, norm="l1", n_reweight=0, debias=False, loose=0),
    "sVB-SCCD": msi.svb_sccd,
    "patch_sbl": msi.patch_sbl,
    "sgw-SBL": partial(
        msi.sgw_sbl, cutoff=20, noise="covariance", depth=None, loose=0, tol=1e-2
    ),
}


def trial(head, size, seed):
    """Return the truth and the Evoked. The source is scaled to 6 dB, as the noise is one."""
    rng, forward = np.random.default_rng([seed, size]), head.forward
    where, area = int(rng.integers(forward["nsource"])), size * 0.13 / 20484
    source = simulation.patch(forward, where, area, np.full(len(TIMES), 1e-7))
    sim, _ = record(head, TIMES, [source], snr=6, noise="white", nave=1, seed=rng)
    factor = np.sqrt(head.noise_cov.data.mean() / np.diag(sim.noise_cov.data).mean())
    sim.evoked.data *= factor
    return sim.stc * factor, sim.evoked


def minimum_norm(head):
    inverse = mne.minimum_norm.make_inverse_operator(
        head.info, head.forward, head.noise_cov, fixed=True, depth=None
    )
    inverse = mne.minimum_norm.prepare_inverse_operator(inverse, 1, 1 / 9, "MNE")
    return lambda evoked: [
        mne.minimum_norm.apply_inverse(evoked, inverse, method="MNE", prepared=True)
    ]


def stopped_early(head):
    """Return the function that gives the paper's own iterates, at each of `STOPS`."""
    blank = mne.EvokedArray(np.zeros((head.info["nchan"], 1)), head.info, nave=1)
    problem = plain_problem(blank, head.forward, head.noise_cov, SHEETS)
    basis, adjacency = problem.directions.holding_share(0.9999), problem.graph.matrix()
    frame = GraphWavelets(adjacency, spectral_radius(adjacency), 20, 3)
    atoms = np.vstack(frame.analysis((problem.gain[:, 0] @ basis).astype("f")))
    vertices = [space["vertno"] for space in head.forward["src"]]

    def solve(evoked):
        white = problem.noise.whiten(evoked, 1)
        ridge = np.sum(atoms**2) / (
            len(white) * (np.mean(white**2) - 1)
        )  # the SNR rule
        steps = mokhtari_champagne(atoms, basis.T @ white, ridge)
        for step, coefs in enumerate(islice(steps, max(STOPS) + 1)):
            if step in STOPS:
                currents = frame.synthesis(coefs.reshape(4, -1, len(TIMES)))
                yield mne.SourceEstimate(currents * problem.scale, vertices, 0, 1 / 600)

    return solve


def ours(name, head):
    return lambda evoked: [METHODS[name](evoked, head.forward, head.noise_cov)]


def thinned(stc):
    """Round the amplitudes to 3,000 equal parts, as moving a dense map takes seconds."""
    total = np.cumsum(np.linalg.norm(stc.data, axis=1))
    parts = np.diff(np.round(3000 * total / (total[-1] or 1)), prepend=0)
    return mne.SourceEstimate(parts[:, None], stc.vertices, 0, 1)


def scores(true, stc, forward):
    spread = partial(metrics.spatial_dispersion, src=forward, around="peak")
    return (
        spread(true, stc) / max(spread(true, true), 1e-3),
        100 * metrics.earth_movers_distance(true, thinned(stc), forward),
        metrics.amplitude_ratio(true, stc, forward, order=2),
    )


def of_size(run, size):
    """Return the scores, (n_trials, n_rows, 3). Each method runs through all the trials."""
    head = template("ctf275", None, "oct4" if run.quick else "ico5")
    trials, columns = [trial(head, size, seed) for seed in seeds_of(run)], []
    for make in (
        minimum_norm,
        *(partial(ours, name) for name in METHODS),
        stopped_early,
    ):
        solve = make(head)
        columns.append(
            [
                [scores(true, stc, head.forward) for stc in solve(evoked)]
                for true, evoked in trials
            ]
        )
    return np.hstack(columns)


def reproduce(run):
    names = ["MNE", *METHODS, *(f"sgw-SBL, {stop} updates" for stop in STOPS)]
    tables = [
        summary(
            title,
            ["small", "large"],
            dict(zip(names, figures, strict=True)),
            2,
            np.median,
        )
        for title, figures in zip(TITLES, each(run, of_size, SIZES).T, strict=True)
    ]
    shown = tables[1].add_prefix("Distance, "), tables[2].add_prefix("Amplitude, ")
    rows = [*PUBLISHED, "sgw-SBL, 10 updates", "Defaults", "Defaults, unguided"]
    publish(
        run, "mokhtari", beside_paper(pd.concat(shown, axis=1).loc[rows], PUBLISHED)
    )
