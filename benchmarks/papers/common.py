"""What the five reproductions share."""

import argparse
import warnings

import mne
import numpy as np

from mne_sparse_inverse import simulation

# Head coordinates, in m, on the template.
AUDITORY = (-0.052, 0.005, 0.052), (0.052, 0.01, 0.052)
MOTOR = (-0.036, 0.012, 0.1)


def options(description, trials):
    """Parse the command line. ``--quick`` runs one trial on a coarse mesh."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="only check that it runs")
    parser.add_argument(
        "--trials", type=int, default=trials, help="default: %(default)s"
    )
    parsed = parser.parse_args()
    parsed.seeds = range(1 if parsed.quick else parsed.trials)
    mne.set_log_level("error")
    warnings.filterwarnings(
        "ignore", "The estimate is empty"
    )  # expected on a grid of alphas
    return parsed


def record(head, times, sources, info=None, **noise):
    """Return a simulation, and the three inputs of a method."""
    sim = simulation.simulate(
        head.forward, info or head.info, head.noise_cov, times, sources, **noise
    )
    return sim, (sim.evoked, head.forward, sim.noise_cov)


def row(name, values, digits=2):
    if np.isnan(values).any():
        raise RuntimeError(f"{name}: a figure is undefined")
    print(f"{name:<34}", *(f"{value:8.{digits}f}" for value in values), flush=True)


def header(title, columns):
    print(f"\n{title:<34}", *(f"{column!s:>8}" for column in columns))
