"""The template's surfaces."""

import shutil
from pathlib import Path
from typing import Any

import mne
import nibabel
import numpy as np
from scipy.ndimage import binary_fill_holes
from scipy.spatial import ConvexHull, KDTree

from .._common.typing import Floats, Indices
from ..anatomy.bundled import HEMIS, IN_MNE, fsaverage5
from ..anatomy.scalp import first_hit

SUBJECT = "fsaverage5"
_BEM_VERTICES = 1200  # in each layer; benchmarks/template_bem.py measures the error


def write_subject(subjects_dir: Path) -> None:
    """Write a FreeSurfer subject that MNE's modelling and viewers accept."""
    folder = subjects_dir / SUBJECT
    for name in ("surf", "bem", "mri/transforms"):
        (folder / name).mkdir(parents=True)
    _write_cortex(folder / "surf")
    for name in ("head", "trans", "fiducials"):
        shutil.copy(
            IN_MNE / f"fsaverage-{name}.fif", folder / f"bem/{SUBJECT}-{name}.fif"
        )
    inner = _write_layers(subjects_dir, _BEM_VERTICES)
    _write_mri(folder / "mri", inner)


def write_bem(subjects_dir: Path, n_vertices: int) -> None:
    """Write three layers of another fineness, and their solution."""
    _write_layers(subjects_dir, n_vertices)
    write_solution(
        subjects_dir, subjects_dir / SUBJECT / "bem" / f"{SUBJECT}-bem-sol.fif"
    )


def write_solution(subjects_dir: Path, path: Path) -> None:
    model = mne.make_bem_model(SUBJECT, ico=None, subjects_dir=subjects_dir)
    mne.write_bem_solution(path, mne.make_bem_solution(model))


def _write_layers(subjects_dir: Path, n_vertices: int) -> Floats:
    """Write the skull's two surfaces and the scalp; return the inner skull's points."""
    folder = subjects_dir / SUBJECT / "bem"
    inner, scalp = (
        mne.read_bem_surfaces(IN_MNE / f"fsaverage-{name}.fif")[0]
        for name in ("inner_skull-bem", "head")
    )
    for name, (points, triangles) in _layers(inner, scalp, n_vertices).items():
        mne.write_surface(folder / f"{name}.surf", 1e3 * points, triangles)
    return inner["rr"]


def _write_cortex(folder: Path) -> None:
    names = {"white": "white", "pial": "pial", "inflated": "infl", "sphere": "sphere"}
    for hemi in HEMIS:
        for ours, theirs in (names | {"sphere.reg": "sphere"}).items():
            mne.write_surface(folder / f"{hemi}.{ours}", *fsaverage5(theirs, hemi))
        nibabel.freesurfer.write_morph_data(
            folder / f"{hemi}.curv", fsaverage5("curv", hemi)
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
    skull = first_hit(centre, rays, inner)
    triangles = ConvexHull(rays).simplices
    inward = np.linalg.det(rays[triangles]) < 0
    triangles[inward] = triangles[inward, ::-1]
    # Below the brain the rays run into the face and neck; those are cut off.
    skin = np.clip(first_hit(centre, rays, scalp), skull + 0.008, skull + 0.035)
    radii = {
        "inner_skull": skull + 0.001,  # makes up for the coarse mesh's flat faces
        "outer_skull": skull + 0.001 + np.minimum(0.4 * (skin - skull), 0.007),
        "outer_skin": skin,
    }
    return {name: (centre + rays * r[:, None], triangles) for name, r in radii.items()}


def centred_grid(size: int, voxel: float) -> Floats:
    """Return the affine of a cube of voxels, in mm, for which RAS is FreeSurfer's MRI frame."""
    affine = np.diag([0.0, 0, 0, 1])
    affine[:3, :3] = voxel * np.array([[-1, 0, 0], [0, 0, 1], [0, -1, 0]])
    affine[:3, 3] = -affine[:3, :3] @ np.full(3, size / 2)
    return affine


def _write_mri(folder: Path, inner_skull: Floats) -> None:
    """Write the inside of the skull as a stand-in T1, for volume source spaces."""
    size = 128
    affine = centred_grid(size, 2.0)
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
