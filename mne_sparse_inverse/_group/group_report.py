"""The figure of a group's fit, and its paragraph for the methods section of a paper."""

from collections.abc import Iterator
from inspect import signature
from itertools import cycle
from typing import Any

import numpy as np

from .._batch.registry import METHODS
from .._detection.search import LEVEL
from .._viz.canvas import color, finish, note, printable
from .._viz.overview import VIEWS, draw_caption, mark_sides, overview_layout
from .._viz.paragraph import as_options
from .._viz.references import published_name, software_citation
from .group_record import GroupRecord, GroupRegion, facts_of
from .person_evidence import N_DRAWS
from .views import conditions_of, cortex, curves


def plot(
    record: GroupRecord, names: list[str | None], n_regions: int, show: bool
) -> Any:
    """Return a figure of the regions' locations, and of each region's curves.

    Parameters
    ----------
    record
        The group's record.
    names
        The anatomical name of each region, or None.
    n_regions
        The largest number of regions to draw.
    show
        Whether to show the figure.
    """
    regions = record.regions[:n_regions]
    figure, views, rows = overview_layout(max(len(regions), 1), 0)
    _draw_locations(views, regions)
    if regions:
        _draw_curves(rows, record, regions, names)
    else:
        note(rows[0][1], "No region")
        for ax in rows[0]:
            ax.axis("off")
    return finish(figure, show)


def _draw_locations(axes: Any, regions: list[GroupRegion]) -> None:
    """Draw each region's centre and confidence radius on projections of the cortex."""
    from matplotlib.patches import Circle

    points = 1e3 * np.vstack(cortex())[::3]
    for ax, (title, plane) in zip(axes, VIEWS.items(), strict=True):
        ax.scatter(*points[:, plane].T, s=3, c="0.87", lw=0, rasterized=True)
        for index, region in enumerate(regions):
            centre = 1e3 * region.center[list(plane)]
            radius = 1e3 * region.confidence_radius
            ax.plot(*centre, "o", color=color(index), mec="k", ms=6)
            ax.add_patch(Circle(tuple(centre), radius, ec=color(index), fill=False))
        xlabel, ylabel = (f"MNI {'xyz'[axis]} (mm)" for axis in plane)
        ax.set(xlabel=xlabel, ylabel=ylabel, title=title, aspect="equal")
        mark_sides(ax, plane)
        ax.spines[["top", "right"]].set_visible(False)


def _draw_curves(
    rows: Any, record: GroupRecord, regions: list[GroupRegion], names: list[str | None]
) -> None:
    """Fill a row for each region with its description, the people's curves and their mean."""
    axis, values = curves(record)
    is_evoked = regions[0].window is not None
    if is_evoked:
        axis, values = 1e3 * axis, 1e9 * values
    for index, (region, (text_ax, ax)) in enumerate(zip(regions, rows, strict=True)):
        heading = f"{index + 1}  {names[index] or ''}"
        draw_caption(text_ax, heading, facts_of(region), color(index))
        for people, indices, dashes in zip(
            values[:, :, index], conditions_of(record), cycle("-:")
        ):
            ax.plot(axis, people.T, color=color(index), lw=0.5, alpha=0.3, ls=dashes)
            condition = record.courses[indices[0]].condition
            label = printable(f" Mean, {condition}" if len(values) > 1 else " Mean")
            ax.plot(
                axis, people.mean(axis=0), color="k", lw=1.6, ls=dashes, label=label
            )
        if is_evoked:
            shaded = 1e3 * np.array(region.window)
        else:
            shaded = record.params.get("band", (0, 0))
        ax.axvspan(*shaded, color="0.94", lw=0, zorder=0)
        ax.set(ylabel="nAm" if is_evoked else "dB", xlim=axis[[0, -1]])
        ax.spines[["top", "right"]].set_visible(False)
    legend = rows[0][1].legend(fontsize="small", frameon=False, loc="upper left")
    for text in legend.get_texts():
        text.set_parse_math(False)
    rows[-1][1].set_xlabel("Time (ms)" if is_evoked else "Frequency (Hz)")


def paragraph(record: GroupRecord, parc: str | None) -> Iterator[str]:
    """Yield the sentences of the methods paragraph.

    ``parc`` is the parcellation that named the regions, or None if they have no names.
    """
    n_people = record.n_people
    params = record.params
    is_rhythm = record.method == "power_contrast"
    yield (
        f"The sources of {n_people} participants were estimated together in MNI305 coordinates "
        f"{software_citation('fit_group', record.version)}."
    )
    if record.n_templates:
        yield f"For {record.n_templates} the head model was a template, FreeSurfer's average."
    if n_own := n_people - record.n_templates:
        yield f"For {n_own} the head model was a forward solution of their own."
    if params["contrast"]:
        yield "Within each, {} was contrasted with {}.".format(*params["contrast"])
    trial_null = "relabellings" if is_rhythm else "random signs of the trials"
    nulls = {
        trial_null: record.n_with_trials,
        "circular shifts of the average in time": n_people - record.n_with_trials,
    }
    searched = "rises or falls" if is_rhythm else "latencies"
    null = " and ".join(f"{what} ({n} participants)" for what, n in nulls.items() if n)
    yield (
        f"Each one's evidence for a dipole at each place was summed, without the "
        "participant who mattered most. The maximum over places and "
        f"{searched} was tested against {N_DRAWS} {null}, "
        "as in Nichols and Holmes 2002, "
        f"with a Gumbel law for their tail and a level of {params.get('level', LEVEL)}. "
        "That tests whether at least two participants have a source."
    )
    if record.eyes:
        yield "Activity that the eyes explained best was set aside."
    if record.regions:
        yield (
            "Each response was explained by a dipole or a mirrored pair. Centres "
            "allow each participant's source to lie 6 mm off along each "
            "axis, and their "
            "radii are from a bootstrap over participants and the usual errors of a "
            "head model. "
            f"Each participant was then fitted at those regions by {_method_phrase(record)}."
        )
    if record.regions and record.regions[0].orientation is not None:
        yield (
            "Time courses and amplitudes came from one linear filter for each participant and "
            "region, with unit gain at the group's centre and an orientation halfway between "
            "the participant's and the group's."
        )
    yield f"The options were {as_options({'method': record.method} | params)}."
    if parc:
        origin = " (Desikan et al. 2006)" if parc == "aparc" else ""
        yield f"Regions are named after the {parc} parcellation of the average subject{origin}."


def _method_phrase(record: GroupRecord) -> str:
    """Return the words that name the method with which the people were fitted."""
    if record.method not in METHODS:
        return record.method
    parameters = signature(METHODS[record.method]).parameters
    defaults = {name: parameter.default for name, parameter in parameters.items()}
    return published_name(record.method, defaults | record.params)
