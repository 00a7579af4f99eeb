"""The p-values of regions forced out of real noise: python benchmarks/p_values.py.

It needs ``MSI_DATA``. By default noise alone gives no region, and so no p-value to test;
here each method's options make it fit the noise.
"""

import argparse
import sys
import warnings

import mne
import numpy as np
from backgrounds import PEOPLE, draw
from joblib import Parallel, delayed
from measure import report

import mne_sparse_inverse as msi
from mne_sparse_inverse._common.memo import sharing

FORCED = [
    (msi.mxne, {"alpha": 50}),
    (msi.tf_mxne, {"alpha": 60}),
    (msi.sts, {"alpha": 60}),
    (msi.svb_sccd, {"alpha": 60}),
    (msi.sbl, {"noise": "covariance", "loose": 0, "tol": 1e-2}),
    (msi.patch_sbl, {}),  # which cannot be forced
]


def smallest(background, seed):
    """Return each method's smallest p-value. Every other draw is given as Epochs."""
    with (
        mne.use_log_level("error"),
        warnings.catch_warnings(action="ignore"),
        sharing(),
    ):
        noise = draw(background, seed)
        inputs = (
            (seed % 2 and noise.epochs) or noise.evoked,
            noise.forward,
            noise.noise_cov,
        )
        fits = [method(*inputs, output="fit", **options) for method, options in FORCED]
    return [
        min((region.p_value for region in fit.regions()), default=1) for fit in fits
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=40, help="from each background")
    draws = [
        (b, seed) for b in [*PEOPLE, "MEG"] for seed in range(parser.parse_args().draws)
    ]
    met, table = [], Parallel(2)(delayed(smallest)(*one) for one in draws)
    for (method, _), chances in zip(FORCED, np.transpose(table), strict=True):
        shares = 100 * np.mean(np.less.outer(chances, [0.05, 0.2, 0.5]), axis=0)
        detail = "below 0.2 and 0.5: {:.0f}%, {:.0f}%".format(*shares[1:])
        name = f"{method.__name__}: p below 0.05"
        met.append(report(name, shares[0], 8, at_most=True, unit="%", detail=detail))
    sys.exit(not all(met))
