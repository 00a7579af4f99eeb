"""Single spikes in units of their background: aligned, sorted, and each given a dipole."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import mne
import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist

from .._adapter.prepare import prepare
from .._adapter.whitening import shrinkage_whitener
from .._detection.joint import DIPOLE, JointModel
from .._detection.posterior import DetectedSource, locate
from .._detection.search_space import SearchSpace
from .._utils.linalg import unit
from .._utils.process import log_level
from .._utils.typing import Floats, Indices
from .sorting import sort_spikes

BEFORE = -0.15  # s from a mark, up to which there is only background
_REACH, _JITTER = 0.06, 0.02  # s by which a mark may be off at most, and usually is
_WIDTHS = np.array([0.01, 0.02, 0.04])  # s, from a spike's deviation to a sharp wave's
_ONE_FOCUS = 0.02  # m


@dataclass(frozen=True)
class MarkedSpikes:
    """Marked spikes. ``background`` marks the samples before them; or all, if those are few."""

    epochs: mne.BaseEpochs
    space: SearchSpace
    background: Indices

    @classmethod
    def of(
        cls, epochs: mne.BaseEpochs, forward: Any, noise_cov: Any, given: Any
    ) -> Self:
        before = epochs.times <= BEFORE
        options: Any = {"tmin": -_REACH, "tmax": _REACH} | {
            key: given[key] for key in ("rank", "labels", "weights") if key in given
        }
        if enough := before.sum() >= max(10, 0.1 * epochs.info["sfreq"]):
            with log_level("warning"):
                epochs = epochs.copy().apply_baseline((None, BEFORE))
            options["noise_span"] = None, BEFORE
        data = prepare(epochs, forward, noise_cov, options, clean=True)
        space = SearchSpace.of(data.model, data.estimated_noise)
        return cls(epochs, space, before | (not enough))

    @cached_property
    def _fields(self) -> Floats:
        """Each one's field in a bump at each time, with unit noise along a typical dipole's.

        The bump has the width in which they are largest, which is their own.
        """
        candidates, noise = self.space.candidates, self.space.noise
        data = self.space.basis.T @ noise.whitener @ self.epochs.get_data(noise.names)
        best, highest = data, -np.inf
        for width in self.epochs.info["sfreq"] * _WIDTHS:
            fields = gaussian_filter1d(data, width) - gaussian_filter1d(data, 2 * width)
            energies = np.sum((candidates.typical_field_root @ fields) ** 2, axis=1)
            usual = np.median(energies[:, self.background]) or 1.0
            height = np.median(energies[:, self._near], axis=0).max() - usual
            if height > highest:
                best, highest = fields / np.sqrt(usual), height
        return best

    @property
    def _near(self) -> Indices:
        lags = abs(self.epochs.times)
        return np.flatnonzero(lags <= max(_REACH, lags.min()))

    def sorted(self) -> tuple[list[Indices], Indices]:
        """Return the members of each type, the commonest first; and each spike's peak."""
        most = 20  # directions, in which dipoles are seen best
        axes = np.linalg.eigh(self.space.candidates.typical_field_covariance)[1][
            :, -most:
        ]
        fields, near = axes.T @ self._fields, self._near
        if (noise := fields[:, :, self.background]).any():
            fields = shrinkage_whitener(noise)[0] @ fields
            fields /= np.sqrt(np.median(np.mean(fields[:, :, self.background] ** 2, 1)))
        lags = abs(self.epochs.times[near])
        types, shifts = sort_spikes(fields[:, :, near], lags / _JITTER)
        groups = [np.flatnonzero(types == k) for k in np.unique(types[types >= 0])]
        groups = self._joined(groups, near[shifts])
        return sorted(groups, key=lambda x: (-len(x), x[0])), near[shifts]

    def _joined(self, groups: list[Indices], peaks: Indices) -> list[Indices]:
        """Join the types of one focus: those at one place, whose fields do not cancel."""
        fields = unit(np.array([self._field(one, peaks) for one in groups]))
        places = [self.dipole(one, peaks).posterior.mean for one in groups]
        same = (cdist(places, places) < _ONE_FOCUS) & (fields @ fields.T > 0.25)
        foci = connected_components(same)[1]
        return [
            np.sort(np.concatenate([groups[k] for k in np.flatnonzero(foci == focus)]))
            for focus in np.unique(foci)
        ]

    def _field(self, members: Any, peaks: Indices) -> Floats:
        return (
            self._fields[members, :, peaks[members]].sum(axis=0) / len(members) ** 0.5
        )

    def aligned(self, members: Indices, peaks: Indices, name: str) -> mne.EpochsArray:
        """Return some with their peaks at time zero. Their ends are mirrored to fill up."""
        epochs, last = self.epochs, len(self.epochs.times) - 1
        shifts = peaks - np.argmin(abs(epochs.times))
        samples = last - abs(last - abs(np.arange(last + 1) + shifts[:, None]))
        data = np.take_along_axis(epochs.get_data(item=members), samples[:, None], 2)
        # The events stay in their own samples, from which overlaps are told.
        rate = epochs.info["sfreq"] / (getattr(epochs, "_raw_sfreq", None) or np.nan)
        onsets = epochs.events[members, 0] * np.nan_to_num(rate, nan=1.0)
        events = np.ones((len(members), 3), int)
        events[:, 0] = np.round(onsets) + np.arange(len(members))
        with log_level("error"):
            return mne.EpochsArray(data, epochs.info, events, epochs.tmin, {name: 1})

    def dipole(self, members: Any, peaks: Indices) -> DetectedSource:
        """Return the one dipole that best explains some spikes. There is no test."""
        candidates = self.space.candidates
        none = candidates.eye_fields[:0]
        model = JointModel(candidates, self._field(members, peaks)[:, None], none)
        atom = model.best_of(model.choices(DIPOLE, model.locations.grid), none)[1]
        posterior = locate(model, none, model.locations.positions[atom.sources[0]])
        moment = model.moment(posterior.mode, none)
        return DetectedSource(posterior, moment[None], posterior.spread(posterior.mean))
