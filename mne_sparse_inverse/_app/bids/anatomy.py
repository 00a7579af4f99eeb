"""A person's own head, from a FreeSurfer subject and the landmarks on their T1."""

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
from .visits import Visit

_LAYERS = "inner_skull", "outer_skull", "outer_skin"
_MOST_MISFIT = 0.015  # m


class MissingAnatomyError(Exception):
    """Why a person's own anatomy cannot be used."""


@dataclass(frozen=True)
class Anatomy:
    """A FreeSurfer subject, and the person's T1s in the data set; the visit's own first."""

    subject: Subject
    scans: tuple[Path, ...]

    @classmethod
    def of(cls, visit: Visit, root: Path, subjects_dir: Path | None) -> Self | None:
        session = [f"{visit.person}_ses-{x}" for x in [visit.entities.get("ses")] if x]
        names = [*session, visit.person, visit.entities["sub"]] if subjects_dir else []
        subjects = (Subject(name, subjects_dir or root) for name in names)
        if not (subject := next((x for x in subjects if x.has("surf/lh.white")), None)):
            return None
        scans = sorted((root / visit.person).glob("**/anat/*_T1w.nii*"))
        visited = root / visit.folder.parent
        return cls(
            subject, tuple(sorted(scans, key=lambda x: visited not in x.parents))
        )

    def files(self) -> list[Path]:
        """Return all that its forward, and the names of its places, depend on."""
        patterns = (
            "surf/?h.white", "surf/?h.sphere", "bem/*.surf", "bem/*-bem.fif",
            "bem/*-fiducials.fif", "mri/T1.mgz", "mri/orig.mgz", "mri/transforms/talairach.xfm",
            "label/*.annot",
        )  # fmt: skip
        own = [
            path for one in patterns for path in sorted(self.subject.folder.glob(one))
        ]
        return [*own, *self.scans, *map(_sidecar_of, self.scans)]

    def trans(self) -> mne.Transform:
        """Return that from head coordinates, which the three landmarks define."""
        marks = self._landmarks()
        to_head = mne.transforms.get_ras_to_neuromag_trans(
            marks["nasion"], marks["lpa"], marks["rpa"]
        )
        return mne.Transform("head", "mri", np.linalg.inv(to_head))

    def _landmarks(self) -> dict[str, Floats]:
        """Return them in MRI coordinates. BIDS gives them as voxels of the T1."""
        for scan in (scan for scan in self.scans if _sidecar_of(scan).exists()):
            voxels = landmarks_in(read_json(_sidecar_of(scan)))
            if voxels and (to_scanner := self.subject.to_scanner()) is not None:
                image: Any = nibabel.load(scan)
                in_metres = np.diag([1e-3, 1e-3, 1e-3, 1]) @ image.affine
                to_mri = np.linalg.inv(to_scanner) @ in_metres
                return {
                    k: mne.transforms.apply_trans(to_mri, x) for k, x in voxels.items()
                }
        saved = self.subject.has("bem/*-fiducials.fif")
        if saved and (marks := fiducials_among(mne.io.read_fiducials(saved)[0])):
            return marks
        raise MissingAnatomyError("no T1 has AnatomicalLandmarkCoordinates")

    def conductor(self, info: mne.Info) -> list[dict[str, Any]]:
        """Return the BEM's surfaces: three for EEG, and the inner skull for MEG alone."""
        count, subject = 3 if "eeg" in info else 1, self.subject
        for path in sorted(subject.folder.glob("bem/*-bem.fif")):
            if len(surfaces := mne.read_bem_surfaces(path)) >= count:
                return surfaces[-count:]
        if not all(subject.has(f"bem/{name}.surf") for name in _LAYERS[:count]):
            raise MissingAnatomyError(
                f"it has no BEM of {count} layers, which mne watershed_bem makes"
            )
        conductivities = (0.3, 0.006, 0.3)[:count]
        size = len(mne.read_surface(subject.file("bem/inner_skull.surf"))[0])
        grade = (
            4 if size in (10242, 40962) else None
        )  # as watershed and FLASH leave them
        surfaces = mne.make_bem_model(
            subject.name, grade, conductivities, subject.subjects_dir
        )
        # MNE's compiled code does not take the byte order of FreeSurfer's files.
        return [one | {"tris": one["tris"].astype(int)} for one in surfaces]

    def forward(self, info: mne.Info, spacing: str) -> mne.Forward:
        trans, surfaces, subject = self.trans(), self.conductor(info), self.subject
        _check_fit(info, trans, self._landmarks(), surfaces[0])
        bem, where = (
            mne.make_bem_solution(surfaces),
            {"subjects_dir": subject.subjects_dir},
        )
        if spacing.startswith("vol"):
            src = mne.setup_volume_source_space(
                subject.name,
                float(spacing[3:]),
                bem=bem,
                add_interpolator=False,
                **where,
            )
        else:
            step = int(spacing) if spacing.isdigit() else spacing
            src = mne.setup_source_space(subject.name, step, add_dist="patch", **where)
        return mne.make_forward_solution(info, trans, src, bem, mindist=2.0)


def _check_fit(
    info: mne.Info,
    trans: mne.Transform,
    marks: dict[str, Floats],
    scalp: dict[str, Any],
) -> None:
    """Check that the electrodes reach the scalp; or, without any, the landmarks their own."""
    if electrodes := [
        *sensor_positions(info, info.ch_names, FIFF.FIFFV_EEG_CH).values()
    ]:
        gaps = KDTree(scalp["rr"]).query(mne.transforms.apply_trans(trans, electrodes))[
            0
        ]
        what, misfit = "the electrodes lie {:.0f} mm from its scalp", np.median(gaps)
    elif own := fiducials_among(info["dig"] or []):
        gaps = [
            mne.transforms.apply_trans(trans, own[name]) - marks[name] for name in own
        ]
        what = "its landmarks lie {:.0f} mm from the recording's"
        misfit = np.linalg.norm(gaps, axis=1).max()
    else:
        return
    if misfit > _MOST_MISFIT:
        raise MissingAnatomyError(what.format(1e3 * misfit))


def placed_sensors(info: mne.Info) -> mne.Info:
    """Return those that a forward can have, none of them bad."""
    eeg = mne.pick_types(info, eeg=True, exclude=[])
    placed = [k for k in eeg if has_position(info["chs"][k])]
    if len(placed) < len(eeg) / 2:
        raise MissingAnatomyError("the electrodes have no positions")
    meg = mne.pick_types(info, meg=True, ref_meg=bool(info["comps"]), exclude=[])
    info = mne.pick_info(info, sorted([*meg, *placed]))
    info["bads"] = []
    return info


def _sidecar_of(scan: Path) -> Path:
    return scan.with_name(f"{scan.name.partition('.')[0]}.json")


def find_subjects_dir(root: Path) -> Path | None:
    """Return the folder of FreeSurfer's subjects, if it is in a usual place."""
    usual = (
        root / up / name
        for up in ("derivatives", "sourcedata")
        for name in ("freesurfer/subjects", "freesurfer")
    )
    return next((folder for folder in usual if folder.is_dir()), None)
