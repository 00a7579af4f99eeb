"""What the five reproductions share."""

from functools import cache

import numpy as np
import pandas as pd
from scipy.stats import bootstrap

from mne_sparse_inverse import datasets, simulation

from ..shared.running import in_parallel

# Head coordinates, in m, on the template.
AUDITORY = (-0.052, 0.005, 0.052), (0.052, 0.01, 0.052)
MOTOR = (-0.036, 0.012, 0.1)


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


def summary(title, columns, rows, digits=1, statistic=np.mean):
    """Print and return a statistic of each row's trials, (n_trials, n_columns)."""
    cells = [
        [_with_interval(values, digits, statistic) for values in np.transpose(trials)]
        for trials in rows.values()
    ]
    table = pd.DataFrame(cells, [*rows], [*map(str, columns)])
    print(f"\n{title}\n{table.to_string()}", flush=True)
    return table


def _with_interval(values, digits, statistic):
    """Add the 95% bootstrap interval."""
    if np.isnan(values).any():
        raise RuntimeError("A figure is undefined.")
    cell = f"{statistic(values):z.{digits}f}"
    if len(set(values)) == 1:
        return cell
    low, high = bootstrap(
        [values], statistic, method="percentile", rng=0
    ).confidence_interval
    return f"{cell} [{low:z.{digits}f}, {high:z.{digits}f}]"


def beside_paper(table, published):
    """Put each row that the paper has before ours."""
    rows = {}
    for name, cells in table.iterrows():
        if name in published:
            rows[f"*{name}, published*"] = [f"*{value}*" for value in published[name]]
        rows[name] = [*cells]
    return pd.DataFrame(rows, table.columns).T
