"""A fit in MNE's 3D viewer."""

from collections.abc import Iterator
from typing import Any

import mne
import numpy as np

from .._anatomy.subject import Subject
from .._regions.listing import RegionListing
from .._results.power_record import PowerRecord
from .._results.record import Condition, Record
from .canvas import color, pick


def plot_brain(
    listing: RegionListing,
    subject: Subject,
    src: Any,
    condition: int,
    **kwargs: Any,
) -> Any:
    record = listing.record
    chosen = pick(record.conditions, condition)
    on_cortex = record.sources.kind == "surface"
    look: dict[str, Any] = {"background": "white", "cortex": "low_contrast"}
    if on_cortex:
        look |= {"hemi": "split", "views": ["lateral", "medial"], "size": (900, 700)}
    else:
        look |= {"hemi": "both", "views": "dorsal", "alpha": 0.2}
    if "surf" in kwargs:
        kwargs["surface"] = kwargs.pop("surf")
    look |= {
        "surface": "inflated" if on_cortex else "white",
        "subjects_dir": subject.subjects_dir,
    } | kwargs

    mapped = record.extended and chosen.moments.any() and (on_cortex or src is not None)
    if mapped:
        brain = _map(record, chosen, src, look)
    else:
        options = {
            "surf" if key == "surface" else key: value for key, value in look.items()
        }
        brain = mne.viz.Brain(subject.name, **options)
    for rank, region in enumerate(listing.regions):
        label = region.label if on_cortex else None
        if label is None:
            _in_space(brain, look, listing, rank, not mapped)
        elif look["hemi"] in (label.hemi, "both", "split"):
            _on_cortex(brain, look, listing, rank, subject, not mapped)
    _name(brain, look, listing, on_cortex)
    for pane in [] if on_cortex else _panes(look, None):  # make room for the names
        brain.plotter.subplot(*pane)
        brain.plotter.camera.zoom(0.75)
    return brain


def _map(record: Record, chosen: Condition, src: Any, look: dict[str, Any]) -> Any:
    stc = abs(record.stc(1e9 * chosen.moments, chosen, True, None))
    if in_decibels := isinstance(record, PowerRecord):
        stc.data[record.sources.active, 0] = record.power.decibels
    peak = np.argmax(stc.data.sum(axis=0))
    top = np.quantile(abs(stc.data[record.sources.active, peak]), 0.98)
    bar = {
        "n_labels": 2,
        "fmt": "%.2g",
        "title": "dB" if in_decibels else "nAm",
        "title_font_size": 14,
        "label_font_size": 14,
    }
    if in_decibels:
        limits = {"kind": "value", "pos_lims": top * np.array([0.02, 0.1, 1])}
        look = {"clim": limits, "colormap": "RdBu_r", "initial_time": None} | look
    look = {
        "clim": {"kind": "value", "lims": top * np.array([0.05, 0.3, 1])}, "colormap": "YlOrRd",
        "initial_time": 1e3 * stc.times[peak], "time_unit": "ms", "time_label": None,
        "smoothing_steps": "nearest", "time_viewer": False,
        "add_data_kwargs": {"colorbar_kwargs": bar},
    } | look  # fmt: skip
    if look["time_viewer"] and look["time_label"] is None:
        look["time_label"] = "auto"
    src = src["src"] if isinstance(src, mne.Forward) else src
    brain = mne.viz.plot_source_estimates(stc, stc.subject, src=src, **look)
    if look["time_label"] is None and look["initial_time"] is not None:
        time = f"{round(look['initial_time'], 0 if look['time_unit'] == 'ms' else 3):g}"
        brain.add_text(
            0.02,
            0.03,
            f"{time} {look['time_unit']}",
            "time",
            font_size=11,
            row=0,
            col=0,
        )
    return brain


def _panes(look: dict[str, Any], hemi: str | None) -> Iterator[tuple[int, int]]:
    """Yield the row and column of each view of a hemisphere, or of both."""
    sides = [0, 1] if hemi is None else [int(hemi == "rh")]
    sides = sides if look["hemi"] == "split" else [0]
    across = look.get("view_layout") == "horizontal"
    for view in range(1 if isinstance(look["views"], str) else len(look["views"])):
        yield from ((side, view) if across else (view, side) for side in sides)


def _add(
    brain: Any, look: dict[str, Any], hemi: str | None, mesh: Any, **style: Any
) -> None:
    for pane in _panes(look, hemi) if mesh.n_points else []:
        brain.plotter.subplot(*pane)
        brain.plotter.add_mesh(mesh, reset_camera=False, pickable=False, **style)


def _on_cortex(
    brain: Any,
    look: dict[str, Any],
    listing: RegionListing,
    rank: int,
    subject: Subject,
    focal: bool,
) -> None:
    import pyvista

    region, shade = listing.regions[rank], color(rank)
    assert region.label is not None
    hemi, shown = region.label.hemi, brain.geo[region.label.hemi]
    lift = 0.6  # mm above the surface, which would hide a line that lay in it
    mesh = pyvista.PolyData.from_regular_faces(
        shown.coords + lift * shown.nn, shown.faces
    )
    if focal:
        vertices = region.vertices[hemi == "rh"]
        brain.add_foci(
            vertices, coords_as_verts=True, hemi=hemi, color=shade, scale_factor=0.75
        )
    else:
        inside = np.isin(np.arange(mesh.n_points), region.label.vertices).astype(float)
        _add(
            brain,
            look,
            hemi,
            mesh.contour([0.5], scalars=inside),
            color=shade,
            line_width=2,
            lighting=False,
        )
    if region.confidence_radius:
        distances = np.linalg.norm(
            subject.surface(hemi, "white") - listing.mri[rank], axis=1
        )
        rim = mesh.contour([region.confidence_radius], scalars=distances).clean(
            tolerance=2, absolute=True
        )
        _add(
            brain,
            look,
            hemi,
            rim,
            color=shade,
            style="points",
            point_size=3,
            lighting=False,
        )


def _in_space(
    brain: Any, look: dict[str, Any], listing: RegionListing, rank: int, focal: bool
) -> None:
    import pyvista

    shade, centre = color(rank), 1e3 * listing.mri[rank]
    if focal:
        _add(brain, look, None, pyvista.Sphere(radius=3, center=centre), color=shade)
    if radius := listing.regions[rank].confidence_radius:
        _add(
            brain,
            look,
            None,
            pyvista.Sphere(radius=1e3 * radius, center=centre),
            color=shade,
            opacity=0.2,
        )


def _name(
    brain: Any, look: dict[str, Any], listing: RegionListing, on_cortex: bool
) -> None:
    """List the regions, in their colours, above the first view that shows each."""
    counts: dict[tuple[int, int], int] = {}
    for rank, region in enumerate(listing.regions[:6]):
        hemi = region.label.hemi if on_cortex and region.label else None
        if hemi is None or look["hemi"] in (hemi, "both", "split"):
            row, column = pane = next(_panes(look, hemi))
            counts[pane] = counts.get(pane, 0) + 1
            radius = region.confidence_radius
            text = listing.title(rank) + (
                f", within {1e3 * radius:.0f} mm" if radius else ""
            )
            text += ", not significant" * (region.significant is False)
            brain.add_text(
                0.02, 0.99 - 0.06 * counts[pane], text, f"region{rank + 1}",
                color(rank), row=row, col=column, font_size=9,
            )  # fmt: skip
