"""Carry an estimate to another subject, keeping its places and its total moment."""

import mne
import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from .._common.typing import Floats, Indices
from ..anatomy.bundled import HEMIS
from ..anatomy.subject import Subject
from ..anatomy.targets import Target
from .estimates import CLASSES, Estimate
from .record import Record

_IN_A_CUBE = np.mgrid[-1:2, -1:2, -1:2].reshape(3, -1).T / 3
_FWHM = 2.355  # standard deviations


def morph(
    record: Record, subject: Subject, target: Target, smooth: float
) -> list[Estimate]:
    """Divide each source's moment evenly over the cortex, or the cube, that it stands for.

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
            vertices.append(used)
            blocks.append(_shares(owners, points, places, len(spaces), smooth))
    if sources.kind != "surface":
        grids, deep = target.grids(), np.flatnonzero(spaces >= sources.n_surfaces)
        sides = np.cbrt(np.nan_to_num(graph.sizes[deep]))[:, None, None]
        points = mne.transforms.apply_trans(sources.to_mri, record.positions[deep])
        points = (points[:, None] + sides * _IN_A_CUBE).reshape(-1, 3)
        points = mne.transforms.apply_trans(subject.to_mni(), points)
        places = np.vstack([p for _, p in grids])
        owners = np.repeat(deep, len(_IN_A_CUBE))
        vertices += [used for used, _ in grids]
        blocks.append(_shares(owners, points, places, len(spaces), smooth))

    matrix, stcs = sparse.vstack(blocks), []
    for condition in record.conditions:
        own = record.stc(condition.moments, condition.evoked, False, None)
        data = matrix @ (np.abs(own.data) if smooth else own.data)
        copies = [used.copy() for used in vertices]
        stcs.append(
            CLASSES[sources.kind][0](data, copies, own.tmin, own.tstep, target.name)
        )
    return stcs


def _shares(
    owners: Indices, points: Floats, places: Floats, n_active: int, smooth: float
) -> sparse.csr_array:
    """Return each place's share of each source, given the points that sources own."""
    shape, tree = (len(places), n_active), KDTree(places)
    parts = 1 / np.bincount(owners, minlength=1)[owners]
    shares = sparse.csr_array((parts, (tree.query(points)[1], owners)), shape=shape)
    if not (smooth and len(owners)):
        return shares
    reached, sigma = np.flatnonzero(np.diff(shares.indptr)), smooth / _FWHM
    pairs = tree.sparse_distance_matrix(
        KDTree(places[reached]), 3 * sigma, output_type="ndarray"
    )
    weights = np.exp(-0.5 * (pairs["v"] / sigma) ** 2)
    weights /= np.bincount(pairs["j"], weights)[pairs["j"]]
    kernel = sparse.csr_array(
        (weights, (pairs["i"], reached[pairs["j"]])), (len(places),) * 2
    )
    return kernel @ shares
