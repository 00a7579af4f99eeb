"""An image lies where the scanner has the source."""

import shutil

import mne
import nibabel
import numpy as np
import pytest
from scenes import EARLY, LEFT, record
from scipy.spatial.transform import Rotation

import mne_sparse_inverse as msi
from mne_sparse_inverse import simulation


@pytest.fixture(scope="module")
def oblique(head, tmp_path_factory):
    """A subjects_dir whose T1 was scanned tilted, and off the scanner's centre."""
    folder = tmp_path_factory.mktemp("subjects") / head.subject
    shutil.copytree(head.subjects_dir / head.subject / "surf", folder / "surf")
    (folder / "mri").mkdir()
    old = nibabel.load(head.subjects_dir / head.subject / "mri/T1.mgz")
    move = mne.transforms.translation(12, -30, 21)
    move[:3, :3] = Rotation.from_euler("xz", [12, -8], degrees=True).as_matrix()
    nibabel.MGHImage(old.dataobj, move @ old.affine).to_filename(folder / "mri/T1.mgz")
    return folder.parent


@pytest.mark.parametrize(
    ("kind", "method"), [("surface", msi.patch_sbl), ("volume", msi.mxne)]
)
def test_a_planted_source_is_at_its_place_in_the_scanner(
    head, forwards, oblique, kind, method, tmp_path
):
    forward = forwards[kind]
    direction = (0, 1, 0) if kind == "volume" else None
    source = simulation.point(forward, LEFT, EARLY, direction)
    sim = record(type(head)(**vars(head) | {"forward": forward}), [source], snr=20)
    fit = method(sim.evoked, forward, sim.noise_cov, output="fit")
    fit.to_nifti(oblique).to_filename(tmp_path / "fit.nii.gz")
    image = nibabel.load(tmp_path / "fit.nii.gz")
    t1 = nibabel.load(oblique / head.subject / "mri/T1.mgz")
    assert image.shape == tuple(t1.shape)
    for affine, code in (image.get_qform(True), image.get_sform(True)):
        np.testing.assert_allclose(affine, t1.affine, atol=1e-3)
        assert code == 1

    data = image.get_fdata()
    voxels = np.argwhere(data > data.max() / 2)
    found = nibabel.affines.apply_affine(image.affine, voxels.mean(axis=0))
    planted = mne.head_to_mri(
        forward["source_rr"][source.indices],
        head.subject,
        head.trans,
        oblique,
        kind="ras",
    )
    assert np.linalg.norm(found - planted) < 5  # the frames differ by 40 mm
    assert data.max() == pytest.approx(1e9 * abs(fit.to_stc().data).max(), 0.05)
    assert fit.to_nifti(oblique, time=-0.05).get_fdata().max() < data.max() / 4
    with pytest.raises(ValueError, match="time must lie within the fit"):
        fit.to_nifti(oblique, time=40)
