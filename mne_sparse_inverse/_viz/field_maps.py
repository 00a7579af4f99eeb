"""Draw the topography of a region's field on the sensors."""

from typing import Any

import mne
import numpy as np
from scipy.spatial import KDTree

from .._anatomy.scalp import CENTRE
from .._io.sensors import bipolar_pairs, has_position
from .._regions.listing import RegionListing
from .._regions.region import course_in_condition
from .._utils.linalg import predict, unit
from .._utils.process import log_level
from .._utils.typing import Floats, Indices
from .canvas import note


def mapped_kinds(info: mne.Info) -> list[str]:
    """Return the channel types to draw topographies of: at most one of MEG, and EEG.

    A type needs four channels with positions. Magnetometers are preferred to
    gradiometers.
    """
    pairs = zip(info.get_channel_types(), info["chs"], strict=True)
    kinds = [kind for kind, channel in pairs if has_position(channel)]
    enough = [kind for kind in ("mag", "grad", "eeg") if kinds.count(kind) >= 4]
    return [kind for kind in enough if not (kind == "grad" and "mag" in enough)]


def draw_field(ax: Any, listing: RegionListing, rank: int, kind: str) -> None:
    """Draw the topography of a region's field at the peak of its time course.

    Parameters
    ----------
    ax
        The axes.
    listing
        The regions of the fit.
    rank
        The index of the region.
    kind : "mag" | "grad" | "eeg"
        The type of the channels to draw.
    """
    record, region = listing.record, listing.regions[rank]
    info = record.conditions[0].info
    courses = [
        course_in_condition(region, index)[1] for index in range(len(record.conditions))
    ]
    peak = np.argmax(np.abs(np.concatenate(courses)))
    members = listing.findings[rank].members
    field = predict(record.fields[members], record.moments[members][:, :, [peak]])[:, 0]
    picks = np.flatnonzero(np.equal(info.get_channel_types(), kind))
    bipolar = kind == "eeg" and bool(bipolar_pairs(info)[0])
    if bipolar:
        # A pair of electrodes may occur twice, so keep one channel per position.
        positions = [info["chs"][pick]["loc"][:3] for pick in picks]
        picks = picks[np.unique(positions, axis=0, return_index=True)[1]]
    values = field[picks]
    if kind == "eeg" and not bipolar:
        values = values - values.mean()
    if kind == "mag":
        picks, values = _radial_field(info, picks, values)
    # This radius, in m, draws the head's outline around MEG sensors.
    helmet_radius = 0.105
    try:
        with log_level("error"):
            mne.viz.plot_topomap(
                values,
                mne.pick_info(info, picks),
                axes=ax,
                show=False,
                contours=4,
                sphere=None if kind == "eeg" else helmet_radius,
            )
    except ValueError:
        # MNE cannot map sensors that share a position, in any other way.
        note(ax, "No map")
        ax.axis("off")
    title = "MEG"
    if kind == "eeg":
        title = "Bipolar" if bipolar else "EEG"
    if region.power_change is None:
        title += f" at {1e3 * region.peak_time:z.0f} ms"
    ax.set_title(title, size="small")


def _radial_field(
    info: mne.Info, picks: Indices, values: Floats
) -> tuple[Indices, Floats]:
    """Return one channel for each sensor with several axes, and the radial field there.

    Optically pumped magnetometers measure two or three directions at one position. Sensors
    with one axis are returned as they are.
    """
    locations = np.array([info["chs"][pick]["loc"] for pick in picks])
    positions, axes = locations[:, :3], locations[:, 9:]
    sensors = [
        min(near) for near in KDTree(positions).query_ball_point(positions, 0.003)
    ]
    firsts, owners = np.unique(sensors, return_inverse=True)
    if len(firsts) == len(picks):
        return picks, values
    to_device = (
        np.linalg.inv(info["dev_head_t"]["trans"]) if info["dev_head_t"] else np.eye(4)
    )
    outward = unit(positions - mne.transforms.apply_trans(to_device, CENTRE))
    return picks[firsts], np.bincount(owners, values * np.vecdot(axes, outward))
