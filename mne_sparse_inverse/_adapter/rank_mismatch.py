"""Compare two conditions only in the channels and directions that both have."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Self

import mne
import numpy as np

from .._io.sensors import SCALINGS, channel_types_of, projector_basis, rows_of
from .._utils.linalg import whitening
from .._utils.messages import abbreviate, warn
from .._utils.typing import Floats, Indices
from .channels import check_finite

RANK_MISMATCH = "flat, bridged or interpolated in one condition"


@dataclass(frozen=True)
class RankMismatch:
    """What one condition lacks: some ``channels``, and ``topographies`` on all ``names``."""

    names: list[str]
    channels: list[str]
    topographies: Floats

    @classmethod
    def of(
        cls, sides: Sequence[Iterable[Floats]], info: mne.Info, names: list[str]
    ) -> Self:
        """Find it from each condition's trials or segments, on those names; and warn of it."""
        nothing = cls(names, [], np.zeros((0, len(names))))
        scales = np.array([SCALINGS[kind] for kind in channel_types_of(info, names)])
        (one, n_one), (other, n_other) = (_covariance(x, scales, names) for x in sides)
        if not (one.any() and other.any()):
            return nothing
        medians = [np.median(np.diag(x)) + 1e-100 for x in (one, other)]
        if (decibels := 10 * np.log10(max(medians) / min(medians))) > 30:
            warn(
                f"The two conditions differ by {decibels:.0f} dB in most channels. Is one "
                "in other units, such as µV stored as V? Then scale the data to MNE's units."
            )
        if min(n_one, n_other) < 2 * len(names):  # too few to fill all directions
            one, other = np.diag(np.diag(one)), np.diag(np.diag(other))
        removed = projector_basis(info["projs"], names)
        rows, topographies = lacking(one, other, removed)
        found = cls(names, [names[row] for row in rows], topographies * scales)
        for step in found.steps:
            warn(
                f"{step} Clean both conditions alike, and mark noisy channels bad in both."
            )
        return found

    @property
    def steps(self) -> list[str]:
        """A sentence that names it, if there is any."""
        count = len(self.topographies)
        directions = f"{count} direction{'s' * (count > 1)} in sensor space"
        parts = [abbreviate(self.channels)] * bool(self.channels) + [directions] * bool(
            count
        )
        return [
            "Left out, as one condition lacks them (flat, bridged, interpolated or removed by "
            f"ICA): {' and '.join(parts)}."
        ] * bool(parts)

    def on(self, names: list[str]) -> Floats:
        """Return the topographies on some of the channels, as columns."""
        return self.topographies.T[rows_of(names, self.names)]


def _covariance(
    parts: Iterable[Floats], scales: Floats, names: list[str]
) -> tuple[Floats, float]:
    """Return that of the first hundred, and about how many independent samples they hold."""
    total, count, n_samples = np.zeros((len(scales), len(scales))), 0.0, 0
    for part in islice(parts, 100):
        check_finite(part, names, names)
        part = (part - part.mean(axis=1, keepdims=True)) / scales[:, None]
        total += part @ part.T
        steps = np.diff(part)
        # Twice the number of cycles at the root mean square frequency
        count += (
            part.shape[1] * np.sqrt(np.sum(steps**2) / (np.sum(part**2) or 1)) / np.pi
        )
        n_samples += part.shape[1]
    return total / max(n_samples, 1), count


_LACKING = 1e-3  # of the other condition's variance along a direction
_OWN = 0.3  # of a channel's weight, that must lie in the missing directions


def lacking(one: Floats, other: Floats, removed: Floats) -> tuple[Indices, Floats]:
    """Return the channels to leave out, and as rows the topographies to project out.

    ``one`` and ``other`` are the channels' covariances, and ``removed`` is a basis, as columns,
    of what projectors take from both anyway.

    A flat or bridged channel leaves a spatial filter ``w`` with no output in one condition,
    which lies on that channel. So does interpolation, but ``w`` then spreads to the channel's
    neighbours. After ICA it may spread to all, and what was removed is the topography ``C w``,
    with ``C`` the covariance of the other condition.
    """
    one, other = one / np.trace(one), other / np.trace(other)
    root = whitening(one + other, ridge=0.0, least=1e-9)
    shares, axes = np.linalg.eigh(root.T @ one @ root)
    shares /= np.mean(np.diag(root.T @ (one + other) @ root))
    channels, topographies = np.zeros(len(one), bool), [np.zeros((0, len(one)))]
    for missing, whole in [(shares < _LACKING, other), (shares > 1 - _LACKING, one)]:
        filters = np.linalg.qr(root @ axes[:, missing])[0]
        filters, sizes, _ = np.linalg.svd(
            filters - removed @ (removed.T @ filters), False
        )
        filters = filters[:, sizes > _OWN]
        own = np.sum(filters**2, axis=1) > _OWN
        channels |= own
        _, sizes, turn = np.linalg.svd(filters[~own], full_matrices=False)
        topographies.append(turn[sizes > _OWN] @ filters.T @ whole)
    return np.flatnonzero(channels), np.vstack(topographies)
