"""Radii, moments and parcels through real skulls that the head model does not know.

The defaults were set on three skulls, with ``--first-seed 1``. Without it, a fourth is used.
Every region counts for the radius, against the nearest true source. Each true source counts for
the moment with its nearest region, if that lies within 35 mm.
"""

from functools import cache
from itertools import product

import mne
import numpy as np
import pandas as pd
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from mne_sparse_inverse._anatomy.volumes import is_medial_wall_name
from mne_sparse_inverse._batch.registry import METHODS
from mne_sparse_inverse.datasets.template import average_subject

from ..shared import skulls
from ..shared.running import in_parallel
from ..shared.tables import publish
from ..shared.verdicts import report, within

# The sensors that are tried on each kind of head model.
CELLS = {
    ("own", "MEG"): ["MEG"],
    ("template", "MEG"): ["MEG"],
    ("own", "EEG"): ["64", "19"],
    ("digitised", "EEG"): ["64", "19"],
    ("template", "EEG"): ["64", "19", "4"],
}
HEADS = {"own": "own MRI", "digitised": "template, digitised", "template": "template"}


@cache
def atlas():
    """Return the template's cortex in MNI space as a tree, and the parcel of each vertex."""
    parcels = [
        p for p in average_subject().parcels("aparc") if not is_medial_wall_name(p.name)
    ]
    names = [parcel.name for parcel in parcels for _ in parcel.pos]
    return KDTree(np.vstack([parcel.pos for parcel in parcels])), names


def rows_of(given, fit):
    """Return a row for each region of a fit."""
    regions, checks = fit.regions(), fit.checks().query("not passed")
    if not regions:
        return []
    distances = cdist([region.center for region in regions], given.centres)
    parcels = None
    if fit._record.sources.template:
        parcels = fit.parcel_probabilities(average_subject().subjects_dir)
    rows = []
    for index, region in enumerate(regions):
        true = distances[index].argmin()
        error, failed = (
            distances[index, true],
            set(checks[checks.region == index + 1].check),
        )
        row = {
            "error": 1e3 * error,
            "radius": 1e3 * region.confidence_radius,
            "held": 100.0 * (error <= region.confidence_radius),
            "uncovered": 100.0 * ("coverage" in failed),
            "implausible": 100.0 * ("moment" in failed),
        }
        if error < 0.035 and distances[:, true].argmin() == index:
            low, high = region.moment_interval
            row |= {
                "ratio": region.peak_moment / given.moments[true],
                "seen": given.seen[true],
                "in interval": 100.0 * (low <= given.moments[true] <= high),
                "width": high / low,
            }
        if parcels is not None:
            tree, names = atlas()
            name = names[
                tree.query(
                    mne.transforms.apply_trans(given.to_mni, given.centres[true])
                )[1]
            ]
            own = parcels[parcels.region == index + 1]
            row["parcels"] = [*zip(own.probability, own.parcel == name, strict=True)]
        rows.append(row)
    return rows


def run_head(skull, anatomy, kind, draw, methods):
    """Fit every trial of one true head, each by half of the methods in turn."""
    rows = []
    for cap, index in product(CELLS[anatomy, kind], range(2 * len(skulls.AREAS))):
        given = skulls.trial(skull, anatomy, cap, draw, index)
        cell = f"{'MEG' if cap == 'MEG' else f'{cap} electrodes'}, {HEADS[anatomy]}"
        for name in methods[(index + draw + index // len(skulls.AREAS)) % 2 :: 2]:
            fit = METHODS[name](*given.inputs, output="fit")
            facts = {"cell": cell, "cap": cap, "method": name}
            rows += [facts | row for row in rows_of(given, fit)]
    return rows


def moment_verdicts(table):
    """MEG hardly sees a radial current, so its moments are judged where most is tangential."""
    table = table.dropna(subset="ratio")
    is_meg = table.cap == "MEG"
    close = 100.0 * (abs(np.log(table.ratio)) < np.log(np.where(is_meg, 1.5, 2)))
    print(
        f"MEG moments within a factor of 1.5, radial ones too: {close[is_meg].mean():.0f}%"
    )
    for name, rows, least, aim in [
        ("tangential MEG moments within 1.5", is_meg & (table.seen > 0.7), 80, 95),
        ("EEG moments within 2", ~is_meg, 85, 98),
    ]:
        shares = close[rows].groupby(table.method).mean()
        yield report(
            f"{name}, least",
            shares.min(),
            least,
            unit="%",
            aim=aim,
            detail=f"all: {close[rows].mean():.0f}%",
        )
    detail = f"99% are below {table.ratio.quantile(0.99):.2f}"
    yield report(
        "the largest overestimate",
        table.ratio.max(),
        2.5,
        at_most=True,
        aim=2,
        detail=detail,
    )
    yield from within(
        "moment's interval holds", table.groupby("method")["in interval"].mean(), 85, 96
    )
    yield report("its median width", table.width.median(), 3.5, at_most=True, aim=2)


def run(options):
    people = skulls.TUNING if options.first_seed else skulls.OTHERS
    draws = range(len(skulls.CONDUCTIVITIES))
    heads = [
        (s, *cell, d, options.methods) for s in people for cell in CELLS for d in draws
    ]
    table = pd.DataFrame(
        [row for rows in in_parallel(run_head, heads, options.jobs) for row in rows]
    )
    columns = {
        "Error, mm": ("error", "median"),
        "Radius, mm": ("radius", "median"),
        "Radius holds, %": ("held", "mean"),
        "Moment over the true one": ("ratio", "median"),
        "Its interval's width": ("width", "median"),
        "Interval holds, %": ("in interval", "mean"),
        "Fails coverage, %": ("uncovered", "mean"),
    }
    publish(options, "skulls", table.groupby("cell", sort=False).agg(**columns))
    few, table = table[table.cap == "4"], table[table.cap != "4"]
    print(table.groupby("method").agg(**columns).round(1).to_string())
    yield from within(
        "radius holds, by method", table.groupby("method").held.mean(), 85, 96
    )
    yield from within(
        "radius holds, by cell", table.groupby("cell").held.mean(), 80, 98
    )
    yield report("four electrodes: radius holds", few.held.mean(), 80, unit="%")
    yield report("four electrodes: coverage fails", few.uncovered.mean(), 90, unit="%")
    dense = table[table.cap != "19"]
    yield report(
        "whole head: coverage fails", dense.uncovered.mean(), 5, at_most=True, unit="%"
    )
    yield report(
        "the moment check fails", table.implausible.mean(), 2, at_most=True, unit="%"
    )
    yield from moment_verdicts(table)
    parcels = pd.DataFrame(table.parcels.dropna().sum(), columns=["stated", "true"])
    bins = parcels.groupby(pd.cut(parcels.stated, [0.1, 0.3, 0.5, 0.7, 0.9, 1]))
    print(bins.agg(["size", "mean"]).round(2).to_string())
    held = 100 * parcels.true[parcels.stated.between(0.7, 0.9)].mean()
    yield from within("parcels given 70 to 90% hold", held, 65, 95)
