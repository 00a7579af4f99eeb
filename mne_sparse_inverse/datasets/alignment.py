"""Align the template with a digitised head, scale it, and check that it fits the helmet."""

from pathlib import Path

import mne
import numpy as np
from mne.io.constants import FIFF
from scipy.spatial import KDTree

from .._anatomy.scalp import CENTRE, fiducials, template_trans
from .._io.sensors import sensor_positions
from .._utils.messages import Remedy, warn, with_remedies
from .._utils.typing import Floats
from .anatomy import SUBJECT
from .positions import Digitisation


def resized(points: Floats, size: float) -> Floats:
    """Scale points in the template's head coordinates about the centre of its head."""
    return points + (size - 1) * (points - CENTRE)


def head_to_mri(to_template: Floats, size: float) -> mne.Transform:
    """Return the transform from the user's head coordinates to the scaled template's MRI.

    MNE scales an MRI about its origin, so a shift keeps the centre of the head in place.
    """
    to_mri = template_trans()["trans"] @ to_template
    to_mri[:3, 3] += (size - 1) * mne.transforms.apply_trans(template_trans(), CENTRE)
    return mne.Transform("head", "mri", to_mri)


def align(dig: Digitisation, subjects_dir: Path) -> tuple[Floats, float]:
    """Align a digitised head with the template.

    Returns
    -------
    to_template : shape (4, 4)
        The rigid transform from the user's head coordinates to the template's, which
        centres one head on the other.
    scale
        The size of the head relative to the template.
    """
    names = [*dig.electrodes]
    trans = template_trans()
    montage = mne.channels.make_dig_montage(
        dig.electrodes,
        hsp=dig.head_shape if len(dig.head_shape) else None,
        coord_frame="head",
        **(dig.fiducials or fiducials()),
    )
    info = mne.create_info(names or 1, 1.0, "eeg" if names else "misc")
    fit = mne.coreg.Coregistration(info.set_montage(montage), SUBJECT, subjects_dir)
    fit.set_scale_mode("uniform").set_fid_match("matched").fit_fiducials()
    if len(names) + len(dig.head_shape) >= 8:
        _fit_to_scalp(fit, bool(dig.fiducials))
    # MNE scales the MRI about its origin. The shift is corrected to make the centres
    # of the head and of the unscaled template coincide.
    scale = float(fit.scale[0])
    rigid = fit.trans["trans"].copy()
    rigid[:3, 3] -= (scale - 1) * mne.transforms.apply_trans(trans, CENTRE)
    return np.linalg.inv(trans["trans"]) @ rigid, scale


def _fit_to_scalp(fit: mne.coreg.Coregistration, has_fiducials: bool) -> None:
    """Refine ``fit`` by iterative closest points, or raise an error if they are not on a head.

    The scale from the fiducials is kept if the median point then lies within 8 mm of the
    scalp. Points on top of the head are worse than fiducials at telling a larger head from
    one that sits higher.
    """
    scale_modes = [None, "uniform"] if has_fiducials else ["uniform"]
    for mode in scale_modes:
        fit.set_scale_mode(mode).fit_icp(nasion_weight=2.0)
        if (distance := np.median(fit.compute_dig_mri_distances())) < 0.008:
            return
    if distance > 0.015:
        error = ValueError(
            f"The positions do not lie on a head: they stay {1e3 * distance:.0f} mm from the "
            "template's scalp. Correct their axes and fiducials; or remove them with "
            "set_montage(None), to place electrodes by name."
        )
        raise with_remedies(error, Remedy.POSITIONS_BY_NAME)


def check_helmet(info: mne.Info, scalp_points: Floats, size: float) -> None:
    """Check that the MEG sensors, if any, lie outside the template's scalp and near to it.

    ``scalp_points`` are the scalp's vertices in the user's head coordinates, in m. A head
    whose ``size`` is below one leaves more room in the helmet.
    """
    picks = mne.pick_types(info, meg=True, ref_meg=False, exclude=[])
    coils = sensor_positions(info, [info.ch_names[k] for k in picks], FIFF.FIFFV_MEG_CH)
    if len(coils) < len(picks):
        error = ValueError(
            "MEG needs info['dev_head_t'], the head's position in the helmet, and its coils' "
            "positions. Use the info of a recording with a head position, or pick the EEG."
        )
        raise with_remedies(error, Remedy.PICK_EEG)
    if coils and np.array_equal(info["dev_head_t"]["trans"], np.eye(4)):
        warn(
            "info['dev_head_t'] is the identity, which readers give where the head's position "
            "was not measured. If so, the sources may be several cm off."
        )
    if coils:
        distances, nearest = KDTree(scalp_points).query([*coils.values()])
        radii = np.linalg.norm([*coils.values()] - CENTRE, axis=1)
        n_inside = np.sum(
            radii < np.linalg.norm(scalp_points[nearest] - CENTRE, axis=1)
        )
        if n_inside or np.median(distances) > 0.06 / min(size, 1):
            raise ValueError(
                f"info['dev_head_t'] puts {n_inside} MEG sensors inside the template's "
                f"head, and the median one {1e3 * np.median(distances):.0f} mm from it. Check "
                "that head position and its unit. Sensors on the scalp need the subject's "
                "own MRI."
            )
