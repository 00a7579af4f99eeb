"""Divide an estimate into regions, by joining the peaks that one dipole accounts for."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial.distance import cdist

from .._adapter.problem import Problem
from .._detection.candidates import SEARCH_RADIUS, orthonormal
from .._detection.detect import Detection
from .._detection.guidance import SignalSplit
from .._results.courses import main_component
from .._results.record import Record
from .._utils.linalg import correlate, norms, predict, unit
from .._utils.typing import Floats
from .finding import Finding
from .peaks import MIN_CORRELATION, find_peaks

# A peak of an extended estimate counts as leakage if its field has less than this share of
# the strongest field's amplitude.
_LEAKAGE_AMPLITUDE = 0.1
# A dipole accounts for a peak only if it explains more than this share of the energy of
# the peak's field. That is as much as a head-model error of 20% in amplitude amounts to.
_MIN_EXPLAINED_SHARE = 0.2**2
# A wrong head model scatters a source into peaks that lie within this distance, in m, whatever
# their time courses.
_SCATTER = 0.02
# A focal method shows a large patch as peaks around its rim. Peaks that share a dipole and a
# time course are taken for one patch up to this distance, in m.
_WIDEST_SOURCE = 0.06


def peaks_of(record: Record, by_course: bool = False) -> list[Finding]:
    """Return the peaks of an estimate, strongest first.

    If the record has an ``outline``, the peaks are those of that map. An outline has no
    time courses, so the moments' courses then separate peaks only if ``by_course`` is
    True.
    """
    assert record.graph is not None  # Every fit that a user holds has a graph.
    amplitude_map = record.moments if record.outline is None else record.outline
    return find_peaks(
        record.graph,
        record.moments if by_course else amplitude_map,
        norms(amplitude_map),
    )


def divide_estimate(
    record: Record, problem: Problem, detection: Detection
) -> tuple[dict[int, Finding], list[Finding]]:
    """Assign each peak of an estimate to the nearby dipole that explains most of its field.

    A wrong head model scatters one source into several peaks, and this joins them
    again. In a guided fit, a peak that no nearby dipole accounts for goes to the
    nearest dipole. In an unguided fit, a dipole gets only the strongest of the `_distinct`
    sources among its peaks, because the detector may have missed the others.

    Parameters
    ----------
    record
        The fit.
    problem
        The problem that was solved.
    detection
        The detector's outcome, with the dipoles.

    Returns
    -------
    by_dipole
        The region of each dipole that has any peaks, by the dipole's index.
    unexplained
        The remaining sources of an unguided estimate, apart from leakage.
    """
    peaks = peaks_of(record, record.guided)
    dipoles = detection.dipoles
    shares = _accounted_for(record, problem, detection, peaks)
    reaches = [source.reach + problem.source_model.extent for source in dipoles.sources]
    limits = np.minimum(reaches if record.guided else np.inf, SEARCH_RADIUS)
    far = cdist([peak.center for peak in peaks], dipoles.centres) > limits
    groups: dict[int, list[Finding]] = {}
    unexplained = []
    for peak, peak_shares, too_far in zip(peaks, shares, far, strict=True):
        if peak_shares[~too_far].max(initial=0) > _MIN_EXPLAINED_SHARE:
            groups.setdefault(int(np.argmax(peak_shares * ~too_far)), []).append(peak)
        elif record.guided:
            distances = np.linalg.norm(dipoles.centres - peak.center, axis=1)
            groups.setdefault(int(np.argmin(distances)), []).append(peak)
        else:
            unexplained.append(peak)
    if record.guided:
        return {index: _union(record, groups[index]) for index in sorted(groups)}, []

    responses = SignalSplit.of_responses(problem.data, record.whitener, detection)
    signal = orthonormal(responses.courses / problem.nave_factors)
    by_dipole = {}
    for index in sorted(groups):
        main, *others = _distinct(record, groups[index], signal, _WIDEST_SOURCE)
        by_dipole[index] = _union(record, main)
        unexplained += [peak for other in others for peak in other]
    further = [
        _union(record, group)
        for group in _distinct(record, unexplained, signal, SEARCH_RADIUS)
    ]
    return by_dipole, without_leakage(record, further, [*by_dipole.values()])


def _alike(record: Record, first: Finding, second: Finding, signal: Floats) -> bool:
    """Return whether two peaks have similar time courses within the rows of ``signal``."""
    one, other = (unit(signal @ peak.course(record)) for peak in (first, second))
    return bool(abs(one @ other) >= MIN_CORRELATION)


def _distinct(
    record: Record, peaks: list[Finding], signal: Floats, reach: float
) -> list[list[Finding]]:
    """Group peaks into distinct sources, the strongest first.

    Parameters
    ----------
    record
        The fit.
    peaks
        Some peaks of its estimate.
    signal : shape (n_responses, n_times)
        An orthonormal basis of the significant responses' time courses. The peaks' courses are
        compared within it, so that noise does not make them differ.
    reach
        The distance, in m, within which peaks with similar time courses are one source.
    """
    groups: list[list[Finding]] = []
    for peak in sorted(peaks, key=lambda peak: -peak.size(record)):
        distances = [np.linalg.norm(peak.center - group[0].center) for group in groups]
        for index in np.argsort(distances):
            alike = _alike(record, peak, groups[index][0], signal)
            if distances[index] < (reach if alike else _SCATTER):
                groups[index].append(peak)
                break
        else:
            groups.append([peak])
    return groups


def _accounted_for(
    record: Record, problem: Problem, detection: Detection, peaks: list[Finding]
) -> Floats:
    """Return the share of each peak's field that each dipole explains, (n_peaks, n_dipoles).

    That is the share of the energy that lies both in the span of the dipole's lead
    field and in the span of its time courses.
    """
    sources = detection.dipoles.sources
    whitener = record.whitener
    shares = np.zeros((len(peaks), len(sources)))
    if not sources:
        return shares
    fields = detection.whitened_fields(whitener)
    courses = np.linalg.pinv(np.vstack(fields).T) @ problem.data
    courses /= problem.nave_factors
    dipole_courses = np.split(courses, np.cumsum([*map(len, fields)])[:-1])
    spaces = [
        orthonormal(detection.space.lead_field(source.index) @ whitener.T)
        for source in sources
    ]
    times = [orthonormal(rows) for rows in dipole_courses]
    # These matrices sum the rows and the columns that belong to each dipole.
    by_row, by_column = (
        np.repeat(np.eye(len(sources)), [*map(len, bases)], axis=1)
        for bases in (spaces, times)
    )
    gain = correlate(record.fields, (np.vstack(spaces) @ whitener).T)
    moments = correlate(record.moments, np.vstack(times).T)
    for row, peak in zip(shares, peaks, strict=True):
        energies = predict(gain[peak.members], moments[peak.members]) ** 2
        total = main_component(record, peak.members).total_energy
        row[:] = np.vecdot(by_row @ energies, by_column) / (total or 1.0)
    return shares


def without_leakage(
    record: Record, peaks: list[Finding], other_regions: Sequence[Finding] = ()
) -> list[Finding]:
    """Return the peaks by falling field strength, without an extended estimate's leakage.

    A peak is leakage if it is faint beside the strongest of ``peaks`` and
    ``other_regions``.
    """
    sizes = np.array([peak.size(record) for peak in [*peaks, *other_regions]])
    least = _LEAKAGE_AMPLITUDE * sizes.max(initial=0) if record.extended else 0.0
    order = np.argsort(-sizes[: len(peaks)], kind="stable")
    return [peaks[index] for index in order if sizes[index] >= least]


def _union(record: Record, peaks: list[Finding]) -> Finding:
    """Join several peaks into one region.

    The core comes from the peaks that are not leakage and lie in the same source space
    as the largest moment. Their centres are weighted by the strength of their fields,
    because a large moment may be almost invisible to the sensors.
    """
    if len(peaks) == 1:
        return peaks[0]
    members = np.sort(np.concatenate([peak.members for peak in peaks]))
    main = without_leakage(record, peaks)
    spaces = record.sources.spaces
    largest = max(main, key=lambda peak: norms(record.moments[peak.core]).max())
    main = [peak for peak in main if spaces[peak.core[0]] == spaces[largest.core[0]]]
    core = np.sort(np.concatenate([peak.core for peak in main]))
    sizes = [peak.size(record) + 1e-300 for peak in main]
    return Finding(members, core, np.average([peak.center for peak in main], 0, sizes))
