"""What a fit consists of."""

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
from .._utils.linalg import correlate, geometric_median, predict
from .._utils.typing import Floats, Indices
from .coordinates import CoordinateFrame
from .record_parts import EmptyReason, Event, NoiseSummary, SourceTFR

_Result = TypeVar("_Result")


def scatter_of(positions: Floats) -> float:
    """Return the median distance from the geometric median."""
    return float(
        np.median(np.linalg.norm(positions - geometric_median(positions), axis=1))
    )


@dataclass(frozen=True)
class Condition:
    """What was fitted of one recording, and what explains it.

    Attributes
    ----------
    info
        Of the fitted channels.
    moments : shape (n_active, n_orient, n_times)
        In A·m.
    average
        On those channels and times; None for a change in power.
    """

    name: str | None
    info: mne.Info = field(repr=False)
    times: Floats = field(repr=False)
    moments: Floats
    average: mne.Evoked | None = None
    tfr: list[SourceTFR] = field(default_factory=list)

    @classmethod
    def of(cls, evoked: mne.Evoked, moments: Floats, tfr: list[SourceTFR]) -> Self:
        return cls(evoked.comment, evoked.info, evoked.times, moments, evoked, tfr)

    @property
    def evoked(self) -> mne.Evoked:
        if self.average is None:
            raise ValueError(
                "A change in power predicts no Evoked, and leaves none. For its regions' "
                "time courses in any data, use apply()."
            )
        return self.average


@dataclass(frozen=True)
class Record:
    """All that a fit knows. It refers to none of the caller's objects.

    Its fields, and those of its parts, are the saved format: changing one needs a new
    `storage.VERSION` and a migration.
    """

    method: str
    params: dict[str, Any]
    convergence: Convergence
    sources: SourceLayout
    conditions: list[Condition]
    fields: Floats  # (n_active, n_orient, n_channels), in the channels' units per A·m
    whitener: Floats
    is_list: bool
    alpha: float | None = None
    extended: bool = False
    graph: SourceGraph | None = None  # among the active sources
    outline: Floats | None = None  # shows the regions better than the moments do
    operator: Floats | None = None  # from whitened data to moments, if one was learned
    events: list[Event] | None = None
    path: AlphaPath | None = None
    noise: NoiseSummary | None = None
    version: str | None = None  # of the package that made the fit
    n_candidates: int | None = None  # the sources that labels and weights left
    guided: bool = False  # whether the dipoles set the weights
    cap: CapPlacement | None = None  # if the user's sensors were put on the template
    steps: list[str] | None = None  # what was done to the data first, in sentences
    empty_reason: EmptyReason | None = None  # if the fit is empty
    trial_whitener: Floats | None = None  # on top of the whitener, if there were trials
    contrast_evokeds: list[mne.Evoked] | None = None  # the two conditions of a contrast
    spike_positions: Floats | None = (
        None  # the single ones' dipoles, if it is their average
    )
    loose: float | None = None  # what "auto" came to

    @property
    def level(self) -> float:
        """That of the test. Earlier releases had no other than the default."""
        return float(self.params.get("level", LEVEL))

    @property
    def positions(self) -> Floats:
        """The active sources, in head coordinates."""
        return self.sources.positions[self.sources.active]

    @property
    def moments(self) -> Floats:
        """Those of all conditions, end to end."""
        return self._joined if len(self.conditions) > 1 else self.conditions[0].moments

    @cached_property
    def _joined(self) -> Floats:
        return np.concatenate([c.moments for c in self.conditions], axis=2)

    @cached_property
    def gain(self) -> Floats:
        """The active sources' whitened fields."""
        return correlate(self.fields, self.whitener.T)

    def field_of(self, members: Indices, moments: Floats) -> Floats:
        """Return the whitened field of some active sources, given their moments."""
        return predict(self.gain[members], moments)

    @cached_property
    def main_courses(self) -> dict[bytes, Floats]:
        """Those that `main_course` has found, by their members."""
        return {}

    @cached_property
    def shares(self) -> Floats:
        """Each active source's part of `explained_variance`.

        That divides as ``|M|^2 - |M - P|^2 = P'(2M - P)``.
        """
        total, parts = 0.0, np.zeros(len(self.fields))
        for condition in self.conditions:
            (data, predicted), nave = self.whitened(condition), condition.evoked.nave
            pulls = correlate(self.gain, 2 * data - predicted)
            parts += nave * np.einsum("jot,jot->j", condition.moments, pulls)
            total += nave * np.vdot(data, data)
        return parts / (total or 1.0)

    @property
    def explained_variance(self) -> float:
        return float(self.shares.sum())

    def as_given(self, results: list[_Result]) -> _Result | list[_Result]:
        """Return what belongs to each condition as the Evoked came: listed or alone."""
        return results if self.is_list else results[0]

    def by_condition(self, values: Floats) -> list[Floats]:
        """Divide what lies end to end along its last axis."""
        stops = np.cumsum([len(condition.times) for condition in self.conditions])
        return np.split(values, stops[:-1], axis=-1)

    def with_condition(self, condition: Condition) -> "Record":
        return replace(self, conditions=[condition])

    def require_events(self) -> list[Event]:
        if self.events is None:
            raise AttributeError(
                f"A fit by {self.method} has no events. Use regions()."
            )
        frame = CoordinateFrame.of(self.sources)
        return [replace(event, _frame=frame) for event in self.events]

    def require_tfrs(self) -> list[list[SourceTFR]]:
        if not self.conditions[0].tfr:
            raise ValueError(
                f"A fit by {self.method} has no time-frequency coefficients. Use "
                "tf_mxne, or transform the time courses of to_stc()."
            )
        return [list(condition.tfr) for condition in self.conditions]

    def whitened(self, condition: Condition) -> tuple[Floats, Floats]:
        """Return the whitened data and prediction."""
        return self.whitener @ condition.evoked.data, predict(
            self.gain, condition.moments
        )

    def prediction_and_residual(
        self, condition: Condition
    ) -> tuple[mne.Evoked, mne.Evoked]:
        """Return the prediction and the residual, with all projectors applied, as fitted."""
        predicted, residual = (
            condition.evoked.copy().apply_proj(verbose=False) for _ in "12"
        )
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
        """Return moments of the active sources as an estimate at a recording's times."""
        if dense is None:
            volume = self.sources.kind in ("volume", "mixed")
            dense = self.extended or volume or not self.sources.active.size
        tmin, sfreq = recording.times[0], recording.info["sfreq"]
        return make_stc(self.sources, moments, tmin, sfreq, dense, pick_ori)
