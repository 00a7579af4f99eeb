"""A fit in a notebook, or in an `mne.Report`."""

from functools import partial
from html import escape
from typing import Any

import mne

from ..results.record import Record
from ..results.regions import Region, in_words
from . import details, overview

_MOST_REGIONS = 20


def _row(cells: list[Any], tag: str = "td") -> str:
    return (
        f"<tr>{''.join(f'<{tag}>{escape(str(cell))}</{tag}>' for cell in cells)}</tr>"
    )


def repr_html(record: Record, regions: list[Region]) -> str:
    """Return tables of the fit and its regions. All that users wrote is escaped."""
    solver = record.convergence
    facts = {
        "Method": record.method,
        "Subject": record.sources.subject or "unknown",
        "Data": "; ".join(c.evoked.comment or "unnamed" for c in record.conditions),
        "Active sources": f"{len(record.positions)} of {len(record.sources.positions)}",
        "Regions": len(regions),
        "Alpha": "none" if record.alpha is None else f"{record.alpha:.3g}%",
        "Explained variance": f"{record.explained_variance:.1%}",
        "Converged": f"{'yes' if solver.converged else 'NO'}, after {solver.n_iter} iterations",
    }
    tables = ["".join(_row([name, value]) for name, value in facts.items())]
    if regions:
        tables.append(_row(["Region", *in_words(regions[0])], "th"))
    for number, region in enumerate(regions[:_MOST_REGIONS], 1):
        tables[1] += _row([number, *in_words(region).values()])
    return "".join(f'<table class="table table-sm">{rows}</table>' for rows in tables)


def add_to_report(
    record: Record,
    regions: list[Region],
    report: mne.Report,
    title: str | None,
    tags: tuple[str, ...],
) -> None:
    import matplotlib.pyplot as plt

    plots = {
        "Overview": partial(overview.plot, record, regions),
        "Convergence": partial(details.plot_convergence, record),
    }
    if record.conditions[0].tfr:
        plots["Time-frequency coefficients"] = partial(
            details.plot_tfr, record, picks=None, condition=0, fmax=None
        )
    if record.events is not None:
        plots["Events"] = partial(details.plot_events, record, regions)
    if record.path is not None:
        plots["Alpha path"] = partial(details.plot_alpha_path, record)
    shared = {"section": title or record.method, "tags": tags}
    report.add_html(repr_html(record, regions), "Summary", **shared)
    for name, plot in plots.items():
        figure = plot(axes=None, show=False)
        report.add_figure(figure, name, **shared)
        plt.close(figure)
