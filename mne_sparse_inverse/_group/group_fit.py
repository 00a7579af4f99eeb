"""The result of `fit_group`."""

import os
from collections.abc import Iterator, Mapping
from copy import deepcopy
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import mne

from .._anatomy.bundled import AVERAGE_SUBJECTS
from .._batch.jobs import JobResult
from .._batch.saved_fits import fit_from_record
from .._regions.check_table import check_table
from .._results.saving.codec import from_text, to_text
from .._results.saving.storage import decode_fit, encode_fit, write_state
from .._results.sparse_fit import SparseFit
from .._utils import checks
from .._viz.canvas import printable
from .._viz.html import checks_html, facts_html, methods_html
from .._viz.references import cited_in
from . import group_report as reporting
from . import tables, views
from .group_record import GroupRecord, GroupRegion, PersonCourse, facts_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame


class LazyFits(Mapping[Any, SparseFit]):
    """The people's fits by name. A fit that was saved is read from disk on each access."""

    def __init__(self, results: dict[Any, JobResult]) -> None:
        self._results = results

    def __getitem__(self, name: Any) -> SparseFit:
        return self._results[name].fit

    def __iter__(self) -> Iterator[Any]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)


class GroupFit:
    """The sources that a group shares, and each person's fit at them.

    `fit_group` returns this object, and `read_fit` reads a saved one. It is not built by hand.
    """

    def __init__(self, record: GroupRecord, fits: Mapping[Any, SparseFit]) -> None:
        self._record = record
        self._fits = fits

    @property
    def fits(self) -> Mapping[Any, SparseFit]:
        """Each person's fit, by name.

        A fit has the group's regions, in the same order. If the group has no region, the fit
        has the person's own regions.
        """
        return self._fits

    @property
    def failed(self) -> dict[Any, str]:
        """Why each of the people who have no fit could not be used, by name."""
        return dict(self._record.failed)

    @property
    def warnings(self) -> dict[Any, list[str]]:
        """The warnings about each person's data, by name, for the people who have any."""
        return deepcopy(self._record.warnings)

    def regions(self) -> list[GroupRegion]:
        """Return the group's regions.

        Returns
        -------
        regions : list of GroupRegion
            The regions, with the most significant first.
        """
        return deepcopy(self._record.regions)

    def to_data_frame(
        self,
        subjects_dir: Any = None,
        parc: str = "aparc",
        *,
        long: bool = False,
        window: tuple[float | None, float | None] | None = None,
    ) -> "DataFrame":
        """Return a row for each region; or for each person, condition and region.

        Coordinates are in mm, and all else in SI units, as in `SparseFit.to_data_frame`.

        Parameters
        ----------
        subjects_dir : path-like | None
            A folder with FreeSurfer's average subject, whose parcellation names the
            regions. By default, the template's is used.
        parc : str
            The parcellation.
        long : bool
            Give a row for each ``person``, ``condition`` and ``region``, with ``n_trials``.
            All measures come from one linear filter for each person and region, between
            ``window_start`` and ``window_stop``. ``mean_amplitude`` is signed alike across
            people, and ``area_latency`` halves the area on the group's side of zero.
            ``amplitude`` and ``latency`` are those of the unsigned peak, which grows with the
            noise. A rhythm has its ``power_change``, and its root mean square as ``amplitude``.
        window : tuple of float | None
            The (start, stop), in s, of the long table's measures. None takes, for each region,
            the time in which the group's time course stays above half of its peak.

        Returns
        -------
        table : DataFrame
            ``region`` and ``twin`` count from one.
        """
        names = views.names_of(self._record, subjects_dir, parc)
        if long:
            return tables.of_people(self._record, names, window)
        if window is not None:
            raise ValueError("window is for the long table. Pass long=True too.")
        return tables.of_regions(self._record, names)

    def summary(self, subjects_dir: Any = None, parc: str = "aparc") -> "DataFrame":
        """Return a short table of the regions for a paper, with the units in its headings.

        Parameters
        ----------
        subjects_dir : path-like | None
            As in `to_data_frame`.
        parc : str
            The parcellation.

        Returns
        -------
        table : DataFrame
            With each region's parcel, its centre in MNI152 coordinates and its radius, its
            latencies or its change in power, the number of people who show it, and its p-value.
        """
        return tables.summary_of(
            self._record, views.names_of(self._record, subjects_dir, parc)
        )

    def checks(self) -> "DataFrame":
        """Return the checks of each person's fit.

        A person is fitted only at the group's regions, so a failed ``residual`` often just
        means that the person has a further source. If many people fail it at one time and
        position, the group's regions are incomplete.

        Returns
        -------
        table : DataFrame
            The column ``person``, followed by those of `SparseFit.checks`.
        """
        return check_table(self._check_rows(), "person")

    def _check_rows(self) -> list[dict[str, Any]]:
        """Return the rows of `checks`."""
        return [
            {"person": name} | row
            for name, fit in self.fits.items()
            for row in fit._check_rows()
        ]

    def to_stc(
        self, subject: str = "fsaverage5"
    ) -> mne.SourceEstimate | list[mne.SourceEstimate]:
        """Return each region's mean over people, spread over its radius on the average cortex.

        Parameters
        ----------
        subject : "fsaverage5" | "fsaverage"
            The subject's name in the estimate, which is the template's or FreeSurfer's. The
            vertices are the same for both.

        Returns
        -------
        stc : SourceEstimate | list of SourceEstimate
            In A·m, or dB for a rhythm; one for each condition, if there are several. Nobody
            counts for more than four times the median person.
        """
        checks.one_of(*AVERAGE_SUBJECTS).check("subject", subject)
        stcs = views.estimates(self._record, subject)
        return stcs if len(stcs) > 1 else stcs[0]

    def plot(
        self,
        *,
        subjects_dir: Any = None,
        parc: str = "aparc",
        n_regions: int = 4,
        show: bool = True,
    ) -> "Figure":
        """Plot the regions, with the people's time courses or spectra and their mean.

        Parameters
        ----------
        subjects_dir : path-like | None
            As in `to_data_frame`.
        parc : str
            The parcellation.
        n_regions : int
            The largest number of regions to draw.
        show : bool
            Show the figure.

        Returns
        -------
        fig : Figure
            The figure.
        """
        checks.integer(1).check("n_regions", n_regions)
        names = views.names_of(self._record, subjects_dir, parc)
        return reporting.plot(self._record, names, n_regions, show)

    def add_to_report(
        self,
        report: "mne.Report",
        title: str | None = None,
        *,
        tags: tuple[str, ...] = ("source-estimate",),
        subjects_dir: Any = None,
        parc: str = "aparc",
    ) -> None:
        """Add the regions, the figure, any problems with people, and a methods paragraph.

        Parameters
        ----------
        report : Report
            The report.
        title : str | None
            The section's title.
        tags : tuple of str
            As in :meth:`mne.Report.add_figure`.
        subjects_dir : path-like | None
            As in `to_data_frame`.
        parc : str
            The parcellation.
        """
        import matplotlib.pyplot as plt

        record = self._record
        shared = {"section": printable(title or "Group"), "tags": tags}
        names = views.names_of(record, subjects_dir, parc)
        rows = {
            f"{index + 1} {name or ''}": ", ".join(facts_of(region))
            for index, (region, name) in enumerate(
                zip(record.regions, names, strict=True)
            )
        }
        report.add_html(facts_html(rows or {"Regions": "none"}), "Regions", **shared)
        figure = reporting.plot(record, names, n_regions=8, show=False)
        report.add_figure(figure, "Overview", **shared)
        plt.close(figure)
        if record.failed:
            report.add_html(facts_html(record.failed), "Left out", **shared)
        if failed := [row for row in self._check_rows() if not row["passed"]]:
            report.add_html(checks_html(failed), "Failed checks", **shared)
        if record.warnings:
            warnings = {
                name: " ".join(texts) for name, texts in record.warnings.items()
            }
            report.add_html(facts_html(warnings), "Warnings", **shared)
        text = " ".join(reporting.paragraph(record, parc if any(names) else None))
        report.add_html(methods_html(text, cited_in(text)), "Methods", **shared)

    def save(self, fname: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Save everything, the people's fits too, for `read_fit`.

        Parameters
        ----------
        fname : path-like
            An HDF5 file, usually ending in ``.h5``.
        overwrite : bool
            Replace the file if it exists.
        """
        state = {"group": to_text(asdict(self._record)), "names": to_text([*self.fits])}
        fits = (
            encode_fit(fit._record, fit._stored_findings) for fit in self.fits.values()
        )
        write_state(state, Path(fname).expanduser(), overwrite, fits)

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Self:
        """Rebuild a group's fit from the contents of the file that `save` wrote."""
        group = from_text(state["group"])
        group["regions"] = [GroupRegion(**region) for region in group["regions"]]
        group["courses"] = [PersonCourse(**course) for course in group["courses"]]
        fits = (fit_from_record(*decode_fit(saved)) for saved in state["fits"])
        return cls(
            GroupRecord(**group),
            dict(zip(from_text(state["names"]), fits, strict=True)),
        )

    def __repr__(self) -> str:
        record = self._record
        count = len(record.regions)
        regions = "1 region" if count == 1 else f"{count} regions"
        return f"<GroupFit | {record.method}, {record.n_people} people, {regions}>"
