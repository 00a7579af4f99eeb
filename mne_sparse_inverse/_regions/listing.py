"""A fit's regions in its subject's anatomy: what every table and picture reads."""

from dataclasses import dataclass
from functools import cached_property

import mne
import numpy as np

from .._anatomy.subject import Subject
from .._results.coordinates import CoordinateFrame
from .._results.labels import Atlas
from .._results.record import Record
from .._utils.typing import Floats
from .filters import region_filters
from .finding import Finding
from .region import Region, at_home, describe


@dataclass(frozen=True)
class RegionListing:
    """The regions by rank, with as much of the anatomy as there is. Places are in m."""

    record: Record
    findings: list[Finding]
    subject: Subject | None
    parc: str

    def __len__(self) -> int:
        return len(self.findings)

    @cached_property
    def regions(self) -> list[Region]:
        return describe(self.record, self.findings, self.frame)

    @cached_property
    def frame(self) -> CoordinateFrame:
        return CoordinateFrame.of(self.record.sources, self.subject)

    @cached_property
    def filters(self) -> Floats:
        return region_filters(self.record, self.findings)

    @cached_property
    def atlas(self) -> Atlas | None:
        return Atlas(self.record, self.subject, self.parc) if self.subject else None

    @cached_property
    def names(self) -> list[str | None]:
        """The parcel or structure of each one's named source that is nearest its centre."""
        positions, names = self.record.positions, []
        own = self.atlas.names if self.atlas else np.full(len(positions), "")
        for finding in self.findings:
            core = at_home(self.record, finding)
            core = core[own[core] != ""]
            gaps = np.linalg.norm(positions[core] - finding.center, axis=1)
            names.append(str(own[core[np.argmin(gaps)]]) if core.size else None)
        return names

    @cached_property
    def mri(self) -> Floats:
        centres = np.reshape([finding.center for finding in self.findings], (-1, 3))
        return mne.transforms.apply_trans(self.record.sources.to_mri, centres)

    @cached_property
    def mni(self) -> Floats | None:
        if not (self.subject and self.subject.has("mri/transforms/talairach.xfm")):
            return None
        return mne.transforms.apply_trans(self.subject.to_mni(), self.mri)

    @property
    def best_candidate(self) -> Floats | None:
        """Where an empty fit's lies, in head coordinates."""
        return self.record.empty_reason.center if self.record.empty_reason else None

    @property
    def why_empty(self) -> str | None:
        """The reason, which starts in lower case; None if there is none on record."""
        if not (absence := self.record.empty_reason):
            return None
        best = self.best_candidate
        return absence.reason.replace(
            "{place}", "" if best is None else self.frame.words(best)
        )

    def title(self, rank: int) -> str:
        name = self.names[rank]
        return f"{rank + 1}  {name}" if name else f"Region {rank + 1}"

    def where(self, rank: int) -> str:
        return self.frame.words(self.findings[rank].center)

    def sources(self, rank: int) -> Floats:
        """Return where a region's sources are, in head coordinates."""
        return self.record.positions[self.findings[rank].core]
