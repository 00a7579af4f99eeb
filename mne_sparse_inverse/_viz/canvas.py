"""Helpers that the figures share: axes, colours, and descriptions of regions."""

from typing import Any

import numpy as np

from .._regions.listing import RegionListing
from .._regions.region import in_words, peak_in_words
from .._results.record import Record, scatter_of
from .._utils import checks

# The colour of the text about a failed check.
FAILURE_COLOR = "#b00020"


def color(rank: int) -> str:
    """Return the colour of the region with index ``rank``, which is the same in all figures."""
    # Matplotlib's cycle without its grey, which is the brain's colour.
    colors = (
        "tab:blue",
        "tab:orange",
        "tab:green",
        "tab:red",
        "tab:purple",
        "tab:brown",
        "tab:pink",
        "tab:olive",
        "tab:cyan",
    )
    return colors[rank] if rank < len(colors) else "dimgray"


def canvas(axes: Any, layout: Any, size: tuple[float, float]) -> tuple[Any, list[Any]]:
    """Return a figure and a list of its axes, which are the user's or else new ones.

    Parameters
    ----------
    axes
        The user's axes, or None to make a new figure.
    layout
        A mosaic for `matplotlib.pyplot.subplot_mosaic`, whose axes are numbered from
        zero. The user must give as many axes as it has.
    size
        The width and height of a new figure, in inches.
    """
    count = int(np.max(layout)) + 1
    if axes is None:
        import matplotlib.pyplot as plt  # Importing it is slow, and picks a backend.

        figure, named = plt.subplot_mosaic(layout, figsize=size, layout="constrained")
        return figure, [named[index] for index in range(count)]
    given = list(np.ravel(axes))
    if len(given) != count:
        raise ValueError(f"This plot needs {count} axes, got {len(given)}.")
    return given[0].figure, given


def finish(figure: Any, show: bool) -> Any:
    """Return a figure, after showing it if ``show`` is True and the backend is not Agg."""
    import matplotlib.pyplot as plt

    if show and plt.get_backend().lower() != "agg":
        plt.show()
    return figure


def note(ax: Any, text: str) -> None:
    """Write a grey note in the middle of axes that have nothing to show."""
    ax.text(
        0.5, 0.5, text, ha="center", va="center", color="0.4", transform=ax.transAxes
    )


def pick(items: list[Any], index: int, name: str = "condition") -> Any:
    """Return ``items[index]``, after checking the user's index, whose parameter is ``name``."""
    if not items:
        raise ValueError(f"This fit is empty, so it has no {name} to show.")
    rule = checks.number(
        f"an index below {len(items)}", lambda i: i in range(len(items))
    )
    rule.check(name, index)
    return items[int(index)]


def printable(text: str) -> str:
    """Return a user's text with escapes in place of characters that UTF-8 cannot encode."""
    return text.encode(errors="backslashreplace").decode()


def region_caption_lines(listing: RegionListing, rank: int) -> list[str]:
    """Return lines of text on a region's position, size, peak, onset, share and p-value."""
    words = in_words(listing.regions[rank])
    position = listing.where(rank)
    if words["90% radius"]:
        position += f" ± {words['90% radius']}"
    lines = [position, *filter(None, [words["Size"], peak_in_words(words)])]
    if words["Onset"]:
        lines.append(f"onset {words['Onset']}")
    explained = f"explains {words['Explains']}"
    if words["p"]:
        explained += f", p {words['p']}"
    lines.append(explained)
    if words["Twin"]:
        lines.append(f"twin of {words['Twin'].lower()}")
    return lines


def spikes_in_words(record: Record) -> str:
    """Return the count and the scatter of the single spikes behind an average."""
    assert record.spike_positions is not None
    count = len(record.spike_positions)
    scatter = 1e3 * scatter_of(record.spike_positions)
    return f"{count} spikes, scatter {scatter:.0f} mm" if count > 1 else "1 spike"
