"""Five people's real P3, a slow and widespread response, from averages with no covariance."""

import numpy as np

import mne_sparse_inverse as msi

from ..shared import people
from ..shared.running import in_parallel
from ..shared.verdicts import report


def explained_at_peak(person):
    """Return the percentage of the field that `patch_sbl` explains at the P3's peak."""
    evoked = people.p3()[person]
    fit = msi.patch_sbl(evoked, people.head_for(evoked).forward, output="fit")
    residual = fit.residual.copy().crop(0.3, 0.6).data
    data = residual + fit.predicted.copy().crop(0.3, 0.6).data
    peak = np.argmax(data.std(axis=0))
    return 100 * (1 - np.sum(residual[:, peak] ** 2) / np.sum(data[:, peak] ** 2))


def run(options):
    people.head_for(people.p3()[0])  # Build the head once, before the workers need it.
    explained = np.array(
        in_parallel(explained_at_peak, [(k,) for k in range(5)], options.jobs)
    )
    print(f"Explained at the peak, %: {explained.round()}")
    yield report("P3s that are not empty", np.count_nonzero(explained), 5)
    yield report("P3s with 80% of the peak explained", np.sum(explained >= 80), 4)
