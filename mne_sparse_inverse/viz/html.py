"""A fit in a notebook, or in an `mne.Report`."""

from html import escape
from typing import TYPE_CHECKING, Any

import mne

if TYPE_CHECKING:
    from ..results.fit import SparseFit

_MOST_REGIONS = 20


def _row(cells: list[Any], tag: str = "td") -> str:
    return (
        f"<tr>{''.join(f'<{tag}>{escape(str(cell))}</{tag}>' for cell in cells)}</tr>"
    )


def repr_html(fit: "SparseFit") -> str:
    """Return tables of the fit and its regions. All that users wrote is escaped."""
    record, regions = fit._record, fit.regions()
    facts = {
        "Method": fit.method,
        "Subject": record.sources.subject or "unknown",
        "Data": "; ".join(c.evoked.comment or "unnamed" for c in record.conditions),
        "Active sources": f"{len(fit.positions)} of {len(record.sources.positions)}",
        "Regions": len(regions),
        "Alpha": "none" if fit.alpha is None else f"{fit.alpha:.3g}%",
        "Explained variance": f"{fit.explained_variance:.1%}",
        "Converged": f"{'yes' if fit.converged else 'NO'}, after {fit.n_iter} iterations",
    }
    tables = ["".join(_row([name, value]) for name, value in facts.items())]
    if regions:
        tables.append(
            _row(["Region", "Centre (head)", "Size", "Peak", "Latency"], "th")
        )
    for number, region in enumerate(regions[:_MOST_REGIONS], 1):
        tables[1] += _row([number, *region._facts()])
    return "".join(f'<table class="table table-sm">{rows}</table>' for rows in tables)


def add_to_report(
    fit: "SparseFit",
    report: mne.Report,
    title: str | None = None,
    *,
    tags: tuple[str, ...] = ("source-estimate",),
) -> None:
    """Add the fit's tables and figures to a report, as one section.

    Parameters
    ----------
    report : Report
        The report.
    title : str | None
        The section's title; by default the method's name.
    tags : tuple of str
        As in :meth:`mne.Report.add_figure`.
    """
    import matplotlib.pyplot as plt

    plots = {"Overview": fit.plot, "Convergence": fit.plot_convergence}
    if fit._record.conditions[0].tfr:
        plots["Time-frequency coefficients"] = fit.plot_tfr
    if fit._record.events is not None:
        plots["Events"] = fit.plot_events
    if fit.alpha_path is not None:
        plots["Alpha path"] = fit.plot_alpha_path
    shared = {"section": title or fit.method, "tags": tags}
    report.add_html(repr_html(fit), "Summary", **shared)
    for name, plot in plots.items():
        figure = plot(show=False)
        report.add_figure(figure, name, **shared)
        plt.close(figure)
