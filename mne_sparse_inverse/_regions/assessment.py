"""Where each source of an estimate lies, and how sure that is."""

from dataclasses import replace

import numpy as np
from scipy.spatial.distance import cdist

from .._adapter.measurement import MeasurementModel
from .._detection.candidates import Midline
from .._detection.detect import Detection
from .._detection.posterior import DetectedSource
from .._detection.search_space import SearchSpace
from .._results.assemble import MethodResult
from .._results.record import Record
from .division import divide_estimate
from .finding import Finding
from .onsets import with_onsets
from .region import ranked


def localisation_error(magnetic: bool, template: bool) -> float:
    """Return what a head model adds to a radius, in m.

    Coregistration and the skull are calibrated on `simulation.wrong_forward`. A template
    also lies off the person's own brain as a whole, as it does for MNE's sample subject.
    """
    misplaced, offset = (0.009, 0.005) if magnetic else (0.006, 0.008)
    return float(np.hypot(misplaced, offset * template))


def find_regions(
    record: Record, result: MethodResult, detection: Detection
) -> list[Finding]:
    """Return the regions of an estimate in order, with their p-values and radii."""
    if not record.moments.any():
        return []
    data, dipoles = detection.data, detection.dipoles
    if result.is_dipoles:
        by_dipole, unexplained = (
            _one_region_per_dipole(record, detection),
            list[Finding](),
        )
    else:
        by_dipole, unexplained = divide_estimate(record, result.problem, detection)
    pairs = [(dipoles.sources[index], one) for index, one in by_dipole.items()]
    pairs += [
        (detection.test_location(one.center, one.course(record)), one)
        for one in unexplained
    ]
    findings = [with_uncertainty(record, data.model, *pair) for pair in pairs]
    if record.extended and data.cleaned and not record.params.get("n_regions"):
        # A map always has further peaks. They are regions only if they pass the test.
        findings = [one for one in findings if (one.p_value or 0) <= record.level]
    if not dipoles.from_targets:
        order = ranked(record, findings)[: record.params.get("n_regions")]
        findings = [findings[index] for index in order]
    findings = with_twins(findings, dipoles.candidates.locations.midline)
    if all(source.tested for source in dipoles.sources):
        findings = with_onsets(record, findings, data.model.gain_sample)
    assert record.graph is not None
    if result.patch_sizes and len(record.graph.cells) and findings:
        centres = np.array([one.center for one in findings])
        areas = np.array([record.graph.sizes[one.core].sum() for one in findings])
        intervals = result.patch_sizes.intervals(centres, areas)
        findings = [
            replace(one, area_interval=interval)
            for one, interval in zip(findings, intervals, strict=True)
        ]
    return findings


def _one_region_per_dipole(record: Record, detection: Detection) -> dict[int, Finding]:
    """Return the regions, by dipole, of an estimate that consists of the dipoles."""
    space, dipoles = detection.space, detection.dipoles
    indices = space.indices[[source.index for source in dipoles.sources]]
    members = np.searchsorted(record.sources.active, indices)
    return {
        index: on_cortex(
            record,
            detection.data.model,
            space,
            Finding(source, source, dipoles.centres[index]),
        )
        for index, source in enumerate(members[:, None])
    }


def with_twins(findings: list[Finding], midline: Midline) -> list[Finding]:
    twins = midline.twins(np.reshape([one.center for one in findings], (-1, 3)))
    return [replace(one, twin=twin) for one, twin in zip(findings, twins, strict=True)]


def with_uncertainty(
    record: Record, model: MeasurementModel, source: DetectedSource, part: Finding
) -> Finding:
    """Give a dipole's part of an estimate its p-value and its radius.

    That holds the true centre nine times in ten, and one of the part's own sources.
    """
    posterior, centre = source.posterior, part.center
    positions = posterior.positions
    spacing = np.sort(np.linalg.norm(positions - positions[source.index], axis=1))[
        :3
    ].max()
    head = localisation_error(model.has_meg, record.sources.template)
    radius = np.linalg.norm(
        [posterior.spread(centre), source.spread, spacing / 2, head]
    )
    gaps = np.linalg.norm(record.positions[part.core] - centre, axis=1)
    radius = max(radius, gaps.min() + 1e-6)
    if source.alternative is not None:
        radius = np.hypot(
            radius, np.linalg.norm(source.alternative - centre, axis=1).max()
        )
    return replace(
        part, p_value=source.p_value if source.tested else None,
        confidence_radius=float(radius), pair_is_ambiguous=source.alternative is not None,
    )  # fmt: skip


def on_cortex(
    record: Record, model: MeasurementModel, space: SearchSpace, finding: Finding
) -> Finding:
    """Move a posterior's mean to the core, if the medial wall or another space is nearer."""
    sources, centre = record.sources, [finding.center]
    closest = model.allowed[np.argmin(cdist(centre, sources.positions[model.allowed]))]
    if (
        closest in space.indices
        and sources.space_of(closest) == sources.spaces[finding.core[0]]
    ):
        return finding
    core = record.positions[finding.core]
    return replace(finding, center=core[np.argmin(cdist(centre, core))])
