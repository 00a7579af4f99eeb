"""The overview figure of a power contrast."""

from typing import Any

import numpy as np

from .._regions.listing import RegionListing
from .._results.power_record import PowerChange, PowerRecord
from .._viz.canvas import canvas, color, finish, note, printable, region_caption_lines
from .._viz.field_maps import draw_field, mapped_kinds
from .._viz.overview import draw_caption, draw_views, explain_if_empty, overview_layout


def plot(listing: RegionListing, n_regions: int, axes: Any, show: bool) -> Any:
    """Draw the regions in the brain with their spectra, and return the figure.

    Parameters
    ----------
    listing
        The regions of a power contrast.
    n_regions
        The largest number of regions to draw.
    axes
        The user's axes: three for the views of the brain, and then one for each
        condition's spectra. None makes a figure with a row for each region, which also has
        its description and its field maps.
    show
        Whether to show the figure.
    """
    record = listing.record
    shown = range(min(n_regions, len(listing)))
    assert isinstance(record, PowerRecord)
    power = record.power
    band = record.params["band"]
    if axes is not None:
        figure, axes = canvas(axes, [4], (0, 0))
        draw_views(axes[:3], listing, shown)
        for rank in shown:
            for condition, ax in enumerate(axes[3:][: len(power.names)]):
                ax.plot(
                    power.freqs,
                    _spectra_in_db(power, rank)[condition],
                    color=color(rank),
                )
                ax.set(xlabel="Frequency (Hz)", ylabel="dB re nAm²/Hz")
                ax.set_title(printable(power.names[condition]), parse_math=False)
        return finish(figure, show)

    kinds = mapped_kinds(record.conditions[0].info)
    figure, views, rows = overview_layout(max(len(shown), 1), len(kinds))
    draw_views(views, listing, shown)
    for rank, (text_ax, spectrum_ax, *maps) in zip(shown, rows, strict=False):
        draw_caption(
            text_ax,
            listing.title(rank),
            region_caption_lines(listing, rank),
            color(rank),
        )
        _draw_spectra(spectrum_ax, power, rank, band)
        for ax, kind in zip(maps, kinds, strict=True):
            draw_field(ax, listing, rank, kind)
    if shown:
        rows[-1][1].set_xlabel("Frequency (Hz)")
    else:
        note(rows[0][1], "No change stands out")
        for ax in rows[0]:
            ax.axis("off")
    n_hidden = len(listing) - len(shown)
    title = f"{band[0]:g} to {band[1]:g} Hz: {record.conditions[0].name}"
    if n_hidden:
        title += f" ({n_hidden} weaker not shown)"
    figure.suptitle(printable(title), parse_math=False)
    explain_if_empty(figure, listing)
    return finish(figure, show)


def _spectra_in_db(power: PowerChange, rank: int) -> Any:
    """Return a region's spectra in dB re 1 nAm²/Hz, shape (n_conditions, n_freqs)."""
    return 10 * np.log10(1e18 * power.spectra[rank])


def _draw_spectra(ax: Any, power: PowerChange, rank: int, band: Any) -> None:
    """Draw one region's spectrum in each condition, with the band shaded."""
    ax.axvspan(*band, color="0.94", lw=0)
    for name, spectrum, shade in zip(
        power.names, _spectra_in_db(power, rank), (color(rank), "0.4"), strict=False
    ):
        ax.plot(power.freqs, spectrum, color=shade, lw=1.2, label=f" {printable(name)}")
    legend = ax.legend(fontsize="small", frameon=False, loc="upper right")
    for text in legend.get_texts():
        text.set_parse_math(False)
    ax.set(ylabel="dB re nAm²/Hz", xlim=power.freqs[[0, -1]])
    ax.spines[["top", "right"]].set_visible(False)
