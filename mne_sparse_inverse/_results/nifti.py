"""Convert an estimate to NIfTI images on the voxels of the subject's T1."""

from typing import Any

import mne
import nibabel
import numpy as np
from scipy.spatial import KDTree

from .._anatomy.bundled import average_size
from .._anatomy.subject import Subject
from .._anatomy.volumes import Volume
from .._utils.typing import Floats
from .power_record import PowerRecord
from .record import Condition, Record

# How far, in m, a cortical source fills to either side of the source space's surface.
_CORTEX_REACH = 0.003


def t1_of(subject: Subject) -> Any:
    """Return the path of the subject's T1, whose voxel grid the images use."""
    return subject.file("mri/T1.mgz", "mri/orig.mgz", "mri/T1.nii*")


def to_images(record: Record, subject: Subject, time: float | None) -> list[Any]:
    """Return a NIfTI image of each condition, with the shape and affine of the T1.

    ``time`` is in s. If it is None, each source has its peak magnitude.
    """
    values = [_values(record, condition, time) for condition in record.conditions]
    t1: Any = nibabel.load(t1_of(subject))
    grid = Volume.read(t1_of(subject), subject.to_scanner())
    voxels, owners = _filled_voxels(record, grid)
    unit = "dB" if isinstance(record, PowerRecord) else "nAm"
    images = []
    for source_values in values:
        data = np.zeros(grid.data.shape[:3], np.float32)
        data[tuple(voxels.T)] = source_values[owners]
        image = _nifti(data, t1.affine, subject)
        image.header["descrip"] = f"{record.method}, in {unit}"
        images.append(image)
    return images


def anatomical_image(subject: Subject) -> Any:
    """Return the template's MRI as a NIfTI image, in the same frame as `to_images`."""
    image: Any = nibabel.load(subject.file("mri/icbm152.mgz"))
    return _nifti(np.asarray(image.dataobj), image.affine, subject)


def _nifti(data: Floats, affine: Floats, subject: Subject) -> Any:
    """Return a NIfTI image whose header names the frame of the subject's T1.

    NIfTI's code "mni" means MNI152, so FreeSurfer's average in MNI305 is another "template".
    """
    size = average_size(subject.name)
    to_scanner = subject.to_scanner()
    if (
        size is None
        or to_scanner is None
        or not np.allclose(to_scanner, np.eye(4), atol=1e-4)
    ):
        frame = "scanner"
    else:
        frame = "template" if size == 1 else "aligned"
    image: Any = nibabel.Nifti1Image(data, affine)
    image.set_qform(affine, frame)
    image.set_sform(affine, frame)
    image.header.set_xyzt_units("mm")
    return image


def _values(record: Record, condition: Condition, time: float | None) -> Floats:
    """Return each active source's magnitude in nAm, or its change in power in dB."""
    if isinstance(record, PowerRecord):
        return record.power.decibels
    magnitudes = 1e9 * np.linalg.norm(condition.moments, axis=1)
    times = condition.times
    if time is None:
        return magnitudes.max(axis=1)
    if abs(times - time).min() > 0.5001 / condition.info["sfreq"]:
        raise ValueError(
            f"time must lie within the fit, from {times[0]:g} to {times[-1]:g} s; got {time}."
        )
    return magnitudes[:, np.argmin(abs(times - time))]


def _filled_voxels(record: Record, grid: Volume) -> tuple[Floats, Floats]:
    """Return the indices, (n, 3), of the voxels that sources fill, and the source of each.

    A source fills a layer around its part of the cortex, or its cube of a grid. If a
    voxel is listed twice, the last entry counts.
    """
    graph = record.graph
    assert graph is not None
    off_cortex = np.setdiff1d(range(len(graph.sizes)), graph.cells[:, 0])
    positions = mne.transforms.apply_trans(
        record.sources.to_mri, graph.positions[off_cortex]
    )
    sides = np.nan_to_num(np.cbrt(graph.sizes[off_cortex]), nan=2 * _CORTEX_REACH)
    # Each group has points, their sources, a reach and the order of the norm for that
    # reach: 2 gives a ball around each point, and infinity a cube.
    groups = [(graph.cell_positions, graph.cells[:, 0], _CORTEX_REACH, 2.0)]
    for side in np.unique(sides):
        same_size = sides == side
        groups.append((positions[same_size], off_cortex[same_size], side / 2, np.inf))
    voxel_size = 1 / np.linalg.norm(grid.to_voxels[:3, :3], axis=1).min()
    voxels, owners = [np.zeros((0, 3), int)], [np.zeros(0, int)]
    for points, sources, reach, norm in (group for group in groups if len(group[0])):
        # Half a voxel's diagonal ensures that every point reaches a voxel.
        reach = max(reach, 0.87 * voxel_size)
        near = _voxels_around(points, reach, grid)
        centres = mne.transforms.apply_trans(np.linalg.inv(grid.to_voxels), near)
        distances, nearest = KDTree(points).query(centres, 1, 0, norm, reach + 1e-7)
        voxels.append(near[np.isfinite(distances)])
        owners.append(sources[nearest[np.isfinite(distances)]])
    return np.vstack(voxels), np.concatenate(owners)


def _voxels_around(points: Floats, reach: float, grid: Volume) -> Floats:
    """Return the indices of the voxels in a box that holds all within ``reach`` of points."""
    indices = mne.transforms.apply_trans(grid.to_voxels, points)
    margins = reach * abs(grid.to_voxels[:3, :3]).sum(axis=1) + 1
    low, high = (
        np.clip(end, 0, grid.data.shape[:3]).astype(int)
        for end in (indices.min(axis=0) - margins, indices.max(axis=0) + margins + 1)
    )
    return low + np.indices(high - low).reshape(3, -1).T
