"""Earth mover's distance through a matching head model, on the trials of trials.py.

Our methods run with their defaults, which were tuned on seeds from 100 up. Each peer is
shown at the one setting that does best on these very trials.
"""

from functools import cache

import mne
import numpy as np

import mne_sparse_inverse as msi

from ..shared.running import cached_scores, in_parallel, results_folder
from ..shared.trials import CELLS, head, trial
from ..shared.verdicts import report
from .contenders import ABLATION, OURS, SETTINGS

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
    scores = cached_scores(path, jobs)
    return [scores[name] for name in settings]


def medians(settings, cells, n_trials, options):
    """Return each setting's median over trials in each cell."""
    folder = results_folder("extent")
    trials = [
        (cell, seed, settings, folder / f"{CELLS.index(cell)}-{seed}.json")
        for seed in range(options.first_seed, options.first_seed + n_trials)
        for cell in cells
    ]
    scores = in_parallel(score, trials, options.jobs)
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
    for name, most, aim in [("patch_sbl", 0.8, 0.45), ("sbl", 1, 0.8)]:
        ratio = table[name].mean() / peer.mean()
        yield report(f"{name} over MxNE", ratio, most, at_most=True, aim=aim)
    mean = table["patch_sbl"].mean()
    yield report("patch_sbl", mean, 9.1, at_most=True, unit=" mm", aim=6)
    behind = table["patch_sbl"] - np.min(
        [table[name] for name in peers.values()], axis=0
    )
    detail = str(CELLS[np.argmax(behind)])
    yield report(
        "patch_sbl behind any peer, worst cell",
        behind.max(),
        13,
        at_most=True,
        aim=1,
        unit=" mm",
        detail=detail,
    )
    for name in ("svb_sccd", "sts", "sgw_sbl"):
        ratio = table[name][large].mean() / peer[large].mean()
        yield report(f"{name} over MxNE, large patches", ratio, 1, at_most=True)


def run(options):
    wanted = [
        *options.methods,
        *(set(SETTINGS) - set(OURS) if not options.no_peers else []),
    ]
    settings = {name: one for name, one in SETTINGS.items() if name in wanted}
    show(table := medians(settings, CELLS, 8, options), CELLS)
    if len(table) == len(SETTINGS):
        yield from verdicts(table)


def ablation(options):
    """Go from sgw-SBL as published to its defaults."""
    show(table := medians(ABLATION, LARGE, 3, options), LARGE)
    first, *_, last = (row.mean() for row in table.values())
    yield report("defaults over published", last / first, 0.5, at_most=True)
