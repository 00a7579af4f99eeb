"""The regions of a fit, placed in the subject's anatomy."""

from dataclasses import dataclass

import mne

from .._common.messages import place
from .._common.typing import Floats
from ..anatomy.subject import Subject
from ..results.basins import Basin
from ..results.labels import names_of
from ..results.record import Finding, Record
from .region import Region, describe


@dataclass(frozen=True)
class Site:
    """A region, its number from one, and what anatomy adds. Coordinates are in m."""

    number: int
    basin: Basin
    region: Region
    mri: Floats
    mni: Floats | None
    anatomy: str | None
    undecided: bool

    @property
    def title(self) -> str:
        return (
            f"{self.number}  {self.anatomy}"
            if self.anatomy
            else f"Region {self.number}"
        )

    @property
    def where(self) -> str:
        return place(self.region.center) if self.mni is None else place(self.mni, "MNI")


def sites_of(
    record: Record, findings: list[Finding], subject: Subject | None, parc: str
) -> list[Site]:
    """Return the regions, with as much of the anatomy as there is."""
    basins = [finding.basin for finding in findings]
    names = names_of(record, basins, subject, parc) if subject else [None] * len(basins)
    to_mni = (
        subject.to_mni()
        if subject and subject.has("mri/transforms/talairach.xfm")
        else None
    )
    sites = []
    parts = zip(findings, describe(record, findings), names, strict=True)
    for number, (finding, region, name) in enumerate(parts, 1):
        mri = mne.transforms.apply_trans(record.sources.to_mri, region.center)
        mni = None if to_mni is None else mne.transforms.apply_trans(to_mni, mri)
        sites.append(
            Site(number, finding.basin, region, mri, mni, name, bool(finding.undecided))
        )
    return sites
