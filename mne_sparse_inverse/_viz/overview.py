"""The main figure of a fit: the regions' positions, time courses and topographies."""

from itertools import cycle
from textwrap import fill
from typing import Any

import numpy as np

from .._regions.check_table import checks_in_words, failure_warnings
from .._regions.listing import RegionListing
from .._regions.onsets import propagation_in_words
from .._regions.region import Region, course_in_condition
from .._results.record import Condition, Record
from .canvas import (
    FAILURE_COLOR,
    canvas,
    color,
    finish,
    note,
    printable,
    region_caption_lines,
    spikes_in_words,
)
from .field_maps import draw_field, mapped_kinds

# The horizontal and the vertical coordinate axis of each view of the head.
VIEWS = {"From above": (0, 1), "From the right": (1, 2), "From behind": (0, 2)}


def plot(listing: RegionListing, n_regions: int, axes: Any, show: bool) -> Any:
    """Return the main figure, with views of the head, a row per region, and the residual.

    Parameters
    ----------
    listing
        The regions of the fit.
    n_regions, axes, show
        As in `SparseFit.plot`.
    """
    record = listing.record
    shown = range(min(n_regions, len(listing)))
    if axes is not None:
        return finish(_plot_compact(listing, shown, axes), show)
    kinds = mapped_kinds(record.conditions[0].info)
    figure, views, rows = overview_layout(len(shown) + 1, len(kinds))
    summary, misfit, *unused = rows.pop()
    for ax in unused:
        ax.remove()
    draw_views(views, listing, shown)
    line_styles = ("-", "--", ":", "-.")
    for rank, (text_ax, trace, *maps) in zip(shown, rows, strict=True):
        draw_caption(
            text_ax,
            listing.title(rank),
            region_caption_lines(listing, rank),
            color(rank),
        )
        for index, line_style in zip(range(len(record.conditions)), cycle(line_styles)):
            _draw_course(trace, listing, rank, index, ls=line_style)
        _draw_contrast_conditions(trace, listing, rank)
        _draw_onset(trace, listing.regions[rank], color(rank))
        trace.axhline(0, color="0.85", lw=0.8, zorder=0)
        trace.sharex(misfit)
        trace.tick_params(labelbottom=False)
        trace.set_ylabel("nAm")
        for ax, kind in zip(maps, kinds, strict=True):
            draw_field(ax, listing, rank, kind)
    title = f"{record.method}: {record.explained_variance:.0%} explained"
    weaker = listing.regions[n_regions:]
    lines = _summarise_weaker(shown, weaker)
    if "residual" in record.failed_checks and shown and not weaker:
        lines = ["A response is left unexplained"]
    if record.spike_positions is not None:
        lines.append(f"+ {spikes_in_words(record)}")
    if record.checks:
        lines.append(
            "A check FAILED: see above" if record.failed_checks else "All checks passed"
        )
    draw_caption(summary, title, lines, "k")
    _announce_failed_checks(figure, listing)
    for condition, line_style in zip(record.conditions, cycle(line_styles)):
        _draw_misfit(misfit, record, condition, line_style)
    _add_misfit_legend(misfit, record)
    explain_if_empty(figure, listing)
    if spread := propagation_in_words(record, listing.findings[:n_regions]):
        text = fill("  ".join(["Dotted: the onset, with its interval.", *spread]), 150)
        figure.supxlabel(printable(text), size="small", parse_math=False)
    return finish(figure, show)


def _announce_failed_checks(figure: Any, listing: RegionListing) -> None:
    """Write the failed checks above a figure, and make it taller by the room they take."""
    if not (warnings := failure_warnings(listing)):
        return
    text = "\n".join(fill(printable(str(warning)), 150) for warning in warnings)
    figure.suptitle(
        text, x=0.01, ha="left", size="small", color=FAILURE_COLOR, parse_math=False
    )
    line_height = 0.15  # In inches.
    figure.set_figheight(figure.get_figheight() + line_height * len(text.splitlines()))


def explain_if_empty(figure: Any, listing: RegionListing) -> None:
    """Write why a fit is empty below its figure; do nothing if it is not."""
    if reason := listing.why_empty:
        if listing.best_candidate is not None:
            reason += " The cross marks that source."
        text = fill(f"No region: {reason}", 150)
        figure.supxlabel(text, size="small", parse_math=False)


def overview_layout(n_rows: int, n_maps: int) -> tuple[Any, list[Any], list[list[Any]]]:
    """Return an empty figure in the overview's layout, its three views, and its rows.

    Each of the ``n_rows`` rows is a list of axes: one for text, one for a curve, and
    ``n_maps`` for topographies.
    """
    import matplotlib.pyplot as plt  # Importing it is slow, and picks a backend.

    heights = [3.1, 1.5 * (n_rows + 0.3)]
    figure = plt.figure(figsize=(11, sum(heights)), layout="constrained")
    grid = figure.add_gridspec(2, height_ratios=heights)
    above, below = grid[0], grid[1]
    widths = [2.1, 7 - 1.2 * n_maps, *[1.2] * n_maps]
    views = list(above.subgridspec(1, 3).subplots(squeeze=False)[0])
    rows = below.subgridspec(n_rows, len(widths), width_ratios=widths).subplots(
        squeeze=False
    )
    return figure, views, rows.tolist()


def _plot_compact(listing: RegionListing, shown: range, axes: Any) -> Any:
    """Draw the three views, and each condition's courses and misfit, in the user's axes."""
    record = listing.record
    figure, axes = canvas(axes, [2 + 2 * len(record.conditions)], (0, 0))
    draw_views(axes[:3], listing, shown)
    for index, condition in enumerate(record.conditions):
        courses, misfit = axes[3 + 2 * index :][:2]
        for rank in shown:
            _draw_course(courses, listing, rank, index)
        if not shown:
            note(courses, "No source")
        courses.set(xlabel="Time (ms)", ylabel="Moment (nAm)")
        courses.set_title(printable(condition.name or ""), parse_math=False)
        _draw_misfit(misfit, record, condition, "-")
        _add_misfit_legend(misfit, record.with_condition(condition))
        if record.failed_checks:
            label = f"Time (ms)\nChecks: {checks_in_words(listing)}"
            misfit.set_xlabel(label, color=FAILURE_COLOR)
    return figure


def draw_caption(ax: Any, title: str, lines: list[str], title_color: str) -> None:
    """Fill axes with a bold title and lines of text.

    Parameters
    ----------
    ax
        The axes, whose frame is hidden.
    title
        The title.
    lines
        The lines below the title.
    title_color
        The colour of the title.
    """
    ax.axis("off")
    ax.text(
        0, 0.95, title, color=title_color, weight="bold", va="top", parse_math=False
    )
    ax.text(0, 0.78, "\n".join(lines), size="small", va="top", linespacing=1.3)


def _summarise_weaker(shown: range, weaker: list[Region]) -> list[str]:
    """Return lines of text on the ``weaker`` regions, which get no row of their own."""
    if not weaker:
        return ["No other region" if shown else "No source"]
    subject = "regions explain" if len(weaker) > 1 else "region explains"
    share = sum(region.explained or 0 for region in weaker)
    lines = [f"{len(weaker)} weaker {subject} {share:.1%}"]
    tested = [region.significant for region in weaker if region.p_value is not None]
    if tested:
        lines.append(f"{sum(map(bool, tested))} significant")
    return lines


def draw_views(axes: list[Any], listing: RegionListing, shown: range) -> None:
    """Draw the source space, and the regions with indices ``shown``, in the three `VIEWS`.

    A circle marks each region's 90% radius. Plus signs mark any single spikes, and a
    cross marks the best candidate of an empty fit.
    """
    from matplotlib.patches import Circle

    def in_mm(positions: Any) -> Any:
        return 1e3 * listing.frame(positions)

    points = in_mm(listing.record.sources.positions)
    size = np.clip(2e4 / len(points), 1, 20)
    for ax, (title, plane) in zip(axes, VIEWS.items(), strict=True):
        ax.scatter(*points[:, plane].T, s=size, c="0.87", lw=0, rasterized=True)
        for rank in reversed(shown):
            region = listing.regions[rank]
            region_color = color(rank)
            centre = in_mm(region.center)[[*plane]]
            ax.scatter(
                *in_mm(listing.sources(rank))[:, plane].T,
                s=9,
                color=region_color,
                alpha=0.5,
                lw=0,
            )
            ax.plot(*centre, "o", color=region_color, mec="k", ms=6)
            if radius := region.confidence_radius:
                ax.add_patch(
                    Circle(tuple(centre), 1e3 * radius, ec=region_color, fill=False)
                )
        if (spikes := listing.record.spike_positions) is not None:
            ax.plot(*in_mm(spikes)[:, plane].T, "+", color="k", ms=4, mew=0.6)
        if listing.best_candidate is not None:
            ax.plot(*in_mm(listing.best_candidate)[[*plane]], "x", color="k")
        across, up = map(listing.frame.axis_label, plane)
        ax.set(xlabel=across, ylabel=up, title=title)
        mark_sides(ax, plane)
        ax.set_aspect("equal", adjustable="datalim")
        ax.spines[["top", "right"]].set_visible(False)


def mark_sides(ax: Any, plane: tuple[int, int]) -> None:
    """Write L and R in the upper corners of one of the `VIEWS`, if it shows both sides."""
    if plane[0] == 0:
        for x, side in [(0.05, "L"), (0.95, "R")]:
            ax.text(
                x,
                0.95,
                side,
                color="0.4",
                ha="center",
                va="top",
                transform=ax.transAxes,
            )


def _draw_line(ax: Any, times: Any, values: Any, **style: Any) -> None:
    """Draw values against times, which are given in s and shown in ms."""
    ax.plot(1e3 * times, values, marker="o" if len(times) == 1 else "", lw=1.3, **style)
    ax.spines[["top", "right"]].set_visible(False)


def _draw_course(
    ax: Any, listing: RegionListing, rank: int, condition: int, **style: Any
) -> None:
    """Draw a region's time course in one condition, in nAm."""
    times, course = course_in_condition(listing.regions[rank], condition)
    _draw_line(ax, times, 1e9 * course, color=color(rank), **style)


def _draw_onset(ax: Any, region: Region, line_color: str) -> None:
    """Draw a region's onset as a dotted line, and shade its interval."""
    if region.onset is not None and region.onset_interval:
        ax.axvspan(
            *1e3 * np.array(region.onset_interval), color=line_color, alpha=0.15, lw=0
        )
        ax.vlines(
            1e3 * region.onset,
            0,
            1,
            line_color,
            ":",
            transform=ax.get_xaxis_transform(),
        )


def _draw_contrast_conditions(ax: Any, listing: RegionListing, rank: int) -> None:
    """Draw a contrast's two conditions through a region's filter, with their difference."""
    if not (evokeds := listing.record.contrast_evokeds):
        return
    ax.lines[0].set_label(" Difference")
    for evoked, line_style in zip(evokeds, ("-", "--"), strict=True):
        course = 1e9 * listing.filters[rank] @ evoked.data
        _draw_line(
            ax,
            evoked.times,
            course,
            color="0.35",
            ls=line_style,
            label=f" {printable(evoked.comment)}",
        )
    legend = ax.legend(
        ncols=3,
        loc="lower right",
        bbox_to_anchor=(1, 0.9),
        fontsize="small",
        frameon=False,
    )
    for text in legend.get_texts():
        text.set_parse_math(False)


def _draw_misfit(
    ax: Any, record: Record, condition: Condition, line_style: str
) -> None:
    """Draw the root mean square over channels of the whitened data and of the residual."""
    evoked = condition.evoked
    data, predicted = record.whitened(condition)
    for values, line_color in [(data, "k"), (data - predicted, "0.6")]:
        rms = np.sqrt(evoked.nave * np.mean(values**2, axis=0))
        _draw_line(ax, evoked.times, rms, color=line_color, ls=line_style)
    ax.set(xlabel="Time (ms)", ylabel="Whitened RMS")


def _add_misfit_legend(ax: Any, record: Record) -> None:
    """Add the legend above the misfit, whose lines alternate between data and residual."""
    names = [
        printable(c.name or f"Data {n}") for n, c in enumerate(record.conditions, 1)
    ]
    names = [*(names if len(names) > 1 else ["Data"]), "Residual"]
    legend = ax.legend(
        [*ax.lines[::2], ax.lines[1]],
        [f" {name}" for name in names],
        ncols=min(len(names), 4),
        loc="lower right",
        bbox_to_anchor=(1, 0.92),
        fontsize="small",
        frameon=False,
    )
    for text in legend.get_texts():
        text.set_parse_math(False)
    ax.set_ylim(0, None)
