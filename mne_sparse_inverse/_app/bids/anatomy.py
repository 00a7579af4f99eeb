"""The forward solution on a person's anatomy, from FreeSurfer and the T1's landmarks."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import mne
import nibabel
import numpy as np
from mne.io.constants import FIFF
from scipy.spatial import KDTree

from ..._anatomy.scalp import fiducials_among
from ..._anatomy.subject import Subject
from ..._io.sensors import has_position, sensor_positions
from ..._io.sidecars import landmarks_in
from ..._io.texts import read_json
from ..._utils.typing import Floats
from ...datasets.conductor import CONDUCTIVITY
from .visits import Visit

_BEM_LAYERS = "inner_skull", "outer_skull", "outer_skin"
# The anatomy is not used if the coregistration is off by more than this distance, in m.
_MAX_MISFIT = 0.015


class MissingAnatomyError(Exception):
    """A person's anatomy cannot be used. The message is a clause that gives the reason."""


@dataclass(frozen=True)
class Anatomy:
    """The anatomical data of one person.

    Attributes
    ----------
    subject
        The FreeSurfer subject.
    scans
        The person's T1 scans in the data set, with those of the visit's session first.
    """

    subject: Subject
    scans: tuple[Path, ...]

    @classmethod
    def of(cls, visit: Visit, root: Path, subjects_dir: Path | None) -> Self | None:
        """Return the anatomy for a visit of the data set at ``root``, or None.

        The subject is the first of "sub-01_ses-a", "sub-01" and "01" that has a white
        surface in ``subjects_dir``.
        """
        if not subjects_dir:
            return None
        names = [visit.person, visit.entities["sub"]]
        if session := visit.entities.get("ses"):
            names.insert(0, f"{visit.person}_ses-{session}")
        for name in names:
            subject = Subject(name, subjects_dir)
            if subject.has("surf/lh.white"):
                scans = sorted((root / visit.person).glob("**/anat/*_T1w.nii*"))
                session_folder = root / visit.folder.parent
                scans.sort(key=lambda scan: session_folder not in scan.parents)
                return cls(subject, tuple(scans))
        return None

    def files(self) -> list[Path]:
        """Return the files that the forward solution and the regions' names depend on."""
        patterns = (
            "surf/?h.white",
            "surf/?h.sphere",
            "bem/*.surf",
            "bem/*-bem.fif",
            "bem/*-fiducials.fif",
            "mri/T1.mgz",
            "mri/orig.mgz",
            "mri/transforms/talairach.xfm",
            "label/*.annot",
        )
        folder = self.subject.folder
        files = [path for pattern in patterns for path in sorted(folder.glob(pattern))]
        return [*files, *self.scans, *map(_sidecar_of, self.scans)]

    def trans(self) -> mne.Transform:
        """Return the transform from head to MRI coordinates, which the landmarks define."""
        landmarks = self._landmarks()
        to_head = mne.transforms.get_ras_to_neuromag_trans(
            landmarks["nasion"], landmarks["lpa"], landmarks["rpa"]
        )
        return mne.Transform("head", "mri", np.linalg.inv(to_head))

    def _landmarks(self) -> dict[str, Floats]:
        """Return the nasion, LPA and RPA in MRI coordinates, in m.

        They come from a T1's sidecar, where BIDS gives them in voxels, or else from the
        subject's file of fiducials.
        """
        for scan in self.scans:
            if not _sidecar_of(scan).exists():
                continue
            voxels = landmarks_in(read_json(_sidecar_of(scan)))
            if voxels and (mri_to_scanner := self.subject.to_scanner()) is not None:
                image: Any = nibabel.load(scan)
                voxel_to_scanner = np.diag([1e-3, 1e-3, 1e-3, 1]) @ image.affine
                voxel_to_mri = np.linalg.inv(mri_to_scanner) @ voxel_to_scanner
                return {
                    name: mne.transforms.apply_trans(voxel_to_mri, voxel)
                    for name, voxel in voxels.items()
                }
        path = self.subject.has("bem/*-fiducials.fif")
        if path and (landmarks := fiducials_among(mne.io.read_fiducials(path)[0])):
            return landmarks
        raise MissingAnatomyError("no T1 has AnatomicalLandmarkCoordinates")

    def bem_surfaces(
        self, info: mne.Info, conductivity: tuple[float, ...]
    ) -> list[dict[str, Any]]:
        """Return the BEM surfaces, outermost first: three for EEG, and one for MEG alone.

        ``conductivity`` is that of the brain, the skull and the scalp, in S/m. A model that the
        subject already has keeps its own values, unless these differ from MNE's defaults.
        """
        n_layers = 3 if "eeg" in info else 1
        subject = self.subject
        for path in sorted(subject.folder.glob("bem/*-bem.fif")):
            if len(surfaces := mne.read_bem_surfaces(path)) >= n_layers:
                if conductivity != CONDUCTIVITY:
                    for surface, sigma in zip(
                        surfaces[::-1], conductivity, strict=False
                    ):
                        surface["sigma"] = sigma
                return surfaces[-n_layers:]
        if not all(subject.has(f"bem/{name}.surf") for name in _BEM_LAYERS[:n_layers]):
            raise MissingAnatomyError(
                f"it has no BEM of {n_layers} layers, which mne watershed_bem makes"
            )
        # The watershed and FLASH algorithms give icosahedral meshes, which can be
        # downsampled. Any other mesh is used as it is.
        n_vertices = len(mne.read_surface(subject.file("bem/inner_skull.surf"))[0])
        ico = 4 if n_vertices in (10242, 40962) else None
        surfaces = mne.make_bem_model(
            subject.name, ico, conductivity[:n_layers], subject.subjects_dir
        )
        # MNE's compiled code does not accept the byte order of FreeSurfer's files.
        return [surface | {"tris": surface["tris"].astype(int)} for surface in surfaces]

    def forward(
        self, info: mne.Info, spacing: str, conductivity: tuple[float, ...]
    ) -> mne.Forward:
        """Return the forward solution of the sensors in ``info``.

        ``spacing`` is that of a surface source space, such as "oct6", or "vol" followed by
        the spacing of a grid in mm. ``conductivity`` is as in `bem_surfaces`.
        """
        trans = self.trans()
        surfaces = self.bem_surfaces(info, conductivity)
        _check_coregistration(info, trans, self._landmarks(), surfaces[0])
        bem = mne.make_bem_solution(surfaces)
        subject = self.subject
        if spacing.startswith("vol"):
            src = mne.setup_volume_source_space(
                subject.name,
                float(spacing[3:]),
                bem=bem,
                add_interpolator=False,
                subjects_dir=subject.subjects_dir,
            )
        else:
            src = mne.setup_source_space(
                subject.name,
                int(spacing) if spacing.isdigit() else spacing,
                add_dist="patch",
                subjects_dir=subject.subjects_dir,
            )
        return mne.make_forward_solution(info, trans, src, bem, mindist=2.0)


def _check_coregistration(
    info: mne.Info,
    trans: mne.Transform,
    mri_landmarks: dict[str, Floats],
    scalp: dict[str, Any],
) -> None:
    """Raise a MissingAnatomyError if the recording does not fit the anatomy.

    The misfit is the electrodes' median distance from the scalp. Without electrodes, it is
    the largest distance between a digitised landmark and the same landmark on the MRI.
    """
    electrodes = [*sensor_positions(info, info.ch_names, FIFF.FIFFV_EEG_CH).values()]
    if electrodes:
        in_mri = mne.transforms.apply_trans(trans, electrodes)
        misfit = np.median(KDTree(scalp["rr"]).query(in_mri)[0])
        reason = f"the electrodes lie {1e3 * misfit:.0f} mm from its scalp"
    elif digitised := fiducials_among(info["dig"] or []):
        offsets = [
            mne.transforms.apply_trans(trans, point) - mri_landmarks[name]
            for name, point in digitised.items()
        ]
        misfit = np.linalg.norm(offsets, axis=1).max()
        reason = f"its landmarks lie {1e3 * misfit:.0f} mm from the recording's"
    else:
        return
    if misfit > _MAX_MISFIT:
        raise MissingAnatomyError(reason)


def placed_sensors(info: mne.Info) -> mne.Info:
    """Return an Info of the MEG sensors and the electrodes with positions, with none bad.

    MEG reference sensors are kept if there are compensation coefficients. At least half of
    the electrodes must have a position.
    """
    eeg = mne.pick_types(info, eeg=True, exclude=[])
    located = [pick for pick in eeg if has_position(info["chs"][pick])]
    if len(located) < len(eeg) / 2:
        raise MissingAnatomyError("the electrodes have no positions")
    meg = mne.pick_types(info, meg=True, ref_meg=bool(info["comps"]), exclude=[])
    info = mne.pick_info(info, sorted([*meg, *located]))
    info["bads"] = []
    return info


def _sidecar_of(scan: Path) -> Path:
    """Return the path of a scan's JSON sidecar, which need not exist."""
    return scan.with_name(f"{scan.name.partition('.')[0]}.json")


def find_subjects_dir(root: Path) -> Path | None:
    """Return FreeSurfer's subjects directory if a data set has it in a usual location."""
    usual = (
        root / parent / name
        for parent in ("derivatives", "sourcedata")
        for name in ("freesurfer/subjects", "freesurfer")
    )
    return next((folder for folder in usual if folder.is_dir()), None)
