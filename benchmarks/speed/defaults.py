"""Default calls, beside what users would run instead."""

import time
from functools import partial

import mne
import numpy as np
import pandas as pd

from mne_sparse_inverse._batch.registry import METHODS

from ..accuracy import rhythms as rhythm_trials
from ..shared import overlapping, people
from ..shared.tables import publish, span
from ..shared.verdicts import report
from ..shared.workloads import DATA, each_condition, reference, sample_forward
from .timing import measure, slower


def minimum_norm(evoked, forward, noise_cov):
    inverse = mne.minimum_norm.make_inverse_operator(evoked.info, forward, noise_cov)
    return mne.minimum_norm.apply_inverse(evoked, inverse)


def step_down(*inputs, calls, turns):
    """Return dSPM's time and each call's. In turn, the machine's drift falls on all alike."""
    calls = [minimum_norm, *calls]
    seconds = np.empty((turns, len(calls)))
    for turn, which in np.ndindex(seconds.shape):
        start = time.perf_counter()
        calls[which](*inputs)
        seconds[turn, which] = time.perf_counter() - start
    return np.median(seconds, axis=0)


def dspm(options):
    forms = {
        "Default": ({}, 0.35, 0.15),
        "``guided=False``": ({"guided": False}, 1, 0.5),
    }
    calls = {
        (name, form): partial(method, output="fit", **given)
        for form, (given, *_) in forms.items()
        for name, method in METHODS.items()
        if not (given and name == "fit_dipoles")
    }
    times = np.array(
        [
            measure(load, step_down, calls=[*calls.values()], turns=3).result
            for load in each_condition().values()
        ]
    )
    cells = {}
    for (name, form), ratios in zip(
        calls, (times[:, 1:] / times[:, :1]).T, strict=True
    ):
        _, most, aim = forms[form]
        cells[f"``{name}``", form] = span(ratios, 2)
        yield report(
            f"{name} over dSPM, {form.strip('`').lower()}", ratios.max(), most,
            at_most=True, unit="x", aim=aim, detail=str(ratios.round(2)),
        )  # fmt: skip
    cells["dSPM, in seconds", "Default"] = span(times[:, 0])
    publish(options, "dspm", pd.Series(cells).unstack(sort=False))


def twelve_sources():
    return overlapping.trial("MEG", 12, 0)[0]


def sample_eeg():
    evoked = mne.read_evokeds(DATA / "sample-ave.fif.gz", 0, baseline=(None, 0))
    evoked.pick("eeg").info["bads"] = ["EEG 053"]
    forward = sample_forward(evoked.info, "oct6", "eeg")
    return evoked, forward, mne.read_cov(DATA / "sample-cov.fif")


def has_converged(*inputs, **options):
    return METHODS["tf_mxne"](*inputs, output="fit", **options).converged


def many(options):
    """Time fits of twelve overlapping sources, and of twelve regions forced on real EEG."""
    if not DATA:
        return print("Skipped: set MSI_DATA.")
    calls = [partial(method, output="fit") for method in METHODS.values()]
    peer, *ours = measure(twelve_sources, step_down, calls=calls, turns=3).result
    for name, seconds in zip(METHODS, ours, strict=True):
        yield slower(f"{name} over dSPM, twelve sources", seconds, peer, 1.5, aim=0.5)
    row = {
        f"``{name}``": f"{s / peer:.1f}" for name, s in zip(METHODS, ours, strict=True)
    }
    publish(options, "many", pd.DataFrame(row, ["Over dSPM's time"]))
    six, twelve = (
        measure(sample_eeg, has_converged, repeats=3, n_regions=n) for n in (6, 12)
    )
    yield slower(
        "tf_mxne, twelve regions over six", twelve.seconds, six.seconds, 4, aim=2
    )
    yield report("  of the two, converged", six.result + twelve.result, 2)


def published(options):
    """Fit with the papers' own settings, which explain much of the noise too."""
    calls = {
        "svb_sccd": ({"alpha": "discrepancy", "time_rank": None}, 8),
        "sgw_sbl": (
            {"cutoff": 20, "noise": "covariance", "depth": None, "loose": 0},
            4,
        ),
    }
    fits = [
        partial(METHODS[name], output="fit", **given)
        for name, (given, _) in calls.items()
    ]
    (peer, *ours), rows = measure(reference, step_down, calls=fits, turns=3).result, {}
    for (name, (given, most)), seconds in zip(calls.items(), ours, strict=True):
        yield slower(f"{name} as published, over dSPM", seconds, peer, most, aim=2)
        words = ", ".join(f"{key}={value!r}" for key, value in given.items())
        rows[f"``{name}({words})``"] = {
            "Seconds": seconds,
            "Over dSPM's": seconds / peer,
        }
    publish(options, "published", pd.DataFrame(rows).T)


def fists(copies=1):
    trials = people.fists(people.MOTOR[0])
    task, rest = (
        mne.EpochsArray(np.tile(e.get_data(), (copies, 1, 1)), e.info) for e in trials
    )
    return task, people.head_for(task).forward, rest


def rhythms(_):
    if not DATA:
        return print("Skipped: set MSI_DATA.")
    ours = measure(fists, rhythm_trials.ours, repeats=3)
    peer = measure(fists, rhythm_trials.dics, repeats=3, count=2)
    yield slower("power_contrast over DICS", ours.seconds, peer.seconds, 3)
