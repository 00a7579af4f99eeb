"""The template's surfaces, and how sensors are placed on them."""

import shutil
from importlib.resources import files
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import mne
import nibabel
import numpy as np
from mne.io.constants import FIFF
from scipy.ndimage import binary_fill_holes
from scipy.optimize import minimize
from scipy.spatial import ConvexHull, KDTree

from .._common.typing import Floats, Indices

SUBJECT = "fsaverage5"
_BUNDLED = Path(str(files("mne"))) / "data" / "fsaverage"
_BEM_VERTICES = (
    1200  # in each layer; benchmarks/template_bem.py measures what that costs
)
_CLEARANCE = 0.018
_CANDIDATES = 100  # triangles, of those that lie nearest a ray's direction


def write_subject(subjects_dir: Path) -> None:
    """Write a FreeSurfer subject that MNE's modelling and viewers accept."""
    folder = subjects_dir / SUBJECT
    for name in ("surf", "bem", "mri/transforms"):
        (folder / name).mkdir(parents=True)
    _write_cortex(folder / "surf")
    for name in ("head", "trans", "fiducials"):
        shutil.copy(
            _BUNDLED / f"fsaverage-{name}.fif", folder / f"bem/{SUBJECT}-{name}.fif"
        )
    inner = write_bem(subjects_dir)
    _write_mri(folder / "mri", inner)


def write_bem(subjects_dir: Path, n_vertices: int = _BEM_VERTICES) -> Floats:
    """Write the three layers and their solution; return the inner skull's points."""
    folder = subjects_dir / SUBJECT / "bem"
    inner, scalp = (
        mne.read_bem_surfaces(_BUNDLED / f"fsaverage-{name}.fif")[0]
        for name in ("inner_skull-bem", "head")
    )
    for name, (points, triangles) in _layers(inner, scalp, n_vertices).items():
        mne.write_surface(folder / f"{name}.surf", 1e3 * points, triangles)
    model = mne.make_bem_model(SUBJECT, ico=None, subjects_dir=subjects_dir)
    mne.write_bem_solution(
        folder / f"{SUBJECT}-bem-sol.fif", mne.make_bem_solution(model)
    )
    return inner["rr"]


def _write_cortex(folder: Path) -> None:
    nilearn = find_spec("nilearn")
    if nilearn is None or nilearn.origin is None:
        raise ModuleNotFoundError(
            "The template's cortex comes with nilearn. Run: pip install nilearn"
        )
    source = Path(nilearn.origin).parent / "datasets" / "data" / "fsaverage5"
    names = {"white": "white", "pial": "pial", "inflated": "infl", "sphere": "sphere"}
    for hemi, side in (("lh", "left"), ("rh", "right")):
        for ours, theirs in (names | {"sphere.reg": "sphere"}).items():
            mesh: Any = nibabel.load(source / f"{theirs}_{side}.gii.gz")
            mne.write_surface(folder / f"{hemi}.{ours}", *mesh.agg_data())
        curvature: Any = nibabel.load(source / f"curv_{side}.gii.gz")
        nibabel.freesurfer.write_morph_data(
            folder / f"{hemi}.curv", curvature.agg_data()
        )


def _layers(
    inner: Any, scalp: Any, n_vertices: int
) -> dict[str, tuple[Floats, Indices]]:
    """Return three nested surfaces with their vertices on common rays."""
    centre = inner["rr"].mean(axis=0)
    # A Fibonacci spiral spreads any number of rays evenly.
    heights = (2 * np.arange(n_vertices) + 1) / n_vertices - 1
    rings = np.sqrt(1 - heights**2) * np.exp(
        1j * np.pi * (3 - 5**0.5) * np.arange(n_vertices)
    )
    rays = np.column_stack([rings.real, rings.imag, heights])
    skull = _first_hit(centre, rays, inner)
    triangles = ConvexHull(rays).simplices
    inward = np.linalg.det(rays[triangles]) < 0
    triangles[inward] = triangles[inward, ::-1]
    # Below the brain the rays run into the face and neck; those are cut off.
    skin = np.clip(_first_hit(centre, rays, scalp), skull + 0.008, skull + 0.035)
    radii = {
        "inner_skull": skull + 0.001,  # makes up for the coarse mesh's flat faces
        "outer_skull": skull + 0.001 + np.minimum(0.4 * (skin - skull), 0.007),
        "outer_skin": skin,
    }
    return {name: (centre + rays * r[:, None], triangles) for name, r in radii.items()}


def _first_hit(origin: Floats, rays: Floats, surface: Any) -> Floats:
    """Return how far each unit ray travels until it meets the surface."""
    corners = surface["rr"][surface["tris"]] - origin
    # A ray meets a triangle if it is a sum of the corners with no negative weight.
    near = KDTree(_unit(corners.mean(axis=1))).query(rays, _CANDIDATES)[1]
    weights = np.einsum("rx,rtxc->rtc", rays, np.linalg.inv(corners)[near])
    hit = (weights >= -1e-9).all(axis=2)
    return 1 / np.maximum(np.where(hit, weights.sum(axis=2), 0).max(axis=1), 1e-9)


def _unit(vectors: Floats) -> Floats:
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def _write_mri(folder: Path, inner_skull: Floats) -> None:
    """Write the inside of the skull as a stand-in T1, for volume source spaces."""
    size, voxel = 128, 2.0
    affine = np.diag([0.0, 0, 0, 1])
    affine[:3, :3] = voxel * np.array([[-1, 0, 0], [0, 0, 1], [0, -1, 0]])
    affine[:3, 3] = -affine[:3, :3] @ np.full(3, size / 2)
    grid = np.indices((size,) * 3).reshape(3, -1).T
    points = mne.transforms.apply_trans(affine, grid) / 1e3
    shell = KDTree(inner_skull).query(points, distance_upper_bound=0.003)[0] < np.inf
    image = 110 * binary_fill_holes(shell.reshape((size,) * 3)).astype(np.uint8)
    for name in ("T1", "brain", "orig"):
        nibabel.MGHImage(image, affine).to_filename(folder / f"{name}.mgz")
    (folder / "transforms" / "talairach.xfm").write_text(
        "MNI Transform File\n\nTransform_Type = Linear;\nLinear_Transform =\n"
        "1 0 0 0\n0 1 0 0\n0 0 1 0;\n"
    )


def read_scalp(subjects_dir: Path, trans: mne.Transform) -> dict[str, Any]:
    """Return the scalp's vertices and triangles in head coordinates."""
    path = subjects_dir / SUBJECT / "bem" / f"{SUBJECT}-head.fif"
    scalp = mne.read_bem_surfaces(path, verbose=False)[0]
    points = mne.transforms.apply_trans(np.linalg.inv(trans["trans"]), scalp["rr"])
    return {"rr": points, "tris": scalp["tris"]}


def seat_in_helmet(coils: Floats, scalp: dict[str, Any]) -> mne.Transform:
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


def fit_to_scalp(montage: Any, scalp: dict[str, Any]) -> Any:
    """Move a montage's electrodes along rays from the head's centre onto the scalp."""
    info = mne.create_info(montage.ch_names, 1.0, "eeg").set_montage(montage)
    centre = np.array([0.0, 0.012, 0.045])
    rays = np.array([channel["loc"][:3] for channel in info["chs"]]) - centre
    rays /= np.linalg.norm(rays, axis=1, keepdims=True)
    positions = centre + rays * _first_hit(centre, rays, scalp)[:, None]
    fiducials, _ = mne.io.read_fiducials(_BUNDLED / "fsaverage-fiducials.fif")
    to_head = np.linalg.inv(mne.read_trans(_BUNDLED / "fsaverage-trans.fif")["trans"])
    names = {
        FIFF.FIFFV_POINT_LPA: "lpa",
        FIFF.FIFFV_POINT_NASION: "nasion",
        FIFF.FIFFV_POINT_RPA: "rpa",
    }
    return mne.channels.make_dig_montage(
        dict(zip(montage.ch_names, positions, strict=True)),
        coord_frame="head",
        **{
            names[point["ident"]]: mne.transforms.apply_trans(to_head, point["r"])
            for point in fiducials
        },
    )
