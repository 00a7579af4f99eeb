"""The cases of speed.py for many fits."""

from functools import partial

import mne
import numpy as np
from joblib.externals.loky import get_reusable_executor
from measure import measure, report
from workloads import reference, spikes

import mne_sparse_inverse as msi


def fit_spikes(evokeds, head, method):
    """Return how many of the spikes give a region."""
    jobs = [(evoked, head.forward, head.noise_cov) for evoked in evokeds]
    return sum(bool(one.fit.regions()) for one in msi.fit_batch(method, jobs).values())


def fit_dipoles(evokeds, head):
    peaks = np.column_stack([e.data[:, e.time_as_index(0, True)[0]] for e in evokeds])
    sphere = mne.make_sphere_model((0, 0.012, 0.045), None)
    mne.fit_dipole(mne.EvokedArray(peaks, head.info), head.noise_cov, sphere)


def many_spikes():
    with mne.use_log_level("error"):
        evokeds, head = spikes(200)
    for count in (24, 200):
        load = partial(tuple, (evokeds[:count], head))
        peer = measure(load, fit_dipoles, repeats=3 if count < 100 else 1)
        for method in ("patch_sbl", "mxne"):
            ours = measure(load, fit_spikes, method=method)
            detail = f"{ours.seconds:.1f} s against {peer.seconds:.1f} s"
            detail += f"; {ours.result} found, peak {ours.peak_gb:.2f} GB"
            name = f"{count} spikes, {method} over fit_dipole"
            ratio = ours.seconds / peer.seconds
            yield report(name, ratio, 4, at_most=True, unit="x", detail=detail)


def eight_jobs():
    return "tf_mxne", [reference()] * 8


def fit_all(method, jobs, n_jobs):
    results = msi.fit_batch(method, jobs, n_jobs=n_jobs)
    get_reusable_executor().shutdown()
    return [result.fit.alpha for result in results.values()]


def batch():
    """No target: the gain from a second worker, start-up included."""
    one, two = (measure(eight_jobs, fit_all, n_jobs=n).seconds for n in (1, 2))
    print(
        f"fit_batch, 8 jobs: {one / two:.2f}x, from {one:.1f} s to {two:.1f} s with two"
    )
    yield from ()
