"""Divide an estimate into regions."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial.distance import cdist

from .._adapter.problem import Problem
from .._detection.candidates import SEARCH_RADIUS, orthonormal
from .._detection.detect import Detection
from .._detection.likelihood import HEAD_ERROR
from .._results.record import Record
from .._utils.linalg import norms
from .._utils.typing import Floats
from .finding import Finding
from .peaks import find_peaks

FAINT = 0.1  # of the strongest field's amplitude: below it, an extended map's leakage


def peaks_of(record: Record, by_course: bool = False) -> list[Finding]:
    """Return an estimate's. Those of an outline part only ``by_course`` if that is asked."""
    assert record.graph is not None  # every fit that a user holds has one
    shown = record.moments if record.outline is None else record.outline
    return find_peaks(
        record.graph, record.moments if by_course else shown, norms(shown)
    )


def divide_estimate(
    record: Record, problem: Problem, detection: Detection
) -> tuple[dict[int, Finding], list[Finding]]:
    """Give each peak to the dipole that accounts for most of its signal.

    A wrong head model scatters one source into several peaks, which so come together. Those
    of an unguided estimate that no dipole nearby accounts for come second, each alone.
    """
    peaks, dipoles, strays = peaks_of(record, record.guided), detection.dipoles, []
    groups: dict[int, list[Finding]] = {}
    shares = _accounted_for(record, problem, detection, peaks)
    reaches = [source.reach + problem.source_model.extent for source in dipoles.sources]
    limits = np.minimum(reaches if record.guided else np.inf, SEARCH_RADIUS)
    far = cdist([peak.center for peak in peaks], dipoles.centres) > limits
    for peak, own, beyond in zip(peaks, shares, far, strict=True):
        if own[~beyond].max(initial=0) > HEAD_ERROR**2:
            groups.setdefault(int(np.argmax(own * ~beyond)), []).append(peak)
        elif record.guided:
            gaps = np.linalg.norm(dipoles.centres - peak.center, axis=1)
            groups.setdefault(int(np.argmin(gaps)), []).append(peak)
        else:
            strays.append(peak)
    own = {index: _union(record, groups[index]) for index in sorted(groups)}
    return own, without_leakage(record, strays, [*own.values()])


def _accounted_for(
    record: Record, problem: Problem, detection: Detection, peaks: list[Finding]
) -> Floats:
    """Return the share of each peak's signal that has each dipole's lead field and course."""
    sources = detection.dipoles.sources
    whitener = record.whitener
    shares = np.zeros((len(peaks), len(sources)))
    if not sources:
        return shares
    fields = detection.whitened_fields(whitener)
    courses = np.linalg.pinv(np.vstack(fields).T) @ problem.data
    courses /= problem.nave_factors
    each = np.split(courses, np.cumsum([*map(len, fields)])[:-1])
    bases = [
        (
            orthonormal(detection.space.lead_field(source.index) @ whitener.T),
            orthonormal(rows).T,
        )
        for source, rows in zip(sources, each, strict=True)
    ]
    for row, peak in zip(shares, peaks, strict=True):
        signal = record.field_of(peak.members, record.moments[peak.members])
        row[:] = [np.sum((space @ signal @ time) ** 2) for space, time in bases]
        row /= np.sum(signal**2) or 1.0
    return shares


def without_leakage(
    record: Record, peaks: list[Finding], beside: Sequence[Finding] = ()
) -> list[Finding]:
    """Return the peaks, strongest first; of an extended map, those that are not faint."""
    sizes = np.array([peak.size(record) for peak in [*peaks, *beside]])
    least = record.extended * FAINT * sizes.max(initial=0)
    order = np.argsort(-sizes[: len(peaks)], kind="stable")
    return [peaks[index] for index in order if sizes[index] >= least]


def _union(record: Record, peaks: list[Finding]) -> Finding:
    """Join peaks. Those in the source space of the largest moment give the core.

    Their centres are weighed by their fields, as a large moment may hardly be seen.
    """
    if len(peaks) == 1:
        return peaks[0]
    members = np.sort(np.concatenate([peak.members for peak in peaks]))
    main, spaces = without_leakage(record, peaks), record.sources.spaces
    home = max(main, key=lambda peak: norms(record.moments[peak.core]).max())
    main = [peak for peak in main if spaces[peak.core[0]] == spaces[home.core[0]]]
    core = np.sort(np.concatenate([peak.core for peak in main]))
    sizes = [peak.size(record) + 1e-300 for peak in main]
    return Finding(members, core, np.average([peak.center for peak in main], 0, sizes))
