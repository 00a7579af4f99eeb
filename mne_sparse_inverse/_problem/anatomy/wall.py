"""The medial wall: the part of a hemisphere's surface that is no cortex."""

from functools import cache
from typing import Any

import mne
import nibabel
import numpy as np
from scipy.spatial import KDTree

from ..._utils.typing import Indices
from .average import is_template
from .bundled import HEMIS, has_atlas, in_atlas
from .subject import Subject
from .volumes import is_wall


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
