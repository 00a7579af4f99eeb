"""Sources that are given, by a group, and not searched for."""

from dataclasses import dataclass

from .._utils.typing import Floats


@dataclass(frozen=True, eq=False)
class Guide:
    """Stands for ``n_regions``: one region at each place, in this order.

    Attributes
    ----------
    places : shape (n, 3)
        In head coordinates.
    deviations : shape (n,)
        How sure they are, along each axis.
    moments : shape (n, n_orient)
    tested
        The `Dipoles.filters`, ``eye_filters`` and ``artefacts`` of the same data, which spare
        a second search.
    set_aside
        What that search took its artefacts for, if it told.
    """

    places: Floats
    deviations: Floats
    moments: Floats
    tested: tuple[Floats, Floats, Floats] | None
    set_aside: list[str]

    def __index__(self) -> int:
        return len(self.places)
