"""Which anatomical structures the sources lie in."""

import os
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any

import mne
import numpy as np

from .._common.linalg import norms
from .._common.names import some
from .._common.typing import Floats, Indices
from ..anatomy.subject import Subject
from ..anatomy.volumes import Segmentation
from ..anatomy.wall import is_wall
from .basins import Basin, main_course, total_moment
from .record import Record

_REACH = 0.03  # m, to the parcel that names a region outside all of them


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


def _in_structure(record: Record, atlas: Segmentation, name: str) -> Indices:
    if name not in atlas.numbers:
        raise ValueError(
            f"There is no structure {name!r}. There are {some(atlas.numbers)}."
        )
    places = mne.transforms.apply_trans(record.sources.to_mri, record.positions)
    return atlas.volume.at(places, 0) == atlas.numbers[name]


def members_of(
    record: Record, labels: Any, subjects_dir: Any, parc: str
) -> list[Indices]:
    """Mark the active sources in each of the labels that `label_time_course` takes."""
    labels = (labels, None) if _is_file(labels) else labels
    if isinstance(labels, list | tuple) and len(labels) == 2 and _is_file(labels[0]):
        atlas, names = Segmentation.read(Path(labels[0]).expanduser()), labels[1]
        if isinstance(names, Mapping):
            atlas = Segmentation(atlas.volume, dict(names))
        names = [names] if isinstance(names, str) else names or sorted(atlas.numbers)
        return [_in_structure(record, atlas, name) for name in names]

    subject = cache(lambda: Subject.find(record.sources.subject, subjects_dir))
    parcels = cache(lambda: {label.name: label for label in subject().parcels(parc)})
    structures = cache(lambda: subject().segmentation(parc))

    def members(label: Any) -> Indices:
        if isinstance(label, mne.Label | mne.BiHemiLabel):
            return in_label(record, label)
        if not isinstance(label, str):
            raise TypeError(
                f"labels must be mne.Label objects or names, got {label!r:.60}."
            )
        if not label.endswith(("-lh", "-rh")):
            return _in_structure(record, structures(), label)
        if label not in parcels():
            raise ValueError(f"{parc} has no {label!r}. It has {some(parcels())}.")
        return in_label(record, parcels()[label])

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
    return np.copysign(
        total, total_moment(signed, main_course(record.gain[members], moments))
    )


def names_of(
    record: Record, basins: list[Basin], subject: Subject, parc: str
) -> list[str | None]:
    """Name the parcel with most of each region's amplitude, or the structure at its centre.

    Only the default parcellation may be missing.
    """
    sources, heights = record.sources, norms(record.moments)
    parcels, atlas = [], None
    if sources.n_surfaces and (parc != "aparc" or subject.has("label/lh.aparc.annot")):
        parcels = [label for label in subject.parcels(parc) if not is_wall(label.name)]
    insides = [in_label(record, label) for label in parcels]
    if sources.kind != "surface" and subject.has(
        f"mri/{parc}+aseg.mgz", "mri/aseg.mgz"
    ):
        atlas = subject.segmentation(parc)

    def name(basin: Basin) -> str | None:
        core = basin.core
        if sources.spaces[core[np.argmax(heights[core])]] >= sources.n_surfaces:
            place = mne.transforms.apply_trans(sources.to_mri, basin.center)
            return atlas.name_near(place) if atlas else None
        totals = [heights[core] @ inside[core] for inside in insides]
        if not parcels or max(totals):
            return parcels[np.argmax(totals)].name if parcels else None
        # It lies on the medial wall, or where the parcellation has a gap.
        place = mne.transforms.apply_trans(sources.to_mri, basin.center)
        gaps = [
            np.linalg.norm(p.pos - place, axis=1).min(initial=np.inf) for p in parcels
        ]
        return parcels[np.argmin(gaps)].name if min(gaps) < _REACH else None

    return list(map(name, basins))
