"""Find the labels, parcels and anatomical structures that the active sources lie in."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path
from typing import Any

import mne
import numpy as np
from scipy.spatial import KDTree

from .._anatomy.bundled import HEMIS, average_size
from .._anatomy.subject import Subject
from .._anatomy.volumes import Segmentation, is_grey, is_medial_wall_name
from .._utils.messages import abbreviate
from .._utils.typing import Floats, Indices
from .courses import main_component, total_moment
from .record import Record

# How far, in m, a source that lies in no parcel may be from the parcel that names it.
_MAX_PARCEL_DISTANCE = 0.03


def in_label(record: Record, label: mne.Label | mne.BiHemiLabel) -> Indices:
    """Return a boolean mask, shape (n_active,), of the active sources in a label."""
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
    """Return the active sources in MRI coordinates, in m, shape (n_active, 3)."""
    return mne.transforms.apply_trans(record.sources.to_mri, record.positions)


def _read_segmentation(
    record: Record, path: Path, subject: Subject | None
) -> Segmentation:
    """Read a segmentation, with the best known transform from MRI to scanner coordinates."""
    to_scanner = subject.to_scanner() if subject else None
    if to_scanner is None and average_size(record.sources.subject):
        to_scanner = np.eye(4)
    return Segmentation.read(
        path, record.sources.to_scanner if to_scanner is None else to_scanner
    )


def _structures_of(record: Record, segmentation: Segmentation) -> Indices:
    """Return the number of the structure that each active source lies in.

    The cortical sources of a mixed space get -1, because parcels name them instead.
    """
    cortical = (record.sources.kind == "mixed") & (record.sources.spaces < 2)
    return np.where(cortical, -1, segmentation.numbers_at(_in_mri(record)))


def _in_structure(segmentation: Segmentation, numbers: Indices, name: str) -> Indices:
    """Return a boolean mask of the structure ``numbers`` that belong to ``name``."""
    if name not in segmentation.numbers:
        raise ValueError(
            f"There is no structure {name!r}. There are {abbreviate(segmentation.numbers)}."
        )
    return numbers == segmentation.numbers[name]


@dataclass(frozen=True)
class Atlas:
    """The anatomical names of the active sources of a fit.

    Each source has at most one name, so that tables and label time courses agree.

    Attributes
    ----------
    record
        The fit.
    subject
        The FreeSurfer subject whose files give the names.
    parc
        The name of the parcellation, such as ``"aparc"``.
    """

    record: Record
    subject: Subject
    parc: str

    @cached_property
    def parcels(self) -> dict[str, mne.Label]:
        """The labels of the parcellation, by name."""
        return {label.name: label for label in self.subject.parcels(self.parc)}

    @cached_property
    def segmentation(self) -> Segmentation:
        """The subject's ``<parc>+aseg.mgz``, or else ``aseg.mgz``."""
        path = self.subject.file(f"mri/{self.parc}+aseg.mgz", "mri/aseg.mgz")
        return _read_segmentation(self.record, path, self.subject)

    @cached_property
    def _structures(self) -> Indices:
        return _structures_of(self.record, self.segmentation)

    @cached_property
    def _parcel_names(self) -> Any:
        """The name of each active source's parcel, or "" if it has none.

        A source on the medial wall, or in a gap between parcels, takes the name of the
        nearest parcel within 30 mm.
        """
        record = self.record
        names = np.full(len(record.positions), "", object)
        for name, label in self.parcels.items():
            names[in_label(record, label)] = name
        unnamed = np.array(
            [not name or is_medial_wall_name(name) for name in names], bool
        )
        for space, hemi in enumerate(HEMIS):
            parcels = [
                p
                for p in self.parcels.values()
                if p.hemi == hemi and not is_medial_wall_name(p.name)
            ]
            rows = np.flatnonzero(unnamed & (record.sources.spaces == space))
            if parcels and rows.size:
                tree = KDTree(np.vstack([p.pos for p in parcels]))
                distances, nearest = tree.query(_in_mri(record)[rows])
                vertex_names = np.repeat(
                    [p.name for p in parcels], [len(p.pos) for p in parcels]
                )
                close = distances < _MAX_PARCEL_DISTANCE
                names[rows[close]] = vertex_names[nearest[close]]
        return names

    @property
    def used(self) -> list[str]:
        """The names of the parcellation and of the segmentation's file that name the sources.

        A missing default parcellation is left out. Any other parcellation is listed
        even if it is missing, so that reading it raises an error.
        """
        sources = self.record.sources
        parcelled = self.parc != "aparc" or self.subject.has("label/lh.aparc.annot")
        volume = self.subject.has(f"mri/{self.parc}+aseg.mgz", "mri/aseg.mgz")
        used = []
        if sources.n_surfaces and parcelled:
            used.append(self.parc)
        if volume and sources.kind != "surface":
            used.append(volume.name)
        return used

    @cached_property
    def names(self) -> Any:
        """The name of each active source's parcel or grey structure, or "" if it has none."""
        names = np.full(len(self.record.positions), "", object)
        used = self.used
        if self.parc in used:
            names[:] = [
                "" if is_medial_wall_name(name) else name for name in self._parcel_names
            ]
        if any(name.endswith(".mgz") for name in used):
            for name, number in self.segmentation.numbers.items():
                names[(self._structures == number) & is_grey(name)] = name
        return names

    def members(self, name: str) -> Indices:
        """Return a boolean mask of the active sources in the named parcel or structure."""
        if not name.endswith(("-lh", "-rh")):
            return _in_structure(self.segmentation, self._structures, name)
        if name not in self.parcels:
            raise ValueError(
                f"{self.parc} has no {name!r}. It has {abbreviate(self.parcels)}."
            )
        return self._parcel_names == name


def sources_in_labels(
    record: Record, labels: Any, subjects_dir: Any, parc: str
) -> list[tuple[str, Indices]]:
    """Return the name of each label, with a boolean mask of the active sources in it.

    Parameters
    ----------
    record
        The fit.
    labels, subjects_dir, parc
        As in `SparseFit.label_time_course`.
    """
    labels = (labels, None) if _is_file(labels) else labels
    if isinstance(labels, list | tuple) and len(labels) == 2 and _is_file(labels[0]):
        subject = Subject.if_known(record.sources.subject, subjects_dir)
        names = labels[1]
        segmentation = _read_segmentation(record, Path(labels[0]).expanduser(), subject)
        if isinstance(names, Mapping):
            segmentation = segmentation.renamed(dict(names))
        if isinstance(names, str):
            names = [names]
        elif not names:
            names = sorted(segmentation.numbers)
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
    """Return whether a value is the path of a segmentation, and not the name of a label."""
    named = isinstance(value, str) and value.endswith(
        (".mgz", ".mgh", ".nii", ".nii.gz")
    )
    return named or isinstance(value, os.PathLike)


def total_in(record: Record, members: Indices) -> Floats:
    """Return the summed magnitude of the active sources ``members``, in A·m.

    The shape is (n_times,), with all conditions end to end. If the estimate is signed,
    the sum takes the sign of `total_moment`.
    """
    moments = record.moments[members]
    if not moments.any():
        return np.zeros(moments.shape[2])
    signed = record.sources.signed(moments, members)
    total = np.linalg.norm(signed, axis=1).sum(axis=0)
    if signed.shape[1] > 1:
        return total
    return np.copysign(
        total, total_moment(signed, main_component(record, members).course)
    )
