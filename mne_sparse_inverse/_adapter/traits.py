"""What a method declares about itself, for the steps that all share."""

from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Traits:
    """The kind of source that a method looks for.

    Attributes
    ----------
    extended
        Whether its estimate is a map on every source, and not a few points.
    surface_loose
        What ``loose="auto"`` means on a cortex.
    comparable
        Whether it compares or sums neighbours' moments, which then need the same axes.
    extent
        How far, in m, its estimate may reach beyond a dipole's radius.
    tapered
        Whether its sources are weighted by their distance from that, or else its atoms.
    """

    extended: bool
    surface_loose: float
    comparable: bool = False
    extent: float = 0.0
    tapered: bool = True


POINTS = Traits(extended=False, surface_loose=0.2)
DIPOLES = Traits(extended=False, surface_loose=1.0, extent=0.03, tapered=False)
PATTERNS = Traits(extended=True, surface_loose=0.2, extent=0.025)
SHEETS = Traits(extended=True, surface_loose=0.0, comparable=True, extent=0.025)
WAVELETS = replace(SHEETS, surface_loose=0.1)
PATCHES = replace(WAVELETS, extent=0.03, tapered=False)
