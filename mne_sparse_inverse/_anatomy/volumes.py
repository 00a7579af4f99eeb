"""MRI volumes, looked up by place."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import mne
import nibabel
import numpy as np
from scipy.ndimage import map_coordinates

from .._utils.typing import Floats, Indices

SCALING = (
    "MRI scaling parameters.cfg"  # in the folder of a subject from `mne.scale_mri`
)
_NOT_GREY = re.compile(
    r"white.?matter|(^|[-_])(wm|wmsa|cc|csf)([-_]|$)|ventricle|lat.vent|choroid|vessel|chiasm"
    r"|fornix|fimbria|alveus|fissure|capsule|undetermined|exterior|lesion|tumor|hematoma"
    r"|dura|skull|cranium|bone|scalp|head-extra|(^|-)air|fat|muscle|tissue|fluid|artery|vein|^eye"
)


def scanner_frame(path: Path) -> Floats | None:
    """Return the transform, in m, from MRI coordinates to the scanner's.

    Only a volume on FreeSurfer's own grid tells it: a cube of 256 mm or more, in LIA order;
    or such a cube that MNE has scaled.
    """
    image: Any = nibabel.load(path)
    shape, zooms = image.shape[:3], image.header.get_zooms()[:3]
    scaled = (path.parent.parent / SCALING).exists()
    whole = len(set(shape)) == 1 and (scaled or shape[0] * min(zooms) > 255)
    if not (whole and nibabel.aff2axcodes(image.affine) == tuple("LIA")):
        return None
    header = nibabel.MGHImage(np.broadcast_to(np.uint8(0), shape), image.affine).header
    frame = image.affine @ np.linalg.inv(header.get_vox2ras_tkr())
    frame[:3, 3] /= 1e3
    return frame


@dataclass(frozen=True)
class Volume:
    """Voxels, and the transform to their indices from MRI coordinates in m."""

    data: Floats
    to_voxels: Floats

    @classmethod
    def read(cls, path: Path, to_scanner: Floats | None) -> "Volume":
        """Read one in any voxel order, or cropped, given the `scanner_frame`."""
        image: Any = nibabel.load(path)
        if (frame := scanner_frame(path) if to_scanner is None else to_scanner) is None:
            raise ValueError(
                f"{path} is reoriented or cropped, so it does not tell where the subject's "
                "MRI coordinates begin. Pass a subjects_dir with FreeSurfer's own "
                "mri/orig.mgz or mri/T1.mgz."
            )
        in_mm = np.diag([1e3, 1e3, 1e3, 1]) @ frame
        data = np.asarray(image.dataobj)
        # SciPy would swap the bytes of FreeSurfer's files at every lookup.
        data = data.astype(data.dtype.newbyteorder("="), copy=False)
        return cls(data, np.linalg.inv(image.affine) @ in_mm)

    def at(self, places: Floats, order: int) -> Floats:
        """Return the values at places, (..., 3): the nearest's for an order of 0."""
        indices = mne.transforms.apply_trans(self.to_voxels, places.reshape(-1, 3))
        return map_coordinates(self.data, indices.T, order=order).reshape(
            places.shape[:-1]
        )


def is_wall(name: str) -> bool:
    """Tell whether a parcel's name is the medial wall's. HCP-MMP calls that ``???``."""
    plain = re.sub(r"[-_. ]", "", name.lower())
    return any(
        word in plain for word in ("unknown", "corpuscallosum", "medialwall", "???")
    )


def is_grey(name: str) -> bool:
    """Tell whether one of FreeSurfer's structures can hold a source."""
    cortex = name.startswith("ctx")
    return not is_wall(name) and (cortex or not _NOT_GREY.search(name.lower()))


@dataclass(frozen=True)
class Segmentation:
    """A volume of numbers, the number of each name, and those that are grey matter."""

    volume: Volume
    numbers: dict[str, int]
    grey: list[int]

    @classmethod
    def read(cls, path: Path, to_scanner: Floats | None) -> "Segmentation":
        volume = Volume.read(path, to_scanner)
        voxels = volume.data.ravel("K")  # in long runs of one number
        present = {voxels[0], *np.unique(voxels[1:][voxels[1:] != voxels[:-1]])} - {0}
        numbers = {
            name: n for name, n in mne.read_freesurfer_lut()[0].items() if n in present
        }
        return cls(volume, numbers, [n for name, n in numbers.items() if is_grey(name)])

    def renamed(self, numbers: dict[str, int]) -> "Segmentation":
        """Take a user's names. Unless they are FreeSurfer's, nothing is known to be grey."""
        same = numbers.items() <= self.numbers.items()
        return Segmentation(self.volume, numbers, self.grey * same)

    def numbers_at(self, places: Floats, reach: int = 10) -> Indices:
        """Return each place's grey structure: its voxel's, or the nearest in ``reach`` mm.

        A place that has none keeps its voxel's number.
        """
        steps = np.mgrid[(slice(-reach, reach + 1),) * 3].reshape(3, -1).T
        squares, numbers = np.sum(steps**2, axis=1), self.volume.at(places, 0)
        lost = np.flatnonzero(~np.isin(numbers, self.grey))
        for square in np.unique(squares[squares <= reach**2]) if self.grey else []:
            found = self.volume.at(
                places[lost, None] + steps[squares == square] / 1e3, 0
            )
            grey = np.isin(found, self.grey)
            hit = grey.any(axis=1)
            numbers[lost[hit]], lost = found[hit, grey[hit].argmax(axis=1)], lost[~hit]
        return numbers
