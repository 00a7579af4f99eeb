"""Which channels are fitted, and how they are whitened."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF
from scipy.linalg import orth
from threadpoolctl import threadpool_limits

from .._common.typing import Floats, Indices

_TYPICAL = {"mag": 1e-15, "grad": 1e-13, "eeg": 1e-6}  # MNE's scalings


@dataclass(frozen=True)
class Sensors:
    """The fitted channels.

    Attributes
    ----------
    names
        In the order of the first Evoked.
    whitener : shape (rank, n_channels)
        Whitens one trial's noise, and removes what the projectors remove.
    dropped
        Why each other MEG or EEG channel is not fitted.
    given
        Whether the user gave a covariance.
    origin
        What the whitener was made from.
    guessed
        How far, from 0 to 1, it is a guess at the correlations between channels.
    n_noiseless
        How many of the covariance's directions it leaves out, for having no noise.
    """

    names: list[str]
    whitener: Floats
    dropped: dict[str, str] = field(default_factory=dict)
    given: bool = True
    origin: str = "noise_cov"
    guessed: float = 0.0
    n_noiseless: int = 0

    def whiten(self, evoked: mne.Evoked, nave: float) -> Floats:
        """Return an average of ``nave`` trials with noise of unit variance."""
        return np.sqrt(nave) * self.whitener @ evoked.data[self.rows(evoked.ch_names)]

    def rows(self, names: Sequence[str]) -> list[int]:
        """Return where the fitted channels stand in another list of names."""
        place = {name: row for row, name in enumerate(names)}
        return [place[name] for name in self.names]


def match_channels(
    evokeds: Sequence[mne.Evoked],
    forward: mne.Forward,
    noise_cov: mne.Covariance | None,
) -> tuple[list[str], dict[str, str]]:
    """Return the channels that every input has and none marks bad; and why not others."""
    names, dropped = _common_channels(evokeds, forward, noise_cov)
    first = evokeds[0].info
    for evoked in evokeds:
        check_recording(evoked, names, forward["info"], "the forward")
        check_same_projectors(evoked.info, first, names)
    _check_eeg_reference(first, names)
    return names, dropped


def make_whitener(
    noise_cov: mne.Covariance, info: mne.Info, names: list[str], rank: Any, mend: bool
) -> Floats:
    """Return MNE's whitener, without the directions that are only rounding.

    A rank that is too high is worth no warning if the caller will ``mend`` it.
    """
    variances = noise_cov.data if noise_cov["diag"] else np.diag(noise_cov.data)
    silent = {
        n
        for n, v in zip(noise_cov.ch_names, variances, strict=True)
        if not 0 < v < np.inf
    }
    if silent := silent.intersection(names):
        raise ValueError(
            f"noise_cov has no finite, positive variance for {sorted(silent)[:10]}. Add "
            "those channels to info['bads'], or recompute the covariance."
        )
    with threadpool_limits(1), warnings.catch_warnings():  # idle threads would slow us
        if rank is None:  # the case is dealt with below
            warnings.filterwarnings("ignore", "The largest eigenvalue of the")
        if mend:
            warnings.filterwarnings("ignore", "Something went wrong in the data-driven")
        whitener, _ = mne.cov.compute_whitener(
            noise_cov, info, picks=names, rank=rank, pca=True, verbose="warning"
        )
    if rank is None:
        whitener = _without_rounding(whitener, info.get_channel_types(names))
    return whitener


def row_variances(whitener: Floats, kinds: list[str]) -> tuple[Floats, Indices]:
    """Return the variance that each row of a whitener undoes, and whether it is EEG's."""
    squares = np.sum((whitener * [_TYPICAL[kind] for kind in kinds]) ** 2, axis=1)
    return 1 / squares, np.count_nonzero(
        whitener[:, np.equal(kinds, "eeg")], axis=1
    ) > 0


def _without_rounding(whitener: Floats, kinds: list[str]) -> Floats:
    """Drop directions in which the covariance holds nothing but rounding errors.

    ICA and Maxwell filtering leave those, and after a stay in single precision they
    can pass MNE's estimate of the rank.
    """
    variances, eeg = row_variances(whitener, kinds)
    most = np.where(eeg, variances[eeg].max(initial=0), variances[~eeg].max(initial=0))
    return whitener[variances > 1e-10 * most]


def _common_channels(
    evokeds: Sequence[mne.Evoked],
    forward: mne.Forward,
    noise_cov: mne.Covariance | None,
) -> tuple[list[str], dict[str, str]]:
    inputs = [("the data", e.ch_names, e.info["bads"]) for e in evokeds]
    inputs += [("the forward", forward["sol"]["row_names"], forward["info"]["bads"])]
    if noise_cov is not None:
        inputs += [("noise_cov", noise_cov.ch_names, noise_cov["bads"])]
    offered = dict.fromkeys(
        evoked.ch_names[pick]
        for evoked in evokeds
        for pick in mne.pick_types(evoked.info, True, True, ref_meg=False, exclude=[])
    )
    dropped: dict[str, str] = {}
    for what, has, bads in inputs:
        present = set(has)
        for name in offered:
            if name in bads:
                dropped.setdefault(name, f"bad in {what}")
            elif name not in present:
                dropped.setdefault(name, f"missing from {what}")
    names = [name for name in offered if name not in dropped]
    if not names:
        starts = "; ".join(f"{what}, {has[:2]}" for what, has, _ in inputs)
        raise ValueError(
            "evoked, forward and noise_cov have no good MEG or EEG channel in common. "
            f"Their names start: {starts}. Compute all three from the same recording, "
            "or rename the channels."
        )
    return names, dropped


def _channels(info: mne.Info, names: Sequence[str], kind: int) -> list[dict[str, Any]]:
    wanted = set(names)
    return [ch for ch in info["chs"] if ch["kind"] == kind and ch["ch_name"] in wanted]


def check_recording(
    recording: Any, names: Sequence[str], model: mne.Info, model_name: str
) -> None:
    """Check an Evoked's values, and its CTF compensation against a model's."""
    grade, expected = (
        {int(ch["coil_type"]) >> 16 for ch in _channels(info, names, FIFF.FIFFV_MEG_CH)}
        for info in (recording.info, model)
    )
    if grade != expected:
        raise ValueError(
            f"The data have compensation grade {max(grade)} but {model_name} has grade "
            f"{max(expected)}. Call apply_gradient_compensation({max(expected)}) on the "
            "Raw before averaging, or recompute the forward and the covariance at the "
            "data's grade."
        )
    if isinstance(recording, mne.Evoked):
        if np.iscomplexobj(recording.data):
            raise ValueError("The data are complex. Pass a real-valued Evoked.")
        check_finite(recording.data, recording.ch_names, names)


def check_finite(data: Floats, all_names: Sequence[str], names: Sequence[str]) -> None:
    """Name the fitted channels that hold NaN or infinite values, if any."""
    rows = np.flatnonzero(~np.isfinite(data).all(axis=1)).tolist()
    broken = [all_names[row] for row in rows if all_names[row] in names]
    if broken:
        raise ValueError(
            f"The data hold NaN or infinite values in {', '.join(broken[:10])}"
            f"{' and more' * (len(broken) > 10)}. Repair them, or add the channels to "
            "info['bads']."
        )


def _check_eeg_reference(info: mne.Info, names: Sequence[str]) -> None:
    eeg = {ch["ch_name"] for ch in _channels(info, names, FIFF.FIFFV_EEG_CH)}
    for proj in info["projs"]:
        average = proj["kind"] == FIFF.FIFFV_PROJ_ITEM_EEG_AVREF
        if average or proj["desc"].startswith("Average EEG"):
            eeg -= set(proj["data"]["col_names"])
    if eeg:
        raise ValueError(
            "EEG needs an average-reference projector, so that the data and the "
            "forward share one reference. Call "
            "evoked.set_eeg_reference('average', projection=True)."
        )


def projected_out(projs: Sequence[mne.Projection], names: Sequence[str]) -> Floats:
    """Return an orthonormal basis, (n_channels, n), of what projectors remove."""
    vectors = [np.zeros(len(names))]
    for proj in projs:
        for row in proj["data"]["data"]:
            weight = dict(zip(proj["data"]["col_names"], row, strict=True))
            vector = np.array([weight.get(name, 0.0) for name in names], float)
            vectors.append(vector / (np.linalg.norm(vector) or 1.0))
    return orth(np.transpose(vectors), rcond=1e-2)  # MNE's threshold for redundancy


def check_same_projectors(info: mne.Info, model: mne.Info, names: list[str]) -> None:
    """Check that nothing was projected out of the data that the whitener keeps."""
    if info is model:
        return
    removed = projected_out([proj for proj in info["projs"] if proj["active"]], names)
    known = projected_out(model["projs"], names)
    if not np.allclose(known @ (known.T @ removed), removed, atol=1e-3):
        raise ValueError(
            "These data had projectors applied that the first (or fitted) Evoked "
            "lacks. Give all recordings the same projectors with add_proj()."
        )
