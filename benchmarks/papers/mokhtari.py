"""Mokhtari et al.: Tables I to III, on patches of 10 and of 100 vertices."""

from functools import partial
from itertools import islice

import mne
import numpy as np

import mne_sparse_inverse as msi
from mne_sparse_inverse import metrics, simulation
from mne_sparse_inverse._problem.prepare import prepare
from mne_sparse_inverse._problem.traits import SHEETS
from mne_sparse_inverse._solvers.dictionaries.wavelets import (
    GraphWavelets,
    spectral_radius,
)

from .algorithms import mokhtari_champagne
from .common import each, header, record, row, seeds_of, template

TIMES = np.arange(20) / 600
SIZES = (10, 100)
TITLES = ("Dispersion over the truth's", "Wasserstein distance (cm)", "Amplitude ratio")
STOPS = (0, 3, 10, 30, 100)
METHODS = {
    "sgw-SBL, our defaults": msi.sgw_sbl,
    "MCE": partial(msi.mxne, norm="l1", n_reweight=0, debias=False, loose=0),
    "sVB-SCCD": msi.svb_sccd,
    "patch_sbl": msi.patch_sbl,
    "sgw-SBL, to convergence": partial(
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
    problem = prepare(blank, head.forward, head.noise_cov, SHEETS)
    basis, adjacency = problem.directions.holding(0.9999), problem.graph.matrix()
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
    for title, figures in zip(TITLES, each(run, of_size, SIZES).T, strict=True):
        header(f"{title}, median", SIZES)
        for name, trials in zip(names, figures, strict=True):
            row(name, trials, 2, np.median)
