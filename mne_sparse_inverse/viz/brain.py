"""A fit in MNE's 3D viewer."""

from typing import TYPE_CHECKING, Any

import mne
import numpy as np

from .canvas import color, pick

if TYPE_CHECKING:
    from ..results.fit import SparseFit


def plot_brain(
    fit: "SparseFit",
    subjects_dir: Any = None,
    *,
    src: Any = None,
    condition: int = 0,
    **kwargs: Any,
) -> Any:
    """Show focal sources as spheres, or an extended estimate as a map with outlines.

    Regions have the colours of `plot`. A map shows magnitudes in nAm, at first at
    their peak. This needs the ``3d`` extra.

    Parameters
    ----------
    subjects_dir : path-like | None
        The FreeSurfer subjects' folder. None takes MNE's ``SUBJECTS_DIR``.
    src : SourceSpaces | Forward | None
        Needed to draw an extended estimate in a volume as a map; without it, its
        regions are spheres.
    condition : int
        Which Evoked of a list.
    **kwargs
        For :class:`mne.viz.Brain` (spheres) or :func:`mne.viz.plot_source_estimates`
        (maps), such as ``views``, ``hemi`` and ``size``.

    Returns
    -------
    brain : Brain
        The viewer.
    """
    record, regions = fit._record, fit.regions()
    sources, chosen = record.sources, pick(record.conditions, condition)
    subject = kwargs.pop("subject", sources.subject)
    if subject is None:
        raise ValueError(
            "The source space names no subject. Pass subject=, or use plot()."
        )
    on_cortex = sources.kind == "surface"
    look: dict[str, Any] = {"background": "white", "cortex": "low_contrast"}
    if on_cortex:
        look |= {"hemi": "split", "views": ["lateral", "medial"], "size": (900, 700)}
    else:
        look |= {"hemi": "both", "views": "dorsal", "alpha": 0.2}
    if "surf" in kwargs:
        kwargs["surface"] = kwargs.pop("surf")
    look |= {"surface": "inflated" if on_cortex else "white"} | kwargs

    if record.extended and chosen.moments.any() and (on_cortex or src is not None):
        stc = abs(fit._stc(1e9 * chosen.moments, chosen.evoked, True, None))
        peak = np.argmax(stc.data.sum(axis=0))
        top = np.quantile(stc.data[sources.active, peak], 0.98)
        look = {
            "clim": {"kind": "value", "lims": top * np.array([0.05, 0.3, 1])},
            "initial_time": 1e3 * stc.times[peak], "time_unit": "ms",
            "smoothing_steps": "nearest", "time_viewer": False,
            "add_data_kwargs": {
                "time_label_size": 10, "colorbar_kwargs": {"n_labels": 3, "fmt": "%.2g"},
            },
        } | look  # fmt: skip
        src = src["src"] if isinstance(src, mne.Forward) else src
        brain = mne.viz.plot_source_estimates(
            stc, subject, subjects_dir=subjects_dir, src=src, **look
        )
        for rank, region in enumerate(regions):
            if region.label is not None and _shows(look, region.label.hemi):
                brain.add_label(region.label, color(rank), borders=True)
        return brain

    look["surf"] = look.pop("surface")
    brain = mne.viz.Brain(subject, subjects_dir=subjects_dir, **look)
    peaks = [np.abs(np.hstack(region.time_course)).max() for region in regions]
    for rank, region in enumerate(regions):
        style = {
            "color": color(rank),
            "scale_factor": 0.5 + 0.6 * peaks[rank] / max(peaks),
        }
        if on_cortex and region.label is not None:
            hemi = region.label.hemi
            if _shows(look, hemi):
                vertices = region.vertices[hemi == "rh"]
                brain.add_foci(vertices, coords_as_verts=True, hemi=hemi, **style)
        else:
            in_mri = mne.transforms.apply_trans(sources.to_mri, region.center)
            brain.add_foci(
                1e3 * in_mri, hemi="rh" if look["hemi"] == "rh" else "lh", **style
            )
    return brain


def _shows(look: dict[str, Any], hemi: str) -> bool:
    return look["hemi"] in (hemi, "both", "split")
