"""The record of a fit, from which all its estimates, tables and figures are derived."""

from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self, TypeVar

import mne
import numpy as np

from .._adapter.channels import CapPlacement
from .._adapter.estimates import Estimate, SourceLayout, make_stc
from .._adapter.graph import SourceGraph
from .._detection.search import LEVEL
from .._io.sensors import detach_projectors, projector_basis
from .._solvers.path import AlphaPath
from .._solvers.solution import Convergence
from .._utils.linalg import correlate, geometric_median, predict, stack
from .._utils.typing import Floats, Indices
from .coordinates import CoordinateFrame
from .record_parts import (
    Check,
    EmptyReason,
    Event,
    MainComponent,
    NoiseSummary,
    SourceTFR,
)

_Result = TypeVar("_Result")


def scatter_of(positions: Floats) -> float:
    """Return the median distance of positions, shape (n, 3), from their geometric median."""
    return float(
        np.median(np.linalg.norm(positions - geometric_median(positions), axis=1))
    )


@dataclass(frozen=True)
class Condition:
    """The fitted part of one recording, and the source moments that explain it.

    Attributes
    ----------
    name
        The name of the condition, which for an Evoked is its comment.
    info
        The measurement info of the fitted channels.
    times : shape (n_times,)
        The fitted times, in s.
    moments : shape (n_active, n_orient, n_times)
        The moments of the active sources, in A·m.
    average
        The data on those channels and times. None for a change in power.
    tfr
        The Gabor coefficients at each scale, if the method has any.
    """

    name: str | None
    info: mne.Info = field(repr=False)
    times: Floats = field(repr=False)
    moments: Floats
    average: mne.Evoked | None = None
    tfr: list[SourceTFR] = field(default_factory=list)

    @classmethod
    def of(cls, evoked: mne.Evoked, moments: Floats, tfr: list[SourceTFR]) -> Self:
        """Make the condition of an Evoked that holds only the fitted channels and times."""
        return cls(evoked.comment, evoked.info, evoked.times, moments, evoked, tfr)

    @property
    def evoked(self) -> mne.Evoked:
        """The fitted data. A change in power has none, and raises a ValueError."""
        if self.average is None:
            raise ValueError(
                "A change in power predicts no Evoked, and leaves none. For its regions' "
                "time courses in any data, use apply()."
            )
        return self.average


@dataclass(frozen=True)
class Record:
    """Everything that a fit knows, apart from its findings.

    It shares no object with the caller. Its fields, and those of its parts, are the
    saved format, so changing one needs a new `storage.VERSION` and a migration.

    Attributes
    ----------
    method, params
        The name of the method, and the options of the call.
    convergence
        How the solver progressed, and whether it converged.
    sources
        The source space, and the active sources in it.
    conditions
        The data and the moments of each recording.
    fields : shape (n_active, n_orient, n_channels)
        The gain of the active sources, in the channels' units per A·m.
    whitener : shape (rank, n_channels)
        The whitener that the fit used.
    is_list
        Whether the user passed a list of recordings, and so gets lists of results.
    alpha
        The penalty, as a percentage of the critical penalty, if the method has one.
    extended
        Whether the estimate is a map over the source space, and not a few points.
    graph
        The neighbourhoods among the active sources. Every fit that a user holds has
        one.
    outline
        A map over the active sources that shows the regions better than the moments do.
        Only `sts` makes one.
    operator : shape (n_active, n_orient, rank)
        The linear map from whitened data to moments, if the method learned one.
    events
        The space-time events of an `sts` fit.
    path
        The penalties that were tried, if a paper's rule chose ``alpha``.
    noise
        The summary of the noise model.
    version
        The version of the package that made the fit.
    n_candidates
        The number of sources that ``labels`` and ``weights`` left to choose from.
    guided
        Whether the detected dipoles set the source weights.
    cap
        How the user's sensors were placed on the template head, if they were.
    steps
        Sentences that say what was done to the data before the fit.
    empty_reason
        Why the fit is empty, if it is.
    trial_whitener
        If there were trials, the matrix that whitens their noise after ``whitener``.
    contrast_evokeds
        The two conditions, if their difference was fitted.
    spike_positions : shape (n_spikes, 3)
        If an average of spikes was fitted, the position of each single spike's dipole,
        in head coordinates, in m.
    loose
        The value that ``loose="auto"`` stood for.
    checks
        The outcome of the fit's checks, or None if none were made.
    """

    method: str
    params: dict[str, Any]
    convergence: Convergence
    sources: SourceLayout
    conditions: list[Condition]
    fields: Floats
    whitener: Floats
    is_list: bool
    alpha: float | None = None
    extended: bool = False
    graph: SourceGraph | None = None
    outline: Floats | None = None
    operator: Floats | None = None
    events: list[Event] | None = None
    path: AlphaPath | None = None
    noise: NoiseSummary | None = None
    version: str | None = None
    n_candidates: int | None = None
    guided: bool = False
    cap: CapPlacement | None = None
    steps: list[str] | None = None
    empty_reason: EmptyReason | None = None
    trial_whitener: Floats | None = None
    contrast_evokeds: list[mne.Evoked] | None = None
    spike_positions: Floats | None = None
    loose: float | None = None
    checks: list[Check] | None = None

    @property
    def failed_checks(self) -> dict[str, list[Check]]:
        """The checks that failed, by name."""
        failed: dict[str, list[Check]] = {}
        for check in self.checks or []:
            if not check.passed:
                failed.setdefault(check.name, []).append(check)
        return failed

    @property
    def level(self) -> float:
        """The significance level of the test. A file that records none used the default."""
        return float(self.params.get("level", LEVEL))

    @property
    def positions(self) -> Floats:
        """The active sources in head coordinates, in m, shape (n_active, 3)."""
        return self.sources.positions[self.sources.active]

    @property
    def moments(self) -> Floats:
        """The moments, shape (n_active, n_orient, n_times), with all conditions end to end."""
        return (
            self._joined_moments
            if len(self.conditions) > 1
            else self.conditions[0].moments
        )

    @cached_property
    def _joined_moments(self) -> Floats:
        return np.concatenate([c.moments for c in self.conditions], axis=2)

    @cached_property
    def gain(self) -> Floats:
        """The whitened gain of the active sources, shape (n_active, n_orient, rank)."""
        return correlate(self.fields, self.whitener.T)

    def field_of(self, members: Indices, moments: Floats) -> Floats:
        """Return the whitened field, shape (rank, n_times), of some active sources.

        ``members`` selects among the active sources, and ``moments``, of shape
        (n_members, n_orient, n_times), holds the moments of the selected ones.
        """
        return np.linalg.multi_dot(
            [self.whitener, stack(self.fields[members]).T, stack(moments)]
        )

    @cached_property
    def predictions(self) -> list[Floats]:
        """Each condition's predicted field, (n_channels, n_times), without any projector."""
        return [predict(self.fields, one.moments) for one in self.conditions]

    @cached_property
    def main_components(self) -> dict[bytes, MainComponent]:
        """The cache of `main_component`, with the bytes of its ``members`` as keys."""
        return {}

    @cached_property
    def shares(self) -> Floats:
        """Each active source's part of `explained_variance`, shape (n_active,).

        With whitened data ``M`` and prediction ``P``, the explained energy is
        ``|M|^2 - |M - P|^2 = P'(2M - P)``. Putting one source's field in place of the
        first ``P`` gives its part. Each condition is weighted by its number of trials.
        """
        total, parts = 0.0, np.zeros(len(self.fields))
        for condition in self.conditions:
            data, predicted = self.whitened(condition)
            nave = condition.evoked.nave
            correlations = correlate(
                self.fields, self.whitener.T @ (2 * data - predicted)
            )
            parts += nave * np.einsum("jot,jot->j", condition.moments, correlations)
            total += nave * np.vdot(data, data)
        return parts / (total or 1.0)

    @property
    def explained_variance(self) -> float:
        """The share, 0 to 1, of the whitened data's energy that the sources explain."""
        return float(self.shares.sum())

    @cached_property
    def gof(self) -> Floats:
        """The percentage of the whitened field's energy that is explained, in each sample.

        All conditions lie end to end, as in `moments`.
        """
        data, predicted = map(
            np.hstack, zip(*map(self.whitened, self.conditions), strict=True)
        )
        energies = np.sum(data**2, axis=0)
        explained = energies - np.sum((data - predicted) ** 2, axis=0)
        return 100 * explained / np.where(energies > 0, energies, np.inf)

    def as_given(self, results: list[_Result]) -> _Result | list[_Result]:
        """Return the conditions' results as a list if the input was one, else the only one."""
        return results if self.is_list else results[0]

    def by_condition(self, values: Floats) -> list[Floats]:
        """Split an array whose last axis has all conditions end to end, by condition."""
        stops = np.cumsum([len(condition.times) for condition in self.conditions])
        return np.split(values, stops[:-1], axis=-1)

    def with_condition(self, condition: Condition) -> "Record":
        """Return a copy of the record that holds only one condition."""
        return replace(self, conditions=[condition])

    def with_checks(self, checks: list[Check]) -> "Record":
        """Return a copy of the record with its checks, which keeps what has been cached."""
        record = copy(self)
        vars(record)["checks"] = checks
        return record

    def require_events(self) -> list[Event]:
        """Return the events, ready to print, or raise an AttributeError if it has none."""
        if self.events is None:
            raise AttributeError(
                f"A fit by {self.method} has no events. Use regions()."
            )
        frame = CoordinateFrame.of(self.sources)
        return [replace(event, _frame=frame) for event in self.events]

    def require_tfrs(self) -> list[list[SourceTFR]]:
        """Return the Gabor coefficients by condition and scale, or raise a ValueError."""
        if not self.conditions[0].tfr:
            raise ValueError(
                f"A fit by {self.method} has no time-frequency coefficients. Use "
                "tf_mxne, or transform the time courses of to_stc()."
            )
        return [list(condition.tfr) for condition in self.conditions]

    def whitened(self, condition: Condition) -> tuple[Floats, Floats]:
        """Return a condition's whitened data and prediction, each of shape (rank, n_times).

        ``condition`` is one of `conditions`. The arrays are shared, and must not be changed.
        """
        return self._whitened[[one is condition for one in self.conditions].index(True)]

    @cached_property
    def _whitened(self) -> list[tuple[Floats, Floats]]:
        return [
            (self.whitener @ one.evoked.data, self.whitener @ predicted)
            for one, predicted in zip(self.conditions, self.predictions, strict=True)
        ]

    def prediction_and_residual(
        self, condition: Condition
    ) -> tuple[mne.Evoked, mne.Evoked]:
        """Return a condition's prediction and residual, with all projectors applied."""
        predicted = condition.evoked.copy().apply_proj(verbose=False)
        residual = condition.evoked.copy().apply_proj(verbose=False)
        removed = projector_basis(predicted.info["projs"], predicted.ch_names)
        model = predict(self.fields, condition.moments)
        for evoked, data in [
            (predicted, model),
            (residual, condition.evoked.data - model),
        ]:
            evoked.data = data - removed @ (removed.T @ data)
            detach_projectors(evoked.info)
        return predicted, residual

    def stc(
        self, moments: Floats, recording: Any, dense: bool | None, pick_ori: str | None
    ) -> Estimate:
        """Return moments of the active sources as an MNE source estimate.

        Parameters
        ----------
        moments : shape (n_active, n_orient, n_times)
            The moments.
        recording
            An MNE recording or a `Condition`, which gives the first time and the
            sampling rate.
        dense, pick_ori
            As in `SparseFit.to_stc`.
        """
        if dense is None:
            volume = self.sources.kind in ("volume", "mixed")
            dense = self.extended or volume or not self.sources.active.size
        tmin, sfreq = recording.times[0], recording.info["sfreq"]
        return make_stc(self.sources, moments, tmin, sfreq, dense, pick_ori)
