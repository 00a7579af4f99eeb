"""What the five reproductions share."""

from functools import cache

import numpy as np
from scipy.stats import bootstrap

from mne_sparse_inverse import datasets, simulation

from ..shared.running import in_parallel

# Head coordinates, in m, on the template.
AUDITORY = (-0.052, 0.005, 0.052), (0.052, 0.01, 0.052)
MOTOR = (-0.036, 0.012, 0.1)
_WIDTH = 21  # of a column


@cache
def template(*sensors, **options):
    return datasets.template_head(*sensors, **options)


def seeds_of(run):
    return range(1 if run.quick else run.trials)


def each(run, function, values):
    """Return ``function(run, value)`` for each value, as one array."""
    calls = [(run, value) for value in values]
    return np.array(in_parallel(function, calls, 1 if run.quick else run.jobs))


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
