"""Write the template's cortex, BEM surfaces and stand-in MRI as a FreeSurfer subject."""

import shutil
from pathlib import Path
from typing import Any

import mne
import nibabel
import numpy as np
from scipy.ndimage import label
from scipy.spatial import ConvexHull

from .._anatomy.bundled import HEMIS, MNE_FSAVERAGE_DIR, fsaverage5
from .._anatomy.scalp import first_hit
from .._utils.typing import Floats, Indices

SUBJECT = "fsaverage5"
T1_GRID = 128, 2.0  # the number of voxels along a side, and their size in mm
# The vertices of each BEM layer. The manual gives the error that this number causes.
_N_BEM_VERTICES = 1200


def write_subject(subjects_dir: Path) -> None:
    """Write the template into ``subjects_dir``, as a subject that MNE can model and show."""
    folder = subjects_dir / SUBJECT
    for name in ("surf", "bem", "mri/transforms"):
        (folder / name).mkdir(parents=True)
    _write_cortex(folder / "surf")
    for name in ("head", "trans", "fiducials"):
        shutil.copy(
            MNE_FSAVERAGE_DIR / f"fsaverage-{name}.fif",
            folder / f"bem/{SUBJECT}-{name}.fif",
        )
    inner = write_layers(folder / "bem", _N_BEM_VERTICES)
    _write_mri(folder / "mri", inner)


def write_scaled(template: Path, size: float, folder: Path) -> None:
    """Write the subject in the folder ``template``, scaled by ``size``, as a new ``folder``."""
    original = folder.with_name(
        SUBJECT
    )  # MNE scales a subject within one subjects_dir.
    shutil.copytree(
        template, original, ignore=shutil.ignore_patterns(".*", "*-sol.fif")
    )
    mne.scale_mri(
        SUBJECT, folder.name, size, subjects_dir=folder.parent, labels=False, annot=True
    )
    shutil.rmtree(original)


def write_layers(folder: Path, n_vertices: int) -> Floats:
    """Write the three BEM surfaces into ``folder``, each with ``n_vertices`` vertices.

    Returns the vertices of MNE's original inner skull, in MRI coordinates, in m.
    """
    inner, scalp = (
        mne.read_bem_surfaces(MNE_FSAVERAGE_DIR / f"fsaverage-{name}.fif")[0]
        for name in ("inner_skull-bem", "head")
    )
    for name, (points, triangles) in _layers(inner, scalp, n_vertices).items():
        mne.write_surface(folder / f"{name}.surf", 1e3 * points, triangles)
    return inner["rr"]


def _write_cortex(folder: Path) -> None:
    """Write fsaverage5's surfaces and curvature under FreeSurfer's file names."""
    names = {"white": "white", "pial": "pial", "inflated": "infl", "sphere": "sphere"}
    for hemi in HEMIS:
        for freesurfer_name, nilearn_name in (names | {"sphere.reg": "sphere"}).items():
            mne.write_surface(
                folder / f"{hemi}.{freesurfer_name}", *fsaverage5(nilearn_name, hemi)
            )
        nibabel.freesurfer.write_morph_data(
            folder / f"{hemi}.curv", fsaverage5("curv", hemi)
        )


def _layers(
    inner: Any, scalp: Any, n_vertices: int
) -> dict[str, tuple[Floats, Indices]]:
    """Return the vertices, in m, and the triangles of each BEM layer, by its file's name.

    The vertices of all three layers lie on the same rays from the centre of the ``inner``
    skull, so the layers are nested. The outer skull is derived from the other two: it lies
    40% of the way from the inner skull to the ``scalp``, but at most 7 mm out.
    """
    centre = inner["rr"].mean(axis=0)
    # A Fibonacci spiral spreads any number of rays evenly.
    heights = (2 * np.arange(n_vertices) + 1) / n_vertices - 1
    rings = np.sqrt(1 - heights**2) * np.exp(
        1j * np.pi * (3 - 5**0.5) * np.arange(n_vertices)
    )
    rays = np.column_stack([rings.real, rings.imag, heights])
    skull = first_hit(centre, rays, inner)
    triangles = ConvexHull(rays).simplices
    # Order each triangle's corners so that its normal points outwards.
    inward = np.linalg.det(rays[triangles]) < 0
    triangles[inward] = triangles[inward, ::-1]
    # Below the brain the rays run into the face and the neck, which are cut off.
    skin = np.clip(first_hit(centre, rays, scalp), skull + 0.008, skull + 0.035)
    radii = {
        # The extra millimetre makes up for the flat faces of the coarse mesh.
        "inner_skull": skull + 0.001,
        "outer_skull": skull + 0.001 + np.minimum(0.4 * (skin - skull), 0.007),
        "outer_skin": skin,
    }
    return {name: (centre + rays * r[:, None], triangles) for name, r in radii.items()}


def centred_grid(size: int, voxel: float) -> Floats:
    """Return the affine, in mm, of a cube of ``size`` voxels a side, each ``voxel`` mm wide.

    The cube is centred on the origin and in LIA order, so that its RAS coordinates are
    FreeSurfer's MRI coordinates.
    """
    affine = np.diag([0.0, 0, 0, 1])
    affine[:3, :3] = voxel * np.array([[-1, 0, 0], [0, 0, 1], [0, -1, 0]])
    affine[:3, 3] = -affine[:3, :3] @ np.full(3, size / 2)
    return affine


def _write_mri(folder: Path, inner_skull: Floats) -> None:
    """Write a mask of the inside of the skull as a stand-in T1, for volume source spaces."""
    size = T1_GRID[0]
    affine = centred_grid(*T1_GRID)
    centres = mne.transforms.apply_trans(np.linalg.inv(affine), 1e3 * inner_skull)
    # The voxels within 3 mm of the skull's vertices form a closed shell.
    near = np.floor(centres)[:, None] + np.mgrid[-1:3, -1:3, -1:3].reshape(3, -1).T
    shell = np.zeros((size,) * 3, bool)
    inside = np.linalg.norm(near - centres[:, None], axis=2) < 1.5
    shell[tuple(near[inside].astype(int).T)] = True
    # Fill the shell: keep every voxel that is not connected to the volume's corner.
    components = label(~shell)[0]
    image = 110 * (components != components[0, 0, 0]).astype(np.uint8)
    nibabel.MGHImage(image, affine).to_filename(folder / "T1.mgz")
    for name in ("brain", "orig"):
        shutil.copy(folder / "T1.mgz", folder / f"{name}.mgz")
    (folder / "transforms" / "talairach.xfm").write_text(
        "MNI Transform File\n\nTransform_Type = Linear;\nLinear_Transform =\n"
        "1 0 0 0\n0 1 0 0\n0 0 1 0;\n"
    )
