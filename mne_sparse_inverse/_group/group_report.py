"""A group's figure, and what a paper's methods section should say of it."""

from collections.abc import Iterator
from inspect import signature
from itertools import cycle
from typing import Any

import numpy as np

from .._batch.registry import METHODS
from .._detection.search import LEVEL
from .._viz.canvas import color, finish, note, printable
from .._viz.overview import VIEWS, sheet, write
from .._viz.paragraph import as_options
from .._viz.references import software, solved
from .group_record import GroupRecord, facts_of
from .person_evidence import N_DRAWS
from .views import conditions_of, cortex, curves


def plot(
    record: GroupRecord, names: list[str | None], n_regions: int, show: bool
) -> Any:
    from matplotlib.patches import Circle

    regions, points = record.regions[:n_regions], 1e3 * np.vstack(cortex())[::3]
    figure, views, rows = sheet(max(len(regions), 1), 0)
    for ax, (title, plane) in zip(views, VIEWS.items(), strict=True):
        ax.scatter(*points[:, plane].T, s=3, c="0.87", lw=0, rasterized=True)
        for rank, region in enumerate(regions):
            centre = 1e3 * region.center[[*plane]]
            ax.plot(*centre, "o", color=color(rank), mec="k", ms=6)
            ax.add_patch(
                Circle(
                    tuple(centre),
                    1e3 * region.confidence_radius,
                    ec=color(rank),
                    fill=False,
                )
            )
        across, up = (f"MNI {'xyz'[axis]} (mm)" for axis in plane)
        ax.set(xlabel=across, ylabel=up, title=title, aspect="equal")
        ax.spines[["top", "right"]].set_visible(False)
    if not regions:
        note(rows[0][1], "No region")
        for ax in rows[0]:
            ax.axis("off")
        return finish(figure, show)
    (axis, values), evoked = curves(record), regions[0].window is not None
    axis, values = (1e3 * axis, 1e9 * values) if evoked else (axis, values)
    for rank, (region, (words, ax)) in enumerate(zip(regions, rows, strict=True)):
        write(words, f"{rank + 1}  {names[rank] or ''}", facts_of(region), color(rank))
        for own, (first, *_), dashes in zip(
            values[:, :, rank], conditions_of(record), cycle("-:")
        ):
            ax.plot(axis, own.T, color=color(rank), lw=0.5, alpha=0.3, ls=dashes)
            label = printable(
                f" Mean, {record.courses[first].condition}"
                if len(values) > 1
                else " Mean"
            )
            ax.plot(axis, own.mean(axis=0), color="k", lw=1.6, ls=dashes, label=label)
        shaded = (
            1e3 * np.array(region.window)
            if evoked
            else record.params.get("band", (0, 0))
        )
        ax.axvspan(*shaded, color="0.94", lw=0, zorder=0)
        ax.set(ylabel="nAm" if evoked else "dB", xlim=axis[[0, -1]])
        ax.spines[["top", "right"]].set_visible(False)
    for text in (
        rows[0][1].legend(fontsize="small", frameon=False, loc="upper left").get_texts()
    ):
        text.set_parse_math(False)
    rows[-1][1].set_xlabel("Time (ms)" if evoked else "Frequency (Hz)")
    return finish(figure, show)


def paragraph(record: GroupRecord, parc: str | None) -> Iterator[str]:
    """Yield its sentences. ``parc`` is what named the regions."""
    n_people = record.n_people
    params = record.params
    rhythm = record.method == "power_contrast"
    yield (
        f"The sources of {n_people} participants were estimated together in MNI305 coordinates "
        f"{software('fit_group', record.version)}."
    )
    if record.n_templates:
        yield f"For {record.n_templates} the head model was a template, FreeSurfer's average."
    if n_own := n_people - record.n_templates:
        yield f"For {n_own} the head model was a forward solution of their own."
    if params["contrast"]:
        yield "Within each, {} was contrasted with {}.".format(*params["contrast"])
    nulls = {
        "relabellings"
        if rhythm
        else "random signs of the trials": record.n_with_trials,
        "circular shifts of the average in time": n_people - record.n_with_trials,
    }
    searched = "rises or falls" if rhythm else "latencies"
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
            f"Each participant was then fitted at those regions by {_method(record)}."
        )
    yield f"The options were {as_options({'method': record.method} | params)}."
    if parc:
        origin = " (Desikan et al. 2006)" * (parc == "aparc")
        yield f"Regions are named after the {parc} parcellation of the average subject{origin}."


def _method(record: GroupRecord) -> str:
    if record.method not in METHODS:
        return record.method
    parameters = signature(METHODS[record.method]).parameters
    defaults = {name: one.default for name, one in parameters.items()}
    return solved(record.method, defaults | record.params)
