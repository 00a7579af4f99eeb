"""How often the radii of places.py's regions hold the truth.

Every region counts, surplus ones too, against the nearest true source.
"""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ..shared.verdicts import report, within


def regions_of(table):
    rows = [
        {"method": fit.method, "cell": fit.cell, "snr": fit.snr, "family": fit.family}
        | region
        for fit in table.dropna(subset="regions").itertuples()
        for region in fit.regions
    ]
    regions = pd.DataFrame(rows)
    return regions.assign(held=100.0 * (regions.error <= regions.radius))


def verdicts(regions):
    by_method = regions.groupby("method")
    by_cell, by_snr = (
        regions.pivot_table("held", "method", key) for key in ("cell", "snr")
    )
    ranks = by_method.apply(lambda one: one.error.corr(one.radius, method="spearman"))
    summary = {
        "all": by_method.held.mean(),
        "rank": ranks,
        "mm": by_method.radius.median(),
    }
    print("\nCentres within the 90% radius, %")
    print(
        pd.concat([by_cell, by_snr, pd.DataFrame(summary)], axis=1).round(2).to_string()
    )
    yield from within("radius holds, by method", summary["all"], 85, 97)
    yield from within(
        "radius holds, by cell", regions.groupby("cell").held.mean(), 80, 97, (85, 95)
    )
    least = by_cell.min(axis=None)
    yield report("radius holds, by method and cell, least", least, 80, unit="%", aim=85)
    yield from within("radius holds, by method and SNR", by_snr, 80, 99)
    yield report("rank correlation with the error, least", ranks.min(), 0.25, aim=0.4)

    own = regions.assign(held=100.0 * (regions.own <= regions.radius)).groupby("method")
    yield report(
        "radius holds an own source, least", own.held.mean().min(), 95, unit="%"
    )
    if "patch_sbl" in summary["mm"]:
        median = summary["mm"]["patch_sbl"]
        yield report(
            "patch_sbl's median radius", median, 12, at_most=True, aim=8, unit=" mm"
        )


def draw(regions):
    """Return the coverage of multiples of the radius, and the error against it."""
    figure = Figure(figsize=(9.5, 3.8), layout="constrained")
    coverage, errors = figure.subplots(1, 2)
    for cell, some in regions.groupby("cell"):
        ratios = np.sort(some.error / some.radius)
        coverage.plot(ratios, np.linspace(0, 100, len(ratios)), label=cell)
    coverage.plot(1, 90, "k+", ms=14, label="as stated")
    coverage.set(
        xlim=(0, 2), xlabel="Distance, in radii", ylabel="True centres within it (%)"
    )
    coverage.legend(fontsize="small", frameon=False)

    groups = regions.groupby(pd.qcut(regions.radius, 8))
    errors.plot(regions.radius, regions.error, ".", color="0.7", ms=2)
    for share, name in [(0.9, "90th percentile"), (0.5, "median")]:
        errors.plot(
            groups.radius.median(), groups.error.quantile(share), "o-", label=name
        )
    errors.axline((0, 0), slope=1, color="k", lw=0.8)
    errors.set(
        xlim=(0, 35), ylim=(0, 35), xlabel="90% radius (mm)", ylabel="Error (mm)"
    )
    errors.legend(fontsize="small", frameon=False)
    return figure
