"""The public `Region`, how it is made from a `Finding`, and how it is put into words."""

from dataclasses import dataclass

import mne
import numpy as np

from .._detection.search import LEVEL
from .._results.coordinates import HEAD, CoordinateFrame
from .._results.power_record import PowerRecord
from .._results.record import Record
from .._utils.linalg import norms
from .._utils.typing import Floats, Indices
from .division import peaks_of, without_leakage
from .finding import Finding, shares_of
from .onsets import onset_of


@dataclass(frozen=True, repr=False)
class Region:
    """A part of an estimate that is reported as one source.

    `SparseFit.regions` returns these. :doc:`/numbers` explains how to interpret their values.

    Attributes
    ----------
    center : array, shape (3,)
        The region's most likely position, in head coordinates, in m. That is the centre of
        mass of its amplitude or, for `fit_dipoles`, `patch_sbl` and `power_contrast`, the
        mean of its posterior distribution. It is printed in MNI coordinates if those are
        known.
    area : float | None
        The area of active cortex in m², if the method estimates an extent. From `patch_sbl` it
        is the median of the posterior. The focal methods give None.
    volume : float | None
        The active volume in m³, which takes the place of `area` if the sources lie on a
        grid.
    label : Label | None
        The region as an MNE label, with all the vertices of the cortical mesh that its
        sources stand for. None if the region is not on the cortex.
    vertices : list of array
        The vertex numbers of the region's sources, with one array for each source space, as
        in a source estimate.
    time_course : array, shape (n_times,) | list of array
        The region's net moment along `orientation`, in A·m. That is the moment of the one
        dipole that gives the region's field. Currents that cancel within the region do not
        count, and in MEG neither does a radial current.
    times : array, shape (n_times,) | list of array
        The times of the samples of `time_course`, in s.
    explained : float
        The share of the whitened data's energy that the region explains, from 0 to 1.
    p_value : float | None
        The probability that noise alone gives, anywhere and at any time, a source that
        explains as much beyond the other regions. The smallest value is 0.0005, which
        stands for "< 0.001". None if the noise could not be known, so that the strongest
        source was given without a test.
    confidence_radius : float | None
        The distance from `center`, in m, within which the true centre lies nine times in
        ten. It allows for the usual errors of a head model, and for those of a template. At
        least one of the region's sources also lies within this radius.
    area_interval : tuple of float | None
        The 90% interval of the area, in m². It ends at infinity if the data set no upper
        limit. Only `patch_sbl` gives one.
    twin : int | None
        The index of its partner in the other hemisphere, among the fit's regions.
    power_change : float | None
        From `power_contrast` only: the power in the data over that in the reference, in dB,
        as the mean over trials at the region's beamformer. The time course is then one
        sample, the root mean square in the band. The vertices show where the source may
        lie, and there is no area.
    level : float
        The significance level: how often noise alone may give a significant region.
    onset : float | None
        The time, in s, at which the time course has risen to half of its peak, in the
        condition that has that peak. None if the region is active from the start, or too
        weak for an onset to be measured.
    onset_interval : tuple of float | None
        The 90% interval of the onset, in s.
    gof : float | None
        The goodness of fit at `peak_time`, in percent: the share of the whitened field's
        energy that all the fit's sources together explain, as in :func:`mne.fit_dipole`.
        Noise and the shrinkage by a penalty lower it too, so see `SparseFit.checks` for
        whether it is too low. None for a change in power.
    condition_p_values : tuple of float | None
        If a list was fitted, the region's p-value in each condition alone. It is active in
        those conditions in which this is at most `level`. None for a single recording.
    orientation : array, shape (3,) | None
        The unit vector, in head coordinates, along which `time_course` is positive. Its largest
        component is positive, so it points to the right, forwards or upwards. None for a
        change in power.
    moment_interval : tuple of float | None
        The 90% interval of the net moment at the peak, in A·m. It allows for the noise, for
        the uncertain position, for the skull's conductivity, and in MEG for an unseen
        radial current.

    Notes
    -----
    In a fit that was read from an older file, attributes that its format did not record
    are None: ``condition_p_values``, ``orientation`` and ``moment_interval`` before format 5,
    the onset before format 4, ``twin`` before format 3, and the p-value, radius and interval in
    format 1. Before format 5, `time_course` is the sum over the region's sources.
    """

    center: Floats
    area: float | None
    volume: float | None
    label: mne.Label | None
    vertices: list[Indices]
    time_course: Floats | list[Floats]
    times: Floats | list[Floats]
    explained: float | None = None
    p_value: float | None = None
    confidence_radius: float | None = None
    area_interval: tuple[float, float] | None = None
    twin: int | None = None
    power_change: float | None = None
    level: float = LEVEL
    onset: float | None = None
    onset_interval: tuple[float, float] | None = None
    gof: float | None = None
    condition_p_values: tuple[float, ...] | None = None
    orientation: Floats | None = None
    moment_interval: tuple[float, float] | None = None
    _frame: CoordinateFrame = HEAD

    @property
    def significant(self) -> bool | None:
        """Whether the region passed the test against the noise, at its `level`."""
        return None if self.p_value is None else self.p_value <= self.level

    @property
    def peak_time(self) -> float:
        """The time in s at which the region's moment is largest, in any condition."""
        return float(_joined(self.times)[np.argmax(np.abs(_joined(self.time_course)))])

    @property
    def peak_moment(self) -> float:
        """The magnitude of the region's net moment at `peak_time`, in A·m."""
        return float(np.abs(_joined(self.time_course)).max())

    def __repr__(self) -> str:
        words = in_words(self)
        facts = [
            f"at {words['Centre']}",
            self.confidence_radius and f"within {words['90% radius']}",
            words["Size"],
            peak_in_words(words),
            words["Onset"] and f"onset {words['Onset']}",
            words["Explains"] and f"explains {words['Explains']}",
            words["p"] and f"p {words['p']}",
            self.twin is not None and f"twin of regions()[{self.twin}]",
        ]
        return f"<Region | {', '.join(fact for fact in facts if fact)}>"


def _joined(values: Floats | list[Floats]) -> Floats:
    """Return a region's values in all conditions, end to end."""
    return np.concatenate(values) if isinstance(values, list) else values


def course_in_condition(region: Region, condition: int) -> tuple[Floats, Floats]:
    """Return a region's times, in s, and its time course in the condition with that index."""
    times, course = region.times, region.time_course
    if isinstance(times, list):
        return times[condition], course[condition]
    return times, _joined(course)


def in_words(region: Region) -> dict[str, str]:
    """Return a region's properties as text, by table heading; unknown ones are empty."""
    radius = region.confidence_radius
    change = region.power_change
    test = ""  # A file of format 1 has neither a p-value nor a radius.
    if region.p_value is not None:
        test = p_in_words(region.p_value, region.level)
    elif radius is not None:
        test = "not tested"
    size = ""
    if region.area:
        size = f"{1e4 * region.area:.1f} cm²"
    elif region.volume:
        size = f"{1e6 * region.volume:.1f} cm³"
    if region.area_interval:
        low, high = 1e4 * np.array(region.area_interval)
        size += (
            f" ({low:.1f} to {high:.1f})" if high < np.inf else f" ({low:.1f} or more)"
        )
    peak = f"{rounded(1e9 * region.peak_moment):g} nAm"
    if region.moment_interval:
        peak += " ({:g} to {:g})".format(
            *(rounded(1e9 * end) for end in region.moment_interval)
        )
    onset = ""
    if region.onset is not None and region.onset_interval:
        times = 1e3 * np.array([region.onset, *region.onset_interval])
        onset = "{:z.0f} ms ({:z.0f} to {:z.0f})".format(*times)
    return {
        "Centre": region._frame.format_position(region.center),
        "90% radius": "" if radius is None else f"{1e3 * radius:.0f} mm",
        "Size": size,
        "Change": "" if change is None else f"{change:+.1f} dB",
        "Peak": peak if change is None else "",
        "Latency": f"{1e3 * region.peak_time:z.0f} ms" if change is None else "",
        "Onset": onset,
        "Explains": "" if region.explained is None else f"{region.explained:.1%}",
        "GOF": "" if region.gof is None else f"{region.gof:z.0f}%",
        "p": test,
        "p by condition": ", ".join(
            "< 0.001" if p < 1e-3 else f"{p:.2g}"
            for p in region.condition_p_values or ()
        ),
        "Twin": "" if region.twin is None else f"Region {region.twin + 1}",
    }


def rounded(value: float) -> float:
    """Round a moment or an area to two significant digits, as no more are known."""
    return float(f"{value:.2g}")


def peak_in_words(words: dict[str, str]) -> str:
    """Return the change in power, or else the peak and its latency, from `in_words`."""
    return words["Change"] or f"{words['Peak']} at {words['Latency']}"


def p_in_words(p_value: float, level: float) -> str:
    """Return the text that follows "p", with a note if the p-value exceeds ``level``."""
    words = "< 0.001" if p_value < 1e-3 else f"= {p_value:.2g}"
    return f"{words} (not significant)" if p_value > level else words


def plain_findings(record: Record) -> list[Finding]:
    """Return the peaks of an estimate as ranked regions, for a fit that stores none."""
    findings = without_leakage(record, peaks_of(record))
    return [findings[index] for index in ranked(record, findings)]


def ranked(record: Record, findings: list[Finding]) -> list[int]:
    """Return the indices that sort regions by falling share, with non-significant ones last."""
    keys = [
        ((finding.p_value or 0) > record.level, -record.shares[finding.members].sum())
        for finding in findings
    ]
    return sorted(range(len(keys)), key=keys.__getitem__)


def describe(
    record: Record, findings: list[Finding], frame: CoordinateFrame
) -> list[Region]:
    """Return the `Region` of each finding, which prints its centre in ``frame``."""
    shares = shares_of(record, findings)
    return [
        _region(record, finding, shares[index], f"region{index + 1}", frame)
        for index, finding in enumerate(findings)
    ]


def _region(
    record: Record, finding: Finding, share: float, name: str, frame: CoordinateFrame
) -> Region:
    """Return the `Region` of a finding that explains ``share``; ``name`` is for its label."""
    sources, graph, core = record.sources, record.graph, finding.core
    assert graph is not None
    named_core = core_in_one_space(record, finding)
    label = _label(record, named_core, name)
    size = (
        float(finding.area or graph.sizes[named_core].sum())
        if record.extended
        else np.nan
    )
    moment = finding.moment(record)
    change = gof = None
    if isinstance(record, PowerRecord):
        change = float(max(record.power.decibels[core], key=abs))
        size = np.nan
    else:
        gof = float(record.gof[np.argmax(abs(moment))])
    courses = record.by_condition(moment)
    strongest_condition = int(np.argmax([abs(course).max() for course in courses]))
    onset, onset_interval = onset_of(finding, strongest_condition)
    return Region(
        center=finding.center.copy(),
        area=size if label and np.isfinite(size) else None,
        volume=size if label is None and np.isfinite(size) else None,
        label=label,
        vertices=sources.split(sources.active[core]),
        time_course=record.as_given(courses),
        times=record.as_given([c.times.copy() for c in record.conditions]),
        explained=float(share),
        p_value=finding.p_value,
        confidence_radius=finding.confidence_radius,
        area_interval=None if label is None else finding.area_interval,
        twin=finding.twin,
        power_change=change,
        level=record.level,
        onset=onset,
        onset_interval=onset_interval,
        gof=gof,
        condition_p_values=finding.condition_p_values,
        orientation=finding.orientation(record),
        moment_interval=finding.moment_interval,
        _frame=frame,
    )


def core_in_one_space(record: Record, finding: Finding) -> Indices:
    """Return the part of a region's core in the source space of its strongest source.

    That is the whole core, except in files of older formats, where it may span several.
    """
    core, spaces = finding.core, record.sources.spaces
    strongest = core[np.argmax(norms(record.moments[core]))]
    return core[spaces[core] == spaces[strongest]]


def _label(record: Record, core: Indices, name: str) -> mne.Label | None:
    """Return the label of the cortex that some sources stand for, or None in a volume."""
    sources, graph = record.sources, record.graph
    assert graph is not None
    owned = np.isin(graph.cells[:, 0], core)
    if not owned.any():
        return None
    hemi = ("lh", "rh")[sources.spaces[core[0]]]
    return mne.Label(
        graph.cells[owned, 1],
        graph.cell_positions[owned],
        hemi=hemi,
        name=f"{name}-{hemi}",
        subject=sources.subject,
    )
