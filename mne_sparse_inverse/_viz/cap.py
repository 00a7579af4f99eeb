"""Plot the sensors on the scalp of the template head."""

from textwrap import fill
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF

from .._adapter.channels import CapPlacement
from .._anatomy.scalp import CENTRE, scalp
from .._io.sensors import sensor_positions
from .._utils.typing import Floats
from .canvas import canvas, finish, printable


def plot_cap(info: mne.Info, to_template: Floats, axes: Any, show: bool) -> Any:
    """Return a figure of a forward's electrodes, or of its MEG coils if it has no EEG.

    Parameters
    ----------
    info
        The measurement info of the forward solution.
    to_template : shape (4, 4)
        The transform from head coordinates to those of the template.
    axes, show
        As for `plot_electrodes`.
    """
    if (cap := CapPlacement.of(info)) and cap.positions:
        return plot_electrodes(cap, axes, show)
    eeg, meg = (
        sensor_positions(info, info["ch_names"], kind)
        for kind in (FIFF.FIFFV_EEG_CH, FIFF.FIFFV_MEG_CH)
    )
    positions = {
        name: mne.transforms.apply_trans(to_template, position).tolist()
        for name, position in (eeg or meg).items()
    }
    return plot_electrodes(
        CapPlacement(positions, {}, [*eeg], [], []), axes, show, named=bool(eeg)
    )


def plot_electrodes(
    cap: CapPlacement, axes: Any, show: bool, named: bool = True
) -> Any:
    """Return a figure of sensors on the template's scalp, from the left, above and right.

    Parameters
    ----------
    cap
        The sensors' positions on the template, and how they were placed.
    axes
        Three axes, or None for a new figure.
    show
        Whether to show the figure.
    named
        Whether to write each sensor's name beside it.
    """
    is_new_figure = axes is None
    figure, axes = canvas(axes, [[0, 1, 2]], (14, 5.8))
    names = np.array([*cap.positions])
    points = np.array([*cap.positions.values()]) - CENTRE
    colors = np.where(np.isin(names, cap.by_name), "tab:blue", "tab:orange")
    # Each view has the directions that point right and up in the picture, and the words
    # at its left and right edges.
    views = {
        "From the left": ((0, -1, 0), (0, 0, 1), ("Nose", "Back")),
        "From above": ((1, 0, 0), (0, 1, 0), ("Left", "Right")),
        "From the right": ((0, 1, 0), (0, 0, 1), ("Back", "Nose")),
    }
    for ax, (title, (right, up, edges)) in zip(axes, views.items(), strict=True):
        frame = np.array([right, up, np.cross(right, up)]).T
        _draw_scalp(ax, frame)
        projected = 1e3 * points @ frame
        visible = projected[:, 2] > (-30 if up[1] else -8)
        ax.scatter(*projected[visible, :2].T, s=16, c=colors[visible], lw=0, zorder=2)
        for name, position in zip(names[visible], projected[visible, :2], strict=True):
            ax.annotate(
                printable(name).strip() if named else "",
                position,
                (0, 3),
                textcoords="offset points",
                ha="center",
                size=8 if len(names) < 100 else 5.5,
                parse_math=False,
            )
        marks = dict(zip([(0.06, 0.94), (0.94, 0.94)], edges, strict=True))
        marks[0.5, 0.97] = "Nose" if up[1] == 1 else ""
        for spot, word in marks.items():
            ax.text(*spot, word, ha="center", weight="bold", transform=ax.transAxes)
        ax.set(xlim=(-130, 130), ylim=(-130, 130), aspect="equal", title=title)
        ax.axis("off")
    if is_new_figure and cap.description:
        legend = "Blue: placed by name. Orange: by position."
        text = printable(" ".join([legend, *cap.description]))
        figure.supxlabel(fill(text, 190), size="small", parse_math=False)
    return finish(figure, show)


def _draw_scalp(ax: Any, frame: Floats) -> None:
    """Draw the scalp's triangles from back to front, lit from the viewer's direction.

    The columns of ``frame`` point right, up and towards the viewer.
    """
    from matplotlib.collections import PolyCollection

    corners = 1e3 * (scalp()["rr"] - CENTRE)[scalp()["tris"]] @ frame
    corners = corners[np.argsort(corners[:, :, 2].mean(axis=1))]
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    light = 0.7 + 0.27 * abs(normals[:, 2]) / np.linalg.norm(normals, axis=1)
    greys = np.outer(light, np.ones(3))
    ax.add_collection(
        PolyCollection([*corners[:, :, :2]], facecolors=greys, edgecolors=greys, lw=0.3)
    )
