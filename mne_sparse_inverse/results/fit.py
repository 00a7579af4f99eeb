"""The result of any method."""

import os
from functools import cached_property
from pathlib import Path
from typing import Any

import mne
import numpy as np
from scipy.spatial import KDTree

from .._linalg import correlate, predict
from .._typing import Floats, Indices
from ..problem.graph import SourceGraph
from ..problem.sensors import projected_out
from ..solvers.debiasing import refit_operator
from ..solvers.path import AlphaPath
from ..viz import brain, details, html, overview
from .dipoles import goodness_of_fit, make_dipole, principal_direction
from .estimates import check_pick_ori, make_stc
from .events import Event
from .record import Condition, Record
from .regions import Basin, Region, describe, find_basins, total_moment
from .storage import read_record, write_record
from .trials import whitened_trials

_TRIAL_RIDGE = 0.01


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
            focal methods give the active ones, and the others every vertex. Volumes and
            empty fits get every vertex too, as MNE's functions need that of them.
        pick_ori : None | "normal" | "vector"
            None gives magnitudes, or signed amplitudes if orientations were fixed.

        Returns
        -------
        stc : SourceEstimate | list of SourceEstimate
            Or its volume, mixed or vector counterpart.
        """
        return self._each(
            [
                self._stc(c.moments, c.evoked, dense, pick_ori)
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

    def apply(
        self,
        recording: mne.Evoked | mne.BaseEpochs,
        *,
        pick_ori: str | None = None,
        dense: bool | None = None,
        return_generator: bool = False,
    ) -> Any:
        """Return the time courses of the fitted sources in other data, such as trials.

        The map is linear. For the Bayesian methods it is the learned operator; for
        the others, least squares on the sources, or the regions' patterns, found.

        Parameters
        ----------
        recording : Evoked | Epochs
            With the fitted channels, in any order.
        pick_ori : None | "normal" | "vector" | "max-power"
            As in `to_stc`. Connectivity needs signed time courses: ``"max-power"``
            takes each source along its main direction in the fit.
        dense : bool | None
            As in `to_stc`, but for Epochs the default is the active sources only.
        return_generator : bool
            Yield the trials one at a time.

        Returns
        -------
        stc : SourceEstimate | list of SourceEstimate | generator
            One for an Evoked, else one for each trial.
        """
        record, operator = self._record, self._operator
        trials = whitened_trials(
            recording, record.conditions[0].evoked.info, record.whitener
        )
        if pick_ori == "max-power":
            main = np.reshape(
                [*map(principal_direction, self._moments)], (-1, 1, operator.shape[1])
            )
            operator, pick_ori = (
                main @ operator if main.shape[2] > 1 else operator,
                None,
            )
        check_pick_ori(pick_ori, record.sources.kind)
        single = isinstance(recording, mne.Evoked)
        dense = dense if single else bool(dense)
        stcs = (
            self._stc(correlate(operator, x), recording, dense, pick_ori)
            for x in trials
        )
        return next(stcs) if single else stcs if return_generator else list(stcs)

    def save(self, fname: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Save everything, for `read_fit`. The file appears whole or not at all.

        Parameters
        ----------
        fname : path-like
            An HDF5 file, usually ending in ``.h5``.
        overwrite : bool
            Replace the file if it exists.
        """
        write_record(self._record, Path(fname).expanduser(), overwrite)

    plot = overview.plot
    plot_brain = brain.plot_brain
    plot_tfr = details.plot_tfr
    plot_events = details.plot_events
    plot_convergence = details.plot_convergence
    plot_alpha_path = details.plot_alpha_path
    add_to_report = html.add_to_report
    _repr_html_ = html.repr_html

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

    @cached_property
    def _owners(self) -> Indices:
        """The region of each active source; faint ones go to the nearest."""
        if not (self._record.extended and self._basins):
            return np.arange(len(self.positions))
        owners = KDTree([b.center for b in self._basins]).query(self.positions)[1]
        for index, basin in enumerate(self._basins):
            owners[basin.members] = index
        return owners

    @cached_property
    def _gain(self) -> Floats:
        return correlate(self._record.fields, self._record.whitener.T)

    @cached_property
    def _operator(self) -> Floats:
        if self._record.operator is not None:
            return self._record.operator
        data = np.hstack([self._whitened(c)[0] for c in self._record.conditions])
        return refit_operator(
            self._gain, self._moments, self._owners, data, _TRIAL_RIDGE
        )

    def _stc(
        self, moments: Floats, recording: Any, dense: bool | None, pick_ori: str | None
    ) -> Any:
        sources = self._record.sources
        if dense is None:
            volume = sources.kind in ("volume", "mixed")
            dense = self._record.extended or volume or not sources.active.size
        tmin, sfreq = recording.times[0], recording.info["sfreq"]
        return make_stc(sources, moments, tmin, sfreq, dense, pick_ori)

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
        gof = goodness_of_fit(self._gain, moments, *self._whitened(condition))
        vectors, fixed = sources.vectors(moments), moments.shape[1] == 1
        times = condition.evoked.times
        if not self._record.extended:
            normals = sources.normals if fixed else [None] * len(moments)
            parts = zip(self.positions, vectors, normals, gof, strict=True)
            return [make_dipole(times, *part) for part in parts]
        return [
            make_dipole(
                times, basin.center, vectors[basin.members].sum(axis=0), None,
                gof[self._owners == index].sum(axis=0),
            )
            for index, basin in enumerate(self._basins)
        ]  # fmt: skip


def read_fit(fname: str | os.PathLike[str]) -> SparseFit:
    """Read a fit that `SparseFit.save` wrote.

    Parameters
    ----------
    fname : path-like
        The file.

    Returns
    -------
    fit : SparseFit
        With all that it had when saved.
    """
    return SparseFit(read_record(Path(fname).expanduser()))
