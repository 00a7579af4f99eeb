"""Find the channels and directions in sensor space that only one condition of a contrast has.

If a channel was interpolated, or an ICA component removed, in one condition alone, the
conditions differ there for no reason in the brain. They are compared only in what both have.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Self

import mne
import numpy as np

from .._io.sensors import SCALINGS, channel_types_of, projector_basis, rows_of
from .._utils.linalg import whitening
from .._utils.messages import Remedy, abbreviate, warn
from .._utils.typing import Floats, Indices
from .channels import check_finite

RANK_MISMATCH = "flat, bridged or interpolated in one condition"

# A condition lacks a direction if it has less than this share of the two conditions' variance.
_MISSING_VARIANCE = 1e-3
# A channel is left out if more than this share of it lies in the missing directions.
_CHANNEL_SHARE = 0.3
# A missing direction counts only while it keeps this much of its unit length, after the
# projectors have been applied and after channels have been left out.
_MIN_LENGTH = 0.3


@dataclass(frozen=True)
class RankMismatch:
    """The channels and directions that one condition lacks, and that the contrast leaves out.

    Attributes
    ----------
    names
        All the channels that were compared.
    channels
        The channels to leave out.
    topographies : shape (n_directions, len(names))
        The topographies to project out.
    """

    names: list[str]
    channels: list[str]
    topographies: Floats

    @classmethod
    def of(
        cls, conditions: Sequence[Iterable[Floats]], info: mne.Info, names: list[str]
    ) -> Self:
        """Compare the covariances of two conditions, and warn of any mismatch.

        Parameters
        ----------
        conditions
            For each condition, its trials or segments, each of shape (len(names), n_times).
        info, names
            The measurement info, and the names of the channels in the segments.
        """
        nothing = cls(names, [], np.zeros((0, len(names))))
        scales = np.array([SCALINGS[kind] for kind in channel_types_of(info, names)])
        (first, n_first), (second, n_second) = (
            _covariance(segments, scales, names) for segments in conditions
        )
        if not (first.any() and second.any()):
            return nothing
        medians = [np.median(np.diag(cov)) + 1e-100 for cov in (first, second)]
        if (decibels := 10 * np.log10(max(medians) / min(medians))) > 30:
            warn(
                f"The two conditions differ by {decibels:.0f} dB in most channels. Is one "
                "in other units, such as µV stored as V? Then scale the data to MNE's units.",
                Remedy.SCALE_DATA,
            )
        if min(n_first, n_second) < 2 * len(names):
            # So few samples cannot fill all directions, so compare only the variances.
            first, second = np.diag(np.diag(first)), np.diag(np.diag(second))
        removed = projector_basis(info["projs"], names)
        rows, topographies = _find_mismatch(first, second, removed)
        found = cls(names, [names[row] for row in rows], topographies * scales)
        for step in found.steps:
            warn(
                f"{step} Clean both conditions alike, and mark noisy channels bad in both.",
                Remedy.MARK_BAD_CHANNEL,
            )
        return found

    @property
    def steps(self) -> list[str]:
        """A sentence for the methods paragraph on what was left out, or an empty list."""
        parts = []
        if self.channels:
            parts.append(abbreviate(self.channels))
        if count := len(self.topographies):
            noun = "directions" if count > 1 else "direction"
            parts.append(f"{count} {noun} in sensor space")
        if not parts:
            return []
        return [
            "Left out, as one condition lacks them (flat, bridged, interpolated or removed by "
            f"ICA): {' and '.join(parts)}."
        ]

    def on(self, names: list[str]) -> Floats:
        """Return the topographies on some channels, shape (len(names), n_directions)."""
        return self.topographies.T[rows_of(names, self.names)]


def _covariance(
    segments: Iterable[Floats], scales: Floats, names: list[str]
) -> tuple[Floats, float]:
    """Return the covariance of the segments, and about how many independent samples they hold.

    Each channel is first divided by its entry in ``scales``.
    """
    total = np.zeros((len(scales), len(scales)))
    n_independent = 0.0
    n_samples = 0
    for segment in segments:
        check_finite(segment, names, names)
        segment = (segment - segment.mean(axis=1, keepdims=True)) / scales[:, None]
        total += segment @ segment.T
        differences = np.diff(segment)
        # Count two independent samples for each cycle at the root-mean-square frequency.
        n_independent += (
            segment.shape[1]
            * np.sqrt(np.sum(differences**2) / (np.sum(segment**2) or 1))
            / np.pi
        )
        n_samples += segment.shape[1]
    return total / max(n_samples, 1), n_independent


def _find_mismatch(
    first: Floats, second: Floats, removed: Floats
) -> tuple[Indices, Floats]:
    """Return the rows of the channels to leave out, and the topographies to project out.

    ``first`` and ``second`` are the covariances of the conditions. ``removed``, shape
    (n_channels, n), is an orthonormal basis of what the projectors remove from both. The
    topographies have shape (n_directions, n_channels).

    Each fault leaves a spatial filter ``w`` that has no output in one condition. For a flat or
    bridged channel, ``w`` lies on that channel. For an interpolated channel it also spreads to
    the neighbours. After ICA it may spread to all channels, and what was removed is then the
    topography ``C w``, where ``C`` is the covariance of the intact condition.
    """
    first, second = first / np.trace(first), second / np.trace(second)
    root = whitening(first + second, ridge=0.0, least=1e-9)
    shares, axes = np.linalg.eigh(root.T @ first @ root)
    shares /= np.mean(np.diag(root.T @ (first + second) @ root))
    channels = np.zeros(len(first), bool)
    topographies = [np.zeros((0, len(first)))]
    for missing, intact in [
        (shares < _MISSING_VARIANCE, second),
        (shares > 1 - _MISSING_VARIANCE, first),
    ]:
        filters = np.linalg.qr(root @ axes[:, missing])[0]
        filters, lengths, _ = np.linalg.svd(
            filters - removed @ (removed.T @ filters), full_matrices=False
        )
        filters = filters[:, lengths > _MIN_LENGTH]
        affected = np.sum(filters**2, axis=1) > _CHANNEL_SHARE
        channels |= affected
        _, lengths, rotation = np.linalg.svd(filters[~affected], full_matrices=False)
        topographies.append(rotation[lengths > _MIN_LENGTH] @ filters.T @ intact)
    return np.flatnonzero(channels), np.vstack(topographies)
