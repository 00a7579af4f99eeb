"""Default calls, beside what users would run instead; and how they grow."""

import tempfile
import time
from functools import partial

import mne
import numpy as np

import mne_sparse_inverse as msi
from mne_sparse_inverse._study.registry import METHODS

from ..accuracy import groups as group_trials
from ..accuracy import rhythms as rhythm_trials
from ..shared import people
from ..shared.trials import shallow_places
from ..shared.verdicts import report
from ..shared.workloads import DATA, reference, simulated
from .timing import growth, measure, slower


def minimum_norm(evoked, forward, noise_cov):
    inverse = mne.minimum_norm.make_inverse_operator(evoked.info, forward, noise_cov)
    return mne.minimum_norm.apply_inverse(evoked, inverse)


def in_turn(*inputs):
    """Time all in turn, so that the machine's drift falls on them alike."""
    calls = [minimum_norm, *(partial(one, output="fit") for one in METHODS.values())]
    seconds = np.empty((5, len(calls)))
    for turn, which in np.ndindex(seconds.shape):
        start = time.perf_counter()
        calls[which](*inputs)
        seconds[turn, which] = time.perf_counter() - start
    return np.median(seconds, axis=0)


def dspm():
    loads = (
        {"auditory": reference, "visual": partial(reference, "visual")} if DATA else {}
    )
    for condition, load in (loads | {"simulated": simulated}).items():
        peer, *ours = measure(load, in_turn).result
        for name, seconds in zip(METHODS, ours, strict=True):
            yield slower(f"{name} over dSPM, {condition}", seconds, peer, 0.75, aim=0.3)


def scaling():
    base = measure(simulated, msi.tf_mxne, repeats=3)
    long = measure(partial(simulated, n_times=3010), msi.tf_mxne)
    fine = measure(partial(simulated, "ico5"), msi.tf_mxne, repeats=3)
    yield from growth("tf_mxne, 10 times the samples", base, long, 10)
    yield from growth("tf_mxne, 2.5 times the sources", base, fine, 2.5)


def fists(copies=1):
    trials = people.fists(people.MOTOR[0])
    task, rest = (
        mne.EpochsArray(np.tile(e.get_data(), (copies, 1, 1)), e.info) for e in trials
    )
    return task, people.head_for(task).forward, rest


def rhythms():
    if not DATA:
        return print("Skipped: set MSI_DATA.")
    ours = measure(fists, rhythm_trials.ours, repeats=3)
    peer = measure(fists, rhythm_trials.dics, repeats=3, count=2)
    yield slower("power_contrast over DICS", ours.seconds, peer.seconds, 3)
    large = measure(partial(fists, 10), rhythm_trials.ours, repeats=3)
    yield from growth("power_contrast, 10 times the trials", ours, large, 10)


def fit_people(paths, forward, folder):
    msi.fit_group(
        "mxne", [(path, forward) for path in paths], n_regions=1, out_dir=folder
    )


def groups():
    """Fit 20 and 200 people, from files of averages."""
    if not DATA:
        return print("Skipped: set MSI_DATA.")
    rng = np.random.default_rng(3)
    with tempfile.TemporaryDirectory() as folder:
        where, paths = shallow_places(rng, 1)[0], []
        for number, epochs in enumerate(group_trials.noise(20, rng)):
            group_trials.plant(epochs, where, 5 * group_trials.WEAK, rng)
            paths.append(f"{folder}/{number}-ave.fif")
            epochs.average().save(paths[-1])
        forward = group_trials.head(tuple(epochs.ch_names)).forward
        small, large = (
            measure(partial(tuple, (paths * n, forward, f"{folder}/{n}")), fit_people)
            for n in (1, 10)
        )
    for what, unit, most, before, after in [
        ("time", "s", 12, small.seconds, large.seconds),
        ("peak memory", "GB", 2, small.peak_gb, large.peak_gb),
    ]:
        name, detail = (
            f"200 people over 20: {what}",
            f"{before:.2f} to {after:.2f} {unit}",
        )
        yield report(name, after / before, most, at_most=True, unit="x", detail=detail)
