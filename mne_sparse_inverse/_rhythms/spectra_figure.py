"""The one figure that shows a whole change in power."""

from typing import Any

import numpy as np

from .._regions.listing import RegionListing
from .._results.power_record import PowerChange, PowerRecord
from .._viz.canvas import canvas, color, facts_of, finish, note, printable
from .._viz.overview import (
    draw_field,
    draw_views,
    explain_if_empty,
    mapped_kinds,
    sheet,
    write,
)


def plot(listing: RegionListing, n_regions: int, axes: Any, show: bool) -> Any:
    record, shown = listing.record, range(min(n_regions, len(listing)))
    assert isinstance(record, PowerRecord)
    power, band = record.power, record.params["band"]
    if axes is not None:
        figure, axes = canvas(axes, [4], (0, 0))
        draw_views(axes[:3], listing, shown)
        for rank in shown:
            for condition, ax in enumerate(axes[3:][: len(power.names)]):
                ax.plot(power.freqs, _levels(power, rank)[condition], color=color(rank))
                ax.set(xlabel="Frequency (Hz)", ylabel="dB re nAm²/Hz")
                ax.set_title(printable(power.names[condition]), parse_math=False)
        return finish(figure, show)

    kinds = mapped_kinds(record.conditions[0].info)
    figure, views, rows = sheet(max(len(shown), 1), len(kinds))
    draw_views(views, listing, shown)
    for rank, (words, spectrum, *maps) in zip(shown, rows, strict=False):
        write(words, listing.title(rank), facts_of(listing, rank), color(rank))
        _draw_spectra(spectrum, power, rank, band)
        for ax, kind in zip(maps, kinds, strict=True):
            draw_field(ax, listing, rank, kind)
    if shown:
        rows[-1][1].set_xlabel("Frequency (Hz)")
    else:
        note(rows[0][1], "No change stands out")
        for ax in rows[0]:
            ax.axis("off")
    weaker = len(listing) - len(shown)
    title = f"{band[0]:g} to {band[1]:g} Hz: {record.conditions[0].name}"
    title += f" ({weaker} weaker not shown)" * bool(weaker)
    figure.suptitle(printable(title), parse_math=False)
    explain_if_empty(figure, listing)
    return finish(figure, show)


def _levels(power: PowerChange, rank: int) -> Any:
    return 10 * np.log10(1e18 * power.spectra[rank])


def _draw_spectra(ax: Any, power: PowerChange, rank: int, band: Any) -> None:
    ax.axvspan(*band, color="0.94", lw=0)
    for name, levels, shade in zip(
        power.names, _levels(power, rank), (color(rank), "0.4"), strict=False
    ):
        ax.plot(power.freqs, levels, color=shade, lw=1.2, label=f" {printable(name)}")
    for text in ax.legend(
        fontsize="small", frameon=False, loc="upper right"
    ).get_texts():
        text.set_parse_math(False)
    ax.set(ylabel="dB re nAm²/Hz", xlim=power.freqs[[0, -1]])
    ax.spines[["top", "right"]].set_visible(False)
