"""Forward solutions with the errors of a real head model, to simulate with."""

import os
from copy import deepcopy
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF
from scipy.spatial.transform import Rotation

from .._utils import checks
from .._utils.process import log_level
from .._utils.typing import Floats


def wrong_forward(
    info: mne.Info,
    trans: Any,
    src: mne.SourceSpaces,
    bem: Any,
    *,
    skull: float = 2.0,
    shift: float = 0.003,
    turn: float = 2.0,
    gain: float = 0.01,
    offset: float = 0.0,
    tilt: float = 0.0,
    seed: Any = None,
    verbose: bool | str | int | None = None,
) -> mne.Forward:
    """Return a forward to simulate with, which has the errors of a real head model.

    The defaults stand for a person's own MRI. For a template's cortex in place of the
    person's, add ``offset=0.0025, tilt=38``.

    Parameters
    ----------
    info : Info
        The sensors, where they are thought to be.
    trans : Transform | path-like
        The transform between head and MRI coordinates.
    src : SourceSpaces
        The source space. To avoid an inverse crime, use another mesh than the one that
        the estimate is computed on.
    bem : ConductorModel | list of dict | path-like
        A BEM solution, or its surfaces.
    skull : float
        The factor on the skull's conductivity, if the model has three layers.
    shift : float
        The translation error of coregistration, in m, in a random direction.
    turn : float
        The rotation error of coregistration, in degrees, about a random axis.
    gain : float
        The standard deviation of the sensors' relative gains.
    offset : float
        The median distance, in m, by which the cortex is moved, smoothly.
    tilt : float
        The median angle, in degrees, by which its normals are turned, smoothly.
    seed : int | Generator | None
        Seeds all the errors.
    verbose : bool | str | int | None
        MNE's log level during the call.

    Returns
    -------
    forward : Forward
        The forward of the perturbed head. It still lists the given sensor positions and
        transform, so that its source positions can be compared directly with those of an
        estimate.
    """
    checks.POSITIVE.check("skull", skull)
    checks.FRACTION.check("gain", gain)
    for name, value in {"shift": shift, "offset": offset}.items():
        checks.RADIUS.check(name, value)
    angle = checks.number("in degrees, from 0 to 90", lambda x: 0 <= x <= 90)
    for name, value in {"turn": turn, "tilt": tilt}.items():
        angle.check(name, value)
    rng = np.random.default_rng(seed)
    with log_level(verbose):
        conductor = _conductor(bem, skull)
        moved = _misplaced_sensors(info, shift, turn, rng)
        cortex = _perturbed_cortex(src, offset, tilt, rng)
        forward = mne.make_forward_solution(moved, trans, cortex, conductor, mindist=1)
    nominal_locations = {channel["ch_name"]: channel["loc"] for channel in info["chs"]}
    for channel in forward["info"]["chs"]:
        channel["loc"] = nominal_locations[channel["ch_name"]].copy()
    forward["info"]["dev_head_t"] = deepcopy(info["dev_head_t"])
    factors = 1 + gain * rng.standard_normal((forward["nchan"], 1))
    forward["sol"]["data"] = forward["sol"]["data"] * factors
    # MNE saves and converts this copy of the gain, so it needs the errors too.
    forward["_orig_sol"] = forward["sol"]["data"].copy()
    return forward


def _conductor(bem: Any, skull: float) -> mne.bem.ConductorModel:
    """Return the BEM solution with the skull's conductivity multiplied by ``skull``."""
    if isinstance(bem, str | os.PathLike):
        bem = mne.read_bem_surfaces(bem)
    surfaces = deepcopy(bem.get("surfs") if isinstance(bem, dict) else bem)
    if not isinstance(surfaces, list):
        raise TypeError(
            "bem must be a BEM solution, its surfaces or a file of either, and no "
            "sphere. Make one with mne.make_bem_model."
        )
    for surface in surfaces:
        if surface["id"] == FIFF.FIFFV_BEM_SURF_ID_SKULL:
            surface["sigma"] *= skull
    return mne.make_bem_solution(surfaces)


def _misplaced_sensors(
    info: mne.Info, shift: float, turn: float, rng: np.random.Generator
) -> mne.Info:
    """Return a copy of ``info`` with the sensors where they truly are in the simulation.

    All sensors move together, by ``shift`` m in a random direction and by ``turn`` degrees
    about a random axis.
    """
    direction, axis = Rotation.random(2, rng).apply([1, 0, 0])
    error = mne.transforms.translation(*shift * direction)
    error[:3, :3] = Rotation.from_rotvec(turn * axis, degrees=True).as_matrix()
    info = info.copy()
    if info["dev_head_t"] is not None:
        dev_head_t = error @ info["dev_head_t"]["trans"]
        info["dev_head_t"] = mne.Transform("meg", "head", dev_head_t)
    for channel in info["chs"]:
        if channel["kind"] == FIFF.FIFFV_EEG_CH:
            channel["loc"][:3] = mne.transforms.apply_trans(error, channel["loc"][:3])
    return info


def _perturbed_cortex(
    src: mne.SourceSpaces, offset: float, tilt: float, rng: np.random.Generator
) -> mne.SourceSpaces:
    """Return a copy of ``src`` that stands for another person's cortex, on the same mesh.

    A smooth random field moves the vertices along their normals by a median of ``offset`` m,
    and tilts the normals by a median of ``tilt`` degrees.
    """
    src = src.copy()
    for space in src:
        if space["type"] != "surf":
            continue
        normals = space["nn"]
        field = _smooth_field(space["rr"], rng)
        outward = np.sum(field * normals, axis=1, keepdims=True)
        sideways = field - outward * normals
        sizes = np.linalg.norm(sideways, axis=1, keepdims=True)
        angles = np.radians(tilt) * sizes / np.median(sizes)
        space["rr"] = space["rr"] + offset * normals * outward / np.median(abs(outward))
        space["nn"] = np.cos(angles) * normals + np.sin(angles) * sideways / sizes
    return src


def _smooth_field(points: Floats, rng: np.random.Generator) -> Floats:
    """Return a random vector at each point, shape (n_points, 3), that varies smoothly.

    The field is a sum of plane waves, so the vectors are similar within a cortical fold.
    """
    correlation_length = 0.008  # in m, about the size of a cortical fold
    n_waves = 64
    wave_vectors = rng.standard_normal((3, n_waves)) / correlation_length
    waves = np.cos(points @ wave_vectors + rng.uniform(0, 2 * np.pi, n_waves))
    return waves @ rng.standard_normal((n_waves, 3))
