"""Check that a T1 scan, a FreeSurfer subject and a recording show one head in one position."""

from itertools import product
from pathlib import Path
from typing import Any

import mne
import nibabel
import numpy as np
from mne.io.constants import FIFF
from scipy.ndimage import map_coordinates
from scipy.spatial import KDTree

from ..._anatomy.scalp import fiducials_among
from ..._anatomy.subject import Subject
from ..._anatomy.volumes import Volume
from ..._io.sensors import sensor_positions
from ..._utils.typing import Floats

# The anatomy is not used if electrodes or landmarks are off by more than this, in m.
_MAX_MISFIT = 0.015
# The same for the median point of a digitised head shape, which lies on the skin itself.
_MAX_SHAPE_MISFIT = 0.007
# A scan is tried at shifts of this size, in m, to see whether it would fit the subject better.
_SHIFT = 0.004


class MissingAnatomyError(Exception):
    """A person's anatomy cannot be used. The message is a clause that gives the reason."""


def match_of(scan: Path, subject: Subject) -> float:
    """Return how well a scan matches the subject's T1 in the scanner's frame, up to one.

    FreeSurfer keeps that frame, so only the scan that the subject was made from lies in it. The
    match is the correlation of the two images. It is minus one if a shift raises it, as it does
    for a scan of another session, and zero if there is nothing to compare.
    """
    to_scanner = subject.to_scanner()
    if to_scanner is None or not (own := subject.has("mri/orig.mgz", "mri/T1.mgz")):
        return 0.0
    points = np.mgrid[-90:91:7, -110:111:7, -80:101:7].reshape(3, -1).T / 1e3
    expected = Volume.read(own, to_scanner).at(points, 1)
    image: Any = nibabel.load(scan)
    voxels = np.asarray(image.dataobj, "f").reshape(*image.shape[:3], -1)[..., 0]
    to_voxels = np.linalg.inv(image.affine) @ np.diag([1e3, 1e3, 1e3, 1]) @ to_scanner
    correlations = {}
    for steps in product((0, -1, 1), repeat=3):
        indices = mne.transforms.apply_trans(
            to_voxels, points + _SHIFT * np.array(steps)
        )
        values = map_coordinates(voxels, indices.T, order=1)
        if not (np.ptp(values) and np.ptp(expected)):
            return 0.0 if not (np.ptp(voxels) and np.ptp(expected)) else -1.0
        correlations[steps] = float(np.corrcoef(values, expected)[0, 1])
    return (
        correlations[0, 0, 0]
        if correlations[0, 0, 0] == max(correlations.values())
        else -1.0
    )


def _heights(points: Floats, surface: dict[str, Any]) -> Floats:
    """Return how far each point lies outside a surface, in m; negative if it is inside."""
    surface = mne.surface.complete_surface_info(
        {
            "rr": surface["rr"],
            "tris": surface["tris"].astype(int),
            "np": len(surface["rr"]),
        },
        do_neighbor_tri=False,
    )
    nearest = KDTree(surface["rr"]).query(points)[1]
    return np.vecdot(points - surface["rr"][nearest], surface["nn"][nearest])


def check_coregistration(
    info: mne.Info,
    trans: mne.Transform,
    mri_landmarks: dict[str, Floats],
    subject: Subject,
) -> None:
    """Raise a MissingAnatomyError if the aligned recording does not fit the anatomy.

    The electrodes, the digitised head shape and the landmarks must lie on the scalp. Without a
    scalp, they must at least lie outside the inner skull. Without electrodes, the digitised
    landmarks must also agree with those of the MRI.

    Parameters
    ----------
    info
        The recording's sensors and digitised points.
    trans
        The transform from head to MRI coordinates.
    mri_landmarks
        The nasion, LPA and RPA in MRI coordinates, in m.
    subject
        The anatomy.
    """

    def in_mri(points: Any) -> Floats:
        return mne.transforms.apply_trans(trans, np.reshape(points, (-1, 3)))

    electrodes = in_mri(
        [*sensor_positions(info, info.ch_names, FIFF.FIFFV_EEG_CH).values()]
    )
    dig = info["dig"] or []
    # A model's scalp may lack the face and the neck, so only points above the ears count.
    kinds = FIFF.FIFFV_POINT_EXTRA, FIFF.FIFFV_POINT_HPI
    shape = in_mri([p["r"] for p in dig if p["kind"] in kinds and p["r"][2] > 0])
    landmarks = np.array([*mri_landmarks.values()])
    misfits = []
    if scalp := subject.scalp():
        for what, points, limit in [
            ("the electrodes", electrodes, _MAX_MISFIT),
            ("the digitised points", shape, _MAX_SHAPE_MISFIT),
            ("the MRI's landmarks", landmarks, _MAX_MISFIT),
        ]:
            if len(points):
                distance = np.median(abs(_heights(points, scalp)))
                misfits.append(
                    (
                        distance,
                        limit,
                        f"{what} lie {1e3 * distance:.0f} mm from its scalp",
                    )
                )
    else:
        depth = -np.quantile(
            _heights(np.vstack([shape, landmarks]), subject.inner_skull()), 0.05
        )
        misfits.append(
            (
                depth,
                0.0,
                f"the aligned head reaches {1e3 * depth:.0f} mm into its skull",
            )
        )
    if not len(electrodes):
        for name, point in fiducials_among(dig).items():
            distance = np.linalg.norm(in_mri(point) - mri_landmarks[name])
            misfits.append(
                (
                    distance,
                    _MAX_MISFIT,
                    f"its landmarks lie {1e3 * distance:.0f} mm from the recording's",
                )
            )
    for distance, limit, reason in misfits:
        if distance > limit:
            raise MissingAnatomyError(reason)
