"""`SparseFit`, the public result of a method, with its estimates, tables and figures."""

import os
from collections.abc import Iterator
from copy import deepcopy
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import mne
import numpy as np

from .._adapter.estimates import Estimate
from .._anatomy.subject import Subject
from .._anatomy.targets import MorphTarget
from .._regions.check_table import check_rows, check_table, failure_warnings
from .._regions.filters import region_filters
from .._regions.finding import Finding, owners_of
from .._regions.listing import RegionListing
from .._regions.measures import trials_table
from .._regions.onsets import propagation
from .._regions.region import Region, plain_findings
from .._regions.summary import summary_of
from .._regions.table import parcel_table, region_table
from .._regions.time_frequency import region_tfrs
from .._solvers.path import AlphaPath
from .._utils import checks
from .._utils.messages import warn
from .._utils.typing import Floats
from .._viz import brain, details, html, mri, overview
from .._viz.canvas import pick
from .applying import apply_to, end_to_end, through_filters, trial_operator
from .dipoles import dipoles_of
from .labels import sources_in_labels, total_in
from .morph import morph
from .nifti import to_images
from .record import Record
from .record_parts import EmptyEstimateWarning, Event, NoiseSummary, SourceTFR
from .saving.storage import encode_fit, write_state

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame


class SparseFit:
    """The sources that a method found, and how well they explain the data.

    Every method returns this object if it is called with ``output="fit"``; it is not built
    by hand. Start with `summary`, `checks` and `plot`. If a list of Evoked was fitted,
    whatever belongs to one recording comes as a list too.

    A fit by `power_contrast` has one sample. Its estimate and its morph are in dB and
    keep each region's peak, and the value of a label is the largest change within it. It
    has no `predicted` or `residual`.
    """

    _plot_overview = staticmethod(overview.plot)

    def __init__(self, record: Record, findings: list[Finding] | None = None) -> None:
        self._record, self._stored_findings = record, findings

    @property
    def method(self) -> str:
        """The name of the function that made the fit."""
        return self._record.method

    @property
    def params(self) -> dict[str, Any]:
        """The options of the call, with ``"auto"`` replaced by its value, except in alpha."""
        return deepcopy(self._record.params)

    @property
    def alpha(self) -> float | None:
        """The penalty, as a percentage of the smallest one that gives an empty estimate.

        It is None for the methods that have no such penalty.
        """
        return self._record.alpha

    @property
    def converged(self) -> bool:
        """Whether the solver's stopping criterion reached ``tol``."""
        return bool(self._record.convergence.converged)

    @property
    def n_iter(self) -> int:
        """The total number of the solver's iterations."""
        return self._record.convergence.n_iter

    @property
    def criterion(self) -> str:
        """The name of the stopping criterion."""
        return self._record.convergence.criterion

    @property
    def history(self) -> Floats:
        """The stopping criterion each time it was computed, in all rounds of reweighting."""
        return np.array(self._record.convergence.history)

    @property
    def positions(self) -> Floats:
        """The active sources in head coordinates, in m, shape (n_active, 3)."""
        return self._record.positions

    @property
    def predicted(self) -> mne.Evoked | list[mne.Evoked]:
        """The Evoked that the sources produce, on the fitted channels and span."""
        record = self._record
        return record.as_given(
            [record.prediction_and_residual(c)[0] for c in record.conditions]
        )

    @property
    def residual(self) -> mne.Evoked | list[mne.Evoked]:
        """The data minus `predicted`. Both have all their projectors applied."""
        record = self._record
        return record.as_given(
            [record.prediction_and_residual(c)[1] for c in record.conditions]
        )

    @property
    def explained_variance(self) -> float:
        """The share, 0 to 1, of the whitened data's energy that the sources explain."""
        return self._record.explained_variance

    @property
    def noise(self) -> NoiseSummary | None:
        """A summary of the noise model; None in a fit that was saved without it."""
        return deepcopy(self._record.noise)

    @property
    def events(self) -> list[Event]:
        """The space-time events of an `sts` fit, strongest first."""
        return self._record.require_events()

    @property
    def alpha_path(self) -> AlphaPath | None:
        """The penalties that ``alpha="knee"`` or ``"discrepancy"`` tried; otherwise None."""
        return self._record.path

    def regions(self) -> list[Region]:
        """Return the sources that were found, by falling share of the data explained.

        Two peaks of the estimated amplitude are separate if the amplitude falls to half
        between them, or if their time courses differ. The extent of a peak is that of the
        uniform patch that best matches the amplitude around it, so there is no threshold
        to set. The peaks that one dipole accounts for are then joined. The faint leakage
        of an extended estimate is left out. Regions that failed the test against the
        noise come last.

        Returns
        -------
        regions : list of Region
            The regions, which all conditions share.
        """
        return self._listing(None, "aparc").regions

    def to_data_frame(
        self, subjects_dir: Any = None, parc: str = "aparc"
    ) -> "DataFrame":
        """Return a table with a row for each region and condition.

        ``mni_x``, ``mri_x``, ``head_x`` and so on are the centre in mm, as
        :func:`mne.head_to_mni` gives it. That is MNI305; ``mni152_x`` and so on follow
        by FreeSurfer's affine. ``anatomy`` is the parcel or grey structure of the region's
        source that is nearest to the centre. The other columns are attributes of `Region`,
        in the same units. ``explained``, ``gof``, the peak and the onset refer to the row's
        condition, and so does ``condition_p_value``, which only the fit of a list has. What
        is not known, for example without the anatomy, is left empty.

        Parameters
        ----------
        subjects_dir : path-like | None
            The FreeSurfer subjects' folder. None takes MNE's ``SUBJECTS_DIR``, if any.
        parc : str
            The parcellation. In a volume, ``<parc>+aseg.mgz`` or else ``aseg.mgz``.

        Returns
        -------
        table : DataFrame
            Strongest region first; ``region`` and ``twin`` count from one.
        """
        return region_table(self._listing(subjects_dir, parc))

    def summary(self, subjects_dir: Any = None, parc: str = "aparc") -> "DataFrame":
        """Return a short table for a paper, rounded and with the units in its headings.

        It has a row for each region and condition: the likely parcels, the centre and its 90%
        radius, the onset and the peak, the net moment, any area, the p-value and any failed
        checks. The centre is in MNI152 coordinates if the anatomy is known, and otherwise in
        head coordinates. Columns that would be empty are left out. For unrounded numbers, use
        `to_data_frame`.

        Parameters
        ----------
        subjects_dir : path-like | None
            As in `to_data_frame`.
        parc : str
            The parcellation.

        Returns
        -------
        table : DataFrame
            The table, whose units are mm, ms, nAm and cm².
        """
        return summary_of(self._listing(subjects_dir, parc))

    def parcel_probabilities(
        self, subjects_dir: Any = None, parc: str = "aparc"
    ) -> "DataFrame":
        """Return the probability that each parcel holds the true centre of each region.

        A region's radius usually reaches across several parcels, so one name claims more than
        the data show. The probabilities come from the same posterior distribution as the
        radius. In a volume, the parcels are the grey structures of the segmentation.

        Parameters
        ----------
        subjects_dir : path-like | None
            The FreeSurfer subjects' folder. None takes MNE's ``SUBJECTS_DIR``.
        parc : str
            The parcellation, as in `to_data_frame`.

        Returns
        -------
        table : DataFrame
            With the columns ``region``, which counts from one, ``parcel`` and ``probability``.
            A region's likeliest parcel comes first, and those below 0.001 are left out. There
            are no rows for a fit that was saved before format 5.
        """
        subject = Subject.find(self._record.sources.subject, subjects_dir)
        return parcel_table(RegionListing(self._record, self._findings, subject, parc))

    def checks(self) -> "DataFrame":
        """Return the checks that the fit made of itself, with a row for each.

        ``residual`` fails if a response remains that the estimate does not explain. Its
        value is the amplitude of that response over the largest that the noise and the head
        model's error account for. ``goodness_of_fit`` fails if too much of the field at a
        region's peak is unexplained. Its value is `Region.gof`. ``artefact`` fails if a
        source outside the brain would explain a region's field better. Its value is twice
        the logarithm of the odds of that. ``coverage`` fails if a region may lie where no
        sensor covers the head, and its value is the probability of that. ``moment`` fails if
        cortex cannot give a region's moment, or if other sources cancel most of its field. Its
        value is the moment over the largest that would pass. See :doc:`/checks`.

        Returns
        -------
        table : DataFrame
            With the columns ``check``, ``region``, ``passed``, ``value`` and ``message``.
            ``region`` counts from one, and is empty for a check of the whole fit. The
            message of a failed check says what to try. There are no rows for a change in
            power, or for a fit that was saved before format 5.
        """
        return check_table(self._check_rows())

    def propagation(self) -> "DataFrame":
        """Return which region leads which: a row for each pair.

        ``first`` and ``second`` count from one, as in `to_data_frame`. ``lag`` is the time
        from the onset of the first region to that of the second, in s. Its 90% interval
        runs from ``lag_low`` to ``lag_high``, and a spread from one to the other is
        ``determined`` if that interval excludes zero and the lag is at most 150 ms. Regions
        that begin further apart are taken for separate events. A pair in which a region has no
        onset has no lag.

        Returns
        -------
        table : DataFrame
            For a list of Evoked, with those rows for each ``condition``.
        """
        return propagation(self._record, self._findings)

    def to_stc(
        self, dense: bool | None = None, pick_ori: str | None = None
    ) -> Estimate | list[Estimate]:
        """Return the fit as an MNE source estimate, in A·m.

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
            The estimate. It is a volume, mixed or vector estimate where that applies.
        """
        return self._record.as_given(
            [
                self._record.stc(c.moments, c, dense, pick_ori)
                for c in self._record.conditions
            ]
        )

    def to_dipoles(self) -> list[mne.Dipole] | list[list[mne.Dipole]]:
        """Return a dipole for each active source, or each region of an extended fit.

        Returns
        -------
        dipoles : list of Dipole | list of list of Dipole
            The dipoles, in head coordinates. A region's dipole has its net moment. Their
            ``gof`` add up to the percentage of the field that is explained.
        """
        record = self._record
        findings = self._findings if record.extended else []
        owners = owners_of(record, findings)
        return record.as_given(
            [dipoles_of(record, c, findings, owners) for c in record.conditions]
        )

    def to_tfr(self) -> list[SourceTFR] | list[list[SourceTFR]]:
        """Return the sources' time-frequency coefficients, of a `tf_mxne` fit.

        Returns
        -------
        tfrs : list of SourceTFR | list of list of SourceTFR
            The coefficients at each window length.
        """
        return self._record.as_given(self._record.require_tfrs())

    def region_tfr(self, freqs: Any = None) -> Any:
        """Return the amplitude of each region's time course over time and frequency.

        A steady oscillation of 20 nAm gives 20 nAm at its frequency. The transform uses Morlet
        wavelets of three cycles up to 6 Hz, rising to seven from 14 Hz. It is that of the
        average, so it shows only activity that is locked to the event.

        Parameters
        ----------
        freqs : array | None
            The frequencies, in Hz. None takes each whole frequency of which two cycles fit into
            the fitted span, up to 60 Hz or the end of the pass band.

        Returns
        -------
        tfr : AverageTFRArray | list of AverageTFRArray
            The amplitudes in A·m, and not the power, with a channel for each region. These
            are named ``"region1"`` and so on. MNE does not count such channels as data, so
            pass ``picks="all"`` to its methods.
        """
        return self._record.as_given(region_tfrs(self._record, self._findings, freqs))

    def to_nifti(self, subjects_dir: Any = None, *, time: float | None = None) -> Any:
        """Return the estimate on the voxels of the subject's T1, in the scanner's frame.

        A source on the cortex fills 3 mm to either side of its part of the surface, and one
        in a volume its cube. The values are magnitudes in nAm, or a change in power in dB.
        On the template the frame is MNI305, unless it was scaled, and the anatomy to show
        beneath is ``mri/icbm152.mgz`` in the subject's folder.

        Parameters
        ----------
        subjects_dir : path-like | None
            The FreeSurfer subjects' folder. None takes MNE's ``SUBJECTS_DIR``.
        time : float | None
            The time to show in s, such as a region's ``onset``. None gives each source's
            peak.

        Returns
        -------
        image : Nifti1Image | list of Nifti1Image
            The image, with the shape and affine of ``mri/T1.mgz``. Save it with
            ``to_filename``.
        """
        (checks.TIME | checks.NONE).check("time", time)
        subject = Subject.find(self._record.sources.subject, subjects_dir)
        return self._record.as_given(to_images(self._record, subject, time))

    def morph(
        self,
        subject_to: str = "fsaverage",
        *,
        subjects_dir: Any = None,
        spacing: Any = 5,
        smooth: float = 0.0,
    ) -> Estimate | list[Estimate]:
        """Return the estimate on every vertex of another subject, for group analyses.

        Each source stays in its place, and the sum over vertices stays the same. The
        cortex goes by the spherical registration, and volumes by the affine MNI transform.
        What lies outside a restricted target is left out, with a warning.

        Parameters
        ----------
        subject_to : str
            The subject to morph to. Up to a ``spacing`` of 5, ``"fsaverage"`` need not be
            in ``subjects_dir``.
        subjects_dir : path-like | None
            The FreeSurfer subjects' folder. None takes MNE's ``SUBJECTS_DIR``.
        spacing : int | SourceSpaces | Forward | None
            On the cortex, the grade of an icosahedron, or None for all vertices. In a
            volume, the distance in mm between points within the inner skull. Source
            spaces or a forward solution give the target's sources directly.
        smooth : float
            The full width at half maximum, in m along the target's white surface or in its
            volume, over which to spread each source so that the estimates of different
            people overlap. Magnitudes are spread, because the signed values on opposite
            walls of a sulcus would cancel.

        Returns
        -------
        stc : SourceEstimate | list of SourceEstimate
            The estimate in A·m. It is a volume or mixed estimate where that applies.
        """
        checks.RADIUS.check("smooth", smooth)
        subject = Subject.find(self._record.sources.subject, subjects_dir)
        target = MorphTarget(subject_to, subject.subjects_dir, spacing)
        return self._record.as_given(morph(self._record, subject, target, smooth))

    def label_time_course(
        self, labels: Any, *, subjects_dir: Any = None, parc: str = "aparc"
    ) -> Floats | list[Floats]:
        """Return the total moment in each label; zero where it is silent.

        The total is the sum of the magnitudes in `to_stc`. If that estimate is signed, the
        total takes the sign of the sources' common direction, so that opposite walls of a
        sulcus add up. If labels are given by name, each source counts for only one name. In
        a volume, that is the nearest grey structure within 10 mm. In a mixed source space,
        cortical sources count for parcels only.

        Parameters
        ----------
        labels : Label | str | list | path-like | tuple
            Labels, or names as in `to_data_frame`. For a volume also the file of a
            segmentation, or that and a list of names or a dict from names to numbers.
            A file alone gives its structures in alphabetical order. That order differs
            from MNE's and has no "Unknown", so take the rows' names from `label_names`.
        subjects_dir : path-like | None
            Where to look names up. None takes MNE's ``SUBJECTS_DIR``.
        parc : str
            The parcellation that they are from.

        Returns
        -------
        courses : array, shape (n_labels, n_times) | list of array
            The time course of each label, in A·m.
        """
        record = self._record
        members = sources_in_labels(record, labels, subjects_dir, parc)
        totals = [total_in(record, inside) for _, inside in members]
        shape = len(totals), record.moments.shape[2]
        return record.as_given(record.by_condition(np.reshape(totals, shape)))

    def label_names(
        self, labels: Any, *, subjects_dir: Any = None, parc: str = "aparc"
    ) -> list[str]:
        """Return the name of each row of `label_time_course`.

        Parameters
        ----------
        labels : Label | str | list | path-like | tuple
            As in `label_time_course`.
        subjects_dir : path-like | None
            As in `label_time_course`.
        parc : str
            As in `label_time_course`.

        Returns
        -------
        names : list of str
            The names, in the order of the rows.
        """
        return [
            name
            for name, _ in sources_in_labels(self._record, labels, subjects_dir, parc)
        ]

    def apply(
        self,
        recording: mne.Evoked | mne.BaseEpochs | mne.io.BaseRaw,
        *,
        pick_ori: str | None = None,
        dense: bool | None = None,
        return_generator: bool = False,
    ) -> Estimate | list[Estimate] | Iterator[Estimate]:
        """Return the time courses of the fitted sources in other data, such as trials.

        The map is linear. The Bayesian methods use the operator that they learned. The
        other methods fit the active sources, or the spatial patterns of the regions, to
        the new data by least squares.

        Parameters
        ----------
        recording : Evoked | Epochs | Raw
            The data, which must have the fitted channels, in any order. A Raw is read in
            chunks.
        pick_ori : None | "normal" | "vector" | "max-power"
            As in `to_stc`. Connectivity needs signed time courses: ``"max-power"``
            takes each source along its main direction in the fit.
        dense : bool | None
            As in `to_stc`, but for Epochs and Raw the default is the active sources only.
        return_generator : bool
            Yield the trials, or a Raw's chunks, one at a time.

        Returns
        -------
        stc : SourceEstimate | list of SourceEstimate | generator
            One estimate for an Evoked or a Raw, and one for each trial of Epochs.
        """
        stcs = apply_to(self._record, self._operator, recording, pick_ori, dense)
        if isinstance(recording, mne.Evoked):
            return next(stcs)
        if return_generator:
            return stcs
        continuous = isinstance(recording, mne.io.BaseRaw)
        return end_to_end(stcs, recording.n_times) if continuous else list(stcs)

    def region_time_courses(
        self, data: mne.Evoked | mne.BaseEpochs | mne.io.BaseRaw
    ) -> Floats:
        """Return each region's signed time course in any data, such as single trials.

        Each region has a linear filter that cancels the fields of the other regions, so the
        mean over trials equals the time course of the average. On the fitted data the
        result is `Region.time_course`, plus the noise that the method kept out of it.

        Parameters
        ----------
        data : Evoked | Epochs | Raw
            The data, which must have the fitted channels, in any order. They need not be
            loaded.

        Returns
        -------
        courses : array, shape (n_regions, n_times) | (n_epochs, n_regions, n_times)
            The time courses in A·m, in the order of `regions`.
        """
        return through_filters(self._record, self._filters, data)

    def trials_to_data_frame(
        self,
        epochs: mne.BaseEpochs,
        window: tuple[float | None, float | None] | None = None,
    ) -> "DataFrame":
        """Return a row for each trial and region, with the measures of `region_time_courses`.

        ``mean_amplitude`` is signed. ``area_latency`` is the time that halves the area
        under the curve, on the side of zero on which the region's fitted time course lies.
        ``amplitude`` and ``latency`` describe the unsigned peak, which in a single trial is
        mostly noise. ``trial`` is the number in ``epochs.selection``, which stays the same when
        other trials are dropped, and ``region`` counts from one.

        Parameters
        ----------
        epochs : Epochs
            The trials. Their ``metadata`` become further columns.
        window : tuple of float | None
            (start, stop), in s. None takes, for each region, the time around its peak in
            which it stays above half of the peak. ``table.attrs["windows"]`` lists the
            windows that were used.

        Returns
        -------
        table : DataFrame
            The table, with amplitudes in A·m and latencies in s.
        """
        if not isinstance(epochs, mne.BaseEpochs):
            raise TypeError(f"epochs must be mne.Epochs, got {type(epochs).__name__}.")
        return trials_table(self._record, self._filters, self.regions(), epochs, window)

    def save(self, fname: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Save the whole fit, so that `read_fit` can read it.

        An interrupted save leaves no partial file.

        Parameters
        ----------
        fname : path-like
            An HDF5 file, usually ending in ``.h5``.
        overwrite : bool
            Replace the file if it exists, keeping its permissions and any symbolic link.
        """
        write_state(
            encode_fit(self._record, self._stored_findings),
            Path(fname).expanduser(),
            overwrite,
        )

    def plot(
        self,
        *,
        subjects_dir: Any = None,
        parc: str = "aparc",
        n_regions: int = 4,
        axes: Any = None,
        show: bool = True,
    ) -> "Figure":
        """Plot the regions' positions and confidence radii, time courses and fields.

        For a change in power, the spectrum in each condition replaces the time course.

        Parameters
        ----------
        subjects_dir : path-like | None
            For anatomical names and MNI coordinates, as in `to_data_frame`.
        parc : str
            The parcellation.
        n_regions : int
            How many regions get a row. The weaker ones are summarised in one line.
        axes : list of Axes | None
            Axes for a compact figure that has no row for each region: three for the views
            of the head, and then two for each condition.
        show : bool
            Show the figure.

        Returns
        -------
        fig : Figure
            The figure.
        """
        checks.integer(1).check("n_regions", n_regions)
        return self._plot_overview(
            self._listing(subjects_dir, parc), n_regions, axes, show
        )

    def plot_mri(
        self,
        subjects_dir: Any = None,
        *,
        region: int = 0,
        parc: str = "aparc",
        radiological: bool = False,
        axes: Any = None,
        show: bool = True,
    ) -> "Figure":
        """Plot axial, coronal and sagittal slices of the T1 through a region's centre.

        Parameters
        ----------
        subjects_dir : path-like | None
            The FreeSurfer subjects' folder. None takes MNE's ``SUBJECTS_DIR``.
        region : int
            The index of the region in `regions`, counted from zero.
        parc : str
            The parcellation that names it.
        radiological : bool
            Show the subject's left on the right, as radiologists do. By default it is on the
            left, as in all other figures. The sides are marked either way.
        axes : list of Axes | None
            Three axes, one for each slice.
        show : bool
            Show the figure.

        Returns
        -------
        fig : Figure
            The figure.
        """
        subject = Subject.find(self._record.sources.subject, subjects_dir)
        listing = RegionListing(self._record, self._findings, subject, parc)
        image = subject.image()
        rank = pick([*range(len(listing))], region, "region")
        return mri.plot_mri(listing, rank, image, radiological, axes, show)

    def plot_brain(
        self,
        subjects_dir: Any = None,
        *,
        src: Any = None,
        condition: int = 0,
        parc: str = "aparc",
        **kwargs: Any,
    ) -> "mne.viz.Brain":
        """Show focal sources as spheres, or an extended estimate as a map with outlines.

        Regions have the colours of `plot`, and dots mark where the cortex leaves their 90%
        radius. A map shows magnitudes in nAm, at their peak. By default only the hemispheres
        and the views that show a region are drawn. This needs the ``3d`` extra.

        Parameters
        ----------
        subjects_dir : path-like | None
            The FreeSurfer subjects' folder. None takes MNE's ``SUBJECTS_DIR``.
        src : SourceSpaces | Forward | None
            Needed to draw an extended estimate in a volume as a map; without it, its
            regions are spheres.
        condition : int
            The index of the Evoked to show, if a list was fitted.
        parc : str
            The parcellation that names the regions.
        **kwargs
            For :class:`mne.viz.Brain` (spheres) or :func:`mne.viz.plot_source_estimates`
            (maps), such as ``views``, ``hemi`` and ``size``.

        Returns
        -------
        brain : Brain
            The viewer.
        """
        record = self._record
        if "subject" in kwargs:
            record = replace(
                record, sources=replace(record.sources, subject=kwargs.pop("subject"))
            )
        subject = Subject.find(record.sources.subject, subjects_dir)
        listing = RegionListing(record, self._findings, subject, parc)
        return brain.plot_brain(listing, subject, src, condition, **kwargs)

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
            The index of the Evoked to show, if a list was fitted.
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
        return details.plot_tfr(
            self._listing(None, "aparc"), picks, condition, fmax, axes, show
        )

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
        return details.plot_events(self._listing(None, "aparc"), axes, show)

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
        """Plot the curve from which ``alpha="knee"`` or ``"discrepancy"`` chose alpha.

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
        report: "mne.Report",
        title: str | None = None,
        *,
        tags: tuple[str, ...] = ("source-estimate",),
        subjects_dir: Any = None,
        parc: str = "aparc",
    ) -> None:
        """Add the table, checks, figures, noise and a methods paragraph, as one section.

        Parameters
        ----------
        report : Report
            The report.
        title : str | None
            The section's title; by default the name of the method, or of the spike type.
        tags : tuple of str
            As in :meth:`mne.Report.add_figure`.
        subjects_dir : path-like | None
            For anatomical names, MNI coordinates and slices, as in `to_data_frame`.
        parc : str
            The parcellation.
        """
        html.add_to_report(
            self._listing(subjects_dir, parc), report, title, tags, self._plot_overview
        )

    def _repr_html_(self) -> str:
        return html.repr_html(self._listing(None, "aparc"))

    def __repr__(self) -> str:
        n_active = len(self.positions)
        facts = [self.method, "1 source" if n_active == 1 else f"{n_active} sources"]
        if self._record.is_list:
            facts.append(f"{len(self._record.conditions)} conditions")
        if self.alpha is not None:
            facts.append(f"alpha {self.alpha:.3g}")
        facts.append(f"{self.explained_variance:.1%} explained")
        facts.append("converged" if self.converged else "NOT converged")
        if failed := self._record.failed_checks:
            facts.append(f"FAILED {' and '.join(failed)}")
        return f"<SparseFit | {', '.join(facts)}>"

    def _with_earlier_steps(self, steps: list[str]) -> "SparseFit":
        """Return a copy that records earlier preprocessing ``steps``, given as sentences."""
        steps = [*steps, *(self._record.steps or [])]
        return type(self)(
            replace(self._record, steps=steps or None), self._stored_findings
        )

    def _warn_if_empty(self) -> None:
        """Give an `EmptyEstimateWarning`, with the reason and its remedies, if it is empty."""
        if empty_reason := self._record.empty_reason:
            subject = Subject.if_known(self._record.sources.subject, None)
            reason = RegionListing(self._record, [], subject, "aparc").why_empty
            warning = EmptyEstimateWarning(f"The estimate is empty: {reason}")
            warn(warning, *empty_reason.remedies)

    def _warn_of_failed_checks(self) -> None:
        """Give a `FailedCheckWarning` for each kind of check that failed.

        An empty estimate has a warning of its own, which already says what was left.
        """
        if self._record.failed_checks and not self._record.empty_reason:
            subject = Subject.if_known(self._record.sources.subject, None)
            listing = RegionListing(self._record, [], subject, "aparc")
            for warning in failure_warnings(listing):
                warn(warning)

    def _check_rows(self, subjects_dir: Any = None) -> list[dict[str, Any]]:
        """Return the rows of `checks`, in MNI coordinates if ``subjects_dir`` has them."""
        return check_rows(self._listing(subjects_dir, "aparc"))

    def _listing(self, subjects_dir: Any, parc: str) -> RegionListing:
        """Return the regions with their anatomy, as far as ``subjects_dir`` has it."""
        subject = Subject.if_known(self._record.sources.subject, subjects_dir)
        return RegionListing(self._record, self._findings, subject, parc)

    @cached_property
    def _findings(self) -> list[Finding]:
        """The regions that the fit was given, or else the untested peaks of its estimate."""
        return (
            plain_findings(self._record)
            if self._stored_findings is None
            else self._stored_findings
        )

    @cached_property
    def _filters(self) -> Floats:
        """The spatial filter of each region, shape (n_regions, n_channels)."""
        return region_filters(self._record, self._findings)

    @cached_property
    def _operator(self) -> Floats:
        """The linear map from whitened data to moments, which `apply` uses."""
        return trial_operator(self._record, owners_of(self._record, self._findings))
