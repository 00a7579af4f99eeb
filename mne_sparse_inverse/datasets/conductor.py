"""The template's boundary-element (BEM) solution, by linear collocation.

The result is that of :func:`mne.make_bem_solution`, to single precision. MNE goes through
the triangles one by one, and takes 25 s on one core where this module takes 4 s. For
comparison, the rest of a first call of `template_head` takes 7 s.
"""

from collections.abc import Callable, Sequence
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

# MNE's default conductivities of the brain, the skull and the scalp, in S/m.
CONDUCTIVITY = 0.3, 0.006, 0.3


def start_solving(
    folder: Path, conductivity: Sequence[float] = CONDUCTIVITY
) -> Callable[[Path], None]:
    """Set up the BEM equations for the surfaces in ``folder``; solve them in the background.

    Returns a function that waits for the solution and writes it to the path that it is
    given. ``conductivity`` is that of the brain, the skull and the scalp, in S/m.
    """
    brain, skull, scalp = conductivity
    with log_level("warning"):
        layers = [
            _read_layer(folder / "outer_skin.surf", FIFF.FIFFV_BEM_SURF_ID_HEAD, scalp),
            _read_layer(
                folder / "outer_skull.surf", FIFF.FIFFV_BEM_SURF_ID_SKULL, skull
            ),
            _read_layer(
                folder / "inner_skull.surf", FIFF.FIFFV_BEM_SURF_ID_BRAIN, brain
            ),
        ]
    pool = ThreadPoolExecutor(1)
    solved = pool.submit(_solution, _solid_angle_matrix(layers), layers)
    pool.shutdown(wait=False)

    def write(path: Path) -> None:
        # This step is left until now because it loads Numba, which is slow.
        for layer in layers:
            mne.surface.complete_surface_info(layer, copy=False, do_neighbor_tri=False)
        model = mne.bem.ConductorModel(
            is_sphere=False,
            surfs=layers,
            solution=solved.result(),
            bem_method=FIFF.FIFFV_BEM_APPROX_LINEAR,
        )
        mne.write_bem_solution(path, model)

    return write


def _read_layer(path: Path, surface_id: int, conductivity: float) -> dict[str, Any]:
    """Read a surface as a BEM layer in m, with the ``conductivity`` inside it in S/m."""
    surface = mne.read_surface(path, return_dict=True)[2]
    surface |= {"rr": surface["rr"] / 1e3, "coord_frame": FIFF.FIFFV_COORD_MRI}
    return surface | {"id": surface_id, "sigma": conductivity}


def _solid_angle_matrix(layers: list[dict[str, Any]]) -> Floats:
    """Return the `_solid_angles` between the vertices of all layers, in single precision.

    Entry (i, j) is the integral of vertex j's hat function as seen from vertex i.
    """
    points = np.vstack([layer["rr"] for layer in layers])
    angles = np.empty((len(points), len(points)), "f")
    stops = np.cumsum([len(layer["rr"]) for layer in layers])

    def fill(layer: dict[str, Any], stop: int) -> None:
        layer_rows = slice(stop - len(layer["rr"]), stop)
        _solid_angles(layer["rr"], layer["tris"], points, angles[layer_rows])
        _correct_self_terms(angles[layer_rows, layer_rows].T, layer["tris"])

    with one_thread(), ThreadPoolExecutor(len(layers)) as pool:
        list(pool.map(fill, layers, stops))
    return angles.T


def _solution(angles: Floats, layers: list[dict[str, Any]]) -> Floats:
    """Return the matrix that maps potentials in an infinite medium to those on the layers.

    The ``layers`` run from the scalp inwards, and ``angles``, their `_solid_angle_matrix`, is
    overwritten. Because the skull conducts poorly, the potential that an isolated brain
    would have is solved for separately (Hämäläinen and Sarvas 1989).
    """
    counts = [len(layer["rr"]) for layer in layers]
    inside = np.array([layer["sigma"] for layer in layers])
    outside = np.append(0, inside[:-1])
    brain = slice(-counts[-1], None)
    ratio = float(outside[-1] / inside[-1])  # the skull's conductivity over the brain's
    isolated = _solve_deflated(
        angles[brain, brain].copy(), np.eye(counts[-1], dtype="f")
    )
    angles *= np.repeat(inside - outside, counts).astype("f")
    angles /= np.repeat(inside + outside, counts).astype("f")[:, None]
    sources = np.eye(len(angles), dtype="f", order="F")
    np.fill_diagonal(sources, ratio)
    sources[brain, brain] -= 2 * ratio * isolated
    solution = _solve_deflated(angles, sources)
    solution[brain, brain] += (1 + ratio) * isolated
    return solution


def _solve_deflated(angles: Floats, sources: Floats) -> Floats:
    """Solve ``(I - angles / 2 pi) x = sources`` for ``x``, overwriting both arguments.

    A potential is defined only up to a constant, so the matrix is deflated by adding one
    over its size to every entry.
    """
    angles /= -2 * np.pi
    angles += 1 / len(angles)
    angles[np.diag_indices(len(angles))] += 1
    # Unlike `inv`, the LU routines let other threads run while they work.
    factors = linalg.lu_factor(angles, overwrite_a=True, check_finite=False)
    return linalg.lu_solve(factors, sources, overwrite_b=True, check_finite=False)


def _correct_self_terms(angles: Floats, triangles: Indices) -> None:
    """Make the solid angle of a surface, seen from each of its vertices, 2 pi; in place.

    Half of what is missing goes to the vertex itself, and half to its ring of neighbours.
    """
    missing = 2 * np.pi - angles.sum(axis=1, dtype=float)
    centres = triangles.ravel()
    ring = np.roll(triangles, 1, axis=1).ravel()
    angles[centres, ring] += (missing / 2 / np.bincount(centres))[centres]
    angles[np.diag_indices(len(angles))] += missing / 2


def _solid_angles(
    vertices: Floats, triangles: Indices, points: Floats, out: Floats
) -> None:
    """Integrate each vertex's hat function over the solid angle seen from each point.

    The result is written to ``out``, of shape (n_vertices, n_points). A vertex's hat function
    ``f`` is one at the vertex, zero at the others, and linear within each triangle.

    Over one triangle, the integral is ``f(p) omega - h(p) sum_e (grad f . m_e) gamma_e`` (de
    Munck 1992). Here ``omega`` is the triangle's solid angle at the point ``p``, ``h`` is its
    height above ``p``, ``m_e`` is the outward normal of edge ``e``, and ``gamma_e`` is the
    integral of 1 / r along that edge. Because ``f`` and ``h`` are affine in ``p``, one sparse
    matrix maps all ``omega`` and ``gamma`` to the coefficients of ``p``'s (x, y, z, 1).
    """
    ends = np.stack([np.roll(triangles, -k, axis=1) for k in (1, 2)], axis=2)
    edges, opposite = np.unique(
        np.sort(ends).reshape(-1, 2), axis=0, return_inverse=True
    )
    opposite = opposite.reshape(-1, 3)  # the edge that faces each corner
    matrix, planes = _integral_coefficients(vertices, triangles, opposite)
    lengths = np.linalg.norm(np.subtract(*vertices[edges.T]), axis=1, keepdims=True)
    matrix = matrix.astype("f")
    lengths = lengths.astype("f")
    homogeneous = np.c_[points, np.ones(len(points))]
    block_size = 64  # so that a block's arrays stay in the processor's cache
    for start in range(0, len(points), block_size):
        block = homogeneous[start : start + block_size]
        distances = cdist(vertices, block[:, :3]).astype("f")
        first, second = distances[edges.T]
        dots = (first**2 + second**2 - lengths**2) / 2
        # The triangles that have the point as a corner contribute nothing.
        detours = np.where(first * second > 0, first + second - lengths, np.inf)
        gammas = np.log1p(2 * lengths / detours)
        # Van Oosterom and Strackee's (1983) solid angle of a triangle.
        a, b, c = distances[triangles.T]
        bc, ca, ab = dots[opposite.T]
        volumes = (planes @ block.T).astype("f")
        product = a * b * c
        omegas = 2 * np.arctan2(volumes, product + a * bc + b * ca + c * ab)
        parts = matrix @ np.vstack([omegas * (product > 0), gammas])
        out[:, start : start + block_size] = np.einsum(
            "vxp,xp->vp", parts.reshape(len(vertices), 4, -1), block.T.astype("f", "C")
        )


def _integral_coefficients(
    vertices: Floats, triangles: Indices, opposite: Indices
) -> tuple[sparse.csr_array, Floats]:
    """Return the parts of `_solid_angles` that depend on the surface alone.

    ``opposite`` has the index of the edge that faces each corner of each triangle.

    Returns
    -------
    matrix : shape (4 * n_vertices, n_triangles + n_edges)
        The map from all ``omega`` and ``gamma`` to each vertex's four coefficients.
    planes : shape (n_triangles, 4)
        Each triangle's height ``h`` times twice its area, as coefficients of (x, y, z, 1).
    """
    corners = vertices[triangles]
    sides = np.roll(corners, -2, axis=1) - np.roll(corners, -1, axis=1)
    normals = np.cross(sides[:, 0], sides[:, 1])
    doubled_areas = np.linalg.norm(normals, axis=1, keepdims=True)
    normals /= doubled_areas
    heights = np.c_[-normals, np.vecdot(normals, corners[:, 0])]
    outward = np.cross(sides, normals[:, None])
    slopes = -outward / doubled_areas[:, None]
    hats = np.dstack([slopes, 1 - np.vecdot(slopes, corners)])
    outward /= np.linalg.norm(outward, axis=2, keepdims=True)
    on_edges = -np.einsum("tvk,tek,tx->tvxe", slopes, outward, heights)
    values = np.concatenate([hats[..., None], on_edges], axis=3)
    rows = 4 * triangles[:, :, None, None] + np.arange(4)[:, None]
    columns = np.c_[np.arange(len(triangles)), len(triangles) + opposite][:, None, None]
    indices = tuple(np.broadcast_to(x, values.shape).ravel() for x in (rows, columns))
    return sparse.csr_array((values.ravel(), indices)), doubled_areas * heights
