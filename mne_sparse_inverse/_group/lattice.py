"""The space in which people's evidence is pooled: a regular lattice in MNI305.

A *cell* is the index of a point of this lattice.
"""

from functools import cache
from typing import Any

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from .._anatomy.bundled import average_to_mni
from .._anatomy.subject import Subject
from .._utils.typing import Floats, Indices

STEP = 0.008  # m between neighbouring points


@cache
def _indices() -> Indices:
    """Return the integer coordinates of the points, shape (n_cells, 3)."""
    return np.mgrid[-9:9, -14:10, -8:11].reshape(3, -1).T


@cache
def lattice() -> Floats:
    """Return the points in m, shape (n_cells, 3). They are symmetric about the midline."""
    return STEP * (_indices() + np.array([0.5, 0, 0]))


def near(positions: Floats, others: Floats | list[Floats]) -> Indices:
    """Return a mask of the positions within 2 cm of any of ``others``.

    Sources that are so close cannot be told apart.
    """
    return cdist(positions, np.reshape(others, (-1, 3))).min(axis=1, initial=1) < 0.02


def is_tested(cells: Indices) -> Indices:
    """Return a mask of the cells at which the group is tested.

    These are a quarter of the points, 14 mm apart. The test needs no finer grid.
    """
    parities = _indices()[cells] % 2
    return parities.min(axis=1) == parities.max(axis=1)


def mri_to_mni(name: str | None, subjects_dir: Any) -> Floats:
    """Return the affine transform, shape (4, 4), from a subject's MRI to MNI305."""
    if (to_mni := average_to_mni(name)) is not None:
        return to_mni
    try:
        subject = Subject.find(name, subjects_dir)
        subject.file("mri/transforms/talairach.xfm")
    except (ValueError, FileNotFoundError) as error:
        raise ValueError(f"There is no common anatomy for this head. {error}") from None
    return subject.to_mni()


def cells_among(sources: Floats) -> tuple[Indices, Indices]:
    """Return the cells that have a source nearby, and the index of the nearest source of each.

    ``sources`` holds MNI305 positions in m. A source is nearby if it is within three
    quarters of `STEP` or within the median spacing of the sources.
    """
    tree = KDTree(sources)
    spacing = np.median(tree.query(sources, 2)[0][:, 1])
    distances, nearest = tree.query(
        lattice(), distance_upper_bound=max(0.75 * STEP, spacing)
    )
    covered = np.isfinite(distances)
    return np.flatnonzero(covered), nearest[covered]
