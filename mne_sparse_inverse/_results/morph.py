"""Carry an estimate to another subject, keeping its places and its total moment."""

from collections.abc import Callable
from functools import partial
from typing import Any

import mne
import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from .._adapter.estimates import CLASSES, Estimate
from .._anatomy.bundled import HEMIS
from .._anatomy.subject import Subject
from .._anatomy.targets import MorphTarget
from .._solvers.dictionaries.patches import geodesics
from .._utils.linalg import norms, symmetric
from .._utils.messages import warn
from .._utils.typing import Floats, Indices
from .record import Record


def morph(
    record: Record, subject: Subject, target: MorphTarget, smooth: float
) -> list[Estimate]:
    (matrix, vertices), stcs = morph_matrix(record, subject, target, smooth), []
    for condition in record.conditions:
        own = record.stc(condition.moments, condition, False, None)
        data = matrix @ (np.abs(own.data) if smooth else own.data)
        copies = [used.copy() for used in vertices]
        stcs.append(
            CLASSES[record.sources.kind][0](
                data, copies, own.tmin, own.tstep, target.name
            )
        )
    return stcs


def morph_matrix(
    record: Record, subject: Subject, target: MorphTarget, smooth: float
) -> tuple[sparse.csr_array, list[Indices]]:
    """Return the matrix from the active sources to the target's, and its vertices.

    A source's moment is divided evenly over the cortex, or the cube, that it stands for.
    Each part then goes to the target's nearest vertex. MNE's morph interpolates instead,
    which spreads a sparse estimate over the whole brain.
    """
    sources, graph = record.sources, record.graph
    assert graph is not None
    spaces, vertices, blocks = sources.spaces, [], []
    if sources.n_surfaces:
        for index, (hemi, (used, places)) in enumerate(
            zip(HEMIS, target.cortex(), strict=True)
        ):
            owners, mesh = graph.cells[spaces[graph.cells[:, 0]] == index].T
            points = subject.surface(hemi, "sphere.reg")[mesh]
            shares = _shares(owners, points, places, len(spaces))
            vertices.append(used)
            blocks.append(
                _smoothed(shares, smooth, partial(_on_cortex, target, hemi, used))
            )
    if sources.kind != "surface":
        grids, deep = target.grids(), np.flatnonzero(spaces >= sources.n_surfaces)
        cube = np.mgrid[-1:2, -1:2, -1:2].reshape(3, -1).T / 3
        sides = np.cbrt(np.nan_to_num(graph.sizes[deep]))[:, None, None]
        points = mne.transforms.apply_trans(sources.to_mri, record.positions[deep])
        points = (points[:, None] + sides * cube).reshape(-1, 3)
        points = mne.transforms.apply_trans(subject.to_mni(), points)
        places = np.vstack([p for _, p in grids])
        shares = _shares(np.repeat(deep, len(cube)), points, places, len(spaces))
        vertices += [used for used, _ in grids]
        blocks.append(_smoothed(shares, smooth, partial(_in_space, places)))

    matrix = sparse.vstack(blocks, "csr")
    heights = norms(record.moments)
    if (lost := heights @ (1 - matrix.sum(axis=0))) > 1e-3 * heights.sum():
        warn(
            f"{lost / heights.sum():.1%} of the amplitude lies where the target has no "
            "vertex near, and is left out. To keep it, morph to a whole source space."
        )
    return matrix, vertices


def _shares(
    owners: Indices, points: Floats, places: Floats, n_active: int
) -> sparse.csr_array:
    """Return each place's share of each source, given the points that sources own.

    A point goes no farther than 15 mm, or one and a half times the places' spacing.
    """
    tree = KDTree(places)
    spacing = np.median(tree.query(places, 2)[0][:, 1]) if len(places) > 2 else 0.0
    gaps, nearest = tree.query(points)
    parts = 1 / np.bincount(owners, minlength=1)[owners]
    near = gaps < max(1.5 * spacing, 0.015)
    return sparse.csr_array(
        (parts[near], (nearest[near], owners[near])), shape=(len(places), n_active)
    )


def _smoothed(
    shares: sparse.csr_array, width: float, distances: Callable[[Indices, float], Any]
) -> sparse.csr_array:
    """Spread each place's share by a Gaussian of some full width at half maximum."""
    reached = np.flatnonzero(np.diff(shares.indptr))
    sigma = width / np.sqrt(8 * np.log(2))
    if not (width and reached.size):
        return shares
    kernel = sparse.csr_array(distances(reached, 3 * sigma))
    kernel.data = np.exp(-0.5 * (kernel.data / sigma) ** 2)
    return kernel.T @ sparse.diags_array(1 / kernel.sum(axis=1)) @ shares[reached]


def _in_space(places: Floats, centres: Indices, radius: float) -> sparse.csr_array:
    pairs = KDTree(places[centres]).sparse_distance_matrix(
        KDTree(places), radius, output_type="ndarray"
    )
    entries = pairs["v"] + 1e-12, (pairs["i"], pairs["j"])
    return sparse.csr_array(entries, shape=(len(centres), len(places)))


def _on_cortex(
    target: MorphTarget, hemi: str, used: Indices, centres: Indices, radius: float
) -> sparse.csr_array:
    """Return distances along the white surface. Steps over two edges spare most zigzags."""
    points, triangles = target.white(hemi)
    sides = symmetric(triangles[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2), 1.0, len(points))
    steps = sparse.coo_array(sides + sides @ sides)
    steps.data = np.linalg.norm(points[steps.row] - points[steps.col], axis=1)
    return geodesics(steps.tocsr(), points, used[centres], radius)[:, used]
