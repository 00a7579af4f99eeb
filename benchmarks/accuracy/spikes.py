"""Marked spikes: a patient's five, one or two planted foci, and a bipolar chain."""

import numpy as np
import pandas as pd

import mne_sparse_inverse as msi

from ..shared import patients, people
from ..shared.running import in_parallel
from ..shared.verdicts import report


def planted(patient, counts):
    """Return a Raw with foci at least 40 mm apart, marks up to 20 ms off, and the truth.

    A spike's peak is 2 to 4 times the background. A focus has three overlapping patches,
    whose fields correlate by 0.8 or more.
    """
    rng, marks = patient.rng, patient.marks(sum(counts))
    foci, signal, centres = (
        rng.permutation(np.repeat(range(len(counts)), counts)),
        0,
        [],
    )
    for focus in range(len(counts)):
        place = patient.place(centres[0] if centres else None, (0.04 * focus, np.inf))
        size, width = rng.uniform(2, 4) * patient.size, rng.uniform(0.01, 0.025)
        patches = [patient.patch(place, 10e-4)]
        while len(patches) < 3:
            other = patient.patch(place + rng.normal(0, 0.002, 3), 10e-4)
            patches += [other] * int(
                np.corrcoef(other.field, patches[0].field)[0, 1] > 0.8
            )
        for index, patch in enumerate(patches):
            course = patient.spike_train(marks[foci == focus][index::3], width)
            signal += np.outer(size * patch.field / patch.field.std(), course)
        centres.append(np.mean([patch.centre for patch in patches], axis=0))
    marks = marks + rng.uniform(-0.02, 0.02, len(marks))
    return patient.recorded(signal), marks, foci, np.array(centres)


def sort_one(person, cap, seed, job):
    patient = patients.Patient.draw(person, cap, seed, job)
    counts = [[24], [16, 8], [10], [20, 20]][job % 4]
    raw, marks, foci, centres = planted(patient, counts)
    types = msi.fit_spikes(raw, patient.head.forward, marks=marks, method="fit_dipoles")
    main = [np.bincount(foci[one.indices]).argmax() for one in types]
    own = np.concatenate(
        [foci[t.indices] == k for t, k in zip(types, main, strict=True)]
    )
    singles = [
        np.linalg.norm(one.positions - centres[foci[one.indices]], axis=1)
        for one in types
    ]
    return {
        "foci": len(counts),
        "cap": cap,
        "right": 100.0 * (sorted(main) == [*range(len(counts))]),
        "types": len(types),
        "in their type": 100 * own.sum() / len(marks),
        "single, mm": 1e3 * np.median(np.concatenate(singles)),
    }


def chain_one(person, cap, seed, job):
    patient = patients.Patient.draw(person, cap, seed, job)
    raw, marks, _, (centre,) = planted(patient, [24])
    one, other = (
        msi.fit_spikes(data, patient.head.forward, marks=marks)[0]
        .fit.regions()[0]
        .center
        for data in (raw, patients.double_banana(raw))
    )
    gaps = {
        "referential": one - centre,
        "bipolar": other - centre,
        "apart": one - other,
    }
    return {name: 1e3 * np.linalg.norm(gap) for name, gap in gaps.items()}


def has_false_region(person, cap, seed, job, count):
    """Return whether ``count`` spikes of one focus give a region over 30 mm from it."""
    patient = patients.Patient.draw(person, cap, seed, job)
    raw, marks, _, (centre,) = planted(patient, [count])
    regions = msi.fit_spikes(raw, patient.head.forward, marks=marks)[0].fit.regions()
    return any(
        r.significant and np.linalg.norm(r.center - centre) > 0.03 for r in regions
    )


def is_left_temporal(head, places):
    x, y, z = people.to_mni(head, places).T
    return (x < -15) & (y > -50) & (y < 30) & (z < 5)


def real():
    """Return how many of the five are left temporal alone, and two moves between spans."""
    spikes = people.spikes()
    head = people.head_for(spikes)
    alone = [msi.fit_spikes(spikes[k], head.forward)[0] for k in range(len(spikes))]
    places = [one.fit.regions()[0].center for one in alone]
    cuts = [spikes, spikes.copy().crop(-0.5, 0.5), spikes.copy().crop(-0.3, 0.1)]
    ours = [msi.fit_spikes(cut, head.forward)[0].fit for cut in cuts]
    plain = [
        msi.patch_sbl(spikes.average(), head.forward, output="fit", **span)
        for span in ({}, {"tmin": -0.1, "tmax": 0.05})
    ]
    centres = (np.array([fit.regions()[0].center for fit in x]) for x in (ours, plain))
    moves = [1e3 * np.linalg.norm(x - x[:, None], axis=2).max() for x in centres]
    return int(is_left_temporal(head, places).sum()), *moves


def run(options):
    alone, move, plain = real()
    yield report("real spikes, each alone: left temporal", alone, 4, aim=5)
    detail = f"patch_sbl, with the slow wave or without: {plain:.0f} mm"
    name = "their average's move between spans"
    yield report(name, move, 10, at_most=True, unit="mm", detail=detail)
    table = pd.DataFrame(
        in_parallel(sort_one, patients.draws(options, 12), options.jobs)
    )
    print(table.groupby(["foci", "cap"]).mean().round(1).to_string())
    for foci, right in table.groupby("foci").right.mean().items():
        yield report(f"{foci} planted: as many types", right, 90, unit="%")
    draws = [draw for draw in patients.draws(options, 10) if draw[1] == "19"]
    table = pd.DataFrame(in_parallel(chain_one, draws, options.jobs))
    print(table.agg(["median", "mean"]).round(1).to_string())
    name = "bipolar from referential, median"
    yield report(name, table.apart.median(), 5, at_most=True, unit="mm")
    for count, spikes, most in [(1, "a single spike", 30), (5, "five spikes", 10)]:
        jobs = [(*draw, count) for draw in patients.draws(options, 5)]
        share = 100 * np.mean(in_parallel(has_false_region, jobs, options.jobs))
        yield report(
            f"{spikes}: a false region", share, most, at_most=True, unit="%", aim=2
        )
