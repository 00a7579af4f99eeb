"""Plot slices of the subject's T1 through a region."""

from textwrap import fill
from typing import Any

import mne
import numpy as np

from .._anatomy.volumes import Volume
from .._regions.listing import RegionListing
from .canvas import canvas, finish, region_caption_lines


def plot_mri(
    listing: RegionListing,
    rank: int,
    image: Volume,
    radiological: bool,
    axes: Any,
    show: bool,
) -> Any:
    """Return a figure of axial, coronal and sagittal slices through a region's centre.

    Parameters
    ----------
    listing
        The regions of the fit.
    rank
        The index of the region.
    image
        The subject's T1.
    radiological, axes, show
        As in `SparseFit.plot_mri`.
    """
    from matplotlib.patches import Circle

    record = listing.record
    is_new_figure = axes is None
    figure, axes = canvas(axes, [[0, 1, 2]], (11, 4.4))
    all_sources, region_sources = (
        1e3 * mne.transforms.apply_trans(record.sources.to_mri, points)
        for points in (record.sources.positions, listing.sources(rank))
    )
    half = 105  # Half the side of a slice, in mm.
    steps = np.arange(-half, half + 1)
    centre = 1e3 * listing.mri[rank]
    # The slices are centred on the source space, if that is as wide as a whole brain.
    middle = (
        (all_sources.min(axis=0) + all_sources.max(axis=0)) / 2
        if np.ptp(all_sources[:, 0]) > 100
        else np.zeros(3)
    )
    white = np.quantile(image.data[image.data > 0][::7], 0.99)
    # Each slice has a horizontal and a vertical axis, and the letters for the low and the
    # high end of the horizontal one.
    slices = {"Axial": (0, 1, "LR"), "Coronal": (0, 2, "LR"), "Sagittal": (1, 2, "PA")}
    thickness = 4  # Sources within this many mm of a slice are shown on it.
    marker_color = "gold"  # The regions' own colours may not stand out against grey.
    for ax, (title, (across, up, sides)) in zip(axes, slices.items(), strict=True):
        plane = [across, up]
        depth = 3 - across - up  # The axis perpendicular to the slice.
        positions = np.tile(centre, (len(steps), len(steps), 1))
        positions[..., plane] = middle[plane] + np.stack(
            np.meshgrid(steps, steps), axis=-1
        )
        extent = (middle[plane, None] + [-half - 0.5, half + 0.5]).ravel()
        intensities = image.at(positions / 1e3, 1)
        ax.imshow(
            intensities, "gray", vmin=0, vmax=white, origin="lower", extent=extent
        )
        near = abs(region_sources[:, depth] - centre[depth]) <= thickness
        ax.scatter(*region_sources[near][:, plane].T, s=9, color="red", lw=0)
        ax.plot(*centre[plane], "+", color=marker_color, ms=9)
        if radius := listing.regions[rank].confidence_radius:
            ax.add_patch(
                Circle(tuple(centre[plane]), 1e3 * radius, ec=marker_color, fill=False)
            )
        ax.set(xlim=extent[:2], ylim=extent[2:], xticks=[], yticks=[])
        if radiological:
            ax.invert_xaxis()
        letters = sides[::-1] if radiological else sides
        for x, side in zip((0.04, 0.96), letters, strict=True):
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
    if is_new_figure:
        figure.suptitle(
            fill(
                f"{listing.title(rank)}: {'; '.join(region_caption_lines(listing, rank))}",
                130,
            ),
            parse_math=False,
            size="medium",
        )
        figure.supxlabel(
            "Cross: the centre. Circle: its 90% radius. Red: the estimate's sources.",
            size="small",
        )
    return finish(figure, show)
