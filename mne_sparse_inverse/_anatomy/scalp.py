"""The template's scalp and fiducials, in its head coordinates."""

from functools import cache
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF
from scipy.spatial import KDTree

from .._utils.linalg import unit
from .._utils.typing import Floats
from .bundled import IN_MNE

CENTRE = np.array([0.0, 0.012, 0.045])  # of the head


def template_trans() -> mne.Transform:
    """Return the transform from the template's head coordinates to its MRI's."""
    return mne.read_trans(IN_MNE / "fsaverage-trans.fif", verbose=False)


def _from_mri(points: Floats) -> Floats:
    return mne.transforms.apply_trans(np.linalg.inv(template_trans()["trans"]), points)


@cache
def scalp() -> dict[str, Any]:
    """Return its vertices and triangles."""
    surface = mne.read_bem_surfaces(IN_MNE / "fsaverage-head.fif", verbose=False)[0]
    return {"rr": _from_mri(surface["rr"]), "tris": surface["tris"]}


def fiducials() -> dict[str, Floats]:
    points = mne.io.read_fiducials(IN_MNE / "fsaverage-fiducials.fif")[0]
    return {name: _from_mri(point) for name, point in fiducials_among(points).items()}


def fiducials_among(points: Any) -> dict[str, Floats]:
    """Return the LPA, the nasion and the RPA of an Info's points; all three, or none."""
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


def on_scalp(places: Floats) -> Floats:
    """Move electrodes onto the scalp, along rays from the head's centre."""
    rays = unit(places - CENTRE)
    return CENTRE + rays * first_hit(CENTRE, rays, scalp())[:, None]


def first_hit(origin: Floats, rays: Floats, surface: Any) -> Floats:
    """Return how far each unit ray travels until it meets the surface."""
    corners = surface["rr"][surface["tris"]] - origin
    # A ray meets a triangle if it is a sum of the corners with no negative weight.
    near = KDTree(unit(corners.mean(axis=1))).query(rays, 100)[1]
    weights = np.einsum("rx,rtxc->rtc", rays, np.linalg.inv(corners)[near])
    hit = (weights >= -1e-9).all(axis=2)
    return 1 / np.maximum(np.where(hit, weights.sum(axis=2), 0).max(axis=1), 1e-9)
