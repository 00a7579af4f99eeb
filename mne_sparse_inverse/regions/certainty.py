"""Where each source of an estimate lies, and how sure that is."""

from dataclasses import replace

import numpy as np

from ..noise.detection import Detection
from ..noise.scan import Scan
from ..noise.sources import Dipoles, find_dipoles
from ..problem.prepare import Problem
from ..results.assemble import AreaIntervals
from ..results.record import Finding, Record
from .joining import Piece, join_pieces
from .region import basins_of, by_strength

_SCANNED = 0.05  # m around a region


def assess(
    record: Record, problem: Problem, areas: AreaIntervals | None
) -> list[Finding]:
    """Return the regions of an estimate, strongest first."""
    basins = basins_of(record)
    if not basins:
        return []
    detection, places = problem.detection, problem.positions
    data, filters = detection.space.T @ problem.data, problem.subspace.filters
    dipoles = find_dipoles(detection, places, data, filters)
    courses = dipoles.courses / np.repeat(problem.emphasis, problem.lengths)
    pieces = join_pieces(record, basins, replace(dipoles, courses=courses))
    components, magnetic = data @ filters, problem.magnetic

    def locate(piece: Piece, p_value: float) -> Finding:
        basin = piece.basin
        distances = np.linalg.norm(places - basin.center, axis=1)
        near = np.flatnonzero(distances <= distances.min() + _SCANNED)
        mine = dipoles.sources == piece.source
        own = (
            dipoles.fields[mine] if mine.sum() > 1 else [piece.field @ detection.space]
        )
        gain = detection.rest.scene.gain[near]
        scan = Scan(
            gain, places[near], components, np.array(own), dipoles.fields[~mine]
        )
        # Nothing moves a region that is just the best dipole, or is no dipole's.
        exact = len(basin.members) == 1 and distances[near[scan.best]] < 1e-9
        if not (exact or piece.source is None):
            centre = scan.centre(basin.center, problem.traits.slack, magnetic)
            basin = replace(basin, center=centre)
        return Finding(basin, p_value, scan.radius(basin.center, magnetic))

    findings = list(map(locate, pieces, _p_values(pieces, dipoles, detection)))
    assert record.graph is not None
    if areas and len(record.graph.cells):
        centres = np.array([one.basin.center for one in findings])
        sizes = np.array([record.graph.sizes[one.basin.core].sum() for one in findings])
        pairs = zip(findings, areas(centres, sizes), strict=True)
        findings = [replace(one, area_interval=interval) for one, interval in pairs]
    return by_strength(record, findings)


def _p_values(
    pieces: list[Piece], dipoles: Dipoles, detection: Detection
) -> list[float]:
    """Return the chance of each piece's dipole; or of its own field, beside all dipoles."""
    strays = [p.field @ detection.space for p in pieces if p.source is None]
    chances = detection.rest.p_values(np.vstack([dipoles.fields, *strays]))
    own, others = np.split(chances, [len(dipoles.fields)])
    tied = [
        own[dipoles.sources == p.source].min() for p in pieces if p.source is not None
    ]
    return [float(chance) for chance in (*tied, *others)]
