"""Earth mover's distance through a matching head model: python benchmarks/extent.py.

The trials are those of trials.py. Our methods run with their defaults, which were
tuned on seeds from 100 up; the seeds here start at 0. Each peer is shown at the one
setting that does best on these very trials. Scores are cached, so a run resumes.
"""

import argparse
import sys
import warnings
from functools import cache

import mne
import numpy as np
from contenders import ABLATION, OURS, SETTINGS
from joblib import Parallel, delayed
from measure import cached_scores, report, results_folder
from trials import CELLS, head, trial

import mne_sparse_inverse as msi
from mne_sparse_inverse._common.memo import sharing

LARGE = [cell for cell in CELLS if cell[1] in ("large patch", "three patches")]


def distance(setting, sim, forward):
    try:
        stc = setting(sim.evoked, forward, sim.noise_cov)
    except RuntimeError:  # as MNE reports an empty estimate
        stc = None
    if stc is None or not stc.data.any():  # no better than a uniform map
        vertices = [space["vertno"] for space in forward["src"]]
        stc = mne.SourceEstimate(np.ones((forward["nsource"], 1)), vertices, 0, 1)
    return 1e3 * msi.metrics.earth_movers_distance(sim.stc, stc, forward)


def score(cell, seed, settings, path):
    """Return the distance in mm of each setting on one trial."""
    sim = cache(lambda: trial(*cell, seed))
    jobs = {
        name: lambda setting=setting: distance(setting, sim(), head(cell[0]).forward)
        for name, setting in settings.items()
    }
    with (
        mne.use_log_level("error"),
        warnings.catch_warnings(action="ignore"),
        sharing(),
    ):
        scores = cached_scores(path, jobs)
    return [scores[name] for name in settings]


def medians(settings, cells, n_trials, n_jobs):
    """Return each setting's median over trials in each cell."""
    folder = results_folder("extent", "extent.py", "contenders.py", "trials.py")
    scores = Parallel(n_jobs, verbose=1)(
        delayed(score)(
            cell, seed, settings, folder / f"{CELLS.index(cell)}-{seed}.json"
        )
        for seed in range(n_trials)
        for cell in cells
    )
    table = np.median(np.reshape(scores, (n_trials, len(cells), -1)), axis=0)
    return dict(zip(settings, table.T, strict=True))


def show(table, cells):
    for part in range(3):
        print(
            " " * 27,
            *(f"{str(cell[part]).split()[0]:>5}" for cell in cells),
            " mean" * (part == 2),
        )
    for name, row in table.items():
        print(f"{name:<27}", *(f"{value:5.1f}" for value in [*row, row.mean()]))


def verdicts(table):
    peers = {}
    for name in sorted(set(table) - set(OURS), key=lambda name: table[name].mean()):
        peers.setdefault(name.split(",")[0], name)
    print("\nBest settings:", "; ".join(peers.values()))
    peer, large = table[peers["MxNE"]], [cell in LARGE for cell in CELLS]
    for name, target in [("patch_sbl", 0.45), ("sbl", 0.8)]:
        yield report(
            f"{name} over MxNE", table[name].mean() / peer.mean(), target, at_most=True
        )
    behind = table["patch_sbl"] - np.min(
        [table[name] for name in peers.values()], axis=0
    )
    detail = str(CELLS[np.argmax(behind)])
    yield report(
        "patch_sbl behind any peer, worst cell",
        behind.max(),
        1,
        at_most=True,
        unit=" mm",
        detail=detail,
    )
    for name in ("svb_sccd", "sts", "sgw_sbl"):
        ratio = table[name][large].mean() / peer[large].mean()
        yield report(f"{name} over MxNE, large patches", ratio, 1, at_most=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=8, help="in each cell")
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--ablation", action="store_true", help="of sgw_sbl instead")
    options = parser.parse_args()
    settings, cells = (ABLATION, LARGE) if options.ablation else (SETTINGS, CELLS)
    table = medians(settings, cells, options.trials, options.jobs)
    show(table, cells)
    sys.exit(not options.ablation and not all(list(verdicts(table))))
