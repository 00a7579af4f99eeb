"""One linear filter for each person and region, from which a group's time courses come.

A person's own data are too noisy to choose a location and an orientation for a weak source,
and a filter at a wrong one passes an arbitrary amount of noise. So the filters stand at the
group's centres, and each person's orientation is drawn towards the group's. They depend on
neither the method nor the details of the mesh.
"""

from typing import Any

import numpy as np

from .._detection.competitors import EYES
from .._detection.likelihood import error_weights
from .._regions.measures import samples_in_window
from .._regions.posterior import dipole_filter
from .._utils.linalg import stack, unit
from .._utils.typing import Floats
from .localisation import SENSOR_ERROR
from .person import PersonSummary

# A region's lead field is the mean over a Gaussian with this standard deviation, in m.
_SMOOTHING = 0.012
# The ridge on the unit fields of the regions and artefacts. However similar two fields are,
# a filter then passes at most 1.6 times the noise that it would pass for one of them alone.
_RIDGE = 0.15
# The number of the eyes' strongest fields that every filter suppresses. A model serves better
# than the artefacts that were detected, because a weak one is detected only by chance.
_N_EYE_FIELDS = 3


class PersonFilters:
    """A person's lead fields at the group's centres, and the data to filter.

    Parameters
    ----------
    person
        The person's summary.
    centres : shape (n_regions, 3)
        The group's centres in MNI305 coordinates, in m.
    contrast
        Whether the regions were found in the difference of the two conditions.

    Attributes
    ----------
    averages
        The name, the number of trials, the times and the weighted data of each condition.
    """

    def __init__(self, person: PersonSummary, centres: Floats, contrast: bool) -> None:
        averages = person.averages
        # Directions in which a sensor's small error would swamp the data count less.
        samples = np.hstack([count**0.5 * data for _, count, _, data in averages])
        weights = error_weights(samples, person["error_variances"], SENSOR_ERROR)
        self.averages = [
            (name, count, times, weights[:, None] * data)
            for name, count, times, data in averages
        ]
        self._lead_fields = weights * [
            _lead_field(person, centre) for centre in centres
        ]
        eyes = np.linalg.svd(person["eye_fields"], full_matrices=False)[2][
            :_N_EYE_FIELDS
        ]
        others = person["artefacts"][person["artefact_names"] != EYES]
        self._artefacts = weights * np.vstack([eyes, others])
        counts = np.array([count for _, count, _, _ in averages])
        self._shares = np.array([1, -1]) if contrast else counts / counts.sum()

    def moments(self, region: int, times: Floats) -> Floats:
        """Return a region's free moment along the axes of MNI space, shape (3, n_times).

        It is that of the mean of all trials, which does not reveal how the conditions differ,
        or else that of the contrast. It is zero at ``times`` outside the person's span.
        """
        free = dipole_filter(self._lead_fields[region])
        moments = [
            [np.interp(times, own, row, 0, 0) for row in free @ data]
            for _, _, own, data in self.averages
        ]
        return np.tensordot(self._shares, moments, 1)

    def filters(self, orientations: Floats) -> Floats:
        """Return a filter of unit gain for each region, given its orientation in MNI space."""
        fields = np.einsum("rx,rxd->rd", orientations, self._lead_fields)
        rows = unit(np.vstack([fields, self._artefacts]))
        filters = np.linalg.solve(rows @ rows.T + _RIDGE * np.eye(len(rows)), rows)
        filters = filters[: len(fields)]
        return filters / np.vecdot(filters, fields)[:, None]


def _lead_field(person: PersonSummary, centre: Floats) -> Floats:
    """Return the mean lead field near a centre, along the axes of MNI space, per A·m.

    The shape is (3, n_directions). It is found by regression on the sources' axes, so that a
    forward with fixed orientations has one too.
    """
    squares = np.sum((person["mni"] - centre) ** 2, axis=1)
    roots = np.exp((squares.min() - squares) / (2 * _SMOOTHING) ** 2)[:, None, None]
    axes, gain = stack(roots * person["axes"]), stack(roots * person["gain"])
    return person["gain_unit"] * np.linalg.lstsq(axes, gain, rcond=0.1)[0]


def orientations_of(moments: Floats) -> tuple[Floats, Floats]:
    """Return the group's orientation of one region, and each person's, as unit vectors.

    ``moments``, shape (n_people, 3, n_times), are the people's `PersonFilters.moments` in the
    region's window. Their first principal component, with a positive peak, is the group's time
    course. A person's orientation lies halfway between their own moment in that time course and
    the group's mean moment, so a weak person takes the group's. If people's directions differ,
    their mean is short, and each keeps their own.
    """
    normalised = unit(moments.reshape(len(moments), -1)).reshape(moments.shape)
    course = np.linalg.svd(stack(normalised), full_matrices=False)[2][0]
    vectors = moments @ course * np.sign(course[np.argmax(abs(course))])
    mean = np.median(np.linalg.norm(vectors, axis=1)) * unit(vectors).mean(axis=0)
    return unit(mean), unit(vectors + mean)


def filtered_courses(
    everyone: dict[Any, PersonFilters], windows: list[Floats]
) -> tuple[Floats, list[tuple[Any, str, float, Floats, Floats]]]:
    """Return each region's orientation in the group, and everyone's time courses.

    ``windows`` has each region's (start, stop) in s. For each person and condition there is the
    name of both, the number of trials, the times, and the courses, (n_regions, n_times), in
    A·m.
    """
    people = list(everyone.values())
    times = max((person.averages[0][2] for person in people), key=len)
    by_region = []
    for region, window in enumerate(windows):
        inside = times[samples_in_window(times, window)]
        moments = np.array([person.moments(region, inside) for person in people])
        by_region.append(orientations_of(moments))
    of_group, of_people = map(np.array, zip(*by_region, strict=True))
    return of_group, [
        (name, condition, count, own_times, person.filters(of_people[:, index]) @ data)
        for index, (name, person) in enumerate(everyone.items())
        for condition, count, own_times, data in person.averages
    ]
