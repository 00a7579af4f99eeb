"""A FreeSurfer subject's files."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import mne
import numpy as np

from .._utils.process import collect_warnings
from .._utils.typing import Floats
from .bundled import AVERAGES
from .volumes import Volume, scanner_frame


@dataclass(frozen=True)
class Subject:
    """A folder in a ``subjects_dir``. Places are in its MRI coordinates, in m."""

    name: str
    subjects_dir: Path

    @classmethod
    def find(cls, name: str | None, subjects_dir: Any) -> "Subject":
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
        """Return None where none was asked for, and MNE's default folder has none."""
        try:
            return cls.find(name, subjects_dir)
        except (ValueError, FileNotFoundError):
            if name and subjects_dir:
                raise
            return None

    @property
    def folder(self) -> Path:
        return self.subjects_dir / self.name

    def has(self, *patterns: str) -> Path | None:
        """Return the first file that matches one of some patterns."""
        return next(
            (p for one in patterns for p in sorted(self.folder.glob(one))), None
        )

    def file(self, *patterns: str) -> Path:
        if path := self.has(*patterns):
            return path
        raise FileNotFoundError(
            f"{self.folder} has no {' or '.join(patterns)}. Copy it from the subject's "
            "FreeSurfer reconstruction."
        )

    def to_mni(self) -> Floats:
        return mne.read_talxfm(self.name, self.subjects_dir, verbose=False)["trans"]

    def surface(self, hemi: str, name: str) -> Floats:
        return (
            mne.read_surface(self.file(f"surf/{hemi}.{name}"), verbose=False)[0] / 1e3
        )

    def parcels(self, parc: str) -> list[mne.Label]:
        self.file(f"label/lh.{parc}.annot")
        return mne.read_labels_from_annot(
            self.name, parc, subjects_dir=self.subjects_dir, verbose=False
        )

    def to_scanner(self) -> Floats | None:
        """Return the `scanner_frame`, from any volume or surface that tells it."""
        for name in ("orig", "T1", "brain", "*"):
            for path in sorted(self.folder.glob(f"mri/{name}.mgz")):
                if (frame := scanner_frame(path)) is not None:
                    return frame
        if white := self.has("surf/lh.white"):
            with collect_warnings():  # that it has no such facts
                facts = mne.read_surface(white, read_metadata=True, verbose=False)[2]
            if "cras" in facts:
                return mne.transforms.translation(*facts["cras"] / 1e3)
        return np.eye(4) if self.name in AVERAGES else None

    def image(self) -> Volume:
        """Return the T1. The template's is only a mask, so it has another to show."""
        return Volume.read(
            self.file("mri/icbm152.mgz", "mri/T1.mgz"), self.to_scanner()
        )

    def inner_skull(self) -> dict[str, Any]:
        path = self.file("bem/inner_skull.surf", "bem/*-bem.fif")
        if path.suffix == ".fif":
            return mne.read_bem_surfaces(path, verbose=False)[-1]
        points, triangles = mne.read_surface(path, verbose=False)
        return {"rr": points / 1e3, "tris": triangles}
