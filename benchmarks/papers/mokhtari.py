"""Mokhtari et al.: Tables I to III, on patches of 10 and of 100 vertices."""

from functools import partial

import mne
import numpy as np
from common import header, options, record, row

import mne_sparse_inverse as msi
from mne_sparse_inverse import metrics, simulation

TIMES = np.arange(-60, 20) / 600
SIZES = (10, 100)
TITLES = ("Dispersion over the truth's", "Wasserstein distance (cm)", "Amplitude ratio")


def methods(head):
    # The trials' covariances differ by a factor, which the minimum norm ignores.
    inverse = mne.minimum_norm.make_inverse_operator(
        head.info, head.forward, head.noise_cov, fixed=True, depth=None
    )
    sgw = partial(msi.sgw_sbl, tmin=0)
    return {
        "MNE": lambda evoked, *_: mne.minimum_norm.apply_inverse(
            evoked, inverse, method="MNE"
        ).crop(0),
        "sgw-SBL, as published": partial(
            sgw, cutoff=20, noise="covariance", depth=None, loose=0, tol=1e-2
        ),
        "sgw-SBL, our defaults": sgw,
        "MCE": partial(
            msi.mxne, norm="l1", n_reweight=0, debias=False, loose=0, tmin=0
        ),
        "sVB-SCCD": partial(msi.svb_sccd, tmin=0),
        "patch_sbl": partial(msi.patch_sbl, tmin=0),
    }


def scores(head, solvers, size, seed):
    rng, forward = np.random.default_rng([seed, size]), head.forward
    where, area = int(rng.integers(forward["nsource"])), size * 0.13 / 20484
    source = simulation.patch(forward, where, area, 1e-7 * (TIMES >= 0))
    sim, inputs = record(head, TIMES, [source], snr=6, noise="white", seed=rng)
    true = sim.stc.crop(0)
    spread = partial(metrics.spatial_dispersion, src=forward, around="peak")
    for solve in solvers.values():
        stc = solve(*inputs)
        yield (
            spread(true, stc) / max(spread(true, true), 1e-3),
            100 * metrics.earth_movers_distance(true, stc, forward),
            metrics.amplitude_ratio(true, stc, forward, order=2),
        )


if __name__ == "__main__":
    run = options(__doc__, trials=7)
    head = msi.datasets.template_head("ctf275", None, "oct4" if run.quick else "ico5")
    solvers = methods(head)
    table = np.median(
        [
            [list(scores(head, solvers, size, seed)) for size in SIZES]
            for seed in run.seeds
        ],
        axis=0,
    )
    for title, figures in zip(TITLES, table.T, strict=True):
        header(f"{title}, median", SIZES)
        for name, values in zip(solvers, figures, strict=True):
            row(name, values)
