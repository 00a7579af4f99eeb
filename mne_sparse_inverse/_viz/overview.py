"""The one figure that shows a whole fit."""

from itertools import cycle
from textwrap import fill
from typing import Any

import mne
import numpy as np

from .._io.sensors import bipolar_pairs, has_position
from .._regions.listing import RegionListing
from .._regions.onsets import spread_in_words
from .._regions.region import Region, during
from .._results.record import Condition, Record
from .._utils.linalg import predict
from .._utils.process import log_level
from .canvas import canvas, color, facts_of, finish, note, printable, spikes_in_words

VIEWS = {"From above": (0, 1), "From the right": (1, 2), "From behind": (0, 2)}


def plot(listing: RegionListing, n_regions: int, axes: Any, show: bool) -> Any:
    record, shown = listing.record, range(min(n_regions, len(listing)))
    if axes is not None:
        return finish(_compact(listing, shown, axes), show)
    kinds = mapped_kinds(record.conditions[0].info)
    figure, views, (*rows, (summary, misfit, *unused)) = sheet(
        len(shown) + 1, len(kinds)
    )
    for ax in unused:
        ax.remove()
    draw_views(views, listing, shown)
    line_styles = ("-", "--", ":", "-.")
    for rank, (words, trace, *maps) in zip(shown, rows, strict=True):
        write(words, listing.title(rank), facts_of(listing, rank), color(rank))
        for index, dashes in zip(range(len(record.conditions)), cycle(line_styles)):
            _draw_course(trace, listing, rank, index, ls=dashes)
        _draw_sides(trace, listing, rank)
        _draw_onset(trace, listing.regions[rank], color(rank))
        trace.axhline(0, color="0.85", lw=0.8, zorder=0)
        trace.sharex(misfit)
        trace.tick_params(labelbottom=False)
        trace.set_ylabel("nAm")
        for ax, kind in zip(maps, kinds, strict=True):
            draw_field(ax, listing, rank, kind)
    title = f"{record.method}: {record.explained_variance:.0%} explained"
    lines = _summed_up(shown, listing.regions[n_regions:])
    if record.spike_positions is not None:
        lines.append(f"+ {spikes_in_words(record)}")
    write(summary, title, lines, "k")
    for condition, dashes in zip(record.conditions, cycle(line_styles)):
        _draw_misfit(misfit, record, condition, dashes)
    _name_lines(misfit, record)
    explain_if_empty(figure, listing)
    if spread := spread_in_words(record, listing.findings[:n_regions]):
        text = fill("  ".join(["Dotted: the onset, with its interval.", *spread]), 150)
        figure.supxlabel(printable(text), size="small", parse_math=False)
    return finish(figure, show)


def explain_if_empty(figure: Any, listing: RegionListing) -> None:
    if reason := listing.why_empty:
        mark = " The cross marks that source." * (listing.best_candidate is not None)
        text = fill(f"No region: {reason}{mark}", 150)
        figure.supxlabel(text, size="small", parse_math=False)


def sheet(n_rows: int, n_maps: int) -> tuple[Any, list[Any], list[list[Any]]]:
    """Return a figure, three views, and rows for words, a curve and maps."""
    import matplotlib.pyplot as plt  # slow, and it picks a backend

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


def _compact(listing: RegionListing, shown: range, axes: Any) -> Any:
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
        _name_lines(misfit, record.with_condition(condition))
    return figure


def write(ax: Any, title: str, lines: list[str], shade: str) -> None:
    ax.axis("off")
    ax.text(0, 0.95, title, color=shade, weight="bold", va="top", parse_math=False)
    ax.text(0, 0.78, "\n".join(lines), size="small", va="top", linespacing=1.3)


def _summed_up(shown: range, weaker: list[Region]) -> list[str]:
    if not weaker:
        return ["No other region" if shown else "No source"]
    several = len(weaker) > 1
    passed = [region.significant for region in weaker if region.p_value is not None]
    share = sum(region.explained or 0 for region in weaker)
    lines = [
        f"{len(weaker)} weaker region{'s explain' if several else ' explains'} {share:.1%}"
    ]
    return lines + [f"{sum(map(bool, passed))} significant"] * bool(passed)


def draw_views(axes: list[Any], listing: RegionListing, shown: range) -> None:
    from matplotlib.patches import Circle

    def shown_at(positions: Any) -> Any:
        return 1e3 * listing.frame(positions)

    points = shown_at(listing.record.sources.positions)
    size = np.clip(2e4 / len(points), 1, 20)
    for ax, (title, plane) in zip(axes, VIEWS.items(), strict=True):
        ax.scatter(*points[:, plane].T, s=size, c="0.87", lw=0, rasterized=True)
        for rank in reversed(shown):
            region = listing.regions[rank]
            shade, centre = color(rank), shown_at(region.center)[[*plane]]
            ax.scatter(
                *shown_at(listing.sources(rank))[:, plane].T,
                s=9,
                color=shade,
                alpha=0.5,
                lw=0,
            )
            ax.plot(*centre, "o", color=shade, mec="k", ms=6)
            if radius := region.confidence_radius:
                ax.add_patch(Circle(tuple(centre), 1e3 * radius, ec=shade, fill=False))
        if (spikes := listing.record.spike_positions) is not None:
            ax.plot(*shown_at(spikes)[:, plane].T, "+", color="k", ms=4, mew=0.6)
        if listing.best_candidate is not None:
            ax.plot(*shown_at(listing.best_candidate)[[*plane]], "x", color="k")
        across, up = map(listing.frame.label, plane)
        ax.set(xlabel=across, ylabel=up, title=title)
        ax.set_aspect("equal", adjustable="datalim")
        ax.spines[["top", "right"]].set_visible(False)


def _draw_line(ax: Any, times: Any, values: Any, **style: Any) -> None:
    ax.plot(1e3 * times, values, marker="o" if len(times) == 1 else "", lw=1.3, **style)
    ax.spines[["top", "right"]].set_visible(False)


def _draw_course(
    ax: Any, listing: RegionListing, rank: int, condition: int, **style: Any
) -> None:
    times, course = during(listing.regions[rank], condition)
    _draw_line(ax, times, 1e9 * course, color=color(rank), **style)


def _draw_onset(ax: Any, region: Region, shade: str) -> None:
    if region.onset is not None and region.onset_interval:
        ax.axvspan(
            *1e3 * np.array(region.onset_interval), color=shade, alpha=0.15, lw=0
        )
        ax.vlines(
            1e3 * region.onset, 0, 1, shade, ":", transform=ax.get_xaxis_transform()
        )


def _draw_sides(ax: Any, listing: RegionListing, rank: int) -> None:
    """Draw a contrast's two conditions through a region's filter, beside their difference."""
    if not (sides := listing.record.contrast_evokeds):
        return
    ax.lines[0].set_label(" Difference")
    for side, dashes in zip(sides, ("-", "--"), strict=True):
        course = 1e9 * listing.filters[rank] @ side.data
        _draw_line(
            ax,
            side.times,
            course,
            color="0.35",
            ls=dashes,
            label=f" {printable(side.comment)}",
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


def _draw_misfit(ax: Any, record: Record, condition: Condition, dashes: str) -> None:
    evoked, (data, predicted) = condition.evoked, record.whitened(condition)
    for values, shade in [(data, "k"), (data - predicted, "0.6")]:
        power = np.sqrt(evoked.nave * np.mean(values**2, axis=0))
        _draw_line(ax, evoked.times, power, color=shade, ls=dashes)
    ax.set(xlabel="Time (ms)", ylabel="Whitened RMS")


def _name_lines(ax: Any, record: Record) -> None:
    """Put the legend above the misfit, whose lines are each condition's data and residual."""
    names = [
        printable(c.name or f"Data {n}") for n, c in enumerate(record.conditions, 1)
    ]
    names = [*(names if len(names) > 1 else ["Data"]), "Residual"]
    legend = ax.legend(
        [*ax.lines[::2], ax.lines[1]], [f" {name}" for name in names], ncols=min(len(names), 4),
        loc="lower right", bbox_to_anchor=(1, 0.92), fontsize="small", frameon=False,
    )  # fmt: skip
    for text in legend.get_texts():
        text.set_parse_math(False)
    ax.set_ylim(0, None)


def mapped_kinds(info: mne.Info) -> list[str]:
    """Return the types of channel to map: one of MEG, and EEG, if they have places."""
    pairs = zip(info.get_channel_types(), info["chs"], strict=True)
    kinds = [kind for kind, channel in pairs if has_position(channel)]
    enough = [kind for kind in ("mag", "grad", "eeg") if kinds.count(kind) >= 4]
    return [kind for kind in enough if not (kind == "grad" and "mag" in enough)]


def draw_field(ax: Any, listing: RegionListing, rank: int, kind: str) -> None:
    """Map the field that a region gives at its peak."""
    record, region = listing.record, listing.regions[rank]
    info = record.conditions[0].info
    courses = [during(region, index)[1] for index in range(len(record.conditions))]
    peak = np.argmax(np.abs(np.concatenate(courses)))
    members = listing.findings[rank].members
    field = predict(record.fields[members], record.moments[members][:, :, [peak]])[:, 0]
    picks = np.flatnonzero(np.equal(info.get_channel_types(), kind))
    bipolar = kind == "eeg" and bool(bipolar_pairs(info)[0])
    if bipolar:  # a pair may come twice
        places = [info["chs"][pick]["loc"][:3] for pick in picks]
        picks = picks[np.unique(places, axis=0, return_index=True)[1]]
    values = field[picks] - (kind == "eeg" and not bipolar) * field[picks].mean()
    helmet = 0.105  # m: the radius that draws the head about a helmet's sensors
    try:
        with log_level("error"):
            mne.viz.plot_topomap(
                values,
                mne.pick_info(info, picks),
                axes=ax,
                show=False,
                contours=4,
                sphere=None if kind == "eeg" else helmet,
            )
    except ValueError:  # sensors that share a place, as triaxial ones do, make no map
        note(ax, "No map")
        ax.axis("off")
    when = f" at {1e3 * region.peak_time:z.0f} ms" * (region.power_change is None)
    name = "Bipolar" if bipolar else "EEG" if kind == "eeg" else "MEG"
    ax.set_title(name + when, size="small")
