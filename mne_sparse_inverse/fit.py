"""The result of any method."""

import os
from collections.abc import Iterator
from copy import deepcopy
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import mne
import numpy as np

from ._common.linalg import correlate
from ._common.typing import Floats
from .results.basins import Basin
from .results.dipoles import dipoles_of, principal_direction
from .results.estimates import Estimate, check_pick_ori
from .results.events import Event
from .results.noise import NoiseSummary
from .results.record import Finding, Record
from .results.regions import Region, describe, findings_of
from .results.storage import read_record, write_record
from .results.tfr import SourceTFR
from .results.trials import trial_operator, whitened_trials
from .solvers.path import AlphaPath
from .viz import brain, details, html, overview

if TYPE_CHECKING:
    from matplotlib.figure import Figure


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
        return deepcopy(self._record.params)

    @property
    def alpha(self) -> float | None:
        """The percentage that was used; None for the Bayesian methods."""
        return self._record.alpha

    @property
    def converged(self) -> bool:
        """Whether the criterion reached ``tol``."""
        return bool(self._record.convergence.converged)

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
        return self._record.positions

    @property
    def predicted(self) -> mne.Evoked | list[mne.Evoked]:
        """The Evoked that the sources produce, on the fitted channels and span."""
        return self._record.each(
            [self._record.predicted(c) for c in self._record.conditions]
        )

    @property
    def residual(self) -> mne.Evoked | list[mne.Evoked]:
        """The Evoked that remains: the data less `predicted`."""
        residuals = [self._record.predicted(c) for c in self._record.conditions]
        for residual, condition in zip(residuals, self._record.conditions, strict=True):
            residual.data = condition.evoked.data - residual.data
        return self._record.each(residuals)

    @property
    def explained_variance(self) -> float:
        """The share, 0 to 1, of the whitened data's energy that the sources explain."""
        return self._record.explained_variance

    @property
    def noise(self) -> NoiseSummary | None:
        """What the noise was taken to be; None in a fit that was saved without it."""
        return deepcopy(self._record.noise)

    @property
    def events(self) -> list[Event]:
        """The space-time events of an `sts` fit, strongest first."""
        return self._record.require_events()

    @property
    def alpha_path(self) -> AlphaPath | None:
        """What ``alpha="knee"`` or ``"discrepancy"`` tried; otherwise None."""
        return self._record.path

    def regions(self) -> list[Region]:
        """Return the sources that were found, by falling share of the data explained.

        Two peaks of the amplitude are separate if it falls to half between them, or if
        their time courses differ. Each ends where a flat top best matches the amplitude
        around it, so there is no threshold to set. Peaks that one dipole explains as well
        are then joined, as pieces of one source. An extended estimate's faint leakage is
        left out. None of this changes the estimate.

        Returns
        -------
        regions : list of Region
            Shared by all conditions.
        """
        return [
            describe(self._record, finding, f"region{number}")
            for number, finding in enumerate(self._findings, 1)
        ]

    def to_stc(
        self, dense: bool | None = None, pick_ori: str | None = None
    ) -> Estimate | list[Estimate]:
        """Return the MNE estimate that fits the source space, in A·m.

        Parameters
        ----------
        dense : bool | None
            Whether to give every vertex or the active ones only. By default the
            focal methods give the active ones, and the others every vertex. Volumes and
            empty fits get every vertex too, as MNE's functions need that of them.
        pick_ori : None | "normal" | "vector"
            None gives magnitudes, or signed amplitudes if orientations were fixed or
            an extended method had ``loose="auto"`` on a cortex.

        Returns
        -------
        stc : SourceEstimate | list of SourceEstimate
            Or its volume, mixed or vector counterpart.
        """
        return self._record.each(
            [
                self._record.stc(c.moments, c.evoked, dense, pick_ori)
                for c in self._record.conditions
            ]
        )

    def to_dipoles(self) -> list[mne.Dipole] | list[list[mne.Dipole]]:
        """Return a dipole for each active source, or each region of an extended fit.

        Returns
        -------
        dipoles : list of Dipole | list of list of Dipole
            In head coordinates. Their ``gof`` add up to the percentage explained.
        """
        record = self._record
        basins = self._basins if record.extended else []
        return record.each([dipoles_of(record, c, basins) for c in record.conditions])

    def to_tfr(self) -> list[SourceTFR] | list[list[SourceTFR]]:
        """Return the sources' time-frequency coefficients, of a `tf_mxne` fit.

        Returns
        -------
        tfrs : list of SourceTFR | list of list of SourceTFR
            One for each scale.
        """
        return self._record.each(self._record.require_tfrs())

    def apply(
        self,
        recording: mne.Evoked | mne.BaseEpochs,
        *,
        pick_ori: str | None = None,
        dense: bool | None = None,
        return_generator: bool = False,
    ) -> Estimate | list[Estimate] | Iterator[Estimate]:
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
                [*map(principal_direction, record.moments)], (-1, 1, operator.shape[1])
            )
            operator, pick_ori = (
                main @ operator if main.shape[2] > 1 else operator,
                None,
            )
        check_pick_ori(pick_ori, record.sources.kind)
        single = isinstance(recording, mne.Evoked)
        dense = dense if single else bool(dense)
        stcs = (
            self._record.stc(correlate(operator, x), recording, dense, pick_ori)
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
            Replace the file if it exists, keeping its permissions and any symbolic link.
        """
        write_record(self._record, Path(fname).expanduser(), overwrite)

    def plot(self, *, axes: Any = None, show: bool = True) -> "Figure":
        """Plot where the regions are, their time courses, and data against residual.

        Parameters
        ----------
        axes : list of Axes | None
            Three for the views of the head, then two for each condition.
        show : bool
            Show the figure.

        Returns
        -------
        fig : Figure
            The figure.
        """
        return overview.plot(self._record, self.regions(), axes, show)

    def plot_brain(
        self,
        subjects_dir: Any = None,
        *,
        src: Any = None,
        condition: int = 0,
        **kwargs: Any,
    ) -> "mne.viz.Brain":
        """Show focal sources as spheres, or an extended estimate as a map with outlines.

        Regions have the colours of `plot`. A map shows magnitudes in nAm, at first at
        their peak. This needs the ``3d`` extra.

        Parameters
        ----------
        subjects_dir : path-like | None
            The FreeSurfer subjects' folder. None takes MNE's ``SUBJECTS_DIR``.
        src : SourceSpaces | Forward | None
            Needed to draw an extended estimate in a volume as a map; without it, its
            regions are spheres.
        condition : int
            Which Evoked of a list.
        **kwargs
            For :class:`mne.viz.Brain` (spheres) or :func:`mne.viz.plot_source_estimates`
            (maps), such as ``views``, ``hemi`` and ``size``.

        Returns
        -------
        brain : Brain
            The viewer.
        """
        return brain.plot_brain(
            self._record, self.regions(), subjects_dir, src, condition, **kwargs
        )

    def plot_tfr(
        self,
        *,
        picks: Any = None,
        condition: int = 0,
        fmax: float | None = None,
        axes: Any = None,
        show: bool = True,
    ) -> "Figure":
        """Plot the Gabor coefficients of a `tf_mxne` fit: sources down, scales across.

        Parameters
        ----------
        picks : list of int | None
            Indices into `positions`. None takes the four strongest sources.
        condition : int
            Which Evoked of a list.
        fmax : float | None
            The highest frequency shown, in Hz. None shows nearly all the energy.
        axes : list of Axes | None
            One for each source and scale.
        show : bool
            Show the figure.

        Returns
        -------
        fig : Figure
            The figure.
        """
        return details.plot_tfr(self._record, picks, condition, fmax, axes, show)

    def plot_events(self, *, axes: Any = None, show: bool = True) -> "Figure":
        """Plot the time spans of the strongest events of an `sts` fit, coloured by region.

        Parameters
        ----------
        axes : Axes | None
            Where to draw.
        show : bool
            Show the figure.

        Returns
        -------
        fig : Figure
            The figure.
        """
        return details.plot_events(self._record, self.regions(), axes, show)

    def plot_convergence(self, *, axes: Any = None, show: bool = True) -> "Figure":
        """Plot the stopping criterion at each check. It jumps when reweighting starts anew.

        Parameters
        ----------
        axes : Axes | None
            Where to draw.
        show : bool
            Show the figure.

        Returns
        -------
        fig : Figure
            The figure.
        """
        return details.plot_convergence(self._record, axes, show)

    def plot_alpha_path(self, *, axes: Any = None, show: bool = True) -> "Figure":
        """Plot what the rule ``alpha="knee"`` or ``"discrepancy"`` saw, and its choice.

        Parameters
        ----------
        axes : Axes | None
            Where to draw.
        show : bool
            Show the figure.

        Returns
        -------
        fig : Figure
            The figure.
        """
        return details.plot_alpha_path(self._record, axes, show)

    def add_to_report(
        self,
        report: mne.Report,
        title: str | None = None,
        *,
        tags: tuple[str, ...] = ("source-estimate",),
    ) -> None:
        """Add the fit's tables and figures to a report, as one section.

        Parameters
        ----------
        report : Report
            The report.
        title : str | None
            The section's title; by default the method's name.
        tags : tuple of str
            As in :meth:`mne.Report.add_figure`.
        """
        html.add_to_report(self._record, self.regions(), report, title, tags)

    def _repr_html_(self) -> str:
        return html.repr_html(self._record, self.regions())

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

    @cached_property
    def _findings(self) -> list[Finding]:
        return findings_of(self._record)

    @property
    def _basins(self) -> list[Basin]:
        return [finding.basin for finding in self._findings]

    @cached_property
    def _operator(self) -> Floats:
        return trial_operator(self._record, self._basins)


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
