"""Show a fit as HTML, in a notebook or in an `mne.Report`."""

from collections.abc import Callable
from functools import partial
from html import escape
from typing import Any

import mne

from .._regions.check_table import check_rows, checks_in_words, failure_warnings
from .._regions.listing import RegionListing
from .._regions.onsets import propagation_in_words
from .._regions.region import in_words
from .._regions.time_frequency import default_freqs
from .._results.power_record import PowerRecord
from .._results.record_parts import NoiseSummary
from . import details
from .canvas import FAILURE_COLOR, printable, spikes_in_words
from .cap import plot_electrodes
from .mri import plot_mri
from .paragraph import methods_paragraph

_MAX_LISTED = 20  # The number of regions in a table.
_MAX_DRAWN = 4  # The number of regions that get figures, and sentences on their order.


def _escaped(text: Any) -> str:
    """Return a value as text that is safe to put into HTML."""
    return escape(printable(str(text)))


def _row(cells: list[Any], tag: str = "td") -> str:
    content = "".join(f"<{tag}>{_escaped(cell)}</{tag}>" for cell in cells)
    return f"<tr>{content}</tr>"


def _table(rows: str) -> str:
    return f'<table class="table table-sm">{rows}</table>'


def facts_html(facts: dict[str, Any]) -> str:
    """Return an HTML table with a row for each name and value, both of which are escaped."""
    return _table("".join(_row([name, value]) for name, value in facts.items()))


def _summary_html(listing: RegionListing) -> str:
    """Return an HTML table of the method, the data and the outcome of the solver."""
    record = listing.record
    solver = record.convergence
    facts = {
        "Method": record.method,
        "Subject": record.sources.subject or "unknown",
        "Data": "; ".join(c.name or "unnamed" for c in record.conditions),
        "Active sources": f"{len(record.positions)} of {len(record.sources.positions)}",
        "Alpha": "none" if record.alpha is None else f"{record.alpha:.3g}%",
        "Explained variance": f"{record.explained_variance:.1%}",
        "Converged": f"{'yes' if solver.converged else 'NO'}, after {solver.n_iter} iterations",
        "Checks": checks_in_words(listing),
    }
    shown = [*facts][:4] if isinstance(record, PowerRecord) else facts
    return facts_html({name: facts[name] for name in shown})


def _regions_html(listing: RegionListing) -> str:
    """Return an HTML table of the regions with notes on them, or why there are none."""
    if not listing:
        reason = f": {listing.why_empty}" if listing.why_empty else "."
        return f"<p>No source was found{_escaped(reason)}</p>"
    rows = [
        {
            "Region": rank + 1,
            "Anatomy": listing.names[rank],
            "Likely parcels": listing.likely_parcels(rank),
        }
        | in_words(region)
        for rank, region in enumerate(listing.regions[:_MAX_LISTED])
    ]
    headings = [heading for heading in rows[0] if any(row[heading] for row in rows)]
    body = "".join(
        _row([str(row[key] or "").removeprefix("= ") for key in headings])
        for row in rows
    )
    notes = []
    if n_more := len(listing) - len(rows):
        notes.append(f"And {n_more} weaker.")
    notes += [
        f"For region {number}, the data cannot tell a mirrored pair from one deep "
        "source. Its radius covers both explanations."
        for number, finding in enumerate(listing.findings[:_MAX_LISTED], 1)
        if finding.pair_is_ambiguous
    ]
    if listing.record.spike_positions is not None:
        notes.append(f"This is the average of {spikes_in_words(listing.record)}.")
    notes += propagation_in_words(listing.record, listing.findings[:_MAX_DRAWN])
    paragraphs = "".join(f"<p>{_escaped(note)}</p>" for note in notes)
    return _table(_row(headings, "th") + body) + paragraphs


def _failures_html(listing: RegionListing) -> str:
    """Return a highlighted paragraph for each kind of check that failed."""
    return "".join(
        f'<p style="color: {FAILURE_COLOR}">{_escaped(warning)}</p>'
        for warning in failure_warnings(listing)
    )


def checks_html(rows: list[dict[str, Any]]) -> str:
    """Return the rows of `check_rows`, of which there must be some, as an HTML table."""
    body = ""
    for row in rows:
        shown = row | {
            "region": row["region"] or "",
            "passed": "yes" if row["passed"] else "NO",
            "value": f"{row['value']:.3g}",
        }
        body += _row([*shown.values()])
    return _table(_row([key.capitalize() for key in rows[0]], "th") + body)


def _noise_html(noise: NoiseSummary) -> str:
    """Return the summary of the noise as an HTML table."""
    ratio = "none was given" if noise.ratio is None else f"{noise.ratio:.2g}"
    ocular_share = "not recorded" if noise.eyes is None else f"{noise.eyes:.1%}"
    dropped = ", ".join(f"{name} ({why})" for name, why in noise.dropped.items())
    facts = {
        "Channels": f"{len(noise.channels)}, of rank {noise.rank}",
        "Nearly noiseless directions left out": noise.n_noiseless,
        "Correlations from": noise.covariance,
        "Level from": noise.level,
        "Variance over noise_cov's": ratio,
        "Set aside as the eyes'": ocular_share,
        "Dropped": dropped or "none",
    }
    return facts_html(facts)


def repr_html(listing: RegionListing) -> str:
    """Return HTML tables of the fit and its regions, with all the user's text escaped."""
    return _summary_html(listing) + _failures_html(listing) + _regions_html(listing)


def add_to_report(
    listing: RegionListing,
    report: "mne.Report",
    title: str | None,
    tags: tuple[str, ...],
    plot_overview: Callable[..., Any],
) -> None:
    """Add a section with a fit's tables, figures and methods paragraph to a report.

    Parameters
    ----------
    listing
        The regions of the fit.
    report, title, tags
        As in `SparseFit.add_to_report`.
    plot_overview
        The function that draws the main figure, with the signature of `overview.plot`.
    """
    import matplotlib.pyplot as plt

    record = listing.record
    name = (
        record.method if record.spike_positions is None else record.conditions[0].name
    )
    shared = {"section": printable(title or str(name)), "tags": tags}
    regions = _failures_html(listing) + _regions_html(listing)
    report.add_html(regions, "Regions", **shared)
    if rows := check_rows(listing):
        report.add_html(checks_html(rows), "Checks", **shared)
    for heading, plot in _plots(listing, plot_overview).items():
        figure = plot(axes=None, show=False)
        report.add_figure(figure, heading, **shared)
        plt.close(figure)
    report.add_html(_summary_html(listing), "Summary", **shared)
    if record.noise and not isinstance(record, PowerRecord):
        report.add_html(_noise_html(record.noise), "Noise", **shared)
    report.add_html(methods_html(*methods_paragraph(listing)), "Methods", **shared)


def methods_html(text: str, papers: list[str]) -> str:
    """Return a methods paragraph, and the list of papers to cite, as HTML."""
    cited = "".join(f"<li>{_escaped(paper)}</li>" for paper in papers)
    return f"<p>{_escaped(text)}</p><p>Please cite:</p><ul>{cited}</ul>"


def _plots(listing: RegionListing, plot_overview: Callable[..., Any]) -> dict[str, Any]:
    """Return, by heading, a function of ``axes`` and ``show`` for each figure of a fit."""
    record, subject = listing.record, listing.subject
    plots = {"Overview": partial(plot_overview, listing, _MAX_DRAWN)}
    if listing and subject and subject.has("mri/T1.mgz"):
        image = subject.image()
        for rank in range(min(len(listing), _MAX_DRAWN)):
            plots[f"Region {rank + 1} on the MRI"] = partial(
                plot_mri, listing, rank, image, False
            )
    if record.cap and record.cap.positions:
        plots["Electrodes on the template"] = partial(plot_electrodes, record.cap)
    if (
        listing
        and record.conditions[0].average
        and all(len(default_freqs(c)) > 1 for c in record.conditions)
    ):
        plots["Time and frequency"] = partial(
            details.plot_region_tfrs, listing, _MAX_DRAWN
        )
    if record.events is not None:
        plots["Events"] = partial(details.plot_events, listing)
    if record.path is not None:
        plots["Alpha path"] = partial(details.plot_alpha_path, record)
    if "tol" in record.params:
        plots["Convergence"] = partial(details.plot_convergence, record)
    return plots
