"""The template head with its sensors, and the cache that keeps it."""

import os
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import joblib
import mne
import numpy as np
import platformdirs

from .._anatomy.bundled import has_atlas
from .._anatomy.scalp import template_trans
from .._anatomy.subject import Subject
from .._io.sensors import detach_projectors
from .._utils import checks
from .._utils.process import log_level, one_thread
from .._viz.cap import plot_cap
from . import atlas
from .anatomy import SUBJECT, write_subject
from .cache import build_once, is_whole
from .conductor import start_solving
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
        The name to give MNE's viewers.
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
        to_template = np.linalg.inv(template_trans()["trans"]) @ self.trans["trans"]
        return plot_cap(self.forward["info"], to_template, axes, show)


def template_head(
    meg: str | None = "neuromag",
    eeg: str | None = None,
    spacing: str | int = "oct6",
    *,
    info: mne.Info | None = None,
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
    with log_level(verbose):
        if info is None:
            info = standard_sensors(meg, eeg, sfreq)
            sensors = Coregistration(info, info, template_trans())
        else:
            sensors = place_sensors(info, eeg, cache_dir)
        return build_template_head(
            sensors, spacing, start_conductor(cache_dir), cache_dir
        )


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


def place_sensors(
    info: mne.Info, eeg: str | None, cache_dir: Any = None
) -> Coregistration:
    """Coregister the user's sensors with the template.

    This is the quick half of `template_head`, and makes all the checks of the sensors.
    ``info``, ``eeg`` and ``cache_dir`` are as there.
    """
    subjects_dir = template_dir(cache_dir)
    with log_level("warning"):
        return coregister(info, eeg, subjects_dir)


def start_conductor(cache_dir: Any = None) -> Callable[[], Path]:
    """Start to compute the BEM solution in the background, unless it is cached.

    Returns a function that waits for the solution and returns the path of its file.
    """
    path = template_dir(cache_dir) / SUBJECT / "bem" / f"{SUBJECT}-bem-sol.fif"
    if is_whole(path):
        return lambda: path
    return partial(
        build_once, path, start_solving(path.parent), "the template's conductor"
    )


def build_template_head(
    sensors: Coregistration,
    spacing: str | int,
    conductor: Callable[[], Path],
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
        The function that `start_conductor` returned.
    images
        Whether to write the MRI that figures show, and the segmentation. A volume source
        space gets the segmentation in either case.
    """
    subjects_dir = template_dir(cache_dir)
    trans = sensors.trans
    subject = subjects_dir / SUBJECT
    if images:
        build_once(
            subject / "mri" / "icbm152.mgz", atlas.write_image, "the template's MRI"
        )
    if has_atlas():
        average_subject(cache_dir)
    if has_atlas() and (images or str(spacing).startswith("vol")):
        path = subject / "mri" / "aparc+aseg.mgz"
        build_once(path, atlas.write_segmentation, "the template's segmentation")
    spacing = int(spacing) if str(spacing).isdigit() else spacing
    modelled = sensors.modelled.copy()
    modelled["bads"] = []

    def write_forward(path: Path) -> None:
        src = _source_space(spacing, subjects_dir, conductor)
        bem = conductor()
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

    path = subjects_dir.with_name(f"{sensor_digest(modelled, trans)}-{spacing}-fwd.fif")
    build_once(path, write_forward, "the template's forward for these sensors")
    forward = mne.read_forward_solution(path, verbose=False)
    if sensors.cap:
        forward["info"] = sensors.cap.stored_in(forward["info"])
    info = detach_projectors(with_average_reference(sensors.info))
    deviations = {"grad": 4e-12, "mag": 1.5e-13, "eeg": 4e-6}  # in T/m, T and V
    noise_cov = mne.make_ad_hoc_cov(info, std=deviations, verbose=False)
    return TemplateHead(
        info, forward, noise_cov, SUBJECT, subjects_dir, trans, conductor()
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


def _source_space(
    spacing: str | int, subjects_dir: Path, conductor: Callable[[], Path]
) -> mne.SourceSpaces:
    """Return the template's volume grid or cortical source space for a ``spacing``."""
    if str(spacing).startswith("vol"):
        return mne.setup_volume_source_space(
            SUBJECT, float(str(spacing)[3:]), bem=conductor(), subjects_dir=subjects_dir
        )
    return mne.setup_source_space(
        SUBJECT, spacing, subjects_dir=subjects_dir, add_dist="patch"
    )
