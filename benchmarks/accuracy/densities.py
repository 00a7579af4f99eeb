"""The area of spikes on 2 to 40 cm² in real EEG, within the range of densities and outside."""

import numpy as np
import pandas as pd

import mne_sparse_inverse as msi

from ..shared import patients
from ..shared.running import in_parallel
from ..shared.verdicts import report

RANGES = {"within": (1e-4, 1e-3), "below": (2e-5, 1e-4), "above": (1e-3, 2e-3)}


def run_one(person, cap, seed, job):
    patient = patients.Patient.draw(person, cap, seed, job)
    kind = [*RANGES][max(job % 6 - 3, 0)] if job < 24 else "below"
    area, density = np.exp(
        patient.rng.uniform(*np.log([(2e-4, 40e-4), RANGES[kind]]).T)
    )
    patch, marks = patient.patch(patient.place(), area), patient.marks(30)
    signal = np.outer(density * patch.field, patient.spike_train(marks, 0.015))
    epochs = patients.epochs_at(patient.recorded(signal), marks)
    fit = msi.patch_sbl(
        epochs, patient.head.forward, tmin=-0.1, tmax=0.05, output="fit"
    )
    row = {"density": kind, "size": int(np.digitize(area, [5e-4, 15e-4]))}
    if not fit.regions():
        return row | {"found": 0.0}
    region = min(fit.regions(), key=lambda r: np.linalg.norm(r.center - patch.centre))
    low, high = region.area_interval
    return row | {
        "found": 100.0,
        "held": 100.0 * (low <= patch.area <= high),
        "bounded": 100.0 * np.isfinite(high),
        "twofold": 100.0 * (0.5 < region.area / patch.area < 2),
        "octaves off": np.log2(region.area / patch.area),
        "octaves wide": np.log2(high / max(low, 1e-6)),
        "mm": 1e3 * np.linalg.norm(region.center - patch.centre),
    }


def run(options):
    table = pd.DataFrame(
        in_parallel(run_one, patients.draws(options, 36), options.jobs)
    )
    table["size"] = table["size"].map(dict(enumerate(["2-5", "5-15", "15-40"])))
    within = table[table.density == "within"]
    for part, key in [(table, "density"), (within, "size")]:
        print(part.groupby(key).mean(numeric_only=True).round(1).to_string())
    yield report("the interval holds", within.held.mean(), 85, unit="%", aim=90)
    below = table[table.density == "below"]
    yield report(
        "it holds below the range too", below.held.mean(), 85, unit="%", aim=90
    )
    yield report("it has an upper end", within.bounded.mean(), 95, unit="%", aim=100)
    yield report(
        "area within a factor of 2", within.twofold.mean(), 60, unit="%", aim=80
    )
