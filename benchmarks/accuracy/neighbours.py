"""Close and many sources, on the trials of shared/neighbours.py.

The defaults were set on the seeds from 100 up. ``trap_music`` is told the count.
"""

import mne
import pandas as pd

from mne_sparse_inverse import metrics
from mne_sparse_inverse._batch.registry import METHODS

from ..shared.neighbours import SCENES, SENSORS, trial
from ..shared.running import in_parallel
from ..shared.tables import condensed, publish
from ..shared.verdicts import report

BOUND = ("patch_sbl", "fit_dipoles")  # by the limits


def scores(names, kind, scene, seed):
    (inputs, centres), rows = trial(kind, scene, seed), []
    for name in names:
        if name in METHODS:
            found = METHODS[name](*inputs, output="fit").regions()
        else:
            found = mne.beamformer.trap_music(*inputs, len(centres))
        rows.append(
            {
                "method": name, "kind": kind, "scene": scene,
                "ospa": 1e3 * metrics.ospa(centres, found),
                "counted": 100.0 * (len(found) == len(centres)),
            }
        )  # fmt: skip
    return rows


def table_of(names, kinds, scenes, seeds, n_jobs):
    cases = [(names, k, scene, s) for k in kinds for s in seeds for scene in scenes]
    for kind in kinds:  # once, before the workers need its heads
        trial(kind, scenes[0], seeds[0])
    return pd.DataFrame([r for own in in_parallel(scores, cases, n_jobs) for r in own])


def run(options):
    names = [*options.methods, *["trap_music"] * (not options.no_peers)]
    seeds = range(options.first_seed, options.first_seed + 12)
    table = table_of(names, SENSORS, [*SCENES], seeds, options.jobs)
    means = table.pivot_table("ospa", "method", "kind", sort=False)
    cells = table.pivot_table("ospa", "method", ["kind", "scene"], sort=False)
    closest = table[(table.kind == "EEG") & (table.scene == "20 mm")]
    means["two, %"] = closest.groupby("method").counted.mean()
    print(f"Mean OSPA, mm\n{cells.round(1).to_string()}\n{means.round(1).to_string()}")
    shown = {
        f"{kind}, {title}": column
        for kind in SENSORS
        for title, column in [("20 mm", cells[kind, "20 mm"]), ("all", means[kind])]
    }
    publish(options, "neighbours", condensed(pd.DataFrame(shown), [1] * len(shown)))
    for name in means.index.intersection(BOUND):
        for kind, most, aim in [("EEG", 8, 5), ("MEG", 6.7, 4)]:
            value = means[kind][name]
            yield report(
                f"{name}, {kind}", value, most, at_most=True, unit=" mm", aim=aim
            )
        two = means["two, %"][name]
        yield report(f"{name}: two at 20 mm in EEG", two, 70, unit="%", aim=90)
