"""The coordinate frame in which positions are shown to the user."""

from dataclasses import dataclass

import mne
import numpy as np

from .._adapter.estimates import SourceLayout
from .._anatomy.bundled import average_to_mni
from .._anatomy.subject import Subject
from .._utils.messages import position_in_mm
from .._utils.typing import Floats


@dataclass(frozen=True, eq=False)
class CoordinateFrame:
    """A frame for display: MNI305 if a transform to it is known, else head coordinates.

    Attributes
    ----------
    name : "MNI" | "head"
        The name that is printed with a position.
    from_head : shape (4, 4)
        The transform from head coordinates to this frame.
    """

    name: str
    from_head: Floats

    @classmethod
    def of(
        cls, sources: SourceLayout, subject: Subject | None = None
    ) -> "CoordinateFrame":
        """Choose the frame for a source space.

        If ``subject`` is None, the anatomy is looked up in MNE's ``SUBJECTS_DIR``.
        """
        subject = subject or Subject.if_known(sources.subject, None)
        if subject and subject.has("mri/transforms/talairach.xfm"):
            return cls("MNI", subject.to_mni() @ sources.to_mri)
        if (to_mni := average_to_mni(sources.subject)) is not None:
            return cls("MNI", to_mni @ sources.to_mri)
        return HEAD

    def __call__(self, positions: Floats) -> Floats:
        """Transform positions, shape (..., 3), from head coordinates to this frame, in m."""
        return mne.transforms.apply_trans(self.from_head, positions)

    def format_position(self, position: Floats) -> str:
        """Return a position in head coordinates as text, such as "MNI (1, 2, 3) mm"."""
        return position_in_mm(self(position), self.name)

    def axis_label(self, axis: int) -> str:
        """Return a figure's label for axis 0, 1 or 2, such as "MNI x (mm)"."""
        return f"{self.name[0].upper()}{self.name[1:]} {'xyz'[axis]} (mm)"


HEAD = CoordinateFrame("head", np.eye(4))
