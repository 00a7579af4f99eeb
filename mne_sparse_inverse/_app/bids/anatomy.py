"""The forward solution on a person's anatomy, from FreeSurfer and the T1's landmarks."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import mne
import nibabel
import numpy as np

from ..._anatomy.scalp import fiducials_among
from ..._anatomy.subject import Subject
from ..._io.bids_names import read_metadata, sidecars_by_level
from ..._io.sensors import has_position
from ..._io.sidecars import landmarks_in
from ..._utils.disk import visible
from ..._utils.typing import Floats
from ...datasets.conductor import CONDUCTIVITY
from .coregistration import MissingAnatomyError, check_coregistration, match_of
from .visits import Visit

_BEM_LAYERS = "inner_skull", "outer_skull", "outer_skin"


@dataclass(frozen=True)
class Anatomy:
    """The anatomical data of one person.

    Attributes
    ----------
    subject
        The FreeSurfer subject.
    scans
        The person's T1 scans in the data set, with those of the visit's session first.
    session
        The label of that session, if there is one.
    """

    subject: Subject
    scans: tuple[Path, ...]
    session: str | None = None

    @classmethod
    def of(cls, visit: Visit, root: Path, subjects_dir: Path | None) -> Self | None:
        """Return the anatomy for a visit of the data set at ``root``, or None.

        The subject is the first of "sub-01_ses-a", "sub-01" and "01" that has a white
        surface in ``subjects_dir``, or else a folder such as "sub-01/ses-mri/anat" that has.
        """
        if not subjects_dir:
            return None
        names = [visit.person, visit.entities["sub"]]
        if session := visit.entities.get("ses"):
            names.insert(0, f"{visit.person}_ses-{session}")
        nested = visible(subjects_dir, f"{visit.person}/**/surf/lh.white")
        nested.sort(key=lambda path: f"ses-{session}" not in path.parts)
        names += [
            path.parents[1].relative_to(subjects_dir).as_posix() for path in nested
        ]
        for name in names:
            subject = Subject(name, subjects_dir)
            if subject.has("surf/lh.white"):
                scans = visible(root / visit.person, "**/anat/*_T1w.nii*")
                session_folder = root / visit.folder.parent
                scans.sort(key=lambda scan: session_folder not in scan.parents)
                return cls(subject, tuple(scans), session)
        return None

    def files(self) -> list[Path]:
        """Return the files that the forward solution and the regions' names depend on."""
        patterns = (
            "surf/?h.white",
            "surf/?h.sphere",
            "bem/*.surf",
            "bem/*-bem.fif",
            "bem/*-head.fif",
            "bem/*-fiducials.fif",
            "mri/T1.mgz",
            "mri/orig.mgz",
            "mri/transforms/talairach.xfm",
            "label/*.annot",
        )
        folder = self.subject.folder
        files = [path for pattern in patterns for path in visible(folder, pattern)]
        levels = (
            level
            for scan in self.scans
            for level in sidecars_by_level(scan, "T1w.json")
        )
        return [
            *files,
            *self.scans,
            *(sidecar for level in levels for sidecar in level),
        ]

    def trans(self) -> mne.Transform:
        """Return the transform from head to MRI coordinates, which the landmarks define."""
        landmarks = self._landmarks
        to_head = mne.transforms.get_ras_to_neuromag_trans(
            landmarks["nasion"], landmarks["lpa"], landmarks["rpa"]
        )
        return mne.Transform("head", "mri", np.linalg.inv(to_head))

    @cached_property
    def _landmarks(self) -> dict[str, Floats]:
        """The nasion, LPA and RPA in MRI coordinates, in m.

        They come from the sidecar of the T1 that the subject was made from, where BIDS gives
        them in voxels, or else from the subject's file of fiducials.
        """
        marked = {
            scan: voxels
            for scan in self.scans
            if (voxels := landmarks_in(read_metadata(scan, "T1w.json"), self.session))
        }
        matches = {scan: match_of(scan, self.subject) for scan in marked}
        best = max(matches, key=matches.__getitem__, default=None)
        if (
            best
            and matches[best] >= 0
            and (mri_to_scanner := self.subject.to_scanner()) is not None
        ):
            image: Any = nibabel.load(best)
            voxel_to_scanner = np.diag([1e-3, 1e-3, 1e-3, 1]) @ image.affine
            voxel_to_mri = np.linalg.inv(mri_to_scanner) @ voxel_to_scanner
            return {
                name: mne.transforms.apply_trans(voxel_to_mri, voxel)
                for name, voxel in marked[best].items()
            }
        path = self.subject.has("bem/*-fiducials.fif")
        if path and (landmarks := fiducials_among(mne.io.read_fiducials(path)[0])):
            return landmarks
        if best:
            raise MissingAnatomyError(
                f"it was not made from {best.name}, which has the landmarks; mark them on the "
                "T1 that it was made from, or in mne coreg"
            )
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
        for path in visible(subject.folder, "bem/*-bem.fif"):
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
        check_coregistration(info, trans, self._landmarks, self.subject)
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


def has_good_eeg(info: mne.Info) -> bool:
    """Return whether any EEG channel is good. A MEG system may have unused inputs."""
    return bool(mne.pick_types(info, eeg=True).size)


def placed_sensors(info: mne.Info) -> mne.Info:
    """Return an Info of the MEG sensors and the electrodes with positions, with none bad.

    MEG reference sensors are kept if there are compensation coefficients. At least half of
    the good electrodes must have a position.
    """
    good = mne.pick_types(info, eeg=True)
    eeg = mne.pick_types(info, eeg=has_good_eeg(info), exclude=[])
    located = [pick for pick in eeg if has_position(info["chs"][pick])]
    if np.isin(good, located).sum() < len(good) / 2:
        raise MissingAnatomyError("the electrodes have no positions")
    meg = mne.pick_types(info, meg=True, ref_meg=bool(info["comps"]), exclude=[])
    info = mne.pick_info(info, sorted([*meg, *located]))
    info["bads"] = []
    return info


def find_subjects_dir(root: Path) -> Path | None:
    """Return FreeSurfer's subjects directory if a data set has it in a usual location."""
    usual = (
        root / parent / name
        for parent in ("derivatives", "sourcedata")
        for name in ("freesurfer/subjects", "freesurfer")
    )
    return next((folder for folder in usual if folder.is_dir()), None)
