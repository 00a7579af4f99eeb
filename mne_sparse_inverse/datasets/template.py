"""The template head with its sensors, and the cache that keeps it."""

import os
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import joblib
import mne
import numpy as np
import platformdirs

from .._anatomy.bundled import has_atlas, scaled_name
from .._anatomy.scalp import template_trans
from .._anatomy.subject import Subject
from .._io.sensors import detach_projectors
from .._utils import checks
from .._utils.process import log_level, one_thread
from .._viz.cap import plot_cap
from . import atlas
from .anatomy import SUBJECT, write_scaled, write_subject
from .cache import build_once, is_whole
from .conductor import CONDUCTIVITY, start_solving
from .coregistration import Coregistration, coregister
from .sensors import standard_sensors, with_average_reference

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SPACING = checks.Rule(
    lambda value: bool(
        re.fullmatch(r"oct[2-6]|ico[1-5]|all|vol[1-9]\d?|[2-9]|[1-9]\d", str(value))
    ),
    "'oct2' to 'oct6', 'ico1' to 'ico5', 'all', an integer from 2 to 99, or like 'vol7'",
)
_SIZE = checks.number("a factor from 0.4 to 1.5", lambda x: 0.4 <= x <= 1.5)
_TISSUE = checks.number("", lambda x: 0.001 <= x <= 2)
CONDUCTIVITIES = checks.Rule(
    lambda values: (
        np.shape(values) == (3,)
        and all(map(_TISSUE.allows, values))
        and values[1] < min(values[0], values[2])
    ),
    "the conductivities of the brain, the skull and the scalp, from 0.001 to 2 S/m and with "
    f"the skull's the lowest, such as {CONDUCTIVITY}",
)


@dataclass(frozen=True)
class TemplateHead:
    """The template head with its sensors, as `template_head` returns it.

    Attributes
    ----------
    info : Info
        The sensors. EEG comes with an average-reference projector.
    forward : Forward
        A three-layer BEM forward, with free orientations.
    noise_cov : Covariance
        A diagonal covariance of about the size of single trials' noise: 40 fT/cm,
        150 fT and 4 µV.
    subject : str
        The name to give MNE's viewers. It is ``"fsaverage5"``, or for a scaled template a
        name like ``"fsaverage5-scaled-0.9"``.
    subjects_dir : Path
        The folder that holds the subject, to give MNE's viewers.
    trans : Transform
        From head to MRI coordinates.
    bem : Path
        The BEM solution, for making other forwards.
    """

    info: mne.Info
    forward: mne.Forward
    noise_cov: mne.Covariance
    subject: str
    subjects_dir: Path
    trans: mne.Transform
    bem: Path

    def plot(self, *, axes: Any = None, show: bool = True) -> "Figure":
        """Plot the named electrodes on the scalp, from the left, above and the right.

        Without EEG it shows the MEG sensors around the head.

        Parameters
        ----------
        axes : list of Axes | None
            Three axes to draw in, one for each view.
        show : bool
            Show the figure.

        Returns
        -------
        fig : Figure
            The figure.
        """
        to_mri = Subject(self.subject, self.subjects_dir).to_mni() @ self.trans["trans"]
        to_template = np.linalg.inv(template_trans()["trans"]) @ to_mri
        return plot_cap(self.forward["info"], to_template, axes, show)


def template_head(
    meg: str | None = "neuromag",
    eeg: str | None = None,
    spacing: str | int = "oct6",
    *,
    info: mne.Info | None = None,
    conductivity: Sequence[float] = CONDUCTIVITY,
    scale: float | None = None,
    sfreq: float = 600.0,
    cache_dir: str | os.PathLike[str] | None = None,
    verbose: bool | str | int | None = None,
) -> TemplateHead:
    """Return FreeSurfer's average head with sensors and a forward, with no download.

    With ``info``, the head stands in for a subject who has no MRI. Without ``info``, it
    has standard sensors to simulate with. The manual describes its parts, and how sensors
    are placed on it.

    Parameters
    ----------
    meg : "neuromag" | "ctf151" | "ctf275" | None
        The MEG system, if there is no ``info``.
    eeg : str | None
        One of :func:`mne.channels.get_builtin_montages`, such as ``"biosemi64"``.
        With ``info``, the cap that its names belong to, if not the 10-05 system. It places
        the electrodes that were not digitised, and checks those that were.
    spacing : str | int
        As in :func:`mne.setup_source_space`, up to ``"ico5"``; or ``"vol7"`` and the
        like for a volume grid with that many mm between points.
    info : Info | None
        Your own sensors, which are not changed. Electrodes may be digitised, or have only
        names, such as "Fp1", "T3" or "EEG FP1-Ref". Positions are checked against
        names, and a warning reports anything that is corrected or left out. MEG needs its
        ``dev_head_t``. Bipolar channels, such as "Fp1-F7", are replaced by their electrodes.
    conductivity : tuple of float
        The conductivities of the brain, the skull and the scalp, in S/m, as in
        :func:`mne.make_bem_model`. They matter for EEG, and an infant's skull conducts much
        better than the default assumes.
    scale : float | None
        The factor by which to scale the template. None follows the digitised head in steps
        of 5%, and is 1 if nothing was digitised. Without a digitisation, give the head's
        circumference divided by the template's, which is 60 cm.
    sfreq : float
        The sampling rate of standard sensors, in Hz.
    cache_dir : path-like | None
        Where to keep what is computed. By default ``MSI_CACHE`` in the environment,
        or else the user's cache folder. It is safe to delete, and a file that is missing
        or cut short is made again.
    verbose : bool | str | int | None
        MNE's log level during the call.

    Returns
    -------
    head : TemplateHead
        The head. The first call takes some seconds; later ones read the cache.
    """
    checks.one_of("neuromag", "ctf151", "ctf275", None).check("meg", meg)
    eeg = builtin_cap(eeg)
    checks.POSITIVE.check("sfreq", sfreq)
    if not isinstance(info, mne.Info | None):
        raise TypeError(
            f"info must be an mne.Info, such as epochs.info; got {type(info).__name__}."
        )
    if not (meg or eeg or info):
        raise ValueError("Give a MEG system, an EEG montage, or both.")
    SPACING.check("spacing", spacing)
    CONDUCTIVITIES.check("conductivity", conductivity)
    (_SIZE | checks.NONE).check("scale", scale)
    size = scale and round(float(scale), 3)
    with log_level(verbose):
        if info is None:
            info = standard_sensors(meg, eeg, sfreq)
            sensors = Coregistration.of_standard(info, size or 1.0)
        else:
            sensors = place_sensors(info, eeg, cache_dir, size)
        conductor = start_conductor(sensors.size, conductivity, cache_dir)
        return build_template_head(sensors, spacing, conductor, cache_dir)


def builtin_cap(eeg: str | None) -> str | None:
    """Check that ``eeg`` is None or a built-in montage; return MNE's current name."""
    montages = mne.channels.get_builtin_montages()
    renamed = str(eeg).replace("standard_", "colin27_")  # MNE 1.13 takes either name
    eeg = renamed if renamed in montages else eeg
    checks.one_of(*montages, None).check("eeg", eeg)
    return eeg


def template_dir(cache_dir: Any = None) -> Path:
    """Return the template's ``subjects_dir``, after writing its surfaces if they are missing.

    ``cache_dir`` is as in `template_head`, here and in the functions below.
    """
    default = platformdirs.user_cache_dir("mne-sparse-inverse")
    root = Path(cache_dir or os.environ.get("MSI_CACHE") or default)
    root = root.expanduser().absolute() / f"template-3-mne-{mne.__version__}"
    return build_once(root / "subjects", write_subject, "the template's surfaces")


def average_subject(cache_dir: Any = None) -> Subject:
    """Return the template as a `Subject`, after writing its parcellation if it is missing."""
    subject = Subject(SUBJECT, template_dir(cache_dir))
    build_once(
        subject.folder / "label",
        atlas.write_parcellation,
        "the template's parcellation",
    )
    return subject


def _write_images(cache_dir: Any, mri: bool, segmentation: bool) -> None:
    """Write the template's parcellation and, if asked for, its MRI and its segmentation."""
    folder = template_dir(cache_dir) / SUBJECT / "mri"
    if mri:
        build_once(folder / "icbm152.mgz", atlas.write_image, "the template's MRI")
    if has_atlas():
        average_subject(cache_dir)
    if has_atlas() and segmentation:
        path = folder / "aparc+aseg.mgz"
        build_once(path, atlas.write_segmentation, "the template's segmentation")


def _subject_of_size(size: float, cache_dir: Any) -> Subject:
    """Return the template at some size, after writing a scaled copy if it is missing."""
    subject = Subject(scaled_name(size), template_dir(cache_dir))
    if size != 1:
        _write_images(cache_dir, mri=True, segmentation=True)
        write = partial(write_scaled, subject.subjects_dir / SUBJECT, size)
        build_once(subject.folder, write, "the scaled template")
    return subject


def place_sensors(
    info: mne.Info, eeg: str | None, cache_dir: Any = None, size: float | None = None
) -> Coregistration:
    """Coregister the user's sensors with the template.

    This is the quick half of `template_head`, and makes all the checks of the sensors.
    ``info``, ``eeg`` and ``cache_dir`` are as there, and ``size`` is its ``scale``.
    """
    subjects_dir = template_dir(cache_dir)
    with log_level("warning"):
        return coregister(info, eeg, subjects_dir, size)


@dataclass(frozen=True)
class Conductor:
    """The BEM solution of the template, which may still be in the making.

    Attributes
    ----------
    subject
        The template, at the size that the solution is for.
    label
        The part of a file's name that tells the conductivities. It is empty for the defaults.
    path
        A function that waits for the solution, and returns the path of its file.
    """

    subject: Subject
    label: str
    path: Callable[[], Path]


def start_conductor(
    size: float, conductivity: Sequence[float], cache_dir: Any = None
) -> Conductor:
    """Start to compute the template's BEM solution in the background, unless it is cached."""
    subject = _subject_of_size(size, cache_dir)
    is_default = tuple(conductivity) == CONDUCTIVITY
    label = "" if is_default else "".join(f"-{value:g}" for value in conductivity)
    path = subject.folder / "bem" / f"{subject.name}{label}-bem-sol.fif"
    if is_whole(path):
        return Conductor(subject, label, lambda: path)
    write = start_solving(path.parent, conductivity)
    return Conductor(
        subject, label, partial(build_once, path, write, "the template's conductor")
    )


def build_template_head(
    sensors: Coregistration,
    spacing: str | int,
    conductor: Conductor,
    cache_dir: Any = None,
    images: bool = True,
) -> TemplateHead:
    """Return the template head for coregistered sensors, building what the cache lacks.

    This is the slow half of `template_head`.

    Parameters
    ----------
    sensors
        The sensors on the template, as from `place_sensors`.
    spacing, cache_dir
        As in `template_head`.
    conductor
        What `start_conductor` returned for the size of the ``sensors``.
    images
        Whether to write the MRI that figures show, and the segmentation. A volume source
        space gets the segmentation in either case.
    """
    subject, trans = conductor.subject, sensors.trans
    _write_images(cache_dir, images, images or str(spacing).startswith("vol"))
    spacing = int(spacing) if str(spacing).isdigit() else spacing
    modelled = sensors.modelled.copy()
    modelled["bads"] = []

    def write_forward(path: Path) -> None:
        src = _source_space(spacing, conductor)
        bem = conductor.path()
        with one_thread(), joblib.parallel_config("threading"):
            forward = mne.make_forward_solution(
                modelled,
                trans,
                src,
                bem,
                mindist=2.0,
                n_jobs=min(joblib.cpu_count(), 2),
            )
        mne.write_forward_solution(path, forward)

    name = f"{sensor_digest(modelled, trans)}-{spacing}{conductor.label}-fwd.fif"
    path = subject.subjects_dir.with_name(name)
    build_once(path, write_forward, "the template's forward for these sensors")
    forward = mne.read_forward_solution(path, verbose=False)
    if sensors.cap:
        forward["info"] = sensors.cap.stored_in(forward["info"])
    info = detach_projectors(with_average_reference(sensors.info))
    deviations = {"grad": 4e-12, "mag": 1.5e-13, "eeg": 4e-6}  # in T/m, T and V
    noise_cov = mne.make_ad_hoc_cov(info, std=deviations, verbose=False)
    return TemplateHead(
        info,
        forward,
        noise_cov,
        subject.name,
        subject.subjects_dir,
        trans,
        conductor.path(),
    )


def sensor_digest(info: mne.Info, trans: mne.Transform) -> str:
    """Return a hash of the sensors and of the head-to-MRI transform, to name a forward by.

    It covers the channels' names, types and locations, ``dev_head_t`` and the compensation
    matrices. Locations and transforms are rounded to 1e-6, so their last bits do not matter.
    """
    channels = [
        (c["ch_name"], int(c["kind"]), int(c["coil_type"])) for c in info["chs"]
    ]
    device_to_head = info["dev_head_t"] or trans
    arrays = [
        trans["trans"],
        device_to_head["trans"],
        *(channel["loc"] for channel in info["chs"]),
    ]
    rounded = [np.round(1e6 * np.nan_to_num(array)).astype(int) for array in arrays]
    return str(
        joblib.hash([channels, rounded, [c["data"]["data"] for c in info["comps"]]])
    )


def _source_space(spacing: str | int, conductor: Conductor) -> mne.SourceSpaces:
    """Return the template's volume grid or cortical source space for a ``spacing``."""
    name, subjects_dir = conductor.subject.name, conductor.subject.subjects_dir
    if str(spacing).startswith("vol"):
        return mne.setup_volume_source_space(
            name,
            float(str(spacing)[3:]),
            bem=conductor.path(),
            subjects_dir=subjects_dir,
        )
    return mne.setup_source_space(
        name, spacing, subjects_dir=subjects_dir, add_dist="patch"
    )
