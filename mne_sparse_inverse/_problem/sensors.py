"""The fitted channels, and how they are whitened."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import mne
import numpy as np
from scipy.linalg import orth

from .._utils.names import some
from .._utils.shared import caught, one_thread
from .._utils.typing import Floats, Indices

SCALINGS = {"mag": 1e-15, "grad": 1e-13, "eeg": 1e-6}  # as in MNE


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
        return np.sqrt(nave) * (self.whitener @ evoked.data[self.rows(evoked.ch_names)])

    def rows(self, names: Sequence[str]) -> list[int]:
        """Return where the fitted channels stand in another list of names."""
        return rows_of(self.names, names)


def rows_of(names: Sequence[str], among: Sequence[str]) -> list[int]:
    place = {name: row for row, name in enumerate(among)}
    return [place[name] for name in names]


def kinds_of(info: mne.Info, names: Sequence[str]) -> Indices:
    """Return the types of some MEG or EEG channels; MNE's picking by name is slow."""
    rows = rows_of(names, info.ch_names)
    return np.array([mne.channel_type(info, row) for row in rows])


def make_whitener(
    noise_cov: mne.Covariance, info: mne.Info, names: list[str], rank: Any, mend: bool
) -> tuple[Floats, list[str]]:
    """Return MNE's whitener, less directions that are only rounding; and its warnings.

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
            f"noise_cov has no finite, positive variance for {some(sorted(silent))}. Add "
            "those channels to info['bads'], or recompute the covariance."
        )
    with one_thread(), caught() as remarks:  # idle threads would slow us
        whitener, _ = mne.cov.compute_whitener(
            noise_cov, info, picks=names, rank=rank, pca=True, verbose="warning"
        )
    dealt_with = ["The largest eigenvalue of the"] * (rank is None)
    dealt_with += ["Something went wrong in the data-driven"] * mend
    if rank is None:
        whitener = _without_rounding(whitener, kinds_of(info, names))
    return whitener, [
        r for r in map(str, remarks) if not r.startswith(tuple(dealt_with))
    ]


def whitening_facts(info: mne.Info) -> list[Any]:
    """Return all of an Info that `make_whitener` goes by."""
    kinds = np.array([(ch["kind"], ch["coil_type"], ch["unit"]) for ch in info["chs"]])
    facts = ("ch_names", "projs", "comps", "proc_history", "custom_ref_applied")
    return [kinds, sorted(info["bads"]), *(info.get(key) for key in facts)]


def row_variances(whitener: Floats, kinds: Indices) -> tuple[Floats, Indices]:
    """Return the variance that each row of a whitener undoes, and whether it is EEG's."""
    squares = np.sum((whitener * [SCALINGS[kind] for kind in kinds]) ** 2, axis=1)
    on_eeg = whitener[:, kinds == "eeg"]
    return 1 / squares, np.count_nonzero(on_eeg, axis=1) > 0


def _without_rounding(whitener: Floats, kinds: Indices) -> Floats:
    """Drop directions in which the covariance holds nothing but rounding errors.

    ICA and Maxwell filtering leave those, and after a stay in single precision they
    can pass MNE's estimate of the rank.
    """
    variances, eeg = row_variances(whitener, kinds)
    most = np.where(eeg, variances[eeg].max(initial=0), variances[~eeg].max(initial=0))
    return whitener[variances > 1e-10 * most]


def projected_out(projs: Sequence[mne.Projection], names: Sequence[str]) -> Floats:
    """Return an orthonormal basis, (n_channels, n), of what projectors remove."""
    vectors = [np.zeros(len(names))]
    for proj in projs:
        for row in proj["data"]["data"]:
            weight = dict(zip(proj["data"]["col_names"], row, strict=True))
            vector = np.array([weight.get(name, 0.0) for name in names], float)
            vectors.append(vector / (np.linalg.norm(vector) or 1.0))
    return orth(np.transpose(vectors), rcond=1e-2)  # MNE's threshold for redundancy
