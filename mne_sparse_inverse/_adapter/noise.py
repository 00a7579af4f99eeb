"""The fitted channels and their noise."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import mne
import numpy as np

from .._io.sensors import SCALINGS, bipolar_pairs, channel_types_of, rows_of
from .._utils.linalg import complement, stack, unit
from .._utils.messages import abbreviate
from .._utils.process import collect_warnings, one_thread
from .._utils.typing import Floats, Indices
from .bipolar import BipolarMontage


@dataclass(frozen=True)
class NoiseModel:
    """One trial's noise, held as its whitener. Every step that refines it is a `then`.

    Attributes
    ----------
    names
        The fitted channels, in the order of the first Evoked.
    whitener : shape (rank, n_channels)
        It also removes what the projectors remove.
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
    shrinkage: float = 0.0
    n_noiseless: int = 0

    def rows(self, names: Sequence[str]) -> list[int]:
        """Return where the fitted channels stand in another list of names."""
        return rows_of(self.names, names)

    def whiten(self, evoked: mne.Evoked, nave: float) -> Floats:
        """Return an average of ``nave`` trials with noise of unit variance."""
        return np.sqrt(nave) * (self.whitener @ evoked.data[self.rows(evoked.ch_names)])

    def transformed(self, matrix: Floats) -> Self:
        """Apply a matrix to what is whitened."""
        return replace(self, whitener=matrix @ self.whitener)

    def project_out(self, topographies: Floats) -> Self:
        """Give infinite noise to some topographies, given as columns, so that none passes."""
        if not topographies.size:
            return self
        return self.transformed(complement(self.whitener @ topographies).T)


def initial_whitener(
    noise_cov: mne.Covariance | None,
    info: mne.Info,
    names: list[str],
    gain_sample: Floats,
    montage: BipolarMontage | None,
    rank: Any,
    regularised: bool,
) -> tuple[Floats, list[str]]:
    """Compute the whitener of the user's covariance, or of white noise if there is none.

    Parameters
    ----------
    noise_cov
        The covariance of single trials, or None.
    info, names
        The measurement info of the data, and the names of the channels to whiten.
    gain_sample : shape (n_sampled, n_orient, n_channels)
        The result of `sample_gain`. Without a covariance it balances the channel types.
    montage
        The bipolar montage, if the EEG is bipolar.
    rank
        The rank of the noise, as in :func:`mne.compute_rank`.
    regularised
        Whether the whitener will be checked against the data afterwards. A rank that is
        too high then needs no warning.

    Returns
    -------
    whitener : shape (rank, n_channels)
    warnings
        The texts of the warnings that the caller should give.
    """
    cov = noise_cov or _even_covariance(gain_sample, names, info, montage)
    if montage:
        cov = montage.without_loops(cov, names)
    return _whitener(cov, info, names, rank, regularised)


def sensor_noise_root(
    gain: Floats, names: list[str], info: mne.Info, montage: BipolarMontage | None
) -> Floats:
    """Return a root of the covariance that each sensor's own noise gives the channels.

    Its variance is the mean energy of the gain in the channels of its type.
    """
    kinds, energies = channel_types_of(info, names), np.einsum("joc,joc->c", gain, gain)
    kind = np.unique(kinds, return_inverse=True)[1]
    variances = (np.bincount(kind, energies) / np.bincount(kind))[kind]
    mixing = unit(montage.matrix(names)[0]) if montage else np.eye(len(names))
    return np.sqrt(variances)[:, None] * mixing


def _even_covariance(
    gain: Floats, names: list[str], info: mne.Info, montage: BipolarMontage | None
) -> mne.Covariance:
    """Return white noise under which every type of channel sees sources equally well."""
    root = sensor_noise_root(gain, names, info, montage)
    # A trace of the sources' fields makes a limited rank keep their directions.
    square = root @ root.T + 1e-3 * stack(gain).T @ stack(gain)
    moment = 1e-9  # A·m; any would do, but MNE expects variances of a usual size
    return mne.Covariance(moment**2 * square, names, [], [], nfree=0)


def check_variances(
    noise_cov: mne.Covariance, names: list[str], info: mne.Info
) -> None:
    """One electrode may have none: the reference, which the average's projector gives some."""
    variances = noise_cov.data if noise_cov["diag"] else np.diag(noise_cov.data)
    silent = {
        n
        for n, v in zip(noise_cov.ch_names, variances, strict=True)
        if not 0 < v < np.inf
    }
    silent &= set(names)
    if len(silent) == 1 and variances[noise_cov.ch_names.index(*silent)] == 0:
        electrodes = np.array(names)[channel_types_of(info, names) == "eeg"]
        silent -= set(electrodes).difference(bipolar_pairs(info)[0])
    if silent:
        raise ValueError(
            f"noise_cov has no finite, positive variance for {abbreviate(sorted(silent))}. Add "
            "those channels to info['bads'], or recompute the covariance."
        )


def _whitener(
    noise_cov: mne.Covariance,
    info: mne.Info,
    names: list[str],
    rank: Any,
    regularised: bool,
) -> tuple[Floats, list[str]]:
    """Return MNE's whitener, less directions that are only rounding; and its warnings.

    A rank that is too high is worth no warning if the caller will ``regularised`` it.
    """
    with one_thread(), collect_warnings() as remarks:  # idle threads would slow us
        whitener, _ = mne.cov.compute_whitener(
            noise_cov, info, picks=names, rank=rank, pca=True, verbose="warning"
        )
    dealt_with = ["The largest eigenvalue of the"] * (rank is None)
    dealt_with += ["Something went wrong in the data-driven"] * regularised
    dealt_with += ["No average EEG reference"]  # all that needs one has it by now
    if rank is None:
        whitener = _without_rounding(whitener, channel_types_of(info, names))
    return whitener, [
        r for r in map(str, remarks) if not r.startswith(tuple(dealt_with))
    ]


def whitening_facts(info: mne.Info) -> list[Any]:
    """Return all of an Info that `_whitener` goes by."""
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
