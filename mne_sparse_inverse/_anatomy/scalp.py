"""The template's scalp and fiducials, in its head coordinates."""

from functools import cache
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF
from scipy.spatial import KDTree

from .._utils.linalg import unit
from .._utils.typing import Floats
from .bundled import MNE_FSAVERAGE_DIR

# The centre of the template's head, in its head coordinates, in m.
CENTRE = np.array([0.0, 0.012, 0.045])


def template_trans() -> mne.Transform:
    """Return the transform from the template's head coordinates to its MRI's."""
    return mne.read_trans(MNE_FSAVERAGE_DIR / "fsaverage-trans.fif", verbose=False)


def _from_mri(points: Floats) -> Floats:
    """Convert points from the template's MRI coordinates to its head coordinates."""
    return mne.transforms.apply_trans(np.linalg.inv(template_trans()["trans"]), points)


@cache
def scalp() -> dict[str, Any]:
    """Return the scalp's vertices ("rr", in head coordinates, in m) and triangles ("tris")."""
    surface = mne.read_bem_surfaces(
        MNE_FSAVERAGE_DIR / "fsaverage-head.fif", verbose=False
    )[0]
    return {"rr": _from_mri(surface["rr"]), "tris": surface["tris"]}


def fiducials() -> dict[str, Floats]:
    """Return the template's "lpa", "nasion" and "rpa" in head coordinates, in m."""
    points = mne.io.read_fiducials(MNE_FSAVERAGE_DIR / "fsaverage-fiducials.fif")[0]
    return {name: _from_mri(point) for name, point in fiducials_among(points).items()}


def fiducials_among(points: Any) -> dict[str, Floats]:
    """Return the "lpa", "nasion" and "rpa" among digitised ``points``, as in ``info["dig"]``.

    The result is empty unless all three are present.
    """
    found = {
        p["ident"]: p["r"] for p in points if p["kind"] == FIFF.FIFFV_POINT_CARDINAL
    }
    names = {
        "lpa": FIFF.FIFFV_POINT_LPA,
        "nasion": FIFF.FIFFV_POINT_NASION,
        "rpa": FIFF.FIFFV_POINT_RPA,
    }
    if not set(names.values()) <= set(found):
        return {}
    return {name: np.array(found[ident], float) for name, ident in names.items()}


def on_scalp(positions: Floats) -> Floats:
    """Move positions onto the template's scalp, along rays from the centre of the head.

    ``positions`` and the result have shape (n, 3), and are in head coordinates, in m.
    """
    rays = unit(positions - CENTRE)
    return CENTRE + rays * first_hit(CENTRE, rays, scalp())[:, None]


def first_hit(origin: Floats, rays: Floats, surface: Any) -> Floats:
    """Return the distance along each ray to where it first meets a surface, shape (n_rays,).

    The ``rays`` are unit vectors of shape (n_rays, 3) that start at ``origin``. ``surface``
    holds the vertices as "rr" and the triangles as "tris". The distance is in the unit of
    the vertices, and is 1e9 for a ray that misses the surface.
    """
    corners = surface["rr"][surface["tris"]] - origin
    # Only the triangles whose directions are closest to a ray's are tested.
    nearest_triangles = KDTree(unit(corners.mean(axis=1))).query(rays, 100)[1]
    # A ray meets a triangle if it is a weighted sum of the corners with no negative
    # weight. The distance to the triangle is then one over the sum of the weights.
    weights = np.einsum("rx,rtxc->rtc", rays, np.linalg.inv(corners)[nearest_triangles])
    hit = (weights >= -1e-9).all(axis=2)
    return 1 / np.maximum(np.where(hit, weights.sum(axis=2), 0).max(axis=1), 1e-9)
