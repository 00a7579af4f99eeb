"""The one figure that shows a whole fit."""

from typing import Any

import numpy as np

from .._common.messages import place
from ..results.record import Record
from ..results.regions import Region
from .canvas import COLORS, canvas, color, finish, note

_VIEWS = {"From above": (0, 1), "From the right": (1, 2), "From behind": (0, 2)}


def plot(record: Record, regions: list[Region], axes: Any, show: bool) -> Any:
    rows = [[3 + 2 * i] * 4 + [4 + 2 * i] * 2 for i in range(len(record.conditions))]
    figure, axes = canvas(axes, [[0, 0, 1, 1, 2, 2], *rows], (10, 3 + 2.6 * len(rows)))
    for ax, (title, plane) in zip(axes, _VIEWS.items(), strict=False):
        _draw_places(ax, record.sources, regions, plane)
        ax.set_title(title)

    for index, condition in enumerate(record.conditions):
        evoked, (courses, misfit) = condition.evoked, axes[3 + 2 * index :][:2]
        style = {"marker": "o"} if len(evoked.times) == 1 else {}
        for rank, region in enumerate(regions):
            course = region.time_course
            course = course[index] if isinstance(course, list) else course
            named = rank < len(COLORS)
            courses.plot(
                1e3 * evoked.times, 1e9 * course, color=color(rank), lw=1.5 if named else 0.5,
                label=place(region.center) if named else None, zorder=-rank, **style,
            )  # fmt: skip
        if not regions:
            note(courses, "No source")
        elif index == 0:
            courses.legend(
                fontsize="x-small", ncols=1 + len(regions) // 5, framealpha=0.6
            )
        courses.set(xlabel="Time (ms)", ylabel="Moment (nAm)")
        courses.set_title(evoked.comment or "Time courses", parse_math=False)

        data, predicted = record.whitened(condition)
        for name, values, shade in [
            ("Data", data, "k"),
            ("Residual", data - predicted, "0.6"),
        ]:
            power = np.sqrt(evoked.nave * np.mean(values**2, axis=0))
            misfit.plot(
                1e3 * evoked.times, power, color=shade, lw=1.2, label=name, **style
            )
        misfit.axhline(1, color="0.6", ls=":", label="Noise")
        misfit.set(xlabel="Time (ms)", ylabel="Whitened RMS", ylim=(0, None))
        misfit.legend(fontsize="x-small", frameon=False)
    axes[4].set_title(f"{record.method}: {record.explained_variance:.0%} explained")
    return finish(figure, show)


def _draw_places(
    ax: Any, sources: Any, regions: list[Region], plane: tuple[int, int]
) -> None:
    points = 1e3 * sources.positions[:, plane]
    ax.scatter(
        *points.T, s=np.clip(2e4 / len(points), 1, 20), c="0.87", lw=0, rasterized=True
    )
    for rank, region in reversed(list(enumerate(regions))):
        pairs = zip(sources.vertices, region.vertices, strict=True)
        inside = np.concatenate([np.isin(every, some) for every, some in pairs])
        ax.scatter(*points[inside].T, s=12, color=color(rank), alpha=0.6, lw=0)
        ax.plot(*1e3 * region.center[[*plane]], "o", color=color(rank), mec="k", ms=7)
    across, up = (f"{'xyz'[axis]} (mm)" for axis in plane)
    ax.set(xlabel=across, ylabel=up)
    ax.set_aspect("equal", adjustable="datalim")
