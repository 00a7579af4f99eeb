"""Morph an estimate to another subject, preserving its positions and its total moment."""

from collections.abc import Callable
from functools import partial
from typing import Any

import mne
import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from .._adapter.estimates import ESTIMATE_CLASSES, Estimate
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
    """Return the estimate of each condition on all the vertices of a target.

    Parameters
    ----------
    record, subject, target, smooth
        As for `morph_matrix`. If ``smooth`` is not zero, magnitudes are morphed.
    """
    matrix, vertices = morph_matrix(record, subject, target, smooth)
    estimate_class = ESTIMATE_CLASSES[record.sources.kind][0]
    stcs = []
    for condition in record.conditions:
        stc = record.stc(condition.moments, condition, False, None)
        data = matrix @ (np.abs(stc.data) if smooth else stc.data)
        copies = [used.copy() for used in vertices]
        stcs.append(estimate_class(data, copies, stc.tmin, stc.tstep, target.name))
    return stcs


def morph_matrix(
    record: Record, subject: Subject, target: MorphTarget, smooth: float
) -> tuple[sparse.csr_array, list[Indices]]:
    """Return the matrix that morphs the active sources to a target, and its vertices.

    A source's moment is divided evenly over the cortex, or the cube, that it stands
    for. Each part then goes to the target's nearest vertex. MNE's morph interpolates
    instead, which spreads a sparse estimate over the whole brain.

    Parameters
    ----------
    record
        The fit.
    subject
        The anatomy of the fit's subject.
    target
        The subject and the source space to morph to.
    smooth
        The full width at half maximum of a Gaussian smoothing, in m, or zero for none.

    Returns
    -------
    matrix : shape (n_target_vertices, n_active)
        The share of each active source that goes to each vertex.
    vertices
        The target's vertex numbers, with one array for each source space.
    """
    sources, graph = record.sources, record.graph
    assert graph is not None
    spaces = sources.spaces
    vertices, blocks = [], []
    if sources.n_surfaces:
        for index, (hemi, (used, positions)) in enumerate(
            zip(HEMIS, target.cortex(), strict=True)
        ):
            owners, mesh_vertices = graph.cells[spaces[graph.cells[:, 0]] == index].T
            points = subject.surface(hemi, "sphere.reg")[mesh_vertices]
            shares = _shares(owners, points, positions, len(spaces))
            vertices.append(used)
            blocks.append(
                _smoothed(
                    shares, smooth, partial(_cortical_distances, target, hemi, used)
                )
            )
    if sources.kind != "surface":
        grids = target.grids()
        in_volume = np.flatnonzero(spaces >= sources.n_surfaces)
        # Each source of a volume is represented by 27 points that fill its cube.
        cube = np.mgrid[-1:2, -1:2, -1:2].reshape(3, -1).T / 3
        sides = np.cbrt(np.nan_to_num(graph.sizes[in_volume]))[:, None, None]
        points = mne.transforms.apply_trans(sources.to_mri, record.positions[in_volume])
        points = (points[:, None] + sides * cube).reshape(-1, 3)
        points = mne.transforms.apply_trans(subject.to_mni(), points)
        positions = np.vstack([p for _, p in grids])
        shares = _shares(
            np.repeat(in_volume, len(cube)), points, positions, len(spaces)
        )
        vertices += [used for used, _ in grids]
        blocks.append(_smoothed(shares, smooth, partial(_volume_distances, positions)))

    matrix = sparse.vstack(blocks, "csr")
    amplitudes = norms(record.moments)
    if (lost := amplitudes @ (1 - matrix.sum(axis=0))) > 1e-3 * amplitudes.sum():
        warn(
            f"{lost / amplitudes.sum():.1%} of the amplitude lies far from all of the "
            "target's vertices, and is left out. To keep it, morph to a whole source space."
        )
    return matrix, vertices


def _shares(
    owners: Indices, points: Floats, targets: Floats, n_active: int
) -> sparse.csr_array:
    """Return the share of each source that goes to each target, (n_targets, n_active).

    ``owners`` gives the source of each of the ``points``, and a source is divided
    evenly among its points. Each point goes to its nearest target. It is dropped if
    that lies beyond both 15 mm and one and a half times the spacing of the targets.
    """
    tree = KDTree(targets)
    spacing = np.median(tree.query(targets, 2)[0][:, 1]) if len(targets) > 2 else 0.0
    distances, nearest = tree.query(points)
    parts = 1 / np.bincount(owners, minlength=1)[owners]
    near = distances < max(1.5 * spacing, 0.015)
    return sparse.csr_array(
        (parts[near], (nearest[near], owners[near])), shape=(len(targets), n_active)
    )


def _smoothed(
    shares: sparse.csr_array, fwhm: float, distances: Callable[[Indices, float], Any]
) -> sparse.csr_array:
    """Spread each target vertex's share by a Gaussian, preserving the sum.

    ``distances(indices, radius)`` returns a sparse matrix of the distances from some
    vertices to all those within the radius.
    """
    reached = np.flatnonzero(np.diff(shares.indptr))
    sigma = fwhm / np.sqrt(8 * np.log(2))
    if not (fwhm and reached.size):
        return shares
    kernel = sparse.csr_array(distances(reached, 3 * sigma))
    kernel.data = np.exp(-0.5 * (kernel.data / sigma) ** 2)
    return kernel.T @ sparse.diags_array(1 / kernel.sum(axis=1)) @ shares[reached]


def _volume_distances(
    positions: Floats, centres: Indices, radius: float
) -> sparse.csr_array:
    """Return the distances from ``positions[centres]`` to the positions within a radius."""
    pairs = KDTree(positions[centres]).sparse_distance_matrix(
        KDTree(positions), radius, output_type="ndarray"
    )
    # The tiny offset keeps a distance of zero apart from an absent entry.
    entries = pairs["v"] + 1e-12, (pairs["i"], pairs["j"])
    return sparse.csr_array(entries, shape=(len(centres), len(positions)))


def _cortical_distances(
    target: MorphTarget, hemi: str, used: Indices, centres: Indices, radius: float
) -> sparse.csr_array:
    """Return distances along the white surface from ``used[centres]`` to vertices ``used``.

    A path may cross two edges in one straight step, which avoids most of the zigzags
    that would lengthen a path along the edges.
    """
    points, triangles = target.white(hemi)
    edges = symmetric(triangles[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2), 1.0, len(points))
    steps = sparse.coo_array(edges + edges @ edges)
    steps.data = np.linalg.norm(points[steps.row] - points[steps.col], axis=1)
    return geodesics(steps.tocsr(), points, used[centres], radius)[:, used]
