"""The coordinates in which people read places."""

from dataclasses import dataclass

import mne
import numpy as np

from .._adapter.estimates import SourceLayout
from .._anatomy.bundled import AVERAGES
from .._anatomy.subject import Subject
from .._utils.messages import place
from .._utils.typing import Floats


@dataclass(frozen=True, eq=False)
class CoordinateFrame:
    """MNI305 if a transform is known; else the head's own coordinates."""

    name: str
    from_head: Floats

    @classmethod
    def of(
        cls, sources: SourceLayout, subject: Subject | None = None
    ) -> "CoordinateFrame":
        """Without a ``subject``, look in MNE's default folder."""
        subject = subject or Subject.if_known(sources.subject, None)
        if subject and subject.has("mri/transforms/talairach.xfm"):
            return cls("MNI", subject.to_mni() @ sources.to_mri)
        if sources.subject in AVERAGES:
            return cls("MNI", sources.to_mri)
        return HEAD

    def __call__(self, positions: Floats) -> Floats:
        return mne.transforms.apply_trans(self.from_head, positions)

    def words(self, position: Floats) -> str:
        return place(self(position), self.name)

    def label(self, axis: int) -> str:
        return f"{self.name[0].upper()}{self.name[1:]} {'xyz'[axis]} (mm)"


HEAD = CoordinateFrame("head", np.eye(4))
