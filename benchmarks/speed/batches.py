"""Many fits."""

from functools import partial
from tempfile import TemporaryDirectory

import mne
import numpy as np
from threadpoolctl import threadpool_limits

import mne_sparse_inverse as msi

from ..shared import workloads
from ..shared.verdicts import report
from .timing import faster, measure, slower


def fit_spikes(evokeds, head, method, n_jobs=None):
    """Return how many of the spikes give a region."""
    jobs = [(evoked, head.forward, head.noise_cov) for evoked in evokeds]
    with TemporaryDirectory() as folder:  # a long batch's fits are to wait on disk
        out_dir = folder if len(jobs) > 100 else None
        results = msi.fit_batch(method, jobs, n_jobs=n_jobs, out_dir=out_dir)
        return sum(bool(one.fit.regions()) for one in results.values())


def on_one_thread(*inputs, **options):
    with threadpool_limits(1):
        return fit_spikes(*inputs, **options)


def fit_dipoles(evokeds, head):
    peaks = np.column_stack([e.data[:, e.time_as_index(0, True)[0]] for e in evokeds])
    sphere = mne.make_sphere_model((0, 0.012, 0.045), None)
    mne.fit_dipole(mne.EvokedArray(peaks, head.info), head.noise_cov, sphere)


def spikes(_):
    """Take each figure from three runs in turn, as the machine drifts."""
    evokeds, head = workloads.spikes(24)
    load, methods = partial(tuple, (evokeds, head)), ("patch_sbl", "mxne")
    calls = [fit_dipoles, *(partial(fit_spikes, method=name) for name in methods)]
    runs = [[measure(load, call).seconds for call in calls] for _ in range(3)]
    peer, *ours = np.median(runs, axis=0)
    for name, seconds in zip(methods, ours, strict=True):
        yield slower(f"24 spikes, {name} over fit_dipole", seconds, peer, 1.5, aim=0.7)


def workers(_):
    evokeds, head = workloads.spikes(200)
    for count, method, least in [(8, "tf_mxne", 0.7), (200, "patch_sbl", 1.5)]:
        load = partial(tuple, (evokeds[:count], head))
        repeats = 3 if count < 100 else 1
        one = measure(load, on_one_thread, repeats=repeats, method=method)
        two = measure(load, fit_spikes, repeats=repeats, method=method, n_jobs=2)
        yield faster(f"{count} {method} fits, two workers against one", two, one, least)
    detail = f"{one.result} give a region"
    yield report(
        "  peak memory", one.peak_gb, 1.1, at_most=True, unit=" GB", detail=detail
    )
