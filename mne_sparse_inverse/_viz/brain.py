"""Show a fit in MNE's 3D viewer."""

from collections.abc import Iterator
from typing import Any

import mne
import numpy as np

from .._anatomy.subject import Subject
from .._regions.listing import RegionListing
from .._results.power_record import PowerRecord
from .._results.record import Condition, Record
from .canvas import color, pick

# The greys of the gyri and of the sulci, which are light so that colours stand out.
_CORTEX = [(0.9, 0.9, 0.9), (0.72, 0.72, 0.72)]
# The direction from which each view looks at a right hemisphere. The lateral and the medial
# view are the familiar ones, so their greater length prefers them.
_VIEW_DIRECTIONS = {
    "lateral": (2, 0, 0),
    "medial": (-2, 0, 0),
    "dorsal": (0, 0, 1),
    "ventral": (0, 0, -1),
}
# The width and the height of one view, in pixels.
_PANE = 640, 520


def plot_brain(
    listing: RegionListing,
    subject: Subject,
    src: Any,
    condition: int,
    **kwargs: Any,
) -> Any:
    """Return a `mne.viz.Brain` that shows the regions, and the map of an extended estimate.

    Parameters
    ----------
    listing
        The regions of the fit.
    subject
        The anatomy to draw.
    src, condition, **kwargs
        As in `SparseFit.plot_brain`.
    """
    record = listing.record
    chosen = pick(record.conditions, condition)
    on_cortex = record.sources.kind == "surface"
    view_options: dict[str, Any] = {"background": "white", "cortex": _CORTEX}
    if on_cortex:
        view_options |= _layout(listing, subject, kwargs)
    else:
        view_options |= {
            "hemi": "both",
            "views": "dorsal",
            "alpha": 0.2,
            "cortex": "low_contrast",
        }
    if "surf" in kwargs:
        kwargs["surface"] = kwargs.pop("surf")
    view_options |= {
        "surface": "inflated" if on_cortex else "white",
        "subjects_dir": subject.subjects_dir,
    } | kwargs

    mapped = record.extended and chosen.moments.any() and (on_cortex or src is not None)
    if mapped:
        brain = _plot_map(record, chosen, src, view_options)
    else:
        options = {
            "surf" if key == "surface" else key: value
            for key, value in view_options.items()
        }
        brain = mne.viz.Brain(subject.name, **options)
    for rank, region in enumerate(listing.regions):
        label = region.label if on_cortex else None
        if label is None:
            _draw_in_volume(brain, view_options, listing, rank, not mapped)
        elif view_options["hemi"] in (label.hemi, "both", "split"):
            _draw_on_cortex(brain, view_options, listing, rank, subject, not mapped)
    _write_names(brain, view_options, listing, on_cortex)
    if not on_cortex:
        for pane in _panes(view_options, None):
            brain.plotter.subplot(*pane)
            brain.plotter.camera.zoom(0.75)  # This makes room for the names.
    return brain


def _layout(
    listing: RegionListing, subject: Subject, given: dict[str, Any]
) -> dict[str, Any]:
    """Return the hemispheres and the views that show the regions, and a size that suits them.

    ``given`` are the user's options, which take precedence.
    """
    labels = [region.label for region in listing.regions if region.label]
    hemis = {label.hemi for label in labels}
    surfaces = {hemi: subject.surface(hemi, "inflated") for hemi in hemis}
    best = set()
    for label in labels:
        # An inflated hemisphere is about an ellipsoid, whose normal this is.
        points = surfaces[label.hemi]
        middle = (points.min(axis=0) + points.max(axis=0)) / 2
        normal = (points[label.vertices].mean(axis=0) - middle) / np.ptp(
            points, axis=0
        ) ** 2
        normal[0] *= 1 if label.hemi == "rh" else -1
        best.add(
            max(_VIEW_DIRECTIONS, key=lambda view: normal @ _VIEW_DIRECTIONS[view])
        )
    views = (
        given.get("views")
        or [view for view in _VIEW_DIRECTIONS if view in best]
        or ["lateral"]
    )
    hemi = given.get("hemi") or (hemis.pop() if len(hemis) == 1 else "split")
    direction = given.get(
        "view_layout", "vertical" if hemi == "split" else "horizontal"
    )
    counts = [2 if hemi == "split" else 1, 1 if isinstance(views, str) else len(views)]
    counts = counts if direction == "vertical" else counts[::-1]
    size = tuple(count * side for count, side in zip(counts, _PANE, strict=True))
    return {"hemi": hemi, "views": views, "view_layout": direction, "size": size}


def _plot_map(
    record: Record, chosen: Condition, src: Any, view_options: dict[str, Any]
) -> Any:
    """Return a viewer with a condition's magnitudes at their peak, or its change in power."""
    stc = abs(record.stc(1e9 * chosen.moments, chosen, True, None))
    if in_decibels := isinstance(record, PowerRecord):
        stc.data[record.sources.active, 0] = record.power.decibels
    peak = np.argmax(stc.data.sum(axis=0))
    top = np.quantile(abs(stc.data[record.sources.active, peak]), 0.98)
    colorbar = {
        "n_labels": 2,
        "fmt": "%.2g",
        "title": "dB" if in_decibels else "nAm",
        "title_font_size": 14,
        "label_font_size": 14,
    }
    if in_decibels:
        limits = {"kind": "value", "pos_lims": top * np.array([0.02, 0.1, 1])}
        view_options = {
            "clim": limits,
            "colormap": "RdBu_r",
            "initial_time": None,
        } | view_options
    view_options = {
        "clim": {"kind": "value", "lims": top * np.array([0.05, 0.3, 1])},
        "colormap": "YlOrRd",
        "initial_time": 1e3 * stc.times[peak],
        "time_unit": "ms",
        "time_label": None,
        "smoothing_steps": "nearest",
        "time_viewer": False,
        "add_data_kwargs": {"colorbar_kwargs": colorbar},
    } | view_options
    if view_options["time_viewer"] and view_options["time_label"] is None:
        view_options["time_label"] = "auto"
    src = src["src"] if isinstance(src, mne.Forward) else src
    brain = mne.viz.plot_source_estimates(stc, stc.subject, src=src, **view_options)
    if view_options["time_label"] is None and view_options["initial_time"] is not None:
        n_decimals = 0 if view_options["time_unit"] == "ms" else 3
        time = f"{round(view_options['initial_time'], n_decimals):g}"
        brain.add_text(
            0.02,
            0.03,
            f"{time} {view_options['time_unit']}",
            "time",
            font_size=11,
            row=0,
            col=0,
        )
    return brain


def _panes(view_options: dict[str, Any], hemi: str | None) -> Iterator[tuple[int, int]]:
    """Yield the row and column of each view of a hemisphere, or of both."""
    sides = [0, 1] if hemi is None else [int(hemi == "rh")]
    sides = sides if view_options["hemi"] == "split" else [0]
    across = view_options.get("view_layout") == "horizontal"
    for view in range(
        1 if isinstance(view_options["views"], str) else len(view_options["views"])
    ):
        yield from ((side, view) if across else (view, side) for side in sides)


def _add_mesh(
    brain: Any, view_options: dict[str, Any], hemi: str | None, mesh: Any, **style: Any
) -> None:
    """Add a mesh to every view of a hemisphere, or of both if ``hemi`` is None."""
    if not mesh.n_points:
        return
    for pane in _panes(view_options, hemi):
        brain.plotter.subplot(*pane)
        brain.plotter.add_mesh(mesh, reset_camera=False, pickable=False, **style)


def _draw_on_cortex(
    brain: Any,
    view_options: dict[str, Any],
    listing: RegionListing,
    rank: int,
    subject: Subject,
    focal: bool,
) -> None:
    """Draw a region's outline, or its sources if ``focal``, and dots at its 90% radius."""
    import pyvista

    region, region_color = listing.regions[rank], color(rank)
    assert region.label is not None
    hemi = region.label.hemi
    surface = brain.geo[hemi]
    lift = 0.6  # Lines lie this many mm above the surface, which would otherwise hide them.
    mesh = pyvista.PolyData.from_regular_faces(
        surface.coords + lift * surface.nn, surface.faces
    )
    if focal:
        vertices = region.vertices[hemi == "rh"]
        brain.add_foci(
            vertices,
            coords_as_verts=True,
            hemi=hemi,
            color=region_color,
            scale_factor=0.75,
        )
    else:
        inside = np.isin(np.arange(mesh.n_points), region.label.vertices).astype(float)
        _add_mesh(
            brain,
            view_options,
            hemi,
            mesh.contour([0.5], scalars=inside),
            color=region_color,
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
        _add_mesh(
            brain,
            view_options,
            hemi,
            rim,
            color=region_color,
            style="points",
            point_size=3,
            lighting=False,
        )


def _draw_in_volume(
    brain: Any,
    view_options: dict[str, Any],
    listing: RegionListing,
    rank: int,
    focal: bool,
) -> None:
    """Draw a region's 90% radius as a translucent sphere, and its centre if ``focal``."""
    import pyvista

    region_color = color(rank)
    centre = 1e3 * listing.mri[rank]
    if focal:
        _add_mesh(
            brain,
            view_options,
            None,
            pyvista.Sphere(radius=3, center=centre),
            color=region_color,
        )
    if radius := listing.regions[rank].confidence_radius:
        _add_mesh(
            brain,
            view_options,
            None,
            pyvista.Sphere(radius=1e3 * radius, center=centre),
            color=region_color,
            opacity=0.2,
        )


def _write_names(
    brain: Any, view_options: dict[str, Any], listing: RegionListing, on_cortex: bool
) -> None:
    """List the first six regions, in their colours, above the first view that shows each."""
    counts: dict[tuple[int, int], int] = {}
    for rank, region in enumerate(listing.regions[:6]):
        hemi = region.label.hemi if on_cortex and region.label else None
        if hemi is None or view_options["hemi"] in (hemi, "both", "split"):
            row, column = pane = next(_panes(view_options, hemi))
            counts[pane] = counts.get(pane, 0) + 1
            radius = region.confidence_radius
            text = listing.title(rank)
            if radius:
                text += f", within {1e3 * radius:.0f} mm"
            if region.significant is False:
                text += ", not significant"
            brain.add_text(
                0.02,
                0.99 - 0.06 * counts[pane],
                text,
                f"region{rank + 1}",
                color(rank),
                row=row,
                col=column,
                font_size=9,
            )
