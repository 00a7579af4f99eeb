"""A growing rhythm that changes frequency, in real EEG; and the same EEG without it."""

import mne
import numpy as np
import pandas as pd

import mne_sparse_inverse as msi

from ..shared import patients
from ..shared.running import in_parallel
from ..shared.verdicts import report


def run_one(person, cap, seed, job):
    """Return the first region's error, in mm, from each kind of data; NaN if it is empty."""
    patient = patients.Patient.draw(person, cap, seed, job)
    rng, times = patient.rng, patient.raw.times
    patch = patient.patch(patient.place(), rng.uniform(4e-4, 20e-4))
    length, start = rng.choice([1, 2, 4]), rng.uniform(20, times[-1] - 15)
    course = patients.seizure(times, start, length, rng)
    inside = (times >= start) & (times <= start + length)
    size = patient.raw.get_data()[:, inside].std(axis=0).mean()
    seizing = patient.recorded(
        np.outer(2 * size * patch.field / patch.field.std(), course)
    )
    quiet, span = patient.recorded(0), {"tmin": start, "tmax": start + length}
    cases = {
        "Evoked": (mne.EvokedArray(seizing.get_data()[:, inside], seizing.info), {}),
        "Raw": (seizing, span),
        "Raw, none": (quiet, span),
        "average, none": (patients.epochs_at(quiet, patient.marks(30)).average(), {}),
    }
    row = {"cap": cap}
    for name, (data, options) in cases.items():
        found = msi.patch_sbl(
            data, patient.head.forward, output="fit", **options
        ).regions()
        gap = np.linalg.norm(found[0].center - patch.centre) if found else np.nan
        row[name] = 1e3 * gap
    return row


def run(options):
    table = pd.DataFrame(
        in_parallel(run_one, patients.draws(options, 10), options.jobs)
    )
    print(table.groupby("cap")[["Evoked", "Raw"]].median().round(1).to_string())
    for name, least in {"Evoked": 80, "Raw": 88}.items():
        placed = 100 * np.mean(table[name] < 15)
        yield report(f"within 15 mm, from {name}", placed, least, unit="%")
    for name, most in {"average": 5, "Raw": 5}.items():
        false = 100 * table[f"{name}, none"].notna().mean()
        yield report(
            f"a region without one, {name}", false, most, at_most=True, unit="%"
        )
