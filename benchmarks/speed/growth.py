"""Time and memory at ten times the sources, the samples, the trials and the people."""

import tempfile
from functools import partial

import mne
import numpy as np
import pandas as pd

import mne_sparse_inverse as msi

from ..accuracy import groups as group_trials
from ..accuracy import rhythms as rhythm_trials
from ..shared.tables import publish
from ..shared.trials import shallow_places
from ..shared.verdicts import report
from ..shared.workloads import DATA, simulated, three_patches
from .defaults import fists
from .timing import measure


def trials(count):
    evoked, forward, _ = simulated()
    rng = np.random.default_rng(0)
    data = (
        rng.standard_normal((count, *evoked.data.shape))
        * evoked.data.std(axis=1)[:, None]
    )
    return mne.EpochsArray(evoked.data + data, evoked.info, tmin=evoked.tmin), forward


def growth(options):
    sources = [partial(simulated, spacing) for spacing in ("oct5", "ico5")]
    samples = [partial(simulated, n_times=count) for count in (301, 3010)]
    eeg = [
        partial(three_patches, None, "mgh60", "ico5", count) for count in (200, 2000)
    ]
    ctf = [
        partial(three_patches, "ctf275", None, "oct6", count) for count in (256, 2560)
    ]
    cases = [
        ("Sources", "patch_sbl", msi.patch_sbl, sources),
        (
            "Sources",
            "tf_mxne(guided=False)",
            partial(msi.tf_mxne, guided=False),
            sources,
        ),
        ("Samples", "tf_mxne", msi.tf_mxne, samples),
        ("Samples", "svb_sccd", msi.svb_sccd, eeg),
        ("Samples", "sts", msi.sts, ctf),
        ("Trials", "patch_sbl", msi.patch_sbl, [partial(trials, n) for n in (40, 400)]),
        ("Trials", "power_contrast", rhythm_trials.ours, [fists, partial(fists, 10)]),
    ]
    rows = {}
    for what, name, function, loads in cases if DATA else cases[:-1]:
        small, large = (measure(load, function, repeats=3) for load in loads)
        row = rows[f"{what}: ``{name}``"] = {}
        for title, unit, key in [
            ("Time", "s", "seconds"),
            ("Memory", "GB", "added_gb"),
        ]:
            before, after = getattr(small, key), getattr(large, key)
            row[title] = after / before
            yield report(
                f"{what} x 10, {name}: {title.lower()}", row[title], 15, aim=10,
                at_most=True, unit="x", detail=f"{before:.2f} to {after:.2f} {unit}",
            )  # fmt: skip
    publish(options, "growth", pd.DataFrame(rows).T)


def fit_people(paths, forward, folder):
    msi.fit_group(
        "mxne", [(path, forward) for path in paths], n_regions=1, out_dir=folder
    )


def groups(_):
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
