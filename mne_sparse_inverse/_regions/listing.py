"""The regions of a fit with their anatomy, from which every table and figure is made."""

from dataclasses import dataclass, replace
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
from .region import Region, core_in_one_space, describe

# Parcels that are less likely than this are not listed.
_MIN_PROBABILITY = 0.001


@dataclass(frozen=True)
class RegionListing:
    """The regions of a fit, with as much of the subject's anatomy as is available.

    The methods take a region's ``rank``, which is its index in ``findings``.

    Attributes
    ----------
    record
        The fit.
    findings
        Its regions, in the order in which they are reported.
    subject
        The FreeSurfer subject, or None if its files were not found.
    parc
        The parcellation that names the regions.
    """

    record: Record
    findings: list[Finding]
    subject: Subject | None
    parc: str

    def __len__(self) -> int:
        return len(self.findings)

    @cached_property
    def regions(self) -> list[Region]:
        """The regions in their public form."""
        return describe(self.record, self.findings, self.frame)

    @cached_property
    def frame(self) -> CoordinateFrame:
        """The coordinate frame in which positions are shown."""
        return CoordinateFrame.of(self.record.sources, self.subject)

    @cached_property
    def filters(self) -> Floats:
        """The spatial filter of each region, shape (n_regions, n_channels)."""
        return region_filters(self.record, self.findings)

    @cached_property
    def atlas(self) -> Atlas | None:
        """The anatomical names of the active sources, or None without a subject."""
        return Atlas(self.record, self.subject, self.parc) if self.subject else None

    @cached_property
    def names(self) -> list[str | None]:
        """Each region's name: that of the named source in its core nearest to its centre."""
        positions = self.record.positions
        names = []
        source_names = self.atlas.names if self.atlas else np.full(len(positions), "")
        for finding in self.findings:
            core = core_in_one_space(self.record, finding)
            core = core[source_names[core] != ""]
            distances = np.linalg.norm(positions[core] - finding.center, axis=1)
            names.append(
                str(source_names[core[np.argmin(distances)]]) if core.size else None
            )
        return names

    @cached_property
    def parcels(self) -> list[dict[str, float]]:
        """For each region, the probability that each parcel holds its centre, highest first.

        A region has none if the fit holds no posterior, or if the anatomy is not available.
        """
        record = self.record
        likely = [
            one.likely_sources
            for one in self.findings
            if one.likely_sources is not None
        ]
        if not (likely and self.subject):
            return [{} for _ in self.findings]
        used = np.unique(np.concatenate(likely))
        sources = replace(record.sources, active=used)
        names = Atlas(replace(record, sources=sources), self.subject, self.parc).names
        parcels = []
        for finding, indices in zip(self.findings, likely, strict=True):
            own, owners = np.unique(
                names[np.searchsorted(used, indices)], return_inverse=True
            )
            sums = np.bincount(owners, finding.probabilities)
            order = np.argsort(-sums, kind="stable")
            parcels.append(
                {
                    own[k]: min(float(sums[k]), 1.0)
                    for k in order
                    if own[k] and sums[k] >= _MIN_PROBABILITY
                }
            )
        return parcels

    def likely_parcels(self, rank: int) -> str:
        """Return a region's three likeliest parcels with their probabilities, as text."""
        likely = [*self.parcels[rank].items()][:3]
        return ", ".join(
            f"{name} {min(probability, 0.99):.0%}"
            for name, probability in likely
            if probability >= 0.1
        )

    @cached_property
    def mri(self) -> Floats:
        """The regions' centres in MRI coordinates, in m, shape (n_regions, 3)."""
        centres = np.reshape([finding.center for finding in self.findings], (-1, 3))
        return mne.transforms.apply_trans(self.record.sources.to_mri, centres)

    @cached_property
    def mni(self) -> Floats | None:
        """The regions' centres in MNI305, in m, or None without the subject's transform."""
        if not (self.subject and self.subject.has("mri/transforms/talairach.xfm")):
            return None
        return mne.transforms.apply_trans(self.subject.to_mni(), self.mri)

    @property
    def best_candidate(self) -> Floats | None:
        """The position of an empty fit's best candidate, in head coordinates, or None."""
        return self.record.empty_reason.center if self.record.empty_reason else None

    @property
    def why_empty(self) -> str | None:
        """Why the fit is empty, starting in lower case; None if no reason was recorded."""
        if not (empty_reason := self.record.empty_reason):
            return None
        best = self.best_candidate
        position = "" if best is None else self.frame.format_position(best)
        return empty_reason.reason.replace("{place}", position)

    def title(self, rank: int) -> str:
        """Return a region's heading: its number, counted from one, and any name."""
        name = self.names[rank]
        return f"{rank + 1}  {name}" if name else f"Region {rank + 1}"

    def where(self, rank: int) -> str:
        """Return a region's centre as text, with the name of the coordinate frame."""
        return self.frame.format_position(self.findings[rank].center)

    def sources(self, rank: int) -> Floats:
        """Return the positions of a region's core in head coordinates, in m, shape (n, 3)."""
        return self.record.positions[self.findings[rank].core]
