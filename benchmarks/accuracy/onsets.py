"""A small onset, 20 ms ahead of a larger source 25 to 60 mm away, in 30 spikes of real EEG."""

import mne
import numpy as np
import pandas as pd

import mne_sparse_inverse as msi

from ..shared import patients
from ..shared.running import in_parallel
from ..shared.verdicts import report

LAG, SHARE = 0.02, 0.4


def at_half_rise(epochs, head):
    """Return the place of MNE's dipole, where the field has half of its peak."""
    evoked = epochs.average().crop(-0.1, 0.06)
    sizes = evoked.data.std(axis=0)
    sample = (
        np.flatnonzero(sizes[: sizes.argmax()] < sizes.max() / 2).max(initial=-1) + 1
    )
    cov = mne.compute_covariance(epochs, tmax=-0.15, method="shrunk")
    evoked.crop(*evoked.times[[sample, sample]])
    evoked.set_montage(head.info.get_montage(), on_missing="ignore")
    return mne.fit_dipole(evoked, cov, patients.conductor(head.bem), head.trans)[0].pos[
        0
    ]


def run_one(person, cap, seed, job, peer):
    patient = patients.Patient.draw(person, cap, seed, job)
    rng, marks = patient.rng, patient.marks(30)
    later = patient.patch(place := patient.place(), 10e-4)
    early = patient.patch(patient.place(place, (0.025, 0.06)), 4e-4)
    size, width = rng.uniform(2, 5) * patient.size, rng.uniform(0.01, 0.02)
    density = size / later.field.std()
    signal = np.outer(density * later.field, patient.spike_train(marks, width))
    density *= SHARE * later.area / early.area
    signal += np.outer(density * early.field, patient.spike_train(marks, width, -LAG))
    raw = patient.recorded(signal)
    spikes = msi.fit_spikes(raw, patient.head.forward, marks=marks)[0]
    fit, regions = spikes.fit, spikes.fit.regions()
    first = min(regions, key=lambda r: np.inf if r.onset is None else r.onset)
    row = {"cap": cap, "regions": len(regions)}
    row["ours"] = 1e3 * np.linalg.norm(first.center - early.centre)
    if peer:
        place = at_half_rise(patients.epochs_at(raw, marks), patient.head)
        row["fit_dipole"] = 1e3 * np.linalg.norm(place - early.centre)
    truths = np.array([early.centre, later.centre])
    gaps = np.linalg.norm(truths[:, None] - [r.center for r in regions], axis=2)
    pair = gaps.argmin(axis=1) + 1
    times = np.arange(-0.1, 0.05, 1e-4)
    course = msi.simulation.spike(times + LAG + np.c_[spikes.shifts], 0, width).mean(
        axis=0
    )
    if len({*pair}) == 2 and (interval := regions[pair[0] - 1].onset_interval):
        onset = times[np.argmax(course > course.max() / 2)]
        row["onset held"] = 100.0 * (interval[0] <= onset <= interval[1])
    for lag in fit.propagation().dropna().itertuples():
        if {lag.first, lag.second} == {*pair}:
            sign = 1 if lag.first == pair[0] else -1
            row["held"] = 100.0 * (lag.lag_low <= sign * LAG <= lag.lag_high)
            row["right"] = 100.0 * (sign > 0) if lag.determined else np.nan
            row["width"] = 1e3 * (lag.lag_high - lag.lag_low)
    return row


def run(options):
    jobs = [(*draw, not options.no_peers) for draw in patients.draws(options, 10)]
    table = pd.DataFrame(in_parallel(run_one, jobs, options.jobs))
    table["two"] = 100.0 * table.held.notna()
    print(table.groupby("cap").mean().round(1).to_string())
    print(
        f"of {len(table)}: a lag in {table.held.count()}, an order in {table.right.count()}"
    )
    if not options.no_peers:
        ours, theirs = table.ours.mean(), table.fit_dipole.mean()
        detail = f"{ours:.1f} and {theirs:.1f} mm"
        name = "the onset's error, over fit_dipole's"
        yield report(name, ours / theirs, 0.8, at_most=True, aim=0.5, detail=detail)
    yield report("the order is right", table.right.mean(), 95, unit="%")
    yield report("the onset's interval holds", table["onset held"].mean(), 75, unit="%")
    yield report("the lag's interval holds", table.held.mean(), 85, unit="%")
