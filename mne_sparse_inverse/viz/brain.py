"""A fit in MNE's 3D viewer."""

from typing import Any

import mne
import numpy as np

from ..results.record import Record
from ..results.regions import Region, joined
from .canvas import color, pick


def plot_brain(
    record: Record,
    regions: list[Region],
    subjects_dir: Any,
    src: Any,
    condition: int,
    **kwargs: Any,
) -> Any:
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
        stc = abs(record.stc(1e9 * chosen.moments, chosen.evoked, True, None))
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
    peaks = [np.abs(joined(region.time_course)).max() for region in regions]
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
