"""The common space: a lattice of MNI305 coordinates."""

from functools import cache
from typing import Any

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from .._anatomy.bundled import AVERAGES
from .._anatomy.subject import Subject
from .._utils.typing import Floats, Indices

STEP = 0.008  # m


@cache
def _indices() -> Indices:
    return np.mgrid[-9:9, -14:10, -8:11].reshape(3, -1).T


@cache
def lattice() -> Floats:
    """Return its points, in m. They lie symmetrically about the midline."""
    return STEP * (_indices() + np.array([0.5, 0, 0]))


def near(places: Floats, others: Floats | list[Floats]) -> Indices:
    """Mark those within 2 cm of any other: too near to be told apart."""
    return cdist(places, np.reshape(others, (-1, 3))).min(axis=1, initial=1) < 0.02


def is_tested(cells: Indices) -> Indices:
    """Mark every fourth point, 14 mm apart, as the test needs no more."""
    parities = _indices()[cells] % 2
    return parities.min(axis=1) == parities.max(axis=1)


def mri_to_mni(name: str | None, subjects_dir: Any) -> Floats:
    if name in AVERAGES:
        return np.eye(4)
    try:
        subject = Subject.find(name, subjects_dir)
        subject.file("mri/transforms/talairach.xfm")
    except (ValueError, FileNotFoundError) as error:
        raise ValueError(f"There is no common anatomy for this head. {error}") from None
    return subject.to_mni()


def cells_among(sources: Floats) -> tuple[Indices, Indices]:
    """Return the lattice's points that have a source near, and that source."""
    tree = KDTree(sources)
    spacing = np.median(tree.query(sources, 2)[0][:, 1])
    gaps, nearest = tree.query(
        lattice(), distance_upper_bound=max(0.75 * STEP, spacing)
    )
    return np.flatnonzero(np.isfinite(gaps)), nearest[np.isfinite(gaps)]
