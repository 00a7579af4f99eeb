"""Standard sensors on the template."""

from pathlib import Path
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF
from scipy.optimize import minimize
from scipy.spatial import KDTree

from .._common.typing import Floats
from ..anatomy.bundled import IN_MNE
from ..problem.channels import add_average_reference
from .anatomy import SUBJECT, first_hit

CENTRE = np.array([0.0, 0.012, 0.045])  # of the head, in its coordinates
_CLEARANCE = 0.018
_FIDUCIALS = {
    FIFF.FIFFV_POINT_LPA: "lpa",
    FIFF.FIFFV_POINT_NASION: "nasion",
    FIFF.FIFFV_POINT_RPA: "rpa",
}


def standard_sensors(
    meg: str | None,
    eeg: str | None,
    sfreq: float,
    trans: mne.Transform,
    subjects_dir: Path,
) -> mne.Info:
    coils = mne.channels.read_meg_canonical_info(meg)["chs"] if meg else []
    montage = mne.channels.make_standard_montage(eeg) if eeg else None
    electrodes = montage.ch_names if montage else []
    names = [coil["ch_name"] for coil in coils] + electrodes
    info = mne.create_info(
        names, sfreq, ["mag"] * len(coils) + ["eeg"] * len(electrodes)
    )
    for channel, coil in zip(info["chs"], coils, strict=False):
        channel.update(coil)
    scalp = read_scalp(subjects_dir, trans)
    if coils:
        centres = np.array([coil["loc"][:3] for coil in coils])
        info["dev_head_t"] = _seat_in_helmet(centres, scalp)
    if montage:
        places = montage_on_scalp(montage, scalp)
        info.set_montage(
            mne.channels.make_dig_montage(places, coord_frame="head", **fiducials())
        )
    return with_average_reference(info)


def with_average_reference(info: mne.Info) -> mne.Info:
    blank = mne.EvokedArray(np.zeros((info["nchan"], 1)), info, verbose=False)
    return add_average_reference(blank).info


def read_scalp(subjects_dir: Path, trans: mne.Transform) -> dict[str, Any]:
    """Return the scalp's vertices and triangles in head coordinates."""
    path = subjects_dir / SUBJECT / "bem" / f"{SUBJECT}-head.fif"
    scalp = mne.read_bem_surfaces(path, verbose=False)[0]
    points = mne.transforms.apply_trans(np.linalg.inv(trans["trans"]), scalp["rr"])
    return {"rr": points, "tris": scalp["tris"]}


def _seat_in_helmet(coils: Floats, scalp: dict[str, Any]) -> mne.Transform:
    """Return the shift and nod that bring the coils close, but no closer than allowed."""
    tree = KDTree(scalp["rr"])

    def pose(state: Floats) -> Floats:
        nod = mne.transforms.rotation(x=state[2] / 100)
        return mne.transforms.translation(0, state[0] / 1e3, state[1] / 1e3) @ nod

    def cost(state: Floats) -> float:
        gaps = tree.query(mne.transforms.apply_trans(pose(state), coils))[0]
        return float(gaps.mean() + 10 * np.maximum(_CLEARANCE - gaps, 0).mean())

    start = np.array([0.0, 60.0, 0.0])
    simplex = start + np.vstack([np.zeros(3), 10 * np.eye(3)])
    best = minimize(
        cost, start, method="Nelder-Mead", options={"initial_simplex": simplex}
    )
    return mne.Transform("meg", "head", pose(np.round(best.x)))


def on_scalp(places: Floats, scalp: dict[str, Any]) -> Floats:
    """Move electrodes onto the scalp, along rays from the head's centre."""
    rays = (places - CENTRE) / np.linalg.norm(places - CENTRE, axis=1, keepdims=True)
    return CENTRE + rays * first_hit(CENTRE, rays, scalp)[:, None]


def montage_on_scalp(montage: Any, scalp: dict[str, Any]) -> dict[str, Floats]:
    info = mne.create_info(montage.ch_names, 1.0, "eeg").set_montage(montage)
    places = on_scalp(np.array([channel["loc"][:3] for channel in info["chs"]]), scalp)
    return dict(zip(montage.ch_names, places, strict=True))


def fiducials_among(points: Any) -> dict[str, Floats]:
    cardinal = [point for point in points if point["kind"] == FIFF.FIFFV_POINT_CARDINAL]
    return {
        _FIDUCIALS[p["ident"]]: p["r"] for p in cardinal if p["ident"] in _FIDUCIALS
    }


def fiducials() -> dict[str, Floats]:
    """Return the template's, in its head coordinates."""
    to_head = np.linalg.inv(mne.read_trans(IN_MNE / "fsaverage-trans.fif")["trans"])
    own = fiducials_among(mne.io.read_fiducials(IN_MNE / "fsaverage-fiducials.fif")[0])
    return {name: mne.transforms.apply_trans(to_head, r) for name, r in own.items()}
