"""The noise model of the fitted channels, and the whitener that it starts from.

The initial whitener is MNE's, of the user's covariance or of white noise. `noise_estimation`
then refines it against the data.
"""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from typing import Any, Self

import mne
import numpy as np
from mne.io.constants import FIFF

from .._io.sensors import SCALINGS, bipolar_pairs, channel_types_of, rows_of
from .._utils.linalg import complement, stack, unit
from .._utils.messages import Remedy, abbreviate, with_remedies
from .._utils.process import collect_warnings, one_thread
from .._utils.typing import Floats, Indices
from .bipolar import BipolarMontage

# A variance below this share of the largest one is a rounding error. MNE calls a whitener
# unstable from the same ratio on.
_ROUNDING_VARIANCE = 1e-10
# As in MNE, a projection vector should keep this much of its length on the fitted channels.
_MIN_PROJECTOR_LENGTH = 0.9


@dataclass(frozen=True)
class NoiseModel:
    """The noise of a single trial, represented by its whitener.

    Each step that refines the model multiplies the whitener by a further matrix.

    Attributes
    ----------
    names
        The fitted channels, in the order of the first Evoked.
    whitener : shape (rank, n_channels)
        The matrix that gives the noise unit variance. It also applies the projectors.
    dropped
        For each MEG or EEG channel that is not fitted, the reason.
    given
        Whether the user gave a covariance.
    origin
        What the noise was estimated from: ``"noise_cov"``, ``"trials"``, ``"noise_span"``
        or ``"head model"``, for example.
    shrinkage
        How far, from 0 to 1, the correlations between channels rest on a model and not on
        measured noise.
    n_noiseless
        How many directions of the covariance were left out because they hold almost no noise.
    """

    names: list[str]
    whitener: Floats
    dropped: dict[str, str] = field(default_factory=dict)
    given: bool = True
    origin: str = "noise_cov"
    shrinkage: float = 0.0
    n_noiseless: int = 0

    def rows(self, names: Sequence[str]) -> list[int]:
        """Return the index of each fitted channel in another list of channel names."""
        return rows_of(self.names, names)

    def whiten(self, evoked: mne.Evoked, nave: float) -> Floats:
        """Return an average of ``nave`` trials with unit noise, shape (rank, n_times)."""
        return np.sqrt(nave) * (self.whitener @ evoked.data[self.rows(evoked.ch_names)])

    def transformed(self, matrix: Floats) -> Self:
        """Return the model whose whitener is followed by ``matrix``, shape (new_rank, rank)."""
        return replace(self, whitener=matrix @ self.whitener)

    def project_out(self, topographies: Floats) -> Self:
        """Return the model whose whitener removes ``topographies``, shape (n_channels, n).

        This is the same as giving the noise an infinite variance along each topography.
        """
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
) -> tuple[Floats, list[str | Warning]]:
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
        Whether the whitener will be checked against the data afterwards. An estimated
        rank that is too high then needs no warning.

    Returns
    -------
    whitener : shape (rank, n_channels)
    warnings
        The warnings that the caller should give. They are returned, so that a fit that
        takes the whitener from the cache can give them too.
    """
    cov = noise_cov or _white_covariance(gain_sample, names, info, montage)
    if montage:
        cov = montage.without_loops(cov, names)
    return _whitener(cov, info, names, rank, regularised)


def whitening_facts(info: mne.Info) -> list[Any]:
    """Return the parts of an Info that the initial whitener depends on, as a cache key."""
    kinds = np.array([(ch["kind"], ch["coil_type"], ch["unit"]) for ch in info["chs"]])
    keys = ("ch_names", "projs", "comps", "proc_history", "custom_ref_applied")
    return [kinds, sorted(info["bads"]), *(info.get(key) for key in keys)]


def check_variances(
    noise_cov: mne.Covariance, names: list[str], info: mne.Info
) -> None:
    """Raise a ValueError unless each channel in ``names`` has a finite, positive variance.

    One EEG electrode may have a variance of zero. That is the reference electrode, which
    the average-reference projector gives a variance.
    """
    variances = noise_cov.data if noise_cov["diag"] else np.diag(noise_cov.data)
    invalid = {
        name
        for name, variance in zip(noise_cov.ch_names, variances, strict=True)
        if not 0 < variance < np.inf
    }
    invalid &= set(names)
    if len(invalid) == 1 and variances[noise_cov.ch_names.index(*invalid)] == 0:
        electrodes = np.array(names)[channel_types_of(info, names) == "eeg"]
        invalid -= set(electrodes).difference(bipolar_pairs(info)[0])
    if invalid:
        error = ValueError(
            "noise_cov has no finite, positive variance for "
            f"{abbreviate(sorted(invalid))}. Add those channels to info['bads'], or "
            "recompute the covariance."
        )
        raise with_remedies(error, Remedy.MARK_BAD_CHANNEL)


def sensor_noise_root(
    gain: Floats, names: list[str], info: mne.Info, montage: BipolarMontage | None
) -> Floats:
    """Return a square root, (n_channels, n_sensors), of the covariance of sensor noise.

    The noise is independent between sensors. Its variance in a channel is the mean energy
    of the gain in the channels of that type, which puts all types on an equal footing.

    Parameters
    ----------
    gain : shape (n_sampled, n_orient, n_channels)
        The lead fields of a sample of the sources.
    names, info
        The names of the channels, and the measurement info that gives their types.
    montage
        The bipolar montage, if any. Channels that share an electrode share its noise.
    """
    energies = np.einsum("joc,joc->c", gain, gain)
    type_index = np.unique(channel_types_of(info, names), return_inverse=True)[1]
    type_means = np.bincount(type_index, energies) / np.bincount(type_index)
    variances = type_means[type_index]
    mixing = unit(montage.matrix(names)[0]) if montage else np.eye(len(names))
    return np.sqrt(variances)[:, None] * mixing


def row_variances(whitener: Floats, kinds: Indices) -> tuple[Floats, Indices]:
    """Return the noise variance along each row of a whitener, and a mask of the EEG rows.

    ``kinds`` holds the type of each channel. Both results have shape (rank,). The variances
    are in the units of ``SCALINGS``, which make magnetometers and gradiometers comparable.
    """
    squares = np.sum((whitener * [SCALINGS[kind] for kind in kinds]) ** 2, axis=1)
    on_eeg = whitener[:, kinds == "eeg"]
    return 1 / squares, np.count_nonzero(on_eeg, axis=1) > 0


def _white_covariance(
    gain: Floats, names: list[str], info: mne.Info, montage: BipolarMontage | None
) -> mne.Covariance:
    """Return the covariance of sensor noise that gives all channel types the same SNR."""
    root = sensor_noise_root(gain, names, info, montage)
    # With a little of the sources' covariance added, a limited rank keeps the directions
    # in which the sources are strongest, and not arbitrary ones.
    square = root @ root.T + 1e-3 * stack(gain).T @ stack(gain)
    moment = 1e-9  # A·m. Any value would do, but MNE expects variances of a usual size.
    return mne.Covariance(moment**2 * square, names, [], [], nfree=0)


def _whitener(
    noise_cov: mne.Covariance,
    info: mne.Info,
    names: list[str],
    rank: Any,
    regularised: bool,
) -> tuple[Floats, list[str | Warning]]:
    """Return MNE's whitener, shape (rank, n_channels), and the warnings to give about it.

    Unless the user gave a rank, directions that hold only rounding errors are dropped.

    MNE's RuntimeWarnings are discarded, because several do not apply here: rounding errors
    are dropped, regularisation copes with an overestimated rank, and bipolar EEG needs no
    average reference. The faults that do matter are tested for below.
    """
    # MNE completes a dict of ranks in place, so it gets a copy.
    # It runs on one thread, because the idle threads of SciPy's pool would slow later steps.
    with one_thread(), collect_warnings() as from_mne:
        whitener, _ = mne.cov.compute_whitener(
            noise_cov, info, picks=names, rank=copy(rank), pca=True, verbose="warning"
        )
    warnings: list[str | Warning] = [
        warning for warning in from_mne if not isinstance(warning, RuntimeWarning)
    ]
    warnings += _shortened_projectors([*info["projs"], *noise_cov["projs"]], names)

    kinds = channel_types_of(info, names)
    stable = _without_rounding(whitener, kinds)
    if rank is None:
        whitener = stable
    elif len(stable) < len(whitener):
        warnings.append(
            f"rank={rank!r} exceeds the rank of the noise covariance: only {len(stable)} of "
            f"the {len(whitener)} directions that it keeps hold more than rounding errors, so "
            "the whitener is unstable. Lower the rank, or pass rank=None."
        )

    if not regularised:
        n_meg = np.count_nonzero(~row_variances(whitener, kinds)[1])
        if n_meg > (limit := _maxwell_rank(info, names, rank)):
            warnings.append(
                f"The noise covariance has rank {n_meg} in the MEG channels, but Maxwell "
                f"filtering left the data rank {limit}. Pass rank='info', or compute the "
                "covariance from data that were filtered in the same way."
            )
    return whitener, warnings


def _without_rounding(whitener: Floats, kinds: Indices) -> Floats:
    """Return the whitener without the directions that hold only rounding errors.

    ICA and Maxwell filtering leave such directions. If the data were ever stored in single
    precision, they can be large enough to count in MNE's estimate of the rank.
    """
    variances, is_eeg = row_variances(whitener, kinds)
    largest = np.where(
        is_eeg, variances[is_eeg].max(initial=0), variances[~is_eeg].max(initial=0)
    )
    return whitener[variances > _ROUNDING_VARIANCE * largest]


def _shortened_projectors(projs: list[mne.Projection], names: list[str]) -> list[str]:
    """Return a warning if projection vectors lose much of their length on the fitted channels.

    An average reference is exempt, unless only one of its electrodes is fitted.
    """
    fitted = set(names)
    shortened: dict[str, float] = {}
    for proj in projs:
        columns = [name in fitted for name in proj["data"]["col_names"]]
        if proj["kind"] == FIFF.FIFFV_PROJ_ITEM_EEG_AVREF and sum(columns) != 1:
            continue
        for length in np.linalg.norm(proj["data"]["data"][:, columns], axis=1):
            if 0 < length < _MIN_PROJECTOR_LENGTH:
                shortened[proj["desc"]] = length
    if not shortened:
        return []
    listed = abbreviate(f"{name} ({length:.0%})" for name, length in shortened.items())
    return [
        f"These projectors keep only part of their length on the fitted channels: {listed}. "
        "If the other channels were bad when the projectors were computed, compute them "
        "again without those channels. If they were good, call info.normalize_proj()."
    ]


def _maxwell_rank(info: mne.Info, names: list[str], rank: Any) -> float:
    """Return the highest MEG rank that the recording's processing history allows.

    The limit is infinite if there is no history, or if ``rank`` sets the rank of the MEG.
    """
    if isinstance(rank, str) or not info.get("proc_history"):
        return np.inf
    # Only the names of this covariance are read.
    channels = mne.Covariance(np.ones(len(names)), names, [], [], nfree=0)
    limits = mne.compute_rank(
        channels, "info", info=info, proj=False, verbose="warning"
    )
    estimated = limits.keys() - {"eeg", *(rank or {})}
    return min((limits[kind] for kind in estimated), default=np.inf)
