"""What the plots share: axes, colours and names."""

from typing import Any

import numpy as np

from .._common import checks

# Matplotlib's cycle without its grey, which is the brain's colour.
COLORS = (
    "tab:blue", "tab:orange", "tab:green", "tab:red", "tab:purple",
    "tab:brown", "tab:pink", "tab:olive", "tab:cyan",
)  # fmt: skip


def color(rank: int) -> str:
    """Return the colour of a region, the same in every picture."""
    return COLORS[rank] if rank < len(COLORS) else "dimgray"


def canvas(axes: Any, layout: Any, size: tuple[float, float]) -> tuple[Any, list[Any]]:
    """Return a figure and its axes: the caller's, or new ones in a mosaic of 0, 1, ..."""
    count = int(np.max(layout)) + 1
    if axes is None:
        import matplotlib.pyplot as plt  # slow, and it picks a backend

        figure, named = plt.subplot_mosaic(layout, figsize=size, layout="constrained")
        return figure, [named[index] for index in range(count)]
    given = list(np.ravel(axes))
    if len(given) != count:
        raise ValueError(f"This plot needs {count} axes, got {len(given)}.")
    return given[0].figure, given


def finish(figure: Any, show: bool) -> Any:
    import matplotlib.pyplot as plt

    if show and plt.get_backend().lower() != "agg":
        plt.show()
    return figure


def note(ax: Any, text: str) -> None:
    ax.text(
        0.5, 0.5, text, ha="center", va="center", color="0.4", transform=ax.transAxes
    )


def pick(items: list[Any], condition: int) -> Any:
    """Return what belongs to one condition."""
    rule = checks.number(
        f"an index below {len(items)}", lambda i: i in range(len(items))
    )
    rule.check("condition", condition)
    return items[int(condition)]
