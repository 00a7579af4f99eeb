"""Accuracy and calibration under a wrong head model: python benchmarks/accuracy.py.

The trials are those of wrong_heads.py. Our methods run with their defaults. Those, and the
peers' settings, were chosen on other trials; the seeds here are 4 to 7.
Scores are cached, so a run resumes. It exits non-zero if a floor is missed.
"""

import argparse
import sys
import warnings
from functools import cache, partial

import calibration
import mne
import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from measure import cached_scores, report, results_folder
from scipy.spatial.distance import cdist
from trials import PAIRS
from wrong_heads import CELLS, KINDS, MIRRORED, SIMULATED, trial, true_forward

from mne_sparse_inverse import compat, metrics
from mne_sparse_inverse._common.memo import sharing
from mne_sparse_inverse.regions.certainty import head_error
from mne_sparse_inverse.regions.joining import peaks_of
from mne_sparse_inverse.registry import METHODS

FLOORS = {"patch_sbl": 0.88, "tf_mxne": 1.35, "mxne": 1.35, "svb_sccd": 1.8}


def ours(method, given):
    fit = method(*given.inputs, output="fit")
    regions = fit.regions()
    distances = cdist(np.reshape([r.center for r in regions], (-1, 3)), given.centres)
    # What the scores would be with neither joining nor moving.
    peaks = [peak.center for peak in peaks_of(fit._record)]
    # The truth lies on the template itself, without the offset of a real person's brain.
    errors = [
        head_error(not given.inputs[0].get_channel_types().count("eeg"), s)
        for s in ("fsaverage", None)
    ]
    offset = errors[0] ** 2 - errors[1] ** 2
    return scores(given, regions, fit.to_stc()) | {
        "peaks": 1e3 * metrics.ospa(given.centres, peaks),
        "regions": [
            {
                "error": 1e3 * row.min(),
                "radius": 1e3 * np.sqrt(region.confidence_radius**2 - offset),
                "on_template": 1e3 * region.confidence_radius,
                "own": cdist([region.center], fit.positions[finding.core]).min() * 1e3,
            }
            for region, finding, row in zip(
                regions, fit._findings, distances, strict=True
            )
        ],
    }


def scores(given, found, stc=None):
    forward = given.inputs[1]
    row = {"ospa": 1e3 * metrics.ospa(given.centres, found)}
    if stc is not None:
        distance = metrics.earth_movers_distance(
            given.stc, stc, forward, given.true_forward
        )
        row["emd"] = min(1e3 * distance, 100)  # an empty estimate is infinitely far
    return row


def trap_music(given):
    return scores(given, mne.beamformer.trap_music(*given.inputs, len(given.centres)))


def sparse_peer(function, given, **options):
    try:
        stc = function(*given.inputs, **options)
    except RuntimeError:  # as MNE reports an empty estimate
        return {"ospa": 30, "emd": 100}
    pairs = zip(given.inputs[1]["src"], stc.vertices, strict=True)
    return scores(given, np.vstack([space["rr"][used] for space, used in pairs]), stc)


def gamma_map(evoked, forward, noise_cov, noise):
    return compat.gamma_map(
        evoked, forward, noise_cov, noise / evoked.nave, 0, tol=1e-3
    )


SETTINGS = {
    **{name: partial(ours, method) for name, method in METHODS.items()},
    "trap_music": trap_music,
    "irMxNE": partial(
        sparse_peer, compat.mixed_norm, alpha=40, depth=0.9, n_mxne_iter=10
    ),
    "gamma_map": partial(sparse_peer, gamma_map, noise=5),
}


def run_head(cell, seed, names, folder):
    """Return a row for each kind of trial and each setting, on one wrong head."""
    rows = []
    for family, snr in KINDS + MIRRORED:
        given = cache(partial(trial, *cell, family, snr, seed))
        jobs = {name: lambda n=name, g=given: SETTINGS[n](g()) for name in names}
        path = folder / f"{' '.join(cell)} {family} {snr} {seed}.json"
        with (
            mne.use_log_level("error"),
            warnings.catch_warnings(action="ignore"),
            sharing(),
        ):
            found = cached_scores(path, jobs)
        facts = {"cell": " ".join(cell), "family": family, "snr": snr}
        rows += [facts | {"method": name} | found[name] for name in names]
    true_forward.cache_clear()
    return rows


def verdicts(table):
    pairs, table = table[table.family.isin(PAIRS)], table[~table.family.isin(PAIRS)]
    by_kind = pairs.pivot_table("ospa", "method", "family", sort=False)
    print(f"\nMean ospa of mirrored pairs, mm\n{by_kind.round(1).to_string()}")
    simulated = table[table.cell.isin([" ".join(cell) for cell in SIMULATED])]
    for measure in ("ospa", "peaks", "emd"):
        cells = table.pivot_table(measure, "method", "cell", sort=False)
        cells["simulated"] = simulated.groupby("method")[measure].mean()
        print(f"\nMean {measure}, mm\n{cells.round(1).to_string()}")
    means = simulated.groupby("method").ospa.mean()
    ratios = table.groupby("method").peaks.mean() / table.groupby("method").ospa.mean()
    yield report("own peaks over regions, most", ratios.max(), 1.3, at_most=True)
    for name, floor in FLOORS.items():
        if {name, "trap_music"} <= set(means.index):
            ratio = means[name] / means["trap_music"]
            yield report(f"{name} over trap_music", ratio, floor, at_most=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--seeds", type=int, nargs="+", default=range(4, 8), help="15 trials each"
    )
    parser.add_argument(
        "--methods", nargs="+", default=list(SETTINGS), choices=SETTINGS
    )
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--figure", help="save the calibration figure there")
    options = parser.parse_args()
    folder = results_folder("accuracy", "accuracy.py", "wrong_heads.py", "trials.py")
    heads = Parallel(options.jobs, verbose=1)(
        delayed(run_head)(cell, seed, options.methods, folder)
        for seed in options.seeds
        for cell in CELLS
    )
    table = pd.DataFrame([row for rows in heads for row in rows])
    regions = calibration.regions_of(table)
    if options.figure:
        simulated = regions[~regions.cell.str.contains("real")]
        calibration.draw(simulated).savefig(options.figure, dpi=110)
    sys.exit(not all([*verdicts(table), *calibration.verdicts(regions)]))
