"""Look up the values of MRI volumes and segmentations at given positions."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import mne
import nibabel
import numpy as np
from scipy.ndimage import map_coordinates

from .._utils.typing import Floats, Indices

# The file that `mne.scale_mri` leaves in the folder of a scaled subject.
SCALING = "MRI scaling parameters.cfg"
# The names in FreeSurfer's lookup table of structures that are not grey matter.
_NOT_GREY = re.compile(
    r"white.?matter|(^|[-_])(wm|wmsa|cc|csf)([-_]|$)|ventricle|lat.vent|choroid|vessel|chiasm"
    r"|fornix|fimbria|alveus|fissure|capsule|undetermined|exterior|lesion|tumor|hematoma"
    r"|dura|skull|cranium|bone|scalp|head-extra|(^|-)air|fat|muscle|tissue|fluid|artery|vein|^eye"
)


def scanner_frame(path: Path) -> Floats | None:
    """Return the transform from MRI to scanner coordinates, in m, shape (4, 4).

    It can be derived only from a volume on FreeSurfer's own grid, which is a cube of 256 mm
    or more with its voxels in LIA order, or from such a cube that MNE has scaled. If the
    volume at ``path`` is on any other grid, the result is None.
    """
    image: Any = nibabel.load(path)
    shape = image.shape[:3]
    zooms = image.header.get_zooms()[:3]
    scaled = (path.parent.parent / SCALING).exists()
    is_full_cube = len(set(shape)) == 1 and (scaled or shape[0] * min(zooms) > 255)
    if not (is_full_cube and nibabel.aff2axcodes(image.affine) == tuple("LIA")):
        return None
    header = nibabel.MGHImage(np.broadcast_to(np.uint8(0), shape), image.affine).header
    frame = image.affine @ np.linalg.inv(header.get_vox2ras_tkr())
    frame[:3, 3] /= 1e3
    return frame


@dataclass(frozen=True)
class Volume:
    """An MRI volume that can be sampled at positions in MRI coordinates.

    Attributes
    ----------
    data
        The values of the voxels.
    to_voxels : shape (4, 4)
        The transform from MRI coordinates, in m, to voxel indices.
    """

    data: Floats
    to_voxels: Floats

    @classmethod
    def read(cls, path: Path, to_scanner: Floats | None) -> "Volume":
        """Read a volume, which may be reoriented or cropped if ``to_scanner`` is given.

        ``to_scanner`` is the subject's `scanner_frame`. If it is None, it is derived from
        the volume itself, which must then be on FreeSurfer's own grid.
        """
        image: Any = nibabel.load(path)
        frame = scanner_frame(path) if to_scanner is None else to_scanner
        if frame is None:
            raise ValueError(
                f"{path} is reoriented or cropped, so it does not tell where the subject's "
                "MRI coordinates begin. Pass a subjects_dir with FreeSurfer's own "
                "mri/orig.mgz or mri/T1.mgz."
            )
        in_mm = np.diag([1e3, 1e3, 1e3, 1]) @ frame
        data = np.asarray(image.dataobj)
        # Convert to the native byte order once, or SciPy would do so at every lookup.
        data = data.astype(data.dtype.newbyteorder("="), copy=False)
        return cls(data, np.linalg.inv(image.affine) @ in_mm)

    def at(self, positions: Floats, order: int) -> Floats:
        """Return the values at ``positions`` of shape (..., 3), in m, with shape (...).

        ``order`` is that of the interpolation: 0 takes the nearest voxel, and 1 is linear.
        """
        indices = mne.transforms.apply_trans(self.to_voxels, positions.reshape(-1, 3))
        return map_coordinates(self.data, indices.T, order=order).reshape(
            positions.shape[:-1]
        )


def is_medial_wall_name(name: str) -> bool:
    """Return whether a parcel's name is that of the medial wall, "???" in HCP-MMP."""
    plain = re.sub(r"[-_. ]", "", name.lower())
    return any(
        word in plain for word in ("unknown", "corpuscallosum", "medialwall", "???")
    )


def is_grey(name: str) -> bool:
    """Return whether a FreeSurfer structure is grey matter, and so can hold a source."""
    cortex = name.startswith("ctx")
    return not is_medial_wall_name(name) and (
        cortex or not _NOT_GREY.search(name.lower())
    )


@dataclass(frozen=True)
class Segmentation:
    """A volume in which each voxel holds the number of an anatomical structure.

    Attributes
    ----------
    volume
        The structure number of each voxel.
    numbers
        The number of each structure, by its name.
    grey
        The numbers of the structures that are grey matter.
    """

    volume: Volume
    numbers: dict[str, int]
    grey: list[int]

    @classmethod
    def read(cls, path: Path, to_scanner: Floats | None) -> "Segmentation":
        """Read a file as `Volume.read` does, and name its structures as FreeSurfer does."""
        volume = Volume.read(path, to_scanner)
        # The voxels lie in long runs of one number, so only the start of each is needed.
        voxels = volume.data.ravel("K")
        present = {voxels[0], *np.unique(voxels[1:][voxels[1:] != voxels[:-1]])} - {0}
        numbers = {
            name: n for name, n in mne.read_freesurfer_lut()[0].items() if n in present
        }
        return cls(volume, numbers, [n for name, n in numbers.items() if is_grey(name)])

    def renamed(self, numbers: dict[str, int]) -> "Segmentation":
        """Return the segmentation with the user's mapping from names to ``numbers``.

        Unless that mapping is part of FreeSurfer's, no structure is known to be grey matter.
        """
        are_freesurfers = numbers.items() <= self.numbers.items()
        grey = list(self.grey) if are_freesurfers else []
        return Segmentation(self.volume, numbers, grey)

    def numbers_at(self, positions: Floats, reach: int = 10) -> Indices:
        """Return the number of the grey-matter structure at each position, shape (n,).

        ``positions`` has shape (n, 3), and is in m. A position outside grey matter takes the
        nearest grey structure within ``reach`` mm. If there is none, it keeps the number of
        its own voxel.
        """
        numbers = self.volume.at(positions, 0)
        if not self.grey:
            return numbers
        steps = np.mgrid[(slice(-reach, reach + 1),) * 3].reshape(3, -1).T  # in mm
        squared_lengths = np.sum(steps**2, axis=1)
        pending = np.flatnonzero(~np.isin(numbers, self.grey))
        # Search shells of growing radius around the positions that are not yet assigned.
        for squared_radius in np.unique(squared_lengths[squared_lengths <= reach**2]):
            shell = steps[squared_lengths == squared_radius] / 1e3
            found = self.volume.at(positions[pending, None] + shell, 0)
            grey = np.isin(found, self.grey)
            hit = grey.any(axis=1)
            numbers[pending[hit]] = found[hit, grey[hit].argmax(axis=1)]
            pending = pending[~hit]
        return numbers
