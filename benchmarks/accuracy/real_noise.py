"""False alarms and hits of every method in real noise.

The defaults were tuned on seeds from 1000 up.
"""

import warnings
from functools import cache

import numpy as np

from mne_sparse_inverse._batch.registry import METHODS

from ..shared.backgrounds import PEOPLE, draw, source_field, true_forward, with_spike
from ..shared.running import cached_scores, in_parallel, results_folder
from ..shared.verdicts import report

NEAR = 20  # mm
# The strength of the planted source, and the form in which the data are given.
CASES = [(0, "Evoked"), (0, "cropped"), (0, "Epochs"), (3, "Evoked"), (2, "Evoked")]
CASES += [(1.5, "Evoked"), (3, "Epochs"), (2, "Epochs"), (1.5, "Epochs")]
FLOORS = [  # a measure, its cases, and the least and the most percentage
    ("any region", [(0, "Evoked"), (0, "cropped")], None, 12),
    ("any region", [(0, "Epochs")], None, 7),
    ("first is near", [(3, "Evoked"), (3, "Epochs")], 92, None),
    ("first is near", [(2, "Evoked"), (2, "Epochs")], 75, None),
    ("first is near", [(1.5, "Evoked"), (1.5, "Epochs")], None, None),
    ("one is far", [(3, "Evoked"), (3, "Epochs")], None, 12),
]
MEASURES = {
    "any region": bool,
    "first is near": lambda errors: bool(errors) and errors[0] <= NEAR,
    "one is far": lambda errors: any(error > NEAR for error in errors),
}


def region_errors(method, noise, source, strength, form):
    """Return each region's distance, in mm, from where a source is or might be."""
    field, centre = source
    given = with_spike(noise, field, strength)
    data = given.epochs if form == "Epochs" else given.evoked
    if form == "cropped":
        data.crop(0 if given.epochs else -0.1, None)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        fit = method(data, given.forward, given.noise_cov, output="fit")
    return [1e3 * float(np.linalg.norm(r.center - centre)) for r in fit.regions()]


def cases_of(background):
    return [case for case in CASES if background != "MEG" or case[1] != "Epochs"]


def outcomes(background, seed, methods, path):
    noise = cache(lambda: draw(background, seed))
    source = cache(lambda: source_field(noise(), seed))
    jobs = {
        f"{name} {case}": lambda name=name, case=case: region_errors(
            METHODS[name], noise(), source(), *case
        )
        for name in methods
        for case in cases_of(background)
    }
    return cached_scores(path, jobs)


def verdicts(background, draws, methods):
    """Print the percentage of draws for each method; yield whether floors are met."""
    print(f"\n{background}, {len(draws)} draws: {' '.join(methods)}")
    for measure, cases, least, most in FLOORS:
        for case in (case for case in cases if case in cases_of(background)):
            row = [
                100
                * np.mean([MEASURES[measure](one[f"{name} {case}"]) for one in draws])
                for name in methods
            ]
            title = f"{measure}, {case[0]}x, {case[1]}"
            detail = " ".join(f"{value:3.0f}" for value in row)
            if least or most:
                worst = max(row) if most else min(row)
                yield report(
                    title,
                    worst,
                    most or least,
                    at_most=bool(most),
                    unit="%",
                    detail=detail,
                )
            else:
                print(f"{title:<80}{detail}")


def run(options):
    folder = results_folder("real-noise")
    for kind in ("EEG", "MEG"):
        true_forward(kind)  # once, before the workers need it
    for background, count in (dict.fromkeys(PEOPLE, 50) | {"MEG": 40}).items():
        trials = [
            (background, seed, options.methods, folder / f"{background}-{seed}.json")
            for seed in range(options.first_seed, options.first_seed + count)
        ]
        draws = in_parallel(outcomes, trials, options.jobs)
        yield from verdicts(background, draws, options.methods)
