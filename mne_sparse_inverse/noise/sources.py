"""The dipoles that stand out, grouped into the sources that the data tell apart."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy.sparse.csgraph import connected_components

from .._common.typing import Floats, Indices
from .detection import ABOVE_NOISE, Detection
from .scan import TEMPER, beside, explained

ONE_SOURCE = 0.025  # m: points this close may share the work of one source
_TOGETHER = 0.3  # the correlation of two dipoles' powers over time


@dataclass(frozen=True)
class Dipoles:
    """Each adds more to the others than noise and the head model's error can.

    Attributes
    ----------
    places, fields, courses
        A row for each; the fields lie in `Detection.space`.
    sources
        A number for each, the same for those that are one source.
    """

    places: Floats
    fields: Floats
    courses: Floats
    sources: Indices


def find_dipoles(
    detection: Detection, places: Floats, data: Floats, filters: Floats
) -> Dipoles:
    """Return the dipoles that stand out. ``data`` lie in `Detection.space`.

    Two are one source if they are active together, and a single dipole that turns
    explains the data as well.
    """
    gain, found = detection.rest.scene.gain, detection.rest.standing
    fields = np.reshape(
        [one.moment @ gain[one.source] for one in found], (-1, len(data))
    )
    at, courses = places[[one.source for one in found]], np.linalg.pinv(fields.T) @ data
    powers = courses**2 - np.mean(courses**2, axis=1, keepdims=True)
    powers /= np.linalg.norm(powers, axis=1, keepdims=True) + 1e-300
    components = data @ filters
    left = beside(fields, components)
    chance = ABOVE_NOISE * TEMPER * max(np.mean(left**2), 1.0)

    same = np.eye(len(found), dtype=bool)
    for i, j in combinations(range(len(found)), 2):
        if (
            np.linalg.norm(at[i] - at[j]) < ONE_SOURCE
            and powers[i] @ powers[j] > _TOGETHER
        ):
            others = np.delete(fields, [i, j], axis=0)
            near = np.linalg.norm(places - at[i], axis=1) < ONE_SOURCE
            both = np.sum(beside(others, components) ** 2) - np.sum(left**2)
            same[i, j] = both - explained(gain[near], others, components).max() < chance
    return Dipoles(at, fields, courses, connected_components(same)[1])
