"""MRI volumes, looked up by place."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import mne
import nibabel
import numpy as np
from scipy.ndimage import map_coordinates

from .._common.typing import Floats

_REACH = 10  # mm, from white matter to the structure that names a place
_NO_SOURCE = (
    "Unknown",
    "unknown",
    "White-Matter",
    "Vent",
    "CSF",
    "CC_",
    "WM-",
    "choroid",
)


@dataclass(frozen=True)
class Volume:
    """Voxels, and the transform to their indices from MRI coordinates in m."""

    data: Floats
    to_voxels: Floats

    @classmethod
    def read(cls, path: Path) -> "Volume":
        image: Any = nibabel.load(path)
        data = np.asarray(image.dataobj)
        to_mri = nibabel.MGHImage(data, image.affine).header.get_vox2ras_tkr()
        return cls(data, np.linalg.inv(to_mri) @ np.diag([1e3, 1e3, 1e3, 1]))

    def at(self, places: Floats, order: int) -> Floats:
        """Return the values at places, (..., 3): the nearest's for an order of 0."""
        indices = mne.transforms.apply_trans(self.to_voxels, places.reshape(-1, 3))
        return map_coordinates(self.data, indices.T, order=order).reshape(
            places.shape[:-1]
        )


@dataclass(frozen=True)
class Segmentation:
    """A volume of numbers, and the number of each name."""

    volume: Volume
    numbers: dict[str, int]

    @classmethod
    def read(cls, path: Path) -> "Segmentation":
        volume = Volume.read(path)
        present = set(np.unique(volume.data).tolist()) - {0}
        table = mne.read_freesurfer_lut()[0]
        return cls(volume, {name: n for name, n in table.items() if n in present})

    def name_near(self, place: Floats) -> str | None:
        """Return the nearest grey structure, if any is near."""
        steps = np.mgrid[(slice(-_REACH, _REACH + 1),) * 3].reshape(3, -1).T
        distances = np.linalg.norm(steps, axis=1)
        steps = steps[np.argsort(distances, kind="stable")][
            : np.sum(distances <= _REACH)
        ]
        grey = {
            number: name
            for name, number in self.numbers.items()
            if "VentralDC" in name or not any(word in name for word in _NO_SOURCE)
        }
        found = self.volume.at(place + steps / 1e3, 0).tolist()
        return next((grey[number] for number in found if number in grey), None)
