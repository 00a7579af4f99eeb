"""The vertices that estimates are morphed to."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF

from .._utils import checks
from .._utils.process import log_level
from .._utils.typing import Floats, Indices
from .bundled import AVERAGE_SUBJECTS, HEMIS, MNE_FSAVERAGE_DIR, fsaverage5
from .subject import Subject


@dataclass
class MorphTarget:
    """The subject that an estimate is morphed to, and the choice of its vertices.

    Attributes
    ----------
    name
        The subject's name.
    subjects_dir
        The folder that holds the subject, or None for MNE's ``SUBJECTS_DIR``.
    spacing
        As in `SparseFit.morph`: an icosahedral grade for the cortex, a distance in mm for a
        volume grid, source spaces, a forward, or None for all cortical vertices.
    spaces
        The source spaces, if ``spacing`` is or has some, and otherwise None.
    to_mri : shape (4, 4)
        The transform from the coordinates of ``spaces`` to the subject's MRI coordinates.
    """

    name: str
    subjects_dir: Any
    spacing: Any

    def __post_init__(self) -> None:
        rule = checks.number("a positive number", lambda x: x > 0) | checks.Rule(
            lambda value: isinstance(value, mne.SourceSpaces | mne.Forward | None),
            "source spaces, a forward or None",
        )
        rule.check("spacing", self.spacing)
        self.spaces = None
        self.to_mri = np.eye(4)
        if isinstance(self.spacing, mne.Forward):
            self.spaces = self.spacing["src"]
            if self.spacing["coord_frame"] == FIFF.FIFFV_COORD_HEAD:
                self.to_mri = np.linalg.inv(self.spacing["mri_head_t"]["trans"])
        elif isinstance(self.spacing, mne.SourceSpaces):
            self.spaces = self.spacing
        source_subject = self.spaces and self.spaces[0].get("subject_his_id")
        if (
            source_subject
            and source_subject != self.name
            and not {source_subject, self.name} <= set(AVERAGE_SUBJECTS)
        ):
            raise ValueError(
                f"spacing belongs to {source_subject!r}. Pass subject_to={source_subject!r}."
            )

    @cached_property
    def subject(self) -> Subject | None:
        """The subject, or None if it is FreeSurfer's average head and has no folder.

        In that case the surfaces that nilearn and MNE install are used.
        """
        try:
            return Subject.find(self.name, self.subjects_dir)
        except FileNotFoundError:
            if self.name in AVERAGE_SUBJECTS:
                return None
            raise

    def cortex(self) -> list[tuple[Indices, Floats]]:
        """Return each hemisphere's vertices, and their positions on ``sphere.reg`` in m."""
        subject = self.subject
        spacing = self.spacing
        if spacing is None and self.name == "fsaverage":
            spacing = 7  # the grade of its full mesh
        spheres = [
            subject.surface(hemi, "sphere.reg")
            if subject
            else fsaverage5("sphere", hemi)[0] / 1e3
            for hemi in HEMIS
        ]
        if self.spaces is not None:
            vertices = [space["vertno"] for space in self._of_type("surf")]
        elif spacing is None:
            vertices = [np.arange(len(sphere)) for sphere in spheres]
        else:
            checks.number("a grade from 1 to 7", lambda x: x in range(1, 8)).check(
                "spacing", spacing
            )
            if self.name in AVERAGE_SUBJECTS:
                # The average's mesh begins with the vertices of each coarser grade.
                vertices = [np.arange(10 * 4 ** int(spacing) + 2)] * 2
            else:
                vertices = mne.grade_to_vertices(
                    self.name, int(spacing), self.subjects_dir, verbose=False
                )
        pairs = list(zip(vertices, spheres, strict=True))
        if any(used.max(initial=0) >= len(sphere) for used, sphere in pairs):
            raise FileNotFoundError(
                f"The {self.name!r} at hand has too few vertices for this spacing. Use 5 or "
                "less, or put FreeSurfer's fsaverage in subjects_dir."
            )
        return [(used, sphere[used]) for used, sphere in pairs]

    def white(self, hemi: str) -> tuple[Floats, Indices]:
        """Return a hemisphere's white surface: its vertices in m, and its triangles."""
        points, triangles = (
            mne.read_surface(self.subject.file(f"surf/{hemi}.white"), verbose=False)
            if self.subject
            else fsaverage5("white", hemi)
        )
        return points / 1e3, triangles

    def grids(self) -> list[tuple[Indices, Floats]]:
        """Return each volume source space's vertex numbers, and their MNI coordinates in m."""
        if self.spaces is not None:
            spaces = self._of_type("vol", "discrete")
            if (
                spaces[0]["coord_frame"] == FIFF.FIFFV_COORD_HEAD
                and self.spaces is self.spacing
            ):
                raise ValueError(
                    "spacing is in head coordinates. Pass its forward instead."
                )
        else:
            checks.number("from 2 to 50 mm", lambda x: 2 <= x <= 50).check(
                "spacing", self.spacing
            )
            if self.subject:
                skull = self.subject.inner_skull()
            else:
                path = MNE_FSAVERAGE_DIR / "fsaverage-inner_skull-bem.fif"
                skull = mne.read_bem_surfaces(path, verbose=False)[0]
            with log_level("warning"):
                surface = {"rr": 1e3 * skull["rr"], "tris": skull["tris"]}
                spaces = mne.setup_volume_source_space(
                    pos=float(self.spacing), surface=surface
                )
        to_mni = (self.subject.to_mni() if self.subject else np.eye(4)) @ self.to_mri
        return [
            (
                space["vertno"],
                mne.transforms.apply_trans(to_mni, space["rr"][space["vertno"]]),
            )
            for space in spaces
        ]

    def _of_type(self, *types: str) -> list[dict[str, Any]]:
        """Return the source spaces of the given types, or raise an error if there are none."""
        if spaces := [space for space in self.spaces or [] if space["type"] in types]:
            return spaces
        raise ValueError(
            f"The fit has sources of type {types[0]!r}, but spacing has none. Pass source "
            "spaces of the fit's kind, or a number."
        )
