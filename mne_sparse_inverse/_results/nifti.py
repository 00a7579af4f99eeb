"""An estimate on the voxels of its subject's T1."""

from typing import Any

import mne
import nibabel
import numpy as np
from scipy.spatial import KDTree

from .._anatomy.subject import Subject
from .._anatomy.volumes import Volume
from .._utils.typing import Floats
from .power_record import PowerRecord
from .record import Condition, Record

_CORTEX = 0.003  # m to either side of the source space's surface


def t1_of(subject: Subject) -> Any:
    """Return the path of the image whose voxels are filled."""
    return subject.file("mri/T1.mgz", "mri/orig.mgz", "mri/T1.nii*")


def to_images(record: Record, subject: Subject, time: float | None) -> list[Any]:
    """Return one for each condition, with the T1's shape and affine."""
    values = [_values(record, condition, time) for condition in record.conditions]
    t1: Any = nibabel.load(t1_of(subject))
    grid = Volume.read(t1_of(subject), subject.to_scanner())
    voxels, owners = _painted(record, grid)
    unit = "dB" if isinstance(record, PowerRecord) else "nAm"
    images = []
    for own in values:
        data = np.zeros(grid.data.shape[:3], np.float32)
        data[tuple(voxels.T)] = own[owners]
        image: Any = nibabel.Nifti1Image(data, t1.affine)
        image.set_qform(t1.affine, "scanner")
        image.set_sform(t1.affine, "scanner")
        image.header.set_xyzt_units("mm")
        image.header["descrip"] = f"{record.method}, in {unit}"
        images.append(image)
    return images


def _values(record: Record, condition: Condition, time: float | None) -> Floats:
    if isinstance(record, PowerRecord):
        return record.power.decibels
    sizes, times = 1e9 * np.linalg.norm(condition.moments, axis=1), condition.times
    if time is None:
        return sizes.max(axis=1)
    if abs(times - time).min() > 0.5001 / condition.info["sfreq"]:
        raise ValueError(
            f"time must lie within the fit, from {times[0]:g} to {times[-1]:g} s; got {time}."
        )
    return sizes[:, np.argmin(abs(times - time))]


def _painted(record: Record, grid: Volume) -> tuple[Floats, Floats]:
    """Return the voxels that active sources fill, and whose each is; the last one counts.

    A source fills a layer around its part of the cortex, or its cube of a grid.
    """
    graph = record.graph
    assert graph is not None
    alone = np.setdiff1d(range(len(graph.sizes)), graph.cells[:, 0])
    places = mne.transforms.apply_trans(record.sources.to_mri, graph.positions[alone])
    sides = np.nan_to_num(np.cbrt(graph.sizes[alone]), nan=2 * _CORTEX)
    groups = [(graph.cell_positions, graph.cells[:, 0], _CORTEX, 2.0)]
    for side in np.unique(sides):
        own = sides == side
        groups.append((places[own], alone[own], side / 2, np.inf))
    voxel = 1 / np.linalg.norm(grid.to_voxels[:3, :3], axis=1).min()
    voxels, owners = [np.zeros((0, 3), int)], [np.zeros(0, int)]
    for points, sources, reach, norm in (group for group in groups if len(group[0])):
        reach = max(reach, 0.87 * voxel)  # so that each has a voxel
        near = _around(points, reach, grid)
        centres = mne.transforms.apply_trans(np.linalg.inv(grid.to_voxels), near)
        gaps, nearest = KDTree(points).query(centres, 1, 0, norm, reach + 1e-7)
        voxels.append(near[np.isfinite(gaps)])
        owners.append(sources[nearest[np.isfinite(gaps)]])
    return np.vstack(voxels), np.concatenate(owners)


def _around(points: Floats, reach: float, grid: Volume) -> Floats:
    """Return the indices of the voxels in a box that holds some points' surroundings."""
    indices = mne.transforms.apply_trans(grid.to_voxels, points)
    margins = reach * abs(grid.to_voxels[:3, :3]).sum(axis=1) + 1
    low, high = (
        np.clip(end, 0, grid.data.shape[:3]).astype(int)
        for end in (indices.min(axis=0) - margins, indices.max(axis=0) + margins + 1)
    )
    return low + np.indices(high - low).reshape(3, -1).T
