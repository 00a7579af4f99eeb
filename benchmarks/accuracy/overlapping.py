"""Many sources that overlap in time, on the scenes of shared/overlapping.py.

The defaults were set on the seeds from 108 up. The peer, irMxNE, is shown at the one of
three penalties that does best for each sensor type and number of sources.
"""

import numpy as np
import pandas as pd
from scipy.cluster.hierarchy import fclusterdata

import mne_sparse_inverse as msi

from ..shared.neighbours import SENSORS
from ..shared.overlapping import COUNTS, trial
from ..shared.running import in_parallel
from ..shared.tables import publish
from ..shared.verdicts import report

OURS = {
    "patch_sbl": (msi.patch_sbl, {}),
    "fit_dipoles": (msi.fit_dipoles, {}),
    "tf_mxne": (msi.tf_mxne, {}),
    "unguided mxne": (msi.mxne, {"guided": False}),
    "unguided tf_mxne": (msi.tf_mxne, {"guided": False}),
}
PEERS = {f"irMxNE {alpha}": alpha for alpha in (10, 20, 30)}
# A method, the numbers of sources, and the limit and the aim on its OSPA over irMxNE's.
LIMITS = [
    ("patch_sbl", COUNTS, {"MEG": (0.9, 0.7), "EEG": (0.7, 0.5)}),
    ("patch_sbl", (12,), {"MEG": (1.1, 0.8), "EEG": (1.0, 0.6)}),
    ("unguided mxne", COUNTS, dict.fromkeys(SENSORS, (1.1, 0.9))),
    ("unguided tf_mxne", COUNTS, dict.fromkeys(SENSORS, (1.1, 0.9))),
]


def irmxne(inputs, alpha):
    """Return the positions of irMxNE's dipoles, with those within 12 mm merged."""
    stc = msi.compat.mixed_norm(*inputs, alpha, loose=0.2, depth=0.9, n_mxne_iter=6)
    spaces = zip(inputs[1]["src"], stc.vertices, strict=True)
    positions = np.vstack([space["rr"][vertices] for space, vertices in spaces])
    if len(positions) < 2:
        return positions
    groups, sizes = (
        fclusterdata(positions, 0.012, "distance"),
        np.linalg.norm(stc.data, axis=1),
    )
    return [
        np.average(positions[groups == k], 0, sizes[groups == k]) for k in set(groups)
    ]


def scores(names, kind, count, seed):
    (inputs, centres), rows = trial(kind, count, seed), []
    for name in names:
        if name in PEERS:
            found = irmxne(inputs, PEERS[name])
        else:
            method, options = OURS[name]
            found = method(*inputs, output="fit", **options).regions()
        ospa = 1e3 * msi.metrics.ospa(centres, found)
        rows.append({"method": name, "kind": kind, "count": count, "ospa": ospa})
    return rows


def table_of(names, kinds, counts, seeds, n_jobs):
    """Return the mean OSPA, in mm, of each method in each kind of scene."""
    for kind in kinds:  # Build each head once, before the workers need it.
        trial(kind, counts[0], seeds[0])
    cases = [(names, k, count, s) for k in kinds for count in counts for s in seeds]
    rows = [row for some in in_parallel(scores, cases, n_jobs) for row in some]
    return pd.DataFrame(rows).pivot_table(
        "ospa", "method", ["kind", "count"], sort=False
    )


def run(options):
    names = [name for name in OURS if name.split()[-1] in options.methods]
    peers = [] if options.no_peers else [*PEERS]
    seeds = range(options.first_seed, options.first_seed + 12)
    table = table_of(names + peers, SENSORS, COUNTS, seeds, options.jobs)
    if peers:
        table.loc["irMxNE"] = table.loc[peers].min()
        table = table.drop(peers)
    print(f"Mean OSPA, mm\n{table.round(1).to_string()}")
    shown = table.set_axis(
        [f"{kind}, {count}" for kind, count in table.columns], axis=1
    )
    publish(options, "overlapping", shown)
    for name, counts, limits in LIMITS:
        for kind, (limit, aim) in limits.items() if peers and name in names else []:
            means = table[kind][[*counts]].mean(axis=1)
            title = f"{name} over irMxNE, {kind}, {'/'.join(map(str, counts))}"
            yield report(
                title, means[name] / means["irMxNE"], limit, at_most=True, aim=aim
            )
