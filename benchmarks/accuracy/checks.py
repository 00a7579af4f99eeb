"""How often the checks fail fits that miss sources, complete fits, and real people.

A true source counts as found if a region lies within 20 mm of it. A fit is complete if it
finds every source. It misses half if it finds at most half, with no more regions than that.
Such fits are made by ``n_regions``, by weights that leave one side of the head, and by a
high alpha. The limits of the checks were set on other seeds.
"""

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from mne_sparse_inverse import mxne
from mne_sparse_inverse._batch.registry import METHODS

from ..shared import neighbours, overlapping, people
from ..shared.running import in_parallel
from ..shared.verdicts import report

FOUND_WITHIN = 0.02
N_SEEDS = 4


def scene(kind, name, seed):
    """Return the inputs and centres of a scene of neighbours, or of so many sources."""
    module = overlapping if name in overlapping.COUNTS else neighbours
    return module.trial(kind, name, seed)


def outcome(fit, centres, case):
    found = np.reshape([region.center for region in fit.regions()], (-1, 3))
    n_found = np.sum(cdist(centres, found).min(axis=1, initial=1) < FOUND_WITHIN)
    failed = fit.checks().query("not passed").check.tolist()
    return {
        "case": case,
        "complete": n_found == len(centres),
        "half": max(n_found, len(found)) <= len(centres) / 2,
        "residual": 100.0 * ("residual" in failed),
        "any": 100.0 * bool(failed),
    }


def simulated(names, kind, name, seed):
    inputs, centres = scene(kind, name, seed)
    rows = [outcome(METHODS[n](*inputs, output="fit"), centres, n) for n in names]
    method = METHODS[names[seed % len(names)]]
    one_side = inputs[1]["source_rr"][:, 0] < np.median(centres[:, 0])
    restricted = {
        "n_regions": method(*inputs, n_regions=len(centres) // 2, output="fit"),
        "weights": method(*inputs, weights=1.0 * one_side, output="fit"),
        "alpha": mxne(*inputs, alpha=70, output="fit"),
    }
    for case, fit in restricted.items():
        rows.append(outcome(fit, centres, case) | {"complete": False})
    return rows


def real(names, evoked):
    forward = people.head_for(evoked).forward
    fits = {name: METHODS[name](evoked, forward, output="fit") for name in names}
    return {name: 100.0 * (not fit.checks().passed.all()) for name, fit in fits.items()}


def run(options):
    names = options.methods
    seeds = range(options.first_seed, options.first_seed + N_SEEDS)
    scenes = [*overlapping.COUNTS, "45 mm", "four"]
    cases = [
        (names, k, n, s) for k in neighbours.SENSORS for s in seeds for n in scenes
    ]
    for kind in neighbours.SENSORS:  # once, before the workers need its heads
        scene(kind, scenes[0], seeds[0])
    results = in_parallel(simulated, cases, options.jobs)
    table = pd.DataFrame([row for rows in results for row in rows])
    half = table[table.half].groupby("case").residual
    complete = table[table.complete].groupby("case")["any"]
    for title, groups in [("Missing half", half), ("Complete", complete)]:
        print(f"{title}: fits, and % that fail\n{groups.agg(['size', 'mean']).round()}")
    caught, false = (
        table[table.half].residual.mean(),
        table[table.complete]["any"].mean(),
    )
    yield report("fits that miss half fail residual", caught, 90, unit="%", aim=99)
    yield report("complete fits fail a check", false, 10, at_most=True, unit="%", aim=5)
    adults = [(names, evoked) for evoked in people.auditory("adults-tones")]
    for name, share in (
        pd.DataFrame(in_parallel(real, adults, options.jobs)).mean().items()
    ):
        title = f"{name}: real adults fail a check"
        yield report(title, share, 20, at_most=True, unit="%", aim=5)
