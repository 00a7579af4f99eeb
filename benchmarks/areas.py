"""How often patch_sbl's area interval holds a patch's: python benchmarks/areas.py.

The trials are those of wrong_heads.py, with one source each. It exits non-zero if the
interval holds under 80% or over 95% of the patches of any size.
"""

import argparse
import sys
import warnings

import mne
import numpy as np
import pandas as pd
from calibration import within
from joblib import Parallel, delayed
from wrong_heads import CELLS, SIZED, trial

import mne_sparse_inverse as msi
from mne_sparse_inverse._common.memo import sharing


def run_head(cell, seed):
    """Yield the region nearest to each patch, if any was found."""
    for family, snr in SIZED:
        with (
            mne.use_log_level("error"),
            warnings.catch_warnings(action="ignore"),
            sharing(),
        ):
            given = trial(*cell, family, snr, seed)
            regions = msi.patch_sbl(*given.inputs, output="fit").regions()
        if regions:
            region = min(
                regions, key=lambda r: np.linalg.norm(r.center - given.centres[0])
            )
            low, high = region.area_interval
            yield {
                "cell": " ".join(cell), "snr": snr, "size": family,
                "held": 100.0 * (low <= given.areas[0] <= high), "open": 100.0 * np.isinf(high),
                "area": 1e4 * region.area, "low": 1e4 * low, "high": 1e4 * high,
            }  # fmt: skip


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=range(4, 8))
    parser.add_argument("--jobs", type=int, default=2)
    options = parser.parse_args()
    heads = Parallel(options.jobs)(
        delayed(lambda *head: [*run_head(*head)])(cell, seed)
        for seed in options.seeds
        for cell in CELLS
    )
    table = pd.DataFrame([row for rows in heads for row in rows])
    facts = {"held": "mean", "open": "mean"} | dict.fromkeys(
        ["area", "low", "high"], "median"
    )
    for key in ("size", "cell", "snr"):
        print(table.groupby(key, sort=False).agg(facts).round(1).to_string())
    held = table.groupby("size").held.mean()
    sys.exit(not all([*within("area interval holds, by size", held, 80, 95)]))
