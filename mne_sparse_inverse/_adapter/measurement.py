"""The fitted channels, with their forward solution and their noise covariance."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import mne
import numpy as np

from .._io.sensors import bipolar_pairs, channel_types_of
from .._utils.messages import warn
from .._utils.typing import Floats, Indices
from .bipolar import BipolarMontage
from .channels import match_channels
from .forward import PreparedForward
from .gain import sample_gain
from .noise import (
    NoiseModel,
    check_variances,
    initial_whitener,
    sensor_noise_root,
    whitening_facts,
)
from .outside_sources import eye_fields
from .rank_mismatch import RANK_MISMATCH, RankMismatch


@dataclass(frozen=True)
class MeasurementModel:
    """How the sources and the noise reach the fitted channels.

    Evoked responses and rhythms share this first step of every analysis. It depends on
    which channels the data have, but not on their samples.

    Attributes
    ----------
    forward, noise_cov
        The user's forward solution and covariance. For bipolar EEG they have been
        converted from the electrodes to the bipolar channels.
    info
        The measurement info of the first recording.
    montage
        The bipolar montage, or None if the EEG is referential.
    names
        The names of the fitted channels, in the order of the first recording.
    dropped
        For each MEG or EEG channel that is not fitted, the reason.
    source_weights : shape (n_sources,)
        The user's weight on each source of the forward. It is zero for the sources that
        ``labels`` or ``weights_min`` exclude.
    rank
        The rank of the noise, as in :func:`mne.compute_rank`.
    regularised
        Whether the covariance will be checked against the data, or replaced.
    mismatch
        In a contrast, the channels and directions that only one condition has.
    lost : shape (n_channels, n_lost)
        The topographies that cleaning has removed from the data, if there are any.
    """

    forward: PreparedForward
    noise_cov: mne.Covariance | None
    info: mne.Info
    montage: BipolarMontage | None
    names: list[str]
    dropped: dict[str, str]
    source_weights: Floats
    rank: Any
    regularised: bool
    mismatch: RankMismatch | None = None
    lost: Floats | None = None

    @classmethod
    def of(
        cls,
        recordings: list[Any],
        forward: mne.Forward,
        noise_cov: mne.Covariance | None,
        source_weights: Floats,
        rank: Any,
        regularised: bool,
    ) -> Self:
        """Return the model of the good channels that all the inputs have.

        ``recordings`` are Evoked, Epochs or Raw. The other parameters become the
        attributes of the same names.
        """
        info, prepared = recordings[0].info, PreparedForward.of(forward)
        pairs = bipolar_pairs(info)[0]
        montage = BipolarMontage.of(pairs, prepared) if pairs else None
        if montage:
            key = montage.pairs, prepared["info"]["bads"]
            prepared = prepared.cache.call(
                BipolarMontage.make_forward, montage, key=key
            )
            noise_cov = montage.covariance(noise_cov)
        names, dropped = match_channels(recordings, prepared, noise_cov)
        if noise_cov is not None:
            check_variances(noise_cov, names, info)
        regularised = regularised or noise_cov is None
        return cls(
            prepared,
            noise_cov,
            info,
            montage,
            names,
            dropped,
            source_weights,
            rank,
            regularised,
        )

    def without_channels(self, channels: list[str], reason: str) -> Self:
        """Return the model without some channels, which are recorded as dropped."""
        names = [name for name in self.names if name not in channels]
        return replace(
            self,
            names=names,
            dropped=self.dropped | dict.fromkeys(channels, reason),
            lost=None,
        )

    def without_mismatch(self, mismatch: RankMismatch) -> Self:
        """Return the model of only what both conditions of a contrast have."""
        model = self.without_channels(mismatch.channels, RANK_MISMATCH)
        return replace(model, mismatch=mismatch)

    @property
    def gain_key(self) -> tuple[Any, ...]:
        """The values that `gain_sample` depends on, as a key for the forward's cache."""
        return self.names, self.info["projs"]

    @cached_property
    def gain_sample(self) -> Floats:
        """The lead fields of up to 700 sources, shape (n_sampled, n_orient, n_channels).

        They stand for the whole gain wherever only its statistics matter. The data's
        projectors have been applied to them.
        """
        return self.forward.cache.call(
            sample_gain, self.forward, self.names, self.info, key=self.gain_key
        )

    def outside_fields(self, fields_of: Callable[..., Floats]) -> Floats:
        """Return the fields of sources outside the brain, (..., n_channels), on the channels.

        ``fields_of`` is a function of `outside_sources`.
        """
        if self.montage is None:
            return fields_of(self.forward, self.names)
        matrix, electrodes = self.montage.matrix(self.names)
        return fields_of(self.montage.electrodes, electrodes) @ matrix.T

    @property
    def eye_fields(self) -> Floats:
        """The `outside_fields` of the eyes, shape (n_positions, 6, n_channels)."""
        return self.forward.cache.call(
            MeasurementModel.outside_fields, self, eye_fields, key=self.names
        )

    @cached_property
    def initial_noise(self) -> NoiseModel:
        """The noise of the user's covariance as it is, or white noise if there is none."""
        cov, names = self.noise_cov, self.names
        options = self.rank, self.regularised
        whitener, warnings = self.forward.cache.call(
            initial_whitener,
            cov,
            self.info,
            names,
            self.gain_sample,
            self.montage,
            *options,
            key=(cov and dict(cov), names, options, whitening_facts(self.info)),
        )
        for warning in warnings:
            warn(warning)
        noise = NoiseModel(names, whitener, self.dropped, given=cov is not None)
        if self.mismatch:
            noise = noise.project_out(self.mismatch.on(names))
        if self.lost is not None:
            noise = replace(
                noise.project_out(self.lost), n_noiseless=self.lost.shape[1]
            )
        return noise

    @cached_property
    def allowed(self) -> Indices:
        """The indices of the forward's sources that the labels and the weights allow."""
        return np.flatnonzero(self.source_weights)

    @cached_property
    def has_meg(self) -> bool:
        """Whether any fitted channel is an MEG channel."""
        return set(channel_types_of(self.info, self.names)) != {"eeg"}

    @property
    def steps(self) -> list[str]:
        """Sentences for the methods paragraph on the directions that were left out."""
        steps = self.mismatch.steps if self.mismatch else []
        if self.lost is not None:
            steps.append(
                f"Cleaning had reduced the rank of the data by {self.lost.shape[1]}, and the "
                "same directions were projected out of the gain."
            )
        return steps

    def sensor_error_covariance(self, whitener: Floats) -> Floats:
        """Return the whitened covariance, (rank, rank), of independent sensor errors.

        The errors have the same variance in all sensors of one type.
        """
        root = whitener @ sensor_noise_root(
            self.gain_sample, self.names, self.info, self.montage
        )
        return root @ root.T
