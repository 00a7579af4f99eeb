"""Which anatomical structures the sources lie in."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path
from typing import Any

import mne
import numpy as np
from scipy.spatial import KDTree

from .._anatomy.bundled import AVERAGES, HEMIS
from .._anatomy.subject import Subject
from .._anatomy.volumes import Segmentation, is_grey, is_wall
from .._utils.messages import abbreviate
from .._utils.typing import Floats, Indices
from .courses import main_course, total_moment
from .record import Record


def in_label(record: Record, label: mne.Label | mne.BiHemiLabel) -> Indices:
    """Mark the active sources in a label."""
    if isinstance(label, mne.BiHemiLabel):
        return in_label(record, label.lh) | in_label(record, label.rh)
    sources = record.sources
    if not sources.n_surfaces:
        raise ValueError(
            "An mne.Label lies on the cortex, but this fit is in a volume. Pass the names "
            "of structures, with subjects_dir; or (a segmentation's file, names)."
        )
    if label.subject and sources.subject and label.subject != sources.subject:
        raise ValueError(
            f"The label belongs to {label.subject!r} but the fit to {sources.subject!r}. "
            "Morph it to the fit's subject first."
        )
    numbers = np.concatenate(sources.vertices)[sources.active]
    return (sources.spaces == (label.hemi == "rh")) & np.isin(numbers, label.vertices)


def _in_mri(record: Record) -> Floats:
    return mne.transforms.apply_trans(record.sources.to_mri, record.positions)


def _read_segmentation(
    record: Record, path: Path, subject: Subject | None
) -> Segmentation:
    frame = subject.to_scanner() if subject else None
    if frame is None and record.sources.subject in AVERAGES:
        frame = np.eye(4)
    return Segmentation.read(
        path, record.sources.to_scanner if frame is None else frame
    )


def _structures_of(record: Record, segmentation: Segmentation) -> Indices:
    """Return each active source's number. A mixed space's cortex has parcels instead."""
    cortical = (record.sources.kind == "mixed") & (record.sources.spaces < 2)
    return np.where(cortical, -1, segmentation.numbers_at(_in_mri(record)))


def _in_structure(segmentation: Segmentation, numbers: Indices, name: str) -> Indices:
    if name not in segmentation.numbers:
        raise ValueError(
            f"There is no structure {name!r}. There are {abbreviate(segmentation.numbers)}."
        )
    return numbers == segmentation.numbers[name]


@dataclass(frozen=True)
class Atlas:
    """The one name of each active source, for the table and the time courses alike."""

    record: Record
    subject: Subject
    parc: str

    @cached_property
    def parcels(self) -> dict[str, mne.Label]:
        return {label.name: label for label in self.subject.parcels(self.parc)}

    @cached_property
    def segmentation(self) -> Segmentation:
        path = self.subject.file(f"mri/{self.parc}+aseg.mgz", "mri/aseg.mgz")
        return _read_segmentation(self.record, path, self.subject)

    @cached_property
    def _structures(self) -> Indices:
        return _structures_of(self.record, self.segmentation)

    @cached_property
    def _parcel_names(self) -> Any:
        """Sources on the medial wall, or in a gap, go to a parcel within 30 mm."""
        record = self.record
        names = np.full(len(record.positions), "", object)
        for name, label in self.parcels.items():
            names[in_label(record, label)] = name
        lost = np.array([not name or is_wall(name) for name in names], bool)
        for space, hemi in enumerate(HEMIS):
            own = [
                p
                for p in self.parcels.values()
                if p.hemi == hemi and not is_wall(p.name)
            ]
            rows = np.flatnonzero(lost & (record.sources.spaces == space))
            if own and rows.size:
                gaps, near = KDTree(np.vstack([p.pos for p in own])).query(
                    _in_mri(record)[rows]
                )
                owners = np.repeat([p.name for p in own], [len(p.pos) for p in own])
                names[rows[gaps < 0.03]] = owners[near[gaps < 0.03]]
        return names

    @property
    def used(self) -> list[str]:
        """The parcellation and the segmentation that name these sources, if there are any.

        Only the default parcellation may be missing.
        """
        sources = self.record.sources
        parcelled = self.parc != "aparc" or self.subject.has("label/lh.aparc.annot")
        volume = self.subject.has(f"mri/{self.parc}+aseg.mgz", "mri/aseg.mgz")
        surfaces = [self.parc] * bool(sources.n_surfaces and parcelled)
        return surfaces + (
            [volume.name] if volume and sources.kind != "surface" else []
        )

    @cached_property
    def names(self) -> Any:
        """That of each source's parcel or grey structure; else the empty string."""
        names, used = np.full(len(self.record.positions), "", object), self.used
        if self.parc in used:
            names[:] = ["" if is_wall(name) else name for name in self._parcel_names]
        if any(name.endswith(".mgz") for name in used):
            for name, number in self.segmentation.numbers.items():
                names[(self._structures == number) & is_grey(name)] = name
        return names

    def members(self, name: str) -> Indices:
        if not name.endswith(("-lh", "-rh")):
            return _in_structure(self.segmentation, self._structures, name)
        if name not in self.parcels:
            raise ValueError(
                f"{self.parc} has no {name!r}. It has {abbreviate(self.parcels)}."
            )
        return self._parcel_names == name


def members_of(
    record: Record, labels: Any, subjects_dir: Any, parc: str
) -> list[tuple[str, Indices]]:
    """Name each label that `label_time_course` takes, and mark its active sources."""
    labels = (labels, None) if _is_file(labels) else labels
    if isinstance(labels, list | tuple) and len(labels) == 2 and _is_file(labels[0]):
        subject = Subject.if_known(record.sources.subject, subjects_dir)
        names = labels[1]
        segmentation = _read_segmentation(record, Path(labels[0]).expanduser(), subject)
        if isinstance(names, Mapping):
            segmentation = segmentation.renamed(dict(names))
        names = (
            [names] if isinstance(names, str) else names or sorted(segmentation.numbers)
        )
        numbers = _structures_of(record, segmentation)
        return [(name, _in_structure(segmentation, numbers, name)) for name in names]

    atlas = cache(
        lambda: Atlas(record, Subject.find(record.sources.subject, subjects_dir), parc)
    )

    def members(label: Any) -> tuple[str, Indices]:
        if isinstance(label, mne.Label | mne.BiHemiLabel):
            return label.name, in_label(record, label)
        if not isinstance(label, str):
            raise TypeError(
                f"labels must be mne.Label objects or names, got {label!r:.60}."
            )
        return label, atlas().members(label)

    return list(map(members, labels if isinstance(labels, list | tuple) else [labels]))


def _is_file(value: Any) -> bool:
    named = isinstance(value, str) and value.endswith(
        (".mgz", ".mgh", ".nii", ".nii.gz")
    )
    return named or isinstance(value, os.PathLike)


def total_in(record: Record, members: Indices) -> Floats:
    """Return the total moment of some sources, in all conditions end to end."""
    moments = record.moments[members]
    if not moments.any():
        return np.zeros(moments.shape[2])
    signed = record.sources.signed(moments, members)
    total = np.linalg.norm(signed, axis=1).sum(axis=0)
    if signed.shape[1] > 1:
        return total
    return np.copysign(total, total_moment(signed, main_course(record, members)))
