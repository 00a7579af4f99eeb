"""Slices of the T1 through a region."""

from textwrap import fill
from typing import Any

import mne
import numpy as np

from .._anatomy.volumes import Volume
from .._regions.listing import RegionListing
from .canvas import canvas, facts_of, finish


def plot_mri(
    listing: RegionListing,
    rank: int,
    image: Volume,
    radiological: bool,
    axes: Any,
    show: bool,
) -> Any:
    from matplotlib.patches import Circle

    own, record = axes is None, listing.record
    figure, axes = canvas(axes, [[0, 1, 2]], (11, 4.4))
    every, inside = (
        1e3 * mne.transforms.apply_trans(record.sources.to_mri, points)
        for points in (record.sources.positions, listing.sources(rank))
    )
    half = 105  # mm, of a slice's side
    centre, steps = 1e3 * listing.mri[rank], np.arange(-half, half + 1)
    middle = (
        (every.min(axis=0) + every.max(axis=0)) / 2
        if np.ptp(every[:, 0]) > 100
        else np.zeros(3)
    )
    white = np.quantile(image.data[image.data > 0][::7], 0.99)
    # The axes across and up, and the sides at the low and the high end of the first.
    slices = {"Axial": (0, 1, "LR"), "Coronal": (0, 2, "LR"), "Sagittal": (1, 2, "PA")}
    thickness = 4  # mm to either side, within which a source is shown
    mark = "gold"  # no region's colour is sure to show on grey
    for ax, (title, (across, up, sides)) in zip(axes, slices.items(), strict=True):
        plane, depth = [across, up], 3 - across - up
        places = np.tile(centre, (len(steps), len(steps), 1))
        places[..., plane] = middle[plane] + np.stack(
            np.meshgrid(steps, steps), axis=-1
        )
        extent = (middle[plane, None] + [-half - 0.5, half + 0.5]).ravel()
        shades = image.at(places / 1e3, 1)
        ax.imshow(shades, "gray", vmin=0, vmax=white, origin="lower", extent=extent)
        near = abs(inside[:, depth] - centre[depth]) <= thickness
        ax.scatter(*inside[near][:, plane].T, s=9, color="red", lw=0)
        ax.plot(*centre[plane], "+", color=mark, ms=9)
        if radius := listing.regions[rank].confidence_radius:
            ax.add_patch(
                Circle(tuple(centre[plane]), 1e3 * radius, ec=mark, fill=False)
            )
        ax.set(xlim=extent[:2], ylim=extent[2:], xticks=[], yticks=[])
        if radiological:
            ax.invert_xaxis()
        for x, side in zip(
            (0.04, 0.96), sides[:: -1 if radiological else 1], strict=True
        ):
            ax.text(
                x,
                0.95,
                side,
                color="w",
                weight="bold",
                ha="center",
                va="center",
                transform=ax.transAxes,
            )
        ax.set_title(
            f"{title}, MRI {'xyz'[depth]} = {centre[depth]:z.0f} mm", size="medium"
        )
    if own:
        figure.suptitle(
            fill(f"{listing.title(rank)}: {'; '.join(facts_of(listing, rank))}", 130),
            parse_math=False,
            size="medium",
        )
        figure.supxlabel(
            "Cross: the centre. Circle: its 90% radius. Red: the estimate's sources.",
            size="small",
        )
    return finish(figure, show)
