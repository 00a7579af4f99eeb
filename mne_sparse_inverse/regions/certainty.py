"""Where each source of an estimate lies, and how sure that is."""

from dataclasses import replace

import numpy as np

from .._common.typing import Floats
from ..anatomy.bundled import AVERAGES
from ..detection.guide import Guide
from ..detection.posterior import Posterior, locate, nearest
from ..detection.sources import Source
from ..problem.prepare import Problem
from ..problem.scan import Scan
from ..results.assemble import AreaIntervals
from ..results.record import Record
from .finding import Finding
from .joining import around_sources, joined_to_sources
from .region import ranked


def head_error(magnetic: bool, subject: str | None) -> float:
    """Return what a head model adds to a radius, in m.

    Coregistration and the skull are calibrated on `simulation.wrong_forward`. A template
    also lies off the person's own brain as a whole, as it does for MNE's sample subject.
    """
    misplaced, offset = (0.007, 0.005) if magnetic else (0.0035, 0.008)
    return float(np.hypot(misplaced, offset * (subject in AVERAGES)))


def assess(
    record: Record, problem: Problem, areas: AreaIntervals | None
) -> list[Finding]:
    """Return the regions of an estimate, in order."""
    if not record.moments.any():
        return []
    sources = problem.detection.sources
    own, strays = (
        (around_sources(record, problem), [])
        if problem.focused
        else joined_to_sources(record, problem)
    )
    findings = [_detected(record, problem, sources[i], one) for i, one in own.items()]
    findings += [_stray(record, problem, one) for one in strays]
    wanted = problem.observation.n_regions
    order = (
        [*range(len(findings))]
        if isinstance(wanted, Guide)
        else ranked(record, findings)[:wanted]
    )
    detected = dict(enumerate(sources[i] for i in own))
    places = {
        detected[old].index: new for new, old in enumerate(order) if old in detected
    }
    twins = {
        old: places.get(one.twin)
        for old, one in detected.items()
        if one.twin is not None
    }
    findings = [replace(findings[old], twin=twins.get(old)) for old in order]

    assert record.graph is not None
    if areas and len(record.graph.cells) and findings:
        centres = np.array([one.center for one in findings])
        sizes = np.array([record.graph.sizes[one.core].sum() for one in findings])
        pairs = zip(findings, areas(centres, sizes), strict=True)
        findings = [replace(one, area_interval=interval) for one, interval in pairs]
    return findings


def _detected(
    record: Record, problem: Problem, source: Source, part: Finding
) -> Finding:
    """Assess a detected source's part of the estimate.

    A focused estimate's centre narrows the posterior, whose mean need be no vertex.
    """
    posterior, scan = source.posterior, problem.observation
    if problem.focused and not (
        len(part.members) == 1 and np.allclose(part.center, posterior.mode)
    ):
        # EEG tells less of a source's shape.
        slack = problem.traits.slack * (1 if scan.magnetic else 2)
        part = replace(part, center=posterior.near(part.center, slack).centre)
    return assessed(record, scan, source, part, problem.focused)


def assessed(
    record: Record, scan: Scan, source: Source, part: Finding, moved: bool = True
) -> Finding:
    """Give a detected source's part its p-value and radius; its centre may be ``moved``."""
    part = replace(part, center=_beside_core(record, scan, part)) if moved else part
    radius = _radius(record, scan, part, source.posterior, source.spread)
    if source.rival is not None:
        gaps = np.linalg.norm(source.rival - part.center, axis=1)
        radius = float(np.hypot(radius, gaps.max()))
    return replace(
        part, p_value=source.p_value, confidence_radius=radius,
        undecided=source.rival is not None,
    )  # fmt: skip


def _stray(record: Record, problem: Problem, peak: Finding) -> Finding:
    """Assess a peak that belongs to no detected source, in its own time course."""
    detection = problem.detection
    candidates, course = detection.candidates, peak.course(record)
    data = problem.observation.fitted_spans
    others = [
        source.moments @ candidates.gain[source.index] for source in detection.sources
    ]
    noise = np.sqrt(np.mean((data - np.outer(data @ course, course)) ** 2)) or 1.0
    posterior = locate(
        candidates,
        data @ course[:, None] / noise,
        np.vstack([data.T[:0], *others]),
        peak.center,
    )
    chance = detection.p_value(nearest(candidates.places.positions, peak.center))
    radius = _radius(record, problem.observation, peak, posterior)
    return replace(peak, p_value=chance, confidence_radius=radius)


def _radius(
    record: Record,
    scan: Scan,
    finding: Finding,
    posterior: Posterior,
    more: float = 0.0,
) -> float:
    """Return the distance that holds the true centre nine times in ten; and an own source."""
    spacing = np.sort(np.linalg.norm(posterior.positions - posterior.mode, axis=1))[
        :3
    ].max()
    spread = posterior.radius(finding.center, more)
    head = head_error(scan.magnetic, record.sources.subject)
    gaps = np.linalg.norm(record.positions[finding.core] - finding.center, axis=1)
    return float(max(np.linalg.norm([spread, spacing / 2, head]), 1.01 * gaps.min()))


def _beside_core(record: Record, scan: Scan, finding: Finding) -> Floats:
    """Move a centre to the core, if the medial wall or another source space is nearer."""
    sources, centre = record.sources, finding.center
    closest = scan.allowed[nearest(sources.positions[scan.allowed], centre)]
    if (
        closest in scan.cortex
        and sources.space_of(closest) == sources.spaces[finding.core[0]]
    ):
        return centre
    core = record.positions[finding.core]
    return core[nearest(core, centre)]
