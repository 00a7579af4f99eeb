"""Where each source of an estimate lies, and how sure that is."""

from dataclasses import replace

import numpy as np
from scipy.spatial.distance import cdist

from .._adapter.prepare import Problem
from .._adapter.scan import Scan
from .._detection.candidates import GRID, Midline
from .._detection.joint import JointModel
from .._detection.posterior import Source, locate
from .._results.assemble import Answer
from .._results.record import Record
from .._utils.typing import Floats
from .division import divided
from .finding import Finding
from .onsets import with_onsets
from .region import ranked


def head_error(magnetic: bool, template: bool) -> float:
    """Return what a head model adds to a radius, in m.

    Coregistration and the skull are calibrated on `simulation.wrong_forward`. A template
    also lies off the person's own brain as a whole, as it does for MNE's sample subject.
    """
    misplaced, offset = (0.009, 0.005) if magnetic else (0.006, 0.008)
    return float(np.hypot(misplaced, offset * template))


def assess(record: Record, answer: Answer) -> list[Finding]:
    """Return the regions of an estimate in order, with their p-values and radii."""
    if not record.moments.any():
        return []
    problem = answer.problem
    scan = answer.problem.observation
    dipoles = answer.problem.found
    if answer.centres is None:
        own, strays = divided(record, problem)
    else:
        own, strays = _one_each(record, problem, answer.centres), []
    findings = [
        assessed(record, scan, dipoles.sources[i], one) for i, one in own.items()
    ]
    findings += [assessed(record, scan, _stray(record, problem, x), x) for x in strays]
    if record.extended and problem.mended and not record.params.get("n_regions"):
        # A map always has further peaks. They are regions only if they pass the test.
        findings = [one for one in findings if (one.p_value or 0) <= record.level]
    if not dipoles.given:
        order = ranked(record, findings)[: record.params.get("n_regions")]
        findings = [findings[index] for index in order]
    findings = with_twins(findings, dipoles.candidates.places.midline)
    if all(source.tested for source in dipoles.sources):
        findings = with_onsets(record, findings, scan.probes)

    assert record.graph is not None
    if answer.areas and len(record.graph.cells) and findings:
        centres = np.array([one.center for one in findings])
        sizes = np.array([record.graph.sizes[one.core].sum() for one in findings])
        pairs = zip(findings, answer.areas(centres, sizes), strict=True)
        findings = [replace(one, area_interval=interval) for one, interval in pairs]
    return findings


def _one_each(record: Record, problem: Problem, centres: Floats) -> dict[int, Finding]:
    """Return the regions of an estimate that is just the dipoles."""
    scan, indices = problem.observation, [s.index for s in problem.found.sources]
    members = np.searchsorted(record.sources.active, scan.cortex[indices])
    return {
        index: on_cortex(record, scan, Finding(own, own, centres[index]))
        for index, own in enumerate(members[:, None])
    }


def with_twins(findings: list[Finding], midline: Midline) -> list[Finding]:
    twins = midline.twins(np.reshape([one.center for one in findings], (-1, 3)))
    return [replace(one, twin=twin) for one, twin in zip(findings, twins, strict=True)]


def assessed(record: Record, scan: Scan, source: Source, part: Finding) -> Finding:
    """Give a dipole's part of an estimate its p-value and its radius.

    That holds the true centre nine times in ten, and one of the part's own sources.
    """
    posterior, centre = source.posterior, part.center
    positions = posterior.positions
    spacing = np.sort(np.linalg.norm(positions - positions[source.index], axis=1))[
        :3
    ].max()
    head = head_error(scan.magnetic, record.sources.template)
    radius = np.linalg.norm(
        [posterior.spread(centre), source.spread, spacing / 2, head]
    )
    gaps = np.linalg.norm(record.positions[part.core] - centre, axis=1)
    radius = max(radius, gaps.min() + 1e-6)
    if source.rival is not None:
        radius = np.hypot(radius, np.linalg.norm(source.rival - centre, axis=1).max())
    return replace(
        part, p_value=source.p_value if source.tested else None,
        confidence_radius=float(radius), undecided=source.rival is not None,
    )  # fmt: skip


def _stray(record: Record, problem: Problem, peak: Finding) -> Source:
    """Place and test a peak that is no dipole's, in its own time course, beside them all."""
    dipoles, course = problem.found, peak.course(record)
    observation = problem.observation
    data = observation.scanned[1].T @ problem.whitened(observation.noise.whitener)
    noise = np.sqrt(np.mean((data - np.outer(data @ course, course)) ** 2)) or 1.0
    model = JointModel(
        dipoles.candidates, data @ course[:, None] / noise, dipoles.fields
    )
    posterior = locate(model, dipoles.fields, peak.center)
    near = model.places.around(peak.center, 2 * GRID)
    chance = dipoles.search.p_value(near, dipoles.fields)
    return Source(posterior, data[:0], p_value=chance)


def on_cortex(record: Record, scan: Scan, finding: Finding) -> Finding:
    """Move a posterior's mean to the core, if the medial wall or another space is nearer."""
    sources, centre = record.sources, [finding.center]
    closest = scan.allowed[np.argmin(cdist(centre, sources.positions[scan.allowed]))]
    if (
        closest in scan.cortex
        and sources.space_of(closest) == sources.spaces[finding.core[0]]
    ):
        return finding
    core = record.positions[finding.core]
    return replace(finding, center=core[np.argmin(cdist(centre, core))])
