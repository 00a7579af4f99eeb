"""Tell FreeSurfer's average head, under any name and scale, from a person's own."""

from functools import cache
from pathlib import Path
from typing import Any

import mne
import nibabel
import numpy as np
from scipy.spatial import KDTree

from .._utils.typing import Floats, Indices
from .bundled import AVERAGES, HEMIS, folder_of, fsaverage5, has_atlas, in_atlas
from .subject import Subject
from .volumes import SCALING, is_wall


def is_template(forward: mne.Forward) -> bool:
    """Go by the name, by the note that `mne.scale_mri` leaves, or by a scaled cortex."""
    src = forward["src"]
    if (name := src[0].get("subject_his_id")) in AVERAGES:
        return True
    folders = [
        Path(one["mri_file"]).parent.parent for one in src if one.get("mri_file")
    ]
    folders += [subject.folder] if (subject := Subject.if_known(name, None)) else []
    for folder in (folder for folder in folders if (folder / SCALING).exists()):
        origin = mne.coreg.read_mri_cfg(folder.name, folder.parent)["subject_from"]
        return origin in AVERAGES
    sizes = 10242, 40962, 163842  # of the average's meshes, which begin alike
    if (
        src[0]["type"] != "surf"
        or len(src[0]["rr"]) not in sizes
        or not folder_of("nilearn")
    ):
        return False
    to_mri = np.linalg.inv(forward["mri_head_t"]["trans"])
    own, average = mne.transforms.apply_trans(to_mri, src[0]["rr"][:642]), _average()
    scales = np.sum(own * average, axis=0) / np.sum(average**2, axis=0)
    misfit = np.median(np.linalg.norm(own - scales * average, axis=1))
    return bool(misfit < 0.002 and abs(scales - 1).max() > 0.001)


@cache
def _average() -> Floats:
    return fsaverage5("white", "lh")[0][:642] / 1e3


def medial_wall(forward: mne.Forward) -> Indices:
    """Mark the sources on it, as far as is known.

    FreeSurfer's average, scaled or not, is known from the atlas that comes with the
    template, and any other subject from its ``aparc`` in MNE's ``SUBJECTS_DIR``.
    """
    src, template = forward["src"], is_template(forward)
    name = src[0].get("subject_his_id")
    marks = [np.zeros(len(space["vertno"]), bool) for space in src]
    for index, (hemi, space) in enumerate(zip(HEMIS, src, strict=False)):
        if space["type"] != "surf":
            continue
        if template and has_atlas() and len(space["rr"]) >= len(_bundled(hemi)):
            # The finer meshes begin with the vertices of the atlas's.
            wall, points = _bundled(hemi), space["rr"]
            marks[index] = wall[
                KDTree(points[: len(wall)]).query(points[space["vertno"]])[1]
            ]
        elif (subject := Subject.if_known(name, None)) and (
            path := subject.has(f"label/{hemi}.aparc.annot")
        ):
            parcels, _, names = nibabel.freesurfer.read_annot(path)
            if len(parcels) == len(space["rr"]):
                walls = [is_wall(one.decode()) for one in names]
                marks[index] = np.array([*walls, True])[parcels[space["vertno"]]]
    return np.concatenate(marks)


@cache
def _bundled(hemi: str) -> Indices:
    image: Any = nibabel.load(in_atlas(f"-{hemi}.label.gii.gz"))
    keys = [label.key for label in image.labeltable.labels if is_wall(label.label)]
    return np.isin(image.agg_data(), keys)
