"""The template head with its sensors, and the cache that keeps it."""

import os
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import mne
import numpy as np
import platformdirs

from .._common import checks
from .._common.disk import draft
from .._common.messages import logger
from .._common.verbosity import log_level
from .anatomy import SUBJECT, fit_to_scalp, read_scalp, seat_in_helmet, write_subject

_SPACING = checks.Rule(
    lambda value: bool(
        re.fullmatch(r"oct[2-6]|ico[1-5]|all|vol[1-9]\d?|[2-9]|[1-9]\d", str(value))
    ),
    "'oct2' to 'oct6', 'ico1' to 'ico5', 'all', an integer from 2 to 99, or like 'vol7'",
)
_NOISE = {"grad": 4e-12, "mag": 1.5e-13, "eeg": 4e-6}  # single trials, in T/m, T and V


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
        The folder to give them.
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


def template_head(
    meg: str | None = "neuromag",
    eeg: str | None = None,
    spacing: str | int = "oct6",
    *,
    sfreq: float = 600.0,
    cache_dir: str | os.PathLike[str] | None = None,
    verbose: bool | str | int | None = None,
) -> TemplateHead:
    """Return FreeSurfer's average head with sensors and a forward, with no download.

    The cortex is nilearn's fsaverage5. The inner skull, the scalp and the transform
    are MNE's fsaverage. The outer skull, which neither ships, is derived: it lies
    40% of the way from the inner skull to the scalp, and at most 7 mm out. The head
    sits in the helmet with about 18 mm between the scalp and the nearest coils.

    Parameters
    ----------
    meg : "neuromag" | "ctf151" | "ctf275" | None
        The MEG system.
    eeg : str | None
        One of :func:`mne.channels.get_builtin_montages`, such as ``"biosemi64"``.
    spacing : str | int
        As in :func:`mne.setup_source_space`, up to ``"ico5"``; or ``"vol7"`` and the
        like for a volume grid with that many mm between points.
    sfreq : float
        The sampling rate that ``info`` states.
    cache_dir : path-like | None
        Where to keep what is computed. By default ``MSI_CACHE`` in the environment,
        or else the user's cache folder. It is safe to delete.
    verbose : bool | str | int | None
        MNE's log level during the call.

    Returns
    -------
    head : TemplateHead
        The first call takes up to a minute; later ones read the cache.
    """
    checks.one_of("neuromag", "ctf151", "ctf275", None).check("meg", meg)
    montages = mne.channels.get_builtin_montages()
    renamed = str(eeg).replace("standard_", "colin27_")  # MNE 1.13 takes either name
    eeg = renamed if renamed in montages else eeg
    checks.one_of(*montages, None).check("eeg", eeg)
    checks.POSITIVE.check("sfreq", sfreq)
    if not (meg or eeg):
        raise ValueError("Give a MEG system, an EEG montage, or both.")
    _SPACING.check("spacing", spacing)
    spacing = int(spacing) if str(spacing).isdigit() else spacing
    default = platformdirs.user_cache_dir("mne-sparse-inverse")
    root = Path(cache_dir or os.environ.get("MSI_CACHE") or default) / "template-2"
    subjects_dir = root / "subjects"
    bem = subjects_dir / SUBJECT / "bem" / f"{SUBJECT}-bem-sol.fif"

    with log_level(verbose):
        _cached(subjects_dir, write_subject)
        trans = mne.read_trans(bem.with_name(f"{SUBJECT}-trans.fif"), verbose=False)
        info = _sensors(meg, eeg, sfreq, trans, subjects_dir)

        def write_forward(path: Path) -> None:
            src = _source_space(spacing, subjects_dir, bem)
            forward = mne.make_forward_solution(info, trans, src, bem, mindist=2.0)
            mne.write_forward_solution(path, forward)

        path = _cached(root / f"{meg}-{eeg}-{spacing}-fwd.fif", write_forward)
        forward = mne.read_forward_solution(path, verbose=False)
        noise_cov = mne.make_ad_hoc_cov(info, std=_NOISE, verbose=False)
    return TemplateHead(info, forward, noise_cov, SUBJECT, subjects_dir, trans, bem)


def _cached(path: Path, write: Callable[[Path], None]) -> Path:
    """Make a file or folder if it is missing. It appears whole or not at all."""
    if path.exists():
        return path
    logger.info("Building the template head's %s, once, in %s", path.name, path.parent)
    path.parent.mkdir(parents=True, exist_ok=True)
    with draft(path.parent) as folder, log_level("warning"):
        folder.mkdir()
        write(folder / path.name)
        try:
            (folder / path.name).rename(path)
        except OSError:
            if not path.exists():  # else another process got there first
                raise
    return path


def _source_space(
    spacing: str | int, subjects_dir: Path, bem: Path
) -> mne.SourceSpaces:
    if str(spacing).startswith("vol"):
        return mne.setup_volume_source_space(
            SUBJECT, float(str(spacing)[3:]), bem=bem, subjects_dir=subjects_dir
        )
    return mne.setup_source_space(
        SUBJECT, spacing, subjects_dir=subjects_dir, add_dist="patch"
    )


def _sensors(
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
        info["dev_head_t"] = seat_in_helmet(centres, scalp)
    if montage:
        info.set_montage(fit_to_scalp(montage, scalp))
        blank = mne.EvokedArray(np.zeros((len(names), 1)), info)
        info = blank.set_eeg_reference(projection=True, verbose=False).info
    return info
