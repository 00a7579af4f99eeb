"""Where each source of an estimate lies, and how sure that is."""

from dataclasses import replace

import numpy as np

from .._common.typing import Floats
from ..detection.posterior import Posterior, locate, nearest
from ..detection.sources import Source
from ..problem.prepare import Problem
from ..results.assemble import AreaIntervals
from ..results.basins import Basin, main_course
from ..results.record import Finding, Record
from .joining import around_sources, joined_to_sources
from .region import ranked

# These are calibrated on the errors of `simulation.wrong_forward`.
_SPREAD = 1.25  # the 90% radius over the posterior's root mean square distance
_MISPLACED = {False: 0.0035, True: 0.007}  # m, from coregistration and skull: EEG, MEG


def assess(
    record: Record, problem: Problem, areas: AreaIntervals | None
) -> list[Finding]:
    """Return the regions of an estimate, in order."""
    if not record.moments.any():
        return []
    sources = problem.detection.sources
    own, strays = (around_sources if problem.focused else joined_to_sources)(
        record, problem
    )
    findings = [_detected(problem, sources[i], basin) for i, basin in own.items()]
    findings += [_stray(problem, record, basin) for basin in strays]
    order = ranked(record, findings)[: problem.observation.n_regions]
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
        centres = np.array([one.basin.center for one in findings])
        sizes = np.array([record.graph.sizes[one.basin.core].sum() for one in findings])
        pairs = zip(findings, areas(centres, sizes), strict=True)
        findings = [replace(one, area_interval=interval) for one, interval in pairs]
    return findings


def _detected(problem: Problem, source: Source, basin: Basin) -> Finding:
    """Centre a region of a focused fit on the posterior mean, given its amplitude's centre."""
    posterior, centre = source.posterior, basin.center
    if problem.focused and not (
        len(basin.members) == 1 and np.allclose(centre, posterior.mode)
    ):
        # EEG tells less of a source's shape.
        slack = problem.traits.slack * (1 if problem.magnetic else 2)
        centre = _off_the_wall(problem, posterior.near(centre, slack).mean)
    radius = _radius(problem, posterior, centre, source.spread)
    if source.rival is not None:
        gaps = np.linalg.norm(source.rival - centre, axis=1)
        radius = float(np.hypot(radius, gaps.max()))
    undecided = source.rival is not None
    return Finding(
        replace(basin, center=centre), source.p_value, radius, undecided=undecided
    )


def _stray(problem: Problem, record: Record, basin: Basin) -> Finding:
    """Assess a piece that belongs to no detected source, in its own time course."""
    detection = problem.detection
    candidates, moments = detection.candidates, record.moments[basin.members]
    course = main_course(record.gain[basin.members], moments)
    data = problem.observation.fitted_spans
    others = [
        source.moments @ candidates.gain[source.index] for source in detection.sources
    ]
    noise = np.sqrt(np.mean((data - np.outer(data @ course, course)) ** 2)) or 1.0
    posterior = locate(
        candidates,
        data @ course[:, None] / noise,
        np.vstack([data.T[:0], *others]),
        basin.center,
    )
    chance = detection.p_value(nearest(candidates.places.positions, basin.center))
    return Finding(basin, chance, _radius(problem, posterior, basin.center))


def _radius(
    problem: Problem, posterior: Posterior, centre: Floats, more: float = 0.0
) -> float:
    """Return the distance from a centre that holds the true one nine times in ten."""
    spacing = np.sort(np.linalg.norm(posterior.positions - posterior.mode, axis=1))[
        :3
    ].max()
    spread = _SPREAD * np.hypot(posterior.spread(centre), more)
    return float(np.linalg.norm([spread, spacing / 2, _MISPLACED[problem.magnetic]]))


def _off_the_wall(problem: Problem, centre: Floats) -> Floats:
    """Move a centre to the nearest cortex, if the medial wall is nearer."""
    positions, observation = problem.forward["source_rr"], problem.observation
    cortex, allowed = (
        positions[some[nearest(positions[some], centre)]]
        for some in (observation.cortex, observation.allowed)
    )
    return centre if np.array_equal(cortex, allowed) else np.array(cortex, float)
