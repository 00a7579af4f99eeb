"""What a paper's methods section should say of a fit."""

from typing import Any

import numpy as np

from .._version import __version__
from ..problem.cleaning import LONE
from ..results.record import Record

_PAPERS = {
    "Strohmeier": "Strohmeier, Gramfort, Haueisen, Hämäläinen and Kowalski (2011). M/EEG "
    "source reconstruction based on Gabor thresholding in the source space. NFSI 2011.",
    "Bekhti": "Bekhti, Strohmeier, Jas, Badeau and Gramfort (2016). M/EEG source "
    "localization with multi-scale time-frequency dictionaries. PRNI 2016.",
    "Becker": "Becker, Albera, Comon, Gribonval and Merlet (2014). Fast, variation-based "
    "methods for the analysis of extended brain sources. EUSIPCO 2014.",
    "Bolstad": "Bolstad, Van Veen and Nowak (2009). Space-time event sparse penalization "
    "for magneto-/electroencephalography. NeuroImage 46(4), 1066-1081.",
    "Mokhtari": "Mokhtari, Badier, Bénar and Torrésani. Sparse wavelet-based solutions for "
    "the M/EEG inverse problem.",
    "Gramfort": "Gramfort, Kowalski and Hämäläinen (2012). Mixed-norm estimates for the "
    "M/EEG inverse problem using accelerated gradient methods. Physics in Medicine and "
    "Biology 57(7), 1937.",
    "Wipf": "Wipf and Nagarajan (2009). A unified Bayesian framework for MEG/EEG source "
    "imaging. NeuroImage 44(3), 947-966.",
    "Desikan": "Desikan et al. (2006). An automated labeling system for subdividing the "
    "human cerebral cortex on MRI scans into gyral based regions of interest. NeuroImage "
    "31(3), 968-980.",
}
_METHODS = {
    "mxne": ("the mixed-norm estimate", ["Gramfort"]),
    "tf_mxne": ("the time-frequency mixed-norm estimate", ["Strohmeier", "Bekhti"]),
    "sts": ("space-time sparse reconstruction", ["Bolstad"]),
    "svb_sccd": ("sparse variation-based cortical current density", ["Becker"]),
    "sbl": ("sparse Bayesian learning", ["Wipf"]),
    "sgw_sbl": ("sparse Bayesian learning of spectral graph wavelets", ["Mokhtari"]),
    "patch_sbl": ("sparse Bayesian learning of patches of several sizes", ["Wipf"]),
}
_ORIGINS = {
    "noise_cov": "the given covariance",
    "noise_span": "a stretch of background",
}
_SHORT = 6  # values, beyond which an option is only said to be given


def methods(record: Record, parc: str | None) -> tuple[str, list[str]]:
    """Return a paragraph, and the papers to cite. ``parc`` is what named the regions."""
    name, papers = _METHODS.get(record.method, (record.method, []))
    evoked, sources, noise = record.conditions[0].evoked, record.sources, record.noise
    kinds = evoked.get_channel_types()
    counts = {"MEG": len(kinds) - kinds.count("eeg"), "EEG": kinds.count("eeg")}
    sensors = " and ".join(f"{count} {kind}" for kind, count in counts.items() if count)
    options = ", ".join(
        f"{key}={_brief(value)}"
        for key, value in record.params.items()
        if value is not None
    )
    version = f" {__version__}" if noise else ""  # else an earlier one made the fit
    text = (
        f"Sources were estimated by {name} ({record.method} in mne-sparse-inverse{version}, "
        f"an extension of MNE-Python) from {sensors} channels "
        f"between {1e3 * evoked.times[0]:z.0f} and {1e3 * evoked.times[-1]:z.0f} ms, among "
        f"{len(sources.positions)} candidates in a {sources.kind} source space. The options "
        f"were {options}."
    )
    before = [*(record.steps or []), *(record.cap.account if record.cap else [])]
    text = " ".join([*before, text])
    if record.alpha is not None:
        text += f" The penalty, alpha, was {record.alpha:.3g}%."
    if noise:
        covariance, level = (
            _ORIGINS.get(x, f"the {x}") for x in (noise.covariance, noise.level)
        )
        text += (
            f" The noise's correlations were taken from {covariance} (rank {noise.rank}), and "
            f"its level from {level}. P-values are corrected for the search over places and "
            "times. Each radius holds the true centre nine times in ten, allowing for noise "
            "and for the usual errors of a head model."
        )
    if noise and noise.eyes is not None:  # else an earlier release's test made the fit
        text += (
            " The candidate sources were single dipoles, mirrored pairs and the eyes; "
            f"{noise.eyes:.1%} of the whitened data was set aside as the eyes'."
        )
    if lone := [
        n for n, why in (noise.dropped if noise else {}).items() if why == LONE
    ]:
        text += f" Left out as {LONE}: {', '.join(lone)}."
    if parc:
        text += f" Regions are named after the {parc} parcellation."
    return text, [_PAPERS[paper] for paper in papers + ["Desikan"] * (parc == "aparc")]


def _brief(value: Any) -> str:
    if isinstance(value, list | np.ndarray) and len(value) <= _SHORT:
        return f"[{', '.join(map(_brief, value))}]"
    if isinstance(value, float):
        return f"{value:.3g}"
    return str(value) if isinstance(value, str | int | dict | None) else "(given)"
