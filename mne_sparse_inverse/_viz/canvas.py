"""What the plots share: axes, colours and names."""

from typing import Any

import numpy as np

from .._regions.listing import RegionListing
from .._regions.region import in_words, peak_in_words
from .._results.record import Record, scatter_of
from .._utils import checks


def color(rank: int) -> str:
    """Return the colour of a region, the same in every picture."""
    # Matplotlib's cycle without its grey, which is the brain's colour.
    colors = (
        "tab:blue", "tab:orange", "tab:green", "tab:red", "tab:purple",
        "tab:brown", "tab:pink", "tab:olive", "tab:cyan",
    )  # fmt: skip
    return colors[rank] if rank < len(colors) else "dimgray"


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


def pick(items: list[Any], index: int, name: str = "condition") -> Any:
    """Return what belongs to one condition, or region."""
    if not items:
        raise ValueError(f"This fit is empty, so it has no {name} to show.")
    rule = checks.number(
        f"an index below {len(items)}", lambda i: i in range(len(items))
    )
    rule.check(name, index)
    return items[int(index)]


def printable(text: str) -> str:
    """Return a user's text without what no font or encoding takes."""
    return text.encode(errors="backslashreplace").decode()


def facts_of(listing: RegionListing, rank: int) -> list[str]:
    """Return where a region is, how large, and how sure; a line for each."""
    words = in_words(listing.regions[rank])
    radius, chance = words["90% radius"], words["p"]
    return [
        listing.where(rank) + f" ± {radius}" * bool(radius),
        ", ".join(filter(None, [words["Size"], peak_in_words(words)])),
        *[f"onset {words['Onset']}"] * bool(words["Onset"]),
        f"explains {words['Explains']}" + f", p {chance}" * bool(chance),
        *[f"twin of {words['Twin'].lower()}"] * bool(words["Twin"]),
    ]


def spikes_in_words(record: Record) -> str:
    """Return the count and the scatter of the single spikes behind an average."""
    assert record.spike_positions is not None
    count, scatter = (
        len(record.spike_positions),
        1e3 * scatter_of(record.spike_positions),
    )
    return f"{count} spikes, scatter {scatter:.0f} mm" if count > 1 else "1 spike"
