"""Places and radii under a wrong head model, on the trials of wrong_heads.py.

Our methods run with their defaults. Those, and the peers' settings, were chosen on other
heads than these, which are numbers 4 to 7.
"""

from functools import cache, partial

import mne
import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from mne_sparse_inverse import compat, metrics
from mne_sparse_inverse._batch.registry import METHODS
from mne_sparse_inverse._regions.division import peaks_of, without_leakage

from ..shared.running import cached_scores, in_parallel, results_folder
from ..shared.tables import condensed, publish
from ..shared.trials import PAIRS
from ..shared.verdicts import report
from ..shared.wrong_heads import (
    CELLS,
    KINDS,
    MIRRORED,
    SIMULATED,
    as_own_head,
    trial,
    true_forward,
)
from . import calibration

LIMITS = {"patch_sbl": 0.88, "tf_mxne": 1.35, "mxne": 1.35, "svb_sccd": 1.8}
AIMS = {"patch_sbl": 0.6}
UNGUIDED = [name for name in METHODS if name != "fit_dipoles"]


def ours(method, given, **options):
    with as_own_head():
        fit = method(*given.inputs, output="fit", **options)
    regions = fit.regions()
    distances = cdist(np.reshape([r.center for r in regions], (-1, 3)), given.centres)
    # What the scores would be if no peaks were joined, but for a map's faint ones.
    peaks = [
        peak.center for peak in without_leakage(fit._record, peaks_of(fit._record))
    ]
    return scores(given, regions, fit.to_stc()) | {
        "peaks": 1e3 * metrics.ospa(given.centres, peaks),
        "regions": [
            {
                "error": 1e3 * row.min(),
                "radius": 1e3 * region.confidence_radius,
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
    **{f"unguided {n}": partial(ours, METHODS[n], guided=False) for n in UNGUIDED},
    "trap_music": trap_music,
    "irMxNE": partial(
        sparse_peer, compat.mixed_norm, alpha=40, depth=0.9, n_mxne_iter=10
    ),
    "gamma_map": partial(sparse_peer, gamma_map, noise=5),
}


def run_head(cell, seed, names, folder, kinds):
    """Return a row for each kind of trial and each setting, on one wrong head."""
    rows = []
    for family, snr in kinds:
        given = cache(partial(trial, *cell, family, snr, seed))
        jobs = {name: lambda n=name, g=given: SETTINGS[n](g()) for name in names}
        path = folder / f"{' '.join(cell)} {family} {snr} {seed}.json"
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
    for name, limit in LIMITS.items():
        if {name, "trap_music"} <= set(means.index):
            ratio = means[name] / means["trap_music"]
            yield report(
                f"{name} over trap_music",
                ratio,
                limit,
                at_most=True,
                aim=AIMS.get(name),
            )


def table_of(names, cells, kinds, options, n_heads=4):
    folder, seeds = (
        results_folder("places"),
        options.first_seed + 4 + np.arange(n_heads),
    )
    heads = [(c, seed, names, folder, kinds) for c in cells for seed in seeds.tolist()]
    rows = in_parallel(run_head, heads, options.jobs)
    return pd.DataFrame([row for own in rows for row in own])


def unguided(options):
    """Set each method, over the whole source space, beside irMxNE at its best alpha."""
    names = [f"unguided {name}" for name in UNGUIDED if name in options.methods]
    table = table_of([*names, "irMxNE"], SIMULATED, KINDS, options, n_heads=2)
    cells = table.pivot_table("ospa", "method", "cell", sort=False)
    cells["mean"] = means = table.groupby("method").ospa.mean()
    regions = calibration.regions_of(table)
    cells["radius holds, %"] = regions.groupby("method").held.mean()
    print(f"Mean ospa, mm\n{cells.round(1).to_string()}")
    shown = cells[["mean", "radius holds, %"]].set_axis(
        ["OSPA, mm", "Radius holds, %"], axis=1
    )
    publish(
        options, "unguided", shown.rename(lambda name: name.removeprefix("unguided ")).T
    )
    for name in names:
        ratio = means[name] / means["irMxNE"]
        yield report(f"{name} over irMxNE", ratio, 0.8, at_most=True, aim=0.65)


def overall(table, regions):
    paired, real = table.family.isin(PAIRS), table.cell.str.contains("real")
    parts = {
        "Coloured noise": (~paired & ~real, "ospa"),
        "Real EEG": (~paired & real, "ospa"),
        "Mirrored pairs": (paired, "ospa"),
        "Earth mover's": (~paired & ~real, "emd"),
    }
    columns = {
        title: table[rows].groupby("method", sort=False)[measure].mean()
        for title, (rows, measure) in parts.items()
    }
    shown = pd.DataFrame(columns)
    shown["Radius holds, %"] = regions.groupby("method").held.mean()
    return condensed(shown, [1, 1, 1, 1, 0])


def run(options):
    peers = ["trap_music", "irMxNE", "gamma_map"] * (not options.no_peers)
    table = table_of([*options.methods, *peers], CELLS, KINDS + MIRRORED, options)
    regions = calibration.regions_of(table)
    if options.figures:
        figure = calibration.draw(regions[~regions.cell.str.contains("real")])
        figure.savefig(options.figures / "calibration.png", dpi=110)
    publish(options, "places", overall(table, regions))
    yield from verdicts(table)
    yield from calibration.verdicts(regions)
