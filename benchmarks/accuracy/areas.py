"""How often patch_sbl's area interval holds a patch's, by the shape of its field alone.

The trials of wrong_heads.py all have one moment, whatever their area. So their densities lie
far outside the default range, which densities.py tests.
"""

import numpy as np
import pandas as pd

import mne_sparse_inverse as msi

from ..shared.running import in_parallel
from ..shared.verdicts import within
from ..shared.wrong_heads import CELLS, SIZED, trial


def run_head(cell, seed):
    """Return a row for the region nearest to each patch, if any was found."""
    rows = []
    for family, snr in SIZED:
        given = trial(*cell, family, snr, seed)
        regions = msi.patch_sbl(*given.inputs, density=None, output="fit").regions()
        if regions:
            region = min(
                regions, key=lambda r: np.linalg.norm(r.center - given.centres[0])
            )
            low, high = region.area_interval
            row = {
                "cell": " ".join(cell), "snr": snr, "size": family,
                "held": 100.0 * (low <= given.areas[0] <= high), "open": 100.0 * np.isinf(high),
                "area": 1e4 * region.area, "low": 1e4 * low, "high": 1e4 * high,
            }  # fmt: skip
            rows.append(row)
    return rows


def run(options):
    seeds = range(options.first_seed + 4, options.first_seed + 8)
    heads = in_parallel(
        run_head, [(c, seed) for seed in seeds for c in CELLS], options.jobs
    )
    table = pd.DataFrame([row for rows in heads for row in rows])
    facts = {"held": "mean", "open": "mean"} | dict.fromkeys(
        ["area", "low", "high"], "median"
    )
    for key in ("size", "cell", "snr"):
        print(table.groupby(key, sort=False).agg(facts).round(1).to_string())
    held = table.groupby("size").held.mean()
    yield from within("area interval holds, by size", held, 80, 98, (None, 95))
