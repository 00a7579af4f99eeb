"""How often the regions of real responses recur when the trials are resampled.

Each of eight people's responses to a visual cue is fitted by `fit_dipoles`, first with all
trials and then with random subsets of them. A region of the first fit recurs if the fit of a
subset has a region near it.
"""

import warnings

import numpy as np
from scipy.spatial.distance import cdist

import mne_sparse_inverse as msi
from mne_sparse_inverse._adapter.forward import PreparedForward

from ..shared import people
from ..shared.running import in_parallel
from ..shared.verdicts import report

N_SUBSETS = 5  # for each person
SHARE_OF_TRIALS = 0.9
RADIUS = 0.015  # m
CLEAR_P_VALUE = 0.001
FEWEST_RECURRING = 92  # %


def regions_of(epochs, forward):
    """Return the centres of the regions, shape (n_regions, 3), and their p-values."""
    with warnings.catch_warnings(action="ignore"):
        regions = msi.fit_dipoles(epochs, forward, output="fit").regions()
    centres = np.reshape([region.center for region in regions], (-1, 3))
    return centres, [region.p_value for region in regions]


def recurrences(person, seed):
    """Return, for each region and subset, the region's p-value and whether it recurs."""
    epochs = people.cues(person)
    forward = PreparedForward(people.head_for(epochs).forward)
    centres, p_values = regions_of(epochs, forward)
    rng = np.random.default_rng([seed, people.MOTOR.index(person)])
    rows = []
    for _ in range(N_SUBSETS):
        kept = rng.permutation(len(epochs))[: round(SHARE_OF_TRIALS * len(epochs))]
        others, _ = regions_of(epochs[np.sort(kept)], forward)
        recurs = (cdist(centres, others) <= RADIUS).any(axis=1)
        rows += zip(p_values, recurs, strict=True)
    return rows


def run(options):
    cases = [(person, options.first_seed) for person in people.MOTOR]
    rows = [row for one in in_parallel(recurrences, cases, options.jobs) for row in one]
    p_values, recurs = np.reshape(rows, (-1, 2)).T
    clear = p_values <= CLEAR_P_VALUE
    print(
        f"Of {len(rows) // N_SUBSETS} regions, {clear.sum() // N_SUBSETS} have "
        f"p <= {CLEAR_P_VALUE}. Of those, {100 * recurs[clear].mean():.0f}% recur."
    )
    share = 100 * recurs.mean()
    yield report("Regions that recur within 15 mm", share, FEWEST_RECURRING, unit="%")
