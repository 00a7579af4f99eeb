"""Read the surfaces, parcellations and volumes of a FreeSurfer subject."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF

from .._utils.disk import visible
from .._utils.process import collect_warnings
from .._utils.typing import Floats
from .bundled import average_size
from .volumes import Volume, scanner_frame


@dataclass(frozen=True)
class Subject:
    """A FreeSurfer subject. Positions are in its MRI coordinates, in m.

    Attributes
    ----------
    name
        The subject's name, which is also that of its folder.
    subjects_dir
        The folder that holds the subject's folder.
    """

    name: str
    subjects_dir: Path

    @classmethod
    def find(cls, name: str | None, subjects_dir: Any) -> "Subject":
        """Return the subject called ``name``, or raise an error that says what is missing.

        If ``subjects_dir`` is None, MNE's ``SUBJECTS_DIR`` is used.
        """
        subjects_dir = subjects_dir or mne.get_config("SUBJECTS_DIR")
        if not name:
            raise ValueError(
                "The source space names no subject, so there is no anatomy. Make it with "
                "a subject, or use template_head(info=...)."
            )
        if not subjects_dir:
            raise ValueError(f"Pass subjects_dir, the folder that holds {name!r}.")
        subject = cls(name, Path(subjects_dir).expanduser())
        if not subject.folder.is_dir():
            raise FileNotFoundError(
                f"There is no subject {name!r} in {subjects_dir}. Pass the subjects_dir "
                "that holds it; for a template, that is head.subjects_dir."
            )
        return subject

    @classmethod
    def if_known(cls, name: str | None, subjects_dir: Any) -> "Subject | None":
        """Return the subject as `find` does, or None if the anatomy is not available.

        A missing subject is an error only if both ``name`` and ``subjects_dir`` are given.
        """
        try:
            return cls.find(name, subjects_dir)
        except (ValueError, FileNotFoundError):
            if name and subjects_dir:
                raise
            return None

    @property
    def folder(self) -> Path:
        """The subject's own folder."""
        return self.subjects_dir / self.name

    def has(self, *patterns: str) -> Path | None:
        """Return the first file that matches one of the glob ``patterns``, or None.

        The patterns are relative to the subject's folder, and are tried in order.
        """
        for pattern in patterns:
            if matches := visible(self.folder, pattern):
                return matches[0]
        return None

    def file(self, *patterns: str) -> Path:
        """Return the file that `has` finds, or raise a FileNotFoundError."""
        if path := self.has(*patterns):
            return path
        raise FileNotFoundError(
            f"{self.folder} has no {' or '.join(patterns)}. Copy it from the subject's "
            "FreeSurfer reconstruction."
        )

    def to_mni(self) -> Floats:
        """Return the transform from MRI to MNI305 coordinates, in m, shape (4, 4)."""
        return mne.read_talxfm(self.name, self.subjects_dir, verbose=False)["trans"]

    def surface(self, hemi: str, name: str) -> Floats:
        """Return the vertices of the surface ``surf/{hemi}.{name}``, in m, shape (n, 3)."""
        return (
            mne.read_surface(self.file(f"surf/{hemi}.{name}"), verbose=False)[0] / 1e3
        )

    def parcels(self, parc: str) -> list[mne.Label]:
        """Return both hemispheres' labels in the parcellation ``parc``, such as "aparc"."""
        self.file(f"label/lh.{parc}.annot")
        return mne.read_labels_from_annot(
            self.name, parc, subjects_dir=self.subjects_dir, verbose=False
        )

    def to_scanner(self) -> Floats | None:
        """Return the transform from MRI to scanner coordinates, in m, shape (4, 4).

        It is read from the first volume that has a `scanner_frame`, or else from the header
        of the white surface. Failing both, it is the identity for FreeSurfer's average head,
        and None for any other subject.
        """
        for name in ("orig", "T1", "brain", "*"):
            for path in visible(self.folder, f"mri/{name}.mgz"):
                if (frame := scanner_frame(path)) is not None:
                    return frame
        if white := self.has("surf/lh.white"):
            with collect_warnings():  # MNE warns if the file has no volume information.
                metadata = mne.read_surface(white, read_metadata=True, verbose=False)[2]
            if "cras" in metadata:
                return mne.transforms.translation(*metadata["cras"] / 1e3)
        return np.eye(4) if average_size(self.name) else None

    def image(self) -> Volume:
        """Return the anatomical image to show behind an estimate.

        This is the T1. The template's T1 is only a mask, so its ICBM152 image is used.
        """
        return Volume.read(
            self.file("mri/icbm152.mgz", "mri/T1.mgz"), self.to_scanner()
        )

    def scalp(self) -> dict[str, Any] | None:
        """Return the scalp's vertices ("rr", in m) and triangles ("tris"), or None."""
        for path in visible(self.folder, "bem/*-head.fif") + visible(
            self.folder, "bem/*-bem.fif"
        ):
            outermost = mne.read_bem_surfaces(path, verbose=False)[0]
            if outermost["id"] == FIFF.FIFFV_BEM_SURF_ID_HEAD:
                return outermost
        if not (surface := self.has("bem/outer_skin.surf")):
            return None
        points, triangles = mne.read_surface(surface, verbose=False)
        return {"rr": points / 1e3, "tris": triangles}

    def inner_skull(self) -> dict[str, Any]:
        """Return the inner skull's vertices ("rr", in m) and triangles ("tris")."""
        path = self.file("bem/inner_skull.surf", "bem/*-bem.fif")
        if path.suffix == ".fif":
            return mne.read_bem_surfaces(path, verbose=False)[-1]
        points, triangles = mne.read_surface(path, verbose=False)
        return {"rr": points / 1e3, "tris": triangles}
