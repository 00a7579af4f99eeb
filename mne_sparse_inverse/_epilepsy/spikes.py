"""Whiten single spikes by their background, align and sort them, and fit their dipoles."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import mne
import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist

from .._adapter.prepare import prepare
from .._adapter.trials import event_gaps, ranks
from .._adapter.whitening import shrinkage_whitener
from .._detection.artefacts import best_artefact
from .._detection.competitors import with_evidence
from .._detection.joint import DIPOLE, JointModel
from .._detection.posterior import DetectedSource, locate
from .._detection.search_space import SearchSpace
from .._utils.linalg import unit
from .._utils.process import log_level
from .._utils.typing import Floats, Indices
from .sorting import sort_spikes

# Up to this time relative to a mark, in s, the data hold only background activity.
_BACKGROUND_END = -0.15
# The largest and the usual distance of a mark from its spike's peak, in s.
_MAX_SHIFT = 0.06
_USUAL_SHIFT = 0.02
# The standard deviations, in s, of Gaussians that match a spike up to a sharp wave.
_WIDTHS = np.array([0.01, 0.02, 0.04])
# Types whose dipoles are closer than this, in m, may belong to one focus.
_FOCUS_DISTANCE = 0.02


@dataclass(frozen=True)
class MarkedSpikes:
    """The marked spikes of one recording, and the dipoles that may explain them.

    In the methods, ``members`` are indices of spikes, and ``peaks`` has the sample of every
    spike's peak.

    Attributes
    ----------
    epochs
        The spikes, with their marks at time zero.
    space
        The candidate dipoles, whitened by the noise.
    background : shape (n_times,)
        A mask of the samples before the spikes, or of all samples if those are too few.
    """

    epochs: mne.BaseEpochs
    space: SearchSpace
    background: Indices

    @classmethod
    def of(
        cls, epochs: mne.BaseEpochs, forward: Any, noise_cov: Any, method_options: Any
    ) -> Self:
        """Subtract the spikes' baseline, and estimate the noise from their background.

        Parameters
        ----------
        epochs
            The spikes, with their marks at time zero. They are not modified.
        forward, noise_cov
            As in `fit_spikes`.
        method_options
            The user's options, of which ``rank``, ``labels`` and ``weights`` apply here.
        """
        before = epochs.times <= _BACKGROUND_END
        options: Any = {"tmin": -_MAX_SHIFT, "tmax": _MAX_SHIFT} | {
            key: method_options[key]
            for key in ("rank", "labels", "weights")
            if key in method_options
        }
        has_background = before.sum() >= max(10, 0.1 * epochs.info["sfreq"])
        if has_background:
            with log_level("warning"):
                epochs = epochs.copy().apply_baseline((None, _BACKGROUND_END))
            options["noise_span"] = None, _BACKGROUND_END
        data = prepare(epochs, forward, noise_cov, options, clean=True)
        space = SearchSpace.of(data.model, data.estimated_noise)
        return cls(epochs, space, before if has_background else np.ones_like(before))

    @property
    def noise_span(self) -> tuple[None, float] | None:
        """The span before the spikes, in s, or None if it is too short to show the noise."""
        return None if self.background.all() else (None, _BACKGROUND_END)

    @cached_property
    def _fields(self) -> Floats:
        """The whitened and filtered spikes, shape (n_spikes, n_directions, n_times).

        The filter is a difference of two Gaussians, with the one of `_WIDTHS` at which the
        spikes rise most above their background. The result is scaled to unit noise along
        the field of a typical dipole.
        """
        candidates = self.space.candidates
        noise = self.space.noise
        data = self.space.basis.T @ noise.whitener @ self.epochs.get_data(noise.names)
        best = data
        highest = -np.inf
        for width in self.epochs.info["sfreq"] * _WIDTHS:
            fields = gaussian_filter1d(data, width) - gaussian_filter1d(data, 2 * width)
            energies = np.sum((candidates.typical_field_root @ fields) ** 2, axis=1)
            background_energy = np.median(energies[:, self.background]) or 1.0
            height = (
                np.median(energies[:, self._possible_peaks], axis=0).max()
                - background_energy
            )
            if height > highest:
                best = fields / np.sqrt(background_energy)
                highest = height
        return best

    @property
    def _possible_peaks(self) -> Indices:
        """The indices of the samples within `_MAX_SHIFT` of the mark, or else the nearest."""
        lags = abs(self.epochs.times)
        return np.flatnonzero(lags <= max(_MAX_SHIFT, lags.min()))

    def sort_into_types(self) -> tuple[list[Indices], Indices]:
        """Return the spike indices of each type, and the sample of every spike's peak.

        The most frequent type comes first, and of equally frequent ones the largest.
        Outliers belong to no type.
        """
        # Sort within the directions that hold most of the dipoles' fields.
        n_directions = 20
        covariance = self.space.candidates.typical_field_covariance
        axes = np.linalg.eigh(covariance)[1][:, -n_directions:]
        fields = axes.T @ self._fields
        near = self._possible_peaks
        if (noise := fields[:, :, self.background]).any():
            fields = shrinkage_whitener(noise)[0] @ fields
            fields /= np.sqrt(np.median(np.mean(fields[:, :, self.background] ** 2, 1)))
        lags = abs(self.epochs.times[near])
        types, shifts = sort_spikes(fields[:, :, near], lags / _USUAL_SHIFT)
        groups = [np.flatnonzero(types == k) for k in np.unique(types[types >= 0])]
        peaks = near[shifts]

        def frequency_and_size(members: Indices) -> tuple[int, float]:
            return len(members), float(np.linalg.norm(self._peak_field(members, peaks)))

        groups = self._merge_foci(groups, peaks)
        return sorted(groups, key=frequency_and_size, reverse=True), peaks

    def _merge_foci(self, groups: list[Indices], peaks: Indices) -> list[Indices]:
        """Merge the types whose dipoles are close together and whose fields do not cancel."""
        fields = unit(
            np.array([self._peak_field(members, peaks) for members in groups])
        )
        positions = [self.dipole(members, peaks).posterior.mean for members in groups]
        same = (cdist(positions, positions) < _FOCUS_DISTANCE) & (
            fields @ fields.T > 0.25
        )
        foci = connected_components(same)[1]
        return [
            np.sort(np.concatenate([groups[k] for k in np.flatnonzero(foci == focus)]))
            for focus in np.unique(foci)
        ]

    def _peak_field(self, members: Any, peaks: Indices) -> Floats:
        """Return the summed field of some spikes at their peaks, scaled to unit noise."""
        return (
            self._fields[members, :, peaks[members]].sum(axis=0) / len(members) ** 0.5
        )

    def aligned(self, members: Indices, peaks: Indices, name: str) -> mne.EpochsArray:
        """Return some spikes as Epochs called ``name``, with their peaks at time zero.

        Here ``peaks`` has one sample for each of the ``members``. The samples that a shift
        leaves empty are filled by mirroring the data.
        """
        epochs = self.epochs
        last = len(self.epochs.times) - 1
        shifts = peaks - np.argmin(abs(epochs.times))
        # Samples that a shift takes beyond either end are reflected back.
        samples = last - abs(last - abs(np.arange(last + 1) + shifts[:, None]))
        data = np.take_along_axis(epochs.get_data(item=members), samples[:, None], 2)
        # The events keep their times in the recording, converted to the Epochs' sampling
        # rate, because overlaps between trials are recognised from them.
        rate = epochs.info["sfreq"] / (getattr(epochs, "_raw_sfreq", None) or np.nan)
        onsets = epochs.events[members, 0] * np.nan_to_num(rate, nan=1.0)
        events = np.ones((len(members), 3), int)
        events[:, 0] = ranks(onsets)  # This keeps the events distinct after rounding.
        if np.isfinite(event_gaps(epochs)).all():  # Otherwise they have no real times.
            events[:, 0] += np.round(onsets).astype(int)
        with log_level("error"):
            return mne.EpochsArray(data, epochs.info, events, epochs.tmin, {name: 1})

    def artefact(
        self, members: Indices, peaks: Indices, aligned: mne.EpochsArray
    ) -> str | None:
        """Return the source outside the brain that explains some spikes' peaks, if any.

        ``aligned`` holds the same spikes, as `aligned` returns them.
        """
        candidates = self.space.candidates
        field = self._peak_field(members, peaks)
        noise = self.space.noise
        average = (
            self.space.basis.T
            @ noise.whitener
            @ aligned.get_data(noise.names).mean(axis=0)
        )
        sources = with_evidence(candidates.outside, aligned.times, field @ average)
        return best_artefact(candidates, sources, field, field[None][:0])[0]

    def dipole(self, members: Any, peaks: Indices) -> DetectedSource:
        """Return the one dipole that best explains some spikes' peaks, without a test."""
        candidates = self.space.candidates
        no_nuisance = candidates.eye_fields[:0]
        model = JointModel(
            candidates, self._peak_field(members, peaks)[:, None], no_nuisance
        )
        term = model.best_of(model.choices(DIPOLE, model.locations.grid), no_nuisance)[
            1
        ]
        posterior = locate(
            model, no_nuisance, model.locations.positions[term.sources[0]]
        )
        moment = model.moment(posterior.mode, no_nuisance)
        return DetectedSource(posterior, moment[None], posterior.spread(posterior.mean))
