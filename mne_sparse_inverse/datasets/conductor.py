"""The template's boundary-element solution, by linear collocation.

It is what :func:`mne.make_bem_solution` gives, to single precision. That goes through the
triangles one by one: it takes 25 s of one core where this takes 4, and the rest of a first
`template_head` 7.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF
from scipy import linalg, sparse
from scipy.spatial.distance import cdist

from .._utils.process import log_level, one_thread
from .._utils.typing import Floats, Indices


def start_solving(folder: Path) -> Callable[[Path], None]:
    """Set up the system for a subject's ``bem``, and invert it in the background.

    Returns what waits for that and writes it. The conductivities are MNE's defaults.
    """
    with log_level("warning"):
        layers = [
            _layer(folder / "outer_skin.surf", FIFF.FIFFV_BEM_SURF_ID_HEAD, 0.3),
            _layer(folder / "outer_skull.surf", FIFF.FIFFV_BEM_SURF_ID_SKULL, 0.006),
            _layer(folder / "inner_skull.surf", FIFF.FIFFV_BEM_SURF_ID_BRAIN, 0.3),
        ]
    pool = ThreadPoolExecutor(1)
    solved = pool.submit(_solution, _angles(layers), layers)
    pool.shutdown(wait=False)

    def write(path: Path) -> None:
        for layer in layers:  # only now, as Numba takes long to load
            mne.surface.complete_surface_info(layer, copy=False, do_neighbor_tri=False)
        model = mne.bem.ConductorModel(
            is_sphere=False,
            surfs=layers,
            solution=solved.result(),
            bem_method=FIFF.FIFFV_BEM_APPROX_LINEAR,
        )
        mne.write_bem_solution(path, model)

    return write


def _layer(path: Path, number: int, conductivity: float) -> dict[str, Any]:
    surface = mne.read_surface(path, return_dict=True)[2]
    surface |= {"rr": surface["rr"] / 1e3, "coord_frame": FIFF.FIFFV_COORD_MRI}
    return surface | {"id": number, "sigma": conductivity}


def _angles(layers: list[dict[str, Any]]) -> Floats:
    """Return the `_solid_angles` of all vertices, as columns, at all vertices."""
    points = np.vstack([layer["rr"] for layer in layers])
    angles = np.empty((len(points), len(points)), "f")
    stops = np.cumsum([len(layer["rr"]) for layer in layers])

    def fill(layer: dict[str, Any], stop: int) -> None:
        own = slice(stop - len(layer["rr"]), stop)
        _solid_angles(layer["rr"], layer["tris"], points, angles[own])
        _complete(angles[own, own].T, layer["tris"])

    with one_thread(), ThreadPoolExecutor(len(layers)) as pool:
        list(pool.map(fill, layers, stops))
    return angles.T


def _solution(angles: Floats, layers: list[dict[str, Any]]) -> Floats:
    """Return the map from potentials in an infinite medium to those on the layers.

    These run from the scalp inwards. As the skull conducts little, the part of the potential
    that an isolated brain would have is solved apart (Hämäläinen and Sarvas 1989).
    """
    counts = [len(layer["rr"]) for layer in layers]
    inside = np.array([layer["sigma"] for layer in layers])
    outside = np.append(0, inside[:-1])
    brain, ratio = slice(-counts[-1], None), float(outside[-1] / inside[-1])
    isolated = _solve(angles[brain, brain].copy(), np.eye(counts[-1], dtype="f"))
    angles *= np.repeat(inside - outside, counts).astype("f")
    angles /= np.repeat(inside + outside, counts).astype("f")[:, None]
    sources = np.eye(len(angles), dtype="f", order="F")
    np.fill_diagonal(sources, ratio)
    sources[brain, brain] -= 2 * ratio * isolated
    whole = _solve(angles, sources)
    whole[brain, brain] += (1 + ratio) * isolated
    return whole


def _solve(angles: Floats, sources: Floats) -> Floats:
    """Solve with ``I - angles / 2 pi``, deflated of the potential's free constant; in place."""
    angles /= -2 * np.pi
    angles += 1 / len(angles)
    angles[np.diag_indices(len(angles))] += 1
    # Unlike `inv`, these let other threads run meanwhile.
    factors = linalg.lu_factor(angles, overwrite_a=True, check_finite=False)
    return linalg.lu_solve(factors, sources, overwrite_b=True, check_finite=False)


def _complete(angles: Floats, triangles: Indices) -> None:
    """Bring each vertex's view of its own surface to 2 pi: half to it, half to its ring."""
    missing = 2 * np.pi - angles.sum(axis=1, dtype=float)
    centres, ring = triangles.ravel(), np.roll(triangles, 1, axis=1).ravel()
    angles[centres, ring] += (missing / 2 / np.bincount(centres))[centres]
    angles[np.diag_indices(len(angles))] += missing / 2


def _solid_angles(
    vertices: Floats, triangles: Indices, points: Floats, out: Floats
) -> None:
    """Integrate each vertex's hat function over the solid angle at each point.

    Over one triangle, that is ``f(p) omega - h(p) sum_e (grad f . m_e) gamma_e`` (de Munck
    1992): ``h`` is the triangle's height above the point ``p``, ``m_e`` an edge's outward
    normal, and ``gamma_e`` the integral of 1 / r along it. As ``f`` and ``h`` are affine in
    ``p``, one sparse matrix takes all ``omega`` and ``gamma`` to the four coefficients.
    """
    ends = np.stack([np.roll(triangles, -k, axis=1) for k in (1, 2)], axis=2)
    edges, opposite = np.unique(
        np.sort(ends).reshape(-1, 2), axis=0, return_inverse=True
    )
    opposite = opposite.reshape(-1, 3)  # the edge that faces each corner
    matrix, planes = _coefficients(vertices, triangles, opposite)
    lengths = np.linalg.norm(np.subtract(*vertices[edges.T]), axis=1, keepdims=True)
    matrix, lengths = matrix.astype("f"), lengths.astype("f")
    affine, size = np.c_[points, np.ones(len(points))], 64
    for start in range(0, len(points), size):  # in blocks that stay in cache
        block = affine[start : start + size]
        distances = cdist(vertices, block[:, :3]).astype("f")
        first, second = distances[edges.T]
        dots = (first**2 + second**2 - lengths**2) / 2
        # A point's own triangles add nothing.
        detours = np.where(first * second > 0, first + second - lengths, np.inf)
        gammas = np.log1p(2 * lengths / detours)
        # Van Oosterom and Strackee's (1983) solid angle of a triangle.
        a, b, c = distances[triangles.T]
        bc, ca, ab = dots[opposite.T]
        volumes, product = (planes @ block.T).astype("f"), a * b * c
        omegas = 2 * np.arctan2(volumes, product + a * bc + b * ca + c * ab)
        parts = matrix @ np.vstack([omegas * (product > 0), gammas])
        out[:, start : start + size] = np.einsum(
            "vxp,xp->vp", parts.reshape(len(vertices), 4, -1), block.T.astype("f", "C")
        )


def _coefficients(
    vertices: Floats, triangles: Indices, opposite: Indices
) -> tuple[sparse.csr_array, Floats]:
    """Return that matrix; and ``h`` times twice the area, as rows of four coefficients."""
    corners = vertices[triangles]
    sides = np.roll(corners, -2, axis=1) - np.roll(corners, -1, axis=1)
    normals = np.cross(sides[:, 0], sides[:, 1])
    doubled = np.linalg.norm(normals, axis=1, keepdims=True)
    normals /= doubled
    heights = np.c_[-normals, np.vecdot(normals, corners[:, 0])]
    outward = np.cross(sides, normals[:, None])
    slopes = -outward / doubled[:, None]
    hats = np.dstack([slopes, 1 - np.vecdot(slopes, corners)])
    outward /= np.linalg.norm(outward, axis=2, keepdims=True)
    on_edges = -np.einsum("tvk,tek,tx->tvxe", slopes, outward, heights)
    values = np.concatenate([hats[..., None], on_edges], axis=3)
    rows = 4 * triangles[:, :, None, None] + np.arange(4)[:, None]
    columns = np.c_[np.arange(len(triangles)), len(triangles) + opposite][:, None, None]
    places = tuple(np.broadcast_to(x, values.shape).ravel() for x in (rows, columns))
    return sparse.csr_array((values.ravel(), places)), doubled * heights
