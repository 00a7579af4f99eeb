"""The result of any method."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import mne
import numpy as np
from scipy.spatial import KDTree

from .._linalg import correlate, predict
from .._typing import Floats
from ..problem.graph import SourceGraph
from ..problem.sensors import projected_out
from ..solvers.path import AlphaPath
from ..solvers.solution import Convergence
from .dipoles import goodness_of_fit, make_dipole
from .estimates import Sources, make_stc
from .events import Event
from .regions import Basin, Region, describe, find_basins, total_moment
from .tfr import SourceTFR


@dataclass(frozen=True)
class Condition:
    """One Evoked, cut to the fitted channels and span, and what explains it."""

    evoked: mne.Evoked
    moments: Floats  # (n_active, n_orient, n_times), in A·m
    tfr: list[SourceTFR] = field(default_factory=list)


@dataclass(frozen=True)
class Record:
    """All that a fit knows. It refers to none of the caller's objects."""

    method: str
    params: dict[str, Any]
    convergence: Convergence
    sources: Sources
    conditions: list[Condition]
    fields: Floats  # (n_active, n_orient, n_channels), in the channels' units per A·m
    whitener: Floats
    listed: bool
    alpha: float | None = None
    extended: bool = False
    graph: SourceGraph | None = None  # among the active sources
    outline: Floats | None = None  # shows the regions better than the moments do
    operator: Floats | None = None  # from whitened data to moments, if one was learned
    events: list[Event] | None = None
    path: AlphaPath | None = None


class SparseFit:
    """The sources that a method found, and how well they explain the data.

    Any method returns one with ``output="fit"``; it is not built by hand. If a list
    of Evoked was fitted, whatever belongs to one recording comes as a list too.
    """

    def __init__(self, record: Record) -> None:
        self._record = record

    @property
    def method(self) -> str:
        """The name of the function that made the fit."""
        return self._record.method

    @property
    def params(self) -> dict[str, Any]:
        """The options of the call, with what ``"auto"`` stood for, except in alpha."""
        return dict(self._record.params)

    @property
    def alpha(self) -> float | None:
        """The percentage that was used; None for the Bayesian methods."""
        return self._record.alpha

    @property
    def converged(self) -> bool:
        """Whether the criterion reached ``tol``."""
        return self._record.convergence.converged

    @property
    def n_iter(self) -> int:
        """The solver's iterations, in all."""
        return self._record.convergence.n_iter

    @property
    def criterion(self) -> str:
        """The name of the stopping criterion."""
        return self._record.convergence.criterion

    @property
    def history(self) -> Floats:
        """The criterion at each check, through all rounds of reweighting."""
        return np.array(self._record.convergence.history)

    @property
    def positions(self) -> Floats:
        """The active sources in head coordinates, in m, shape (n_active, 3)."""
        return self._record.sources.positions[self._record.sources.active]

    @property
    def predicted(self) -> Any:
        """The Evoked that the sources produce, on the fitted channels and span."""
        return self._each([self._predicted(c) for c in self._record.conditions])

    @property
    def residual(self) -> Any:
        """The Evoked that remains: the data less `predicted`."""
        residuals = [self._predicted(c) for c in self._record.conditions]
        for residual, condition in zip(residuals, self._record.conditions, strict=True):
            residual.data = condition.evoked.data - residual.data
        return self._each(residuals)

    @property
    def explained_variance(self) -> float:
        """The share, 0 to 1, of the whitened data's energy that the sources explain."""
        total = left = 0.0
        for condition in self._record.conditions:
            data, predicted = self._whitened(condition)
            total += condition.evoked.nave * np.sum(data**2)
            left += condition.evoked.nave * np.sum((data - predicted) ** 2)
        return float(1 - left / total) if total else 0.0

    @property
    def events(self) -> list[Event]:
        """The space-time events of an `sts` fit, strongest first."""
        if self._record.events is None:
            raise AttributeError(
                f"A fit by {self.method} has no events. Use regions()."
            )
        return list(self._record.events)

    @property
    def alpha_path(self) -> AlphaPath | None:
        """What ``alpha="knee"`` or ``"discrepancy"`` tried; otherwise None."""
        return self._record.path

    def regions(self) -> list[Region]:
        """Return the connected active regions, strongest first.

        Two peaks of the amplitude are separate regions if it falls to half between
        them, or if their time courses differ. A region ends where a flat top best
        matches the amplitude around its peak, so there is no threshold to set. In an
        extended estimate, regions below a tenth of the strongest are left out.

        Returns
        -------
        regions : list of Region
            Shared by all conditions.
        """
        record, regions = self._record, []
        times = [condition.evoked.times.copy() for condition in record.conditions]
        stops = np.cumsum([len(part) for part in times])[:-1]
        for number, basin in enumerate(self._basins, 1):
            courses = np.split(total_moment(self._moments[basin.members]), stops)
            regions.append(
                describe(
                    basin, f"region{number}", record.sources, self._graph,
                    self._each(courses), self._each(times),
                )
            )  # fmt: skip
        return regions

    def to_stc(self, dense: bool | None = None, pick_ori: str | None = None) -> Any:
        """Return the MNE estimate that fits the source space, in A·m.

        Parameters
        ----------
        dense : bool | None
            Whether to give every vertex or the active ones only. By default the
            focal methods give the active ones, and the others every vertex.
        pick_ori : None | "normal" | "vector"
            None gives magnitudes, or signed amplitudes if orientations were fixed.

        Returns
        -------
        stc : SourceEstimate | list of SourceEstimate
            Or its volume, mixed or vector counterpart.
        """
        return self._each(
            [
                self._stc(c.moments, c.evoked.times[0], dense, pick_ori)
                for c in self._record.conditions
            ]
        )

    def to_dipoles(self) -> Any:
        """Return a dipole for each active source, or each region of an extended fit.

        Returns
        -------
        dipoles : list of Dipole | list of list of Dipole
            In head coordinates. Their ``gof`` add up to the percentage explained.
        """
        return self._each([self._dipoles(c) for c in self._record.conditions])

    def to_tfr(self) -> Any:
        """Return the sources' time-frequency coefficients, of a `tf_mxne` fit.

        Returns
        -------
        tfrs : list of SourceTFR | list of list of SourceTFR
            One for each scale.
        """
        if not self._record.conditions[0].tfr:
            raise ValueError(
                f"A fit by {self.method} has no time-frequency coefficients. Use "
                "tf_mxne, or transform the time courses of to_stc()."
            )
        return self._each([list(c.tfr) for c in self._record.conditions])

    def __repr__(self) -> str:
        n_active = len(self.positions)
        facts = [self.method, f"{n_active} source{'s' * (n_active != 1)}"]
        if self._record.listed:
            facts.append(f"{len(self._record.conditions)} conditions")
        if self.alpha is not None:
            facts.append(f"alpha {self.alpha:.3g}")
        facts.append(f"{self.explained_variance:.1%} explained")
        facts.append("converged" if self.converged else "NOT converged")
        return f"<SparseFit | {', '.join(facts)}>"

    @property
    def _graph(self) -> SourceGraph:
        assert self._record.graph is not None  # every fit that a user holds has one
        return self._record.graph

    @cached_property
    def _moments(self) -> Floats:
        return np.concatenate([c.moments for c in self._record.conditions], axis=2)

    @cached_property
    def _basins(self) -> list[Basin]:
        record = self._record
        shape = self._moments if record.outline is None else record.outline
        return find_basins(self._graph, shape, record.extended)

    def _each(self, results: list[Any]) -> Any:
        return results if self._record.listed else results[0]

    def _stc(
        self, moments: Floats, tmin: float, dense: bool | None, pick_ori: str | None
    ) -> Any:
        record = self._record
        sfreq = record.conditions[0].evoked.info["sfreq"]
        dense = record.extended if dense is None else dense
        return make_stc(record.sources, moments, tmin, sfreq, dense, pick_ori)

    def _predicted(self, condition: Condition) -> mne.Evoked:
        evoked = condition.evoked.copy()
        applied = [proj for proj in evoked.info["projs"] if proj["active"]]
        removed = projected_out(applied, evoked.ch_names)
        data = predict(self._record.fields, condition.moments)
        evoked.data = data - removed @ (removed.T @ data)
        return evoked

    def _whitened(self, condition: Condition) -> tuple[Floats, Floats]:
        """Return the whitened data and prediction."""
        predicted = predict(self._record.fields, condition.moments)
        whitener = self._record.whitener
        return whitener @ condition.evoked.data, whitener @ predicted

    def _dipoles(self, condition: Condition) -> list[mne.Dipole]:
        sources, moments = self._record.sources, condition.moments
        gain = correlate(self._record.fields, self._record.whitener.T)
        gof = goodness_of_fit(gain, moments, *self._whitened(condition))
        vectors, fixed = sources.vectors(moments), moments.shape[1] == 1
        times = condition.evoked.times
        if not self._record.extended:
            normals = sources.normals if fixed else [None] * len(moments)
            parts = zip(self.positions, vectors, normals, gof, strict=True)
            return [make_dipole(times, *part) for part in parts]
        if not self._basins:
            return []
        # Faint sources between the regions go to the nearest, so that the shares add up.
        owners = KDTree([b.center for b in self._basins]).query(self.positions)[1]
        for index, basin in enumerate(self._basins):
            owners[basin.members] = index
        return [
            make_dipole(
                times, basin.center, vectors[basin.members].sum(axis=0), None,
                gof[owners == index].sum(axis=0),
            )
            for index, basin in enumerate(self._basins)
        ]  # fmt: skip
