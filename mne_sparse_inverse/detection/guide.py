"""Sources that are given, by a group, and not searched for."""

from dataclasses import dataclass

import numpy as np

from .._common.typing import Floats


@dataclass(frozen=True)
class Guide:
    """Stands for ``n_regions``: one region at each place, in this order.

    Attributes
    ----------
    places : shape (n, 3)
        In head coordinates.
    deviations : shape (n,)
        How sure they are, along each axis.
    moments : shape (n, n_orient)
    """

    places: Floats
    deviations: Floats
    moments: Floats

    def __index__(self) -> int:
        return len(self.places)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Guide) and all(
            np.array_equal(value, vars(other)[name])
            for name, value in vars(self).items()
        )
