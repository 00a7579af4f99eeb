"""What the five reproductions share."""

import argparse
import warnings
from functools import cache

import mne
import numpy as np
from joblib import Parallel, delayed
from scipy.stats import bootstrap

from mne_sparse_inverse import datasets, simulation
from mne_sparse_inverse._common.memo import sharing

# Head coordinates, in m, on the template.
AUDITORY = (-0.052, 0.005, 0.052), (0.052, 0.01, 0.052)
MOTOR = (-0.036, 0.012, 0.1)
_WIDTH = 21  # of a column


@cache
def template(*sensors, **options):
    return datasets.template_head(*sensors, **options)


def options(description):
    """Parse the command line. ``--quick`` runs one trial on a coarse mesh."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="only check that it runs")
    parser.add_argument("--trials", type=int, default=20, help="default: %(default)s")
    parser.add_argument("--jobs", type=int, default=2)
    parsed = parser.parse_args()
    parsed.seeds = range(1 if parsed.quick else parsed.trials)
    mne.set_log_level("error")
    return parsed


def each(run, function, values):
    """Return ``function(run, value)`` for each value, as one array."""
    calls = (delayed(_quietly)(function, run, value) for value in values)
    return np.array(Parallel(1 if run.quick else run.jobs)(calls))


def _quietly(function, *arguments):
    with mne.use_log_level("error"), warnings.catch_warnings(), sharing():
        warnings.filterwarnings(
            "ignore", "The estimate is empty"
        )  # on a grid of alphas
        return function(*arguments)


def record(head, times, sources, info=None, **noise):
    """Return a simulation, and the three inputs of a method."""
    sim = simulation.simulate(
        head.forward, info or head.info, head.noise_cov, times, sources, **noise
    )
    return sim, (sim.evoked, head.forward, sim.noise_cov)


def header(title, columns):
    print(f"\n{title:<34}", *(f"{column!s:>{_WIDTH}}" for column in columns))


def row(name, trials, digits=2, statistic=np.mean):
    """Print a statistic of each column of trials, with its 95% bootstrap interval."""
    cells = []
    for values in np.transpose(trials):
        if np.isnan(values).any():
            raise RuntimeError(f"{name}: a figure is undefined")
        cells.append(f"{statistic(values):.{digits}f}")
        if len(set(values)) > 1:
            spread = bootstrap([values], statistic, method="percentile", rng=0)
            low, high = spread.confidence_interval
            cells[-1] += f" [{low:.{digits}f}, {high:.{digits}f}]"
    print(f"{name:<34}", *(f"{cell:>{_WIDTH}}" for cell in cells), flush=True)
