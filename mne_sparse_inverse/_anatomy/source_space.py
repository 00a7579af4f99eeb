"""Anatomical facts about a forward's source space.

`is_template` tells whether the anatomy is FreeSurfer's average head and not the person's
own, and `medial_wall` tells which sources lie on the medial wall.
"""

from functools import cache
from pathlib import Path
from typing import Any

import mne
import nibabel
import numpy as np
from scipy.spatial import KDTree

from .._utils.typing import Floats, Indices
from .bundled import (
    AVERAGE_SUBJECTS,
    HEMIS,
    average_size,
    folder_of,
    fsaverage5,
    has_atlas,
    in_atlas,
)
from .subject import Subject
from .volumes import SCALING, is_medial_wall_name

# The numbers of vertices in a hemisphere of fsaverage5, fsaverage6 and fsaverage. Each
# finer mesh begins with the vertices of the coarser ones.
_AVERAGE_MESH_SIZES = 10242, 40962, 163842
_N_COMPARED = 642  # the vertices of the ico3 mesh, with which all of these begin


def is_template(forward: mne.Forward) -> bool:
    """Return whether a forward's anatomy is FreeSurfer's average head, scaled or not.

    The evidence is tried in this order: the subject's name; the file of parameters that
    `mne.scale_mri` leaves in a scaled subject's folder; and the shape of the cortex. By its
    shape, a cortex counts if it is the average's scaled along the three axes, to a median
    error of 2 mm, and if one of the scale factors differs from one by more than 0.1%.
    """
    src = forward["src"]
    if average_size(name := src[0].get("subject_his_id")):
        return True
    folders = [
        Path(space["mri_file"]).parent.parent for space in src if space.get("mri_file")
    ]
    if subject := Subject.if_known(name, None):
        folders.append(subject.folder)
    for folder in folders:
        if (folder / SCALING).exists():
            origin = mne.coreg.read_mri_cfg(folder.name, folder.parent)["subject_from"]
            return origin in AVERAGE_SUBJECTS
    if (
        src[0]["type"] != "surf"
        or len(src[0]["rr"]) not in _AVERAGE_MESH_SIZES
        or not folder_of("nilearn")
    ):
        return False
    to_mri = np.linalg.inv(forward["mri_head_t"]["trans"])
    vertices = mne.transforms.apply_trans(to_mri, src[0]["rr"][:_N_COMPARED])
    average = _average_vertices()
    scales = np.sum(vertices * average, axis=0) / np.sum(average**2, axis=0)
    misfit = np.median(np.linalg.norm(vertices - scales * average, axis=1))
    return bool(misfit < 0.002 and abs(scales - 1).max() > 0.001)


@cache
def _average_vertices() -> Floats:
    """Return the first vertices of fsaverage5's left white surface, in m."""
    return fsaverage5("white", "lh")[0][:_N_COMPARED] / 1e3


def medial_wall(forward: mne.Forward) -> Indices:
    """Return a boolean mask of the sources on the medial wall, shape (n_sources,).

    For FreeSurfer's average head, scaled or not, the wall comes from the template's atlas.
    For any other subject it comes from the ``aparc`` in MNE's ``SUBJECTS_DIR``. The mask is
    False for volume sources, and wherever neither parcellation is available.
    """
    src = forward["src"]
    template = is_template(forward)
    name = src[0].get("subject_his_id")
    masks = [np.zeros(len(space["vertno"]), bool) for space in src]
    for index, (hemi, space) in enumerate(zip(HEMIS, src, strict=False)):
        if space["type"] != "surf":
            continue
        if template and has_atlas() and len(space["rr"]) >= len(_atlas_wall(hemi)):
            # A finer mesh begins with the vertices of the atlas's mesh, so each source
            # takes the label of the nearest of those vertices.
            wall = _atlas_wall(hemi)
            points = space["rr"]
            nearest = KDTree(points[: len(wall)]).query(points[space["vertno"]])[1]
            masks[index] = wall[nearest]
        elif (subject := Subject.if_known(name, None)) and (
            path := subject.has(f"label/{hemi}.aparc.annot")
        ):
            parcels, _, names = nibabel.freesurfer.read_annot(path)
            if len(parcels) == len(space["rr"]):
                walls = [
                    is_medial_wall_name(parcel_name.decode()) for parcel_name in names
                ]
                # An unlabelled vertex has the parcel -1, and counts as medial wall.
                masks[index] = np.array([*walls, True])[parcels[space["vertno"]]]
    return np.concatenate(masks)


@cache
def _atlas_wall(hemi: str) -> Indices:
    """Return a boolean mask of the medial wall on a hemisphere of the atlas's mesh."""
    image: Any = nibabel.load(in_atlas(f"-{hemi}.label.gii.gz"))
    keys = [
        label.key
        for label in image.labeltable.labels
        if is_medial_wall_name(label.label)
    ]
    return np.isin(image.agg_data(), keys)
